from statsurv._typing import BoolArray, FloatArray, IntArray

def add_up_risks(
    jump: IntArray,
    restart: BoolArray,
    weights: FloatArray,
    risk: FloatArray,
    total: FloatArray,
    largest_eta: float,
    most_cancelled: float,
) -> bool: ...
def add_up_moments(
    jump: IntArray, restart: BoolArray, risk: FloatArray, x: FloatArray, moment: FloatArray
) -> None: ...
def add_moment_squares(
    jump: IntArray,
    restart: BoolArray,
    risk: FloatArray,
    x: FloatArray,
    weights: FloatArray,
    work: FloatArray,
    carried: FloatArray,
    out: FloatArray,
) -> None: ...
def expect_events(
    jump: IntArray, restart: BoolArray, risk: FloatArray, hazard: FloatArray, expected: FloatArray
) -> None: ...
