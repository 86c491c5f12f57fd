from statsurv._typing import BoolArray, FloatArray, IntArray

def evaluate(
    ends: IntArray,
    weight: FloatArray,
    risk: FloatArray,
    cumulative: FloatArray,
    origin: BoolArray,
    odds: FloatArray,
    gradient: FloatArray,
) -> float: ...
def among_jumps(
    ends: IntArray,
    weight: FloatArray,
    risk: FloatArray,
    odds: FloatArray,
    slot: IntArray,
    among: FloatArray,
    diagonal: FloatArray,
) -> None: ...
def add_border(
    ends: IntArray,
    weight: FloatArray,
    risk: FloatArray,
    cumulative: FloatArray,
    origin: BoolArray,
    odds: FloatArray,
    slot: IntArray,
    x: FloatArray,
    border: FloatArray,
    load: FloatArray,
) -> None: ...
