from statsurv._typing import FloatArray, IntArray

def descend(
    x: FloatArray,
    columns: IntArray,
    weight: FloatArray,
    lasso: FloatArray,
    ridge: FloatArray,
    most_sweeps: int,
    reduction: float,
    params: FloatArray,
    residual: FloatArray,
    change: FloatArray,
    moments: FloatArray,
) -> float: ...
def add_columns(x: FloatArray, columns: IntArray, params: FloatArray, out: FloatArray) -> None: ...
