from statsurv._typing import FloatArray, IntArray

def add_products(
    member: IntArray, cell: IntArray, x: FloatArray, values: FloatArray, sums: FloatArray
) -> None: ...
def residuals(
    member: IntArray,
    cell: IntArray,
    x: FloatArray,
    values: FloatArray,
    slopes: FloatArray,
    out: FloatArray,
) -> None: ...
