from statsurv._typing import FloatArray, IntArray

def node_moments(
    columns: IntArray,
    lengths: FloatArray,
    table: FloatArray,
    ratios: FloatArray,
    z: FloatArray,
    moments: FloatArray,
    mass: FloatArray,
) -> None: ...
def add_curvature(
    columns: IntArray,
    lengths: FloatArray,
    ratios: FloatArray,
    z: FloatArray,
    mass: FloatArray,
    weights: FloatArray,
    by_row: FloatArray,
    by_covariates: FloatArray,
) -> None: ...
