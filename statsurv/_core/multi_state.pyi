from statsurv._typing import FloatArray, IntArray

def occupy(
    hazard: FloatArray,
    cell: IntArray,
    spread: FloatArray,
    origin: IntArray,
    target: IntArray,
    first: IntArray,
    when: FloatArray,
    begin: IntArray,
    until: IntArray,
    level: FloatArray,
    start: int,
    work: FloatArray,
    out: FloatArray,
) -> None: ...
def differentiate(
    hazard: FloatArray,
    cell: IntArray,
    spread: FloatArray,
    origin: IntArray,
    target: IntArray,
    first: IntArray,
    when: FloatArray,
    begin: IntArray,
    until: IntArray,
    level: FloatArray,
    start: int,
    wanted: FloatArray,
    work: FloatArray,
    out: FloatArray,
) -> None: ...
