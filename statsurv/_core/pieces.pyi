from statsurv._typing import BoolArray, FloatArray, IntArray

def span_sums(
    first: IntArray, ends: IntArray, risk: FloatArray, cumulative: FloatArray, sums: FloatArray
) -> None: ...
def add_gradient(
    first: IntArray,
    ends: IntArray,
    risk: FloatArray,
    origin: BoolArray,
    term_gradient: FloatArray,
    gradient: FloatArray,
) -> None: ...
def add_border(
    first: IntArray,
    ends: IntArray,
    risk: FloatArray,
    x: FloatArray,
    cumulative: FloatArray,
    slot: IntArray,
    origin: BoolArray,
    term_gradient: FloatArray,
    term_hessian: FloatArray,
    n_own: int,
    border: FloatArray,
    corner: FloatArray,
    load: FloatArray,
    work: FloatArray,
) -> None: ...
def sparse_rows(
    first: IntArray,
    ends: IntArray,
    risk: FloatArray,
    slot: IntArray,
    origin: BoolArray,
    on: FloatArray,
    weight: FloatArray,
    diagonal: FloatArray | None,
    starts: IntArray,
    columns: IntArray,
    values: FloatArray,
    kept: FloatArray,
) -> int: ...
def weigh_block(risk: FloatArray, ends: IntArray, on: FloatArray, out: FloatArray) -> None: ...
