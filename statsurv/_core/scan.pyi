from statsurv._typing import BoolArray, FloatArray, IntArray

def centre(x: FloatArray, shares: FloatArray, centred: FloatArray, moments: FloatArray) -> None: ...
def information(
    row: IntArray,
    restart: BoolArray,
    is_open: BoolArray,
    risk: FloatArray,
    own_risk: FloatArray,
    form: FloatArray,
    expected: FloatArray,
    x: FloatArray,
    out: FloatArray,
) -> None: ...
