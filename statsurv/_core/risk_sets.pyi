from statsurv._typing import BoolArray, FloatArray, IntArray

def lay_out(
    lo: IntArray,
    hi: IntArray,
    opens: BoolArray,
    place: IntArray,
    row: IntArray,
    jump: IntArray,
    sign: IntArray,
    joins: IntArray,
) -> int: ...
def add_differences(
    x: FloatArray, mean: FloatArray, row: IntArray, jump: IntArray, out: FloatArray
) -> None: ...
def subtract_scaled(x: FloatArray, factor: FloatArray, out: FloatArray) -> None: ...
def sweep_jumps(
    lo: IntArray,
    hi: IntArray,
    opens: BoolArray,
    risk: FloatArray,
    values: FloatArray,
    running: FloatArray,
    out: FloatArray,
) -> None: ...
def tree_levels(lo: IntArray, hi: IntArray, eta: FloatArray, level: FloatArray) -> None: ...
def tree_rows(
    lo: IntArray,
    hi: IntArray,
    eta: FloatArray,
    level: FloatArray,
    values: FloatArray,
    tree: FloatArray,
) -> None: ...
def tree_jumps(
    lo: IntArray,
    hi: IntArray,
    eta: FloatArray,
    level: FloatArray,
    tree: FloatArray,
    out: FloatArray,
) -> None: ...
def efron_means(tied: FloatArray, share: FloatArray, out: FloatArray) -> None: ...
