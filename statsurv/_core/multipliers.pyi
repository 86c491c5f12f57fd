from statsurv._typing import BoolArray, FloatArray, IntArray

def sweep(
    subject: IntArray,
    lo: IntArray,
    hi: IntArray,
    event: FloatArray,
    rate: FloatArray,
    derivative: FloatArray,
    weight: FloatArray,
    cumulative: FloatArray,
    clock: FloatArray,
    limit: FloatArray,
    guess: IntArray,
    cumhaz: FloatArray,
    residual: FloatArray,
    steps: FloatArray,
) -> None: ...
def running_sums(restarts: BoolArray, values: FloatArray) -> None: ...
def draw_paths(root: FloatArray, paths: FloatArray, suprema: FloatArray) -> None: ...
