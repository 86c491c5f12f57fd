from statsurv._typing import FloatArray, IntArray

def expand(
    integrand: object,
    u: FloatArray,
    value: FloatArray,
    gradient: FloatArray,
    information: FloatArray,
) -> None: ...
def integrate(
    integrand: object,
    centre: FloatArray,
    root: FloatArray,
    rule: FloatArray,
    log_weights: FloatArray,
    value: FloatArray,
) -> None: ...
def differentiate(
    integrand: object,
    centre: FloatArray,
    root: FloatArray,
    rule: FloatArray,
    log_weights: FloatArray,
    weight: FloatArray,
    gradient: FloatArray,
    score: FloatArray,
    among: FloatArray,
    border: FloatArray,
    corner: FloatArray,
    interval: FloatArray,
) -> None: ...
def multiply(first: IntArray, among: FloatArray, vector: FloatArray, out: FloatArray) -> None: ...
