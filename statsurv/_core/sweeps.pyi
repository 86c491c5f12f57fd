from statsurv._typing import BoolArray, FloatArray, IntArray

BLOCK_LENGTH: int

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
def breslow_sums(
    jump: IntArray,
    restart: BoolArray,
    risk: FloatArray,
    x: FloatArray,
    mass: FloatArray,
    total: FloatArray,
    work: FloatArray,
    out: FloatArray,
) -> None: ...
def expect_events(
    jump: IntArray, restart: BoolArray, risk: FloatArray, hazard: FloatArray, expected: FloatArray
) -> None: ...
