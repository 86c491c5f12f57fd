from statsurv._typing import FloatArray

def score_terms(
    residual: FloatArray,
    event: FloatArray,
    weight: FloatArray,
    covariates: FloatArray,
    n_location: int,
    weighting: tuple[int, float, float, float],
    terms: FloatArray,
) -> None: ...
def score_changes(
    residual: FloatArray,
    event: FloatArray,
    weight: FloatArray,
    moves: FloatArray,
    weighting: tuple[int, float, float, float],
    changes: FloatArray,
) -> None: ...
def nelson_aalen(
    residual: FloatArray,
    event: FloatArray,
    weight: FloatArray,
    steps: FloatArray,
    cumhaz: FloatArray,
) -> int: ...
