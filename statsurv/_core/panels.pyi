from statsurv._typing import FloatArray, IntArray

def sum_ranges(
    point: IntArray,
    weights: FloatArray,
    low: IntArray,
    high: IntArray,
    values: FloatArray,
    running: FloatArray,
    out: FloatArray,
) -> None: ...
def spread_ranges(
    point: IntArray,
    weights: FloatArray,
    low: IntArray,
    high: IntArray,
    values: FloatArray,
    running: FloatArray,
    out: FloatArray,
) -> None: ...
