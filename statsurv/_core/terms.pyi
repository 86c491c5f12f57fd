from statsurv._typing import FloatArray

def single_terms(
    weight: FloatArray,
    value: FloatArray,
    n_exact: int,
    a: float,
    b: float,
    sums: FloatArray,
    slope: FloatArray,
    bend: FloatArray,
) -> None: ...
def interval_terms(
    weight: FloatArray,
    value: FloatArray,
    rise: FloatArray,
    chance: FloatArray,
    at: int,
    a: float,
    b: float,
    sums: FloatArray,
    slope: FloatArray,
    bend: FloatArray,
) -> None: ...
def shared_terms(
    rate: FloatArray,
    root: FloatArray,
    value: FloatArray,
    rise: FloatArray,
    before: FloatArray,
    after: FloatArray,
    at: int,
    a: float,
    b: float,
    sums: FloatArray,
    slope: FloatArray,
    bend: FloatArray,
) -> None: ...
