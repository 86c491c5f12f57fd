from statsurv._typing import BoolArray, FloatArray, IntArray

def sum_by_row(
    lo: IntArray,
    hi: IntArray,
    late: IntArray,
    opens: BoolArray,
    rows: IntArray,
    columns: IntArray,
    at_nodes: FloatArray,
    basis: FloatArray,
    values: FloatArray,
    running: FloatArray,
    out: FloatArray,
) -> None: ...
def sum_by_column(
    lo: IntArray,
    hi: IntArray,
    late: IntArray,
    opens: BoolArray,
    rows: IntArray,
    columns: IntArray,
    at_nodes: FloatArray,
    basis: FloatArray,
    values: FloatArray,
    running: FloatArray,
    out: FloatArray,
) -> None: ...
