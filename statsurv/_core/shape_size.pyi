from statsurv._typing import FloatArray, IntArray

def shape_terms(
    index: FloatArray,
    mass: FloatArray,
    tied: IntArray,
    gone: IntArray,
    when: FloatArray,
    taps: FloatArray,
    full: bool,
) -> tuple[FloatArray, float, FloatArray]: ...
def smoothed_rank_sum(
    index: FloatArray, weight: FloatArray, outcome: FloatArray
) -> tuple[float, FloatArray]: ...
def product_limit(
    index: FloatArray,
    mass: FloatArray,
    tied: IntArray,
    gone: IntArray,
    first: IntArray,
    last: IntArray,
    nodes: FloatArray,
    sharpness: FloatArray,
    knots: IntArray,
    prior: float,
) -> FloatArray: ...
