from statsurv._typing import FloatArray, IntArray

def hazards(
    first: IntArray,
    row: IntArray,
    knot: IntArray,
    share: FloatArray,
    risk: FloatArray,
    x: FloatArray,
    level: FloatArray,
    out: FloatArray,
) -> None: ...
def derivatives(
    first: IntArray,
    row: IntArray,
    knot: IntArray,
    share: FloatArray,
    risk: FloatArray,
    x: FloatArray,
    level: FloatArray,
    z: FloatArray,
    term_gradient: FloatArray,
    term_hessian: FloatArray,
    cross: FloatArray,
    gradient: FloatArray,
    half: FloatArray,
) -> None: ...
