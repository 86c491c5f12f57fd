from statsurv._typing import FloatArray

def smooth(
    places: FloatArray,
    masses: FloatArray,
    points: FloatArray,
    bandwidth: float,
    gaussian: bool,
    sums: FloatArray,
) -> None: ...
def weigh(
    places: FloatArray,
    points: FloatArray,
    bandwidth: float,
    gaussian: bool,
    lines: FloatArray,
    weights: FloatArray,
) -> None: ...
