from statsurv._typing import BoolArray, FloatArray, IntArray

def sum_from_start(origin: BoolArray, jumps: FloatArray, out: FloatArray) -> None: ...
def sum_from_end(origin: BoolArray, values: FloatArray) -> None: ...
def add_product(
    starts: IntArray,
    columns: IntArray,
    values: FloatArray,
    weight: FloatArray,
    vector: FloatArray,
    out: FloatArray,
) -> None: ...
def add_gram(
    starts: IntArray, columns: IntArray, values: FloatArray, weight: FloatArray, half: FloatArray
) -> None: ...
def add_tridiagonal(
    starts: IntArray,
    columns: IntArray,
    values: FloatArray,
    weight: FloatArray,
    narrow: int,
    edge: FloatArray,
    node: FloatArray,
    size: FloatArray,
) -> None: ...
def factor(
    origin: BoolArray, free: BoolArray, edge: FloatArray, node: FloatArray, pivots: FloatArray
) -> bool: ...
def solve(origin: BoolArray, pivots: FloatArray, target: FloatArray, jumps: FloatArray) -> None: ...
