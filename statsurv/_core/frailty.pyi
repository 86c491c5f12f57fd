import numpy as np
from numpy.typing import NDArray

from statsurv._typing import FloatArray, IntArray

def integrate(
    first: IntArray,
    kind: NDArray[np.int8],
    events: FloatArray,
    y: FloatArray,
    loading: FloatArray,
    effects: FloatArray,
    term_factor: FloatArray,
    node_factor: FloatArray,
    a: float,
    b: float,
    posterior: FloatArray,
    node_score: FloatArray,
    node_gradient: FloatArray,
    value: FloatArray,
    means: FloatArray,
    scores: FloatArray,
    border: FloatArray,
    corner: FloatArray,
    work: FloatArray,
    nodes: FloatArray,
) -> None: ...
def covariance_product(
    first: IntArray,
    weight: FloatArray,
    scores: FloatArray,
    vector: FloatArray,
    out: FloatArray,
    along: FloatArray,
) -> None: ...
