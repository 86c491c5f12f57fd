from statsurv._typing import FloatArray, IntArray

def subset_moments(
    risk: FloatArray,
    x: FloatArray,
    size: IntArray,
    fresh: IntArray,
    tied: IntArray,
    ratio: FloatArray,
    mean: FloatArray,
    covariance: FloatArray,
    total_mean: FloatArray,
    total_covariance: FloatArray,
) -> float: ...
