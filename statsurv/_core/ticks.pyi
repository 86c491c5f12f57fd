import numpy as np
from numpy.typing import NDArray

from statsurv._typing import FloatArray, IntArray

def pack(values: FloatArray, mask: int, keys: NDArray[np.int64]) -> int: ...
def unpack(values: FloatArray, mask: int, keys: NDArray[np.int64], ordered: FloatArray) -> bool: ...
def number(
    order: NDArray[np.int64], times: FloatArray, relative: float, absolute: float, ticks: IntArray
) -> int: ...
