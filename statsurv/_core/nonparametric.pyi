from statsurv._typing import FloatArray, IntArray

def number_steps(
    start: IntArray,
    stop: IntArray,
    kind: IntArray,
    stratum: IntArray,
    head: IntArray,
    latest: IntArray,
    count: IntArray,
    bounds: IntArray,
) -> None: ...
def log_rank(
    start: IntArray,
    stop: IntArray,
    kind: IntArray,
    group: IntArray,
    stratum: IntArray,
    count: FloatArray,
    rho: float,
    place: IntArray,
    room: FloatArray,
    at_risk: FloatArray,
    events: FloatArray,
    survival: FloatArray,
    observed: FloatArray,
    expected: FloatArray,
    products: FloatArray,
) -> None: ...
def risk_totals(
    lo: IntArray,
    hi: IntArray,
    state: IntArray,
    weight: FloatArray,
    rows: IntArray,
    total: FloatArray,
) -> None: ...
def forward(
    first: IntArray,
    origin: IntArray,
    target: IntArray,
    hazard: FloatArray,
    staying: FloatArray,
    initial: FloatArray,
    before: FloatArray,
    after: FloatArray,
) -> None: ...
def backward(
    first: IntArray,
    origin: IntArray,
    target: IntArray,
    hazard: FloatArray,
    staying: FloatArray,
    gradient: FloatArray,
    initial: FloatArray,
) -> None: ...
def tree_size(steps: int) -> int: ...
def sum_of_squares(
    origin: IntArray,
    target: IntArray,
    leaves: IntArray,
    hazard: FloatArray,
    share: FloatArray,
    level: IntArray,
    unit: IntArray,
    change: FloatArray,
    reached: IntArray,
    units: FloatArray,
    tree: FloatArray,
    moments: FloatArray,
    variance: FloatArray,
) -> None: ...
