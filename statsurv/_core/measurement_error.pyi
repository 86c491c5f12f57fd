from statsurv._typing import FloatArray, IntArray

def running_fits(
    first: IntArray, table: FloatArray, ridge: float, last: FloatArray, fits: FloatArray
) -> None: ...
def calibrate(
    subjects: IntArray,
    ticks: IntArray,
    basis: FloatArray,
    first: IntArray,
    seen: IntArray,
    fits: FloatArray,
    group: IntArray,
    centre: FloatArray,
    spread: FloatArray,
    error: FloatArray,
    mean: FloatArray,
    variance: FloatArray,
) -> None: ...
def induce(
    effect: float, rest: FloatArray, variance: FloatArray, slope: FloatArray, eta: FloatArray
) -> None: ...
