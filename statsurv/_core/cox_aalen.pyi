from statsurv._typing import FloatArray, IntArray

def least_squares(
    stop: IntArray,
    weight: FloatArray,
    x: FloatArray,
    z: FloatArray,
    events: FloatArray,
    jumps: FloatArray,
    explained: FloatArray,
    inverse: FloatArray,
    mean: FloatArray,
    sensitivity: FloatArray,
    rank: IntArray,
) -> None: ...
def accumulate(stop: IntArray, x: FloatArray, jumps: FloatArray, out: FloatArray) -> None: ...
def add_by_subject(
    stop: IntArray,
    subject: IntArray,
    weight: FloatArray,
    x: FloatArray,
    jumps: FloatArray,
    v: FloatArray,
    out: FloatArray,
) -> None: ...
def risk_sums(
    stop: IntArray,
    subject: IntArray,
    weight: FloatArray,
    x: FloatArray,
    values: FloatArray,
    out: FloatArray,
) -> None: ...
def isotonic_hazards(
    first_row: IntArray,
    start: FloatArray,
    stop: FloatArray,
    x: FloatArray,
    levels: FloatArray,
    nodes: IntArray,
    weights: FloatArray,
    positions: FloatArray,
    out: FloatArray,
) -> None: ...
