from statsurv._typing import BoolArray, FloatArray, IntArray

def count_pairs(
    rank: IntArray, weight: FloatArray, is_case: BoolArray, tree: FloatArray
) -> tuple[float, float]: ...
