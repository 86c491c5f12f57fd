from statsurv._typing import BoolArray, FloatArray, IntArray

def count_pairs(
    rank: IntArray, weight: FloatArray, is_case: BoolArray, tree: FloatArray
) -> tuple[float, float]: ...
def count_moving_pairs(
    place: IntArray,
    weight: FloatArray,
    is_case: BoolArray,
    directions: FloatArray,
    points: FloatArray,
    centre: FloatArray,
    half: FloatArray,
    tie: float,
    held: FloatArray,
) -> tuple[float, float]: ...
