from statsurv._typing import FloatArray

def single_terms(
    weight: FloatArray,
    value: FloatArray,
    n_exact: int,
    a: float,
    b: float,
    sums: FloatArray,
    gradient: FloatArray,
    hessian: FloatArray,
) -> None: ...
def interval_terms(
    weight: FloatArray,
    value: FloatArray,
    increment: FloatArray,
    probability: FloatArray,
    at: int,
    a: float,
    b: float,
    sums: FloatArray,
    gradient: FloatArray,
    hessian: FloatArray,
) -> None: ...
def shared_terms(
    rate: FloatArray,
    root: FloatArray,
    value: FloatArray,
    increment: FloatArray,
    before: FloatArray,
    after: FloatArray,
    at: int,
    a: float,
    b: float,
    sums: FloatArray,
    gradient: FloatArray,
    hessian: FloatArray,
) -> None: ...
