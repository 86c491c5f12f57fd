"""Frailty models against R's coxph and coxme, and their growth."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statsurv as ss
from benchmarks.harness import EFFECTS, TERMS, Figure, Race, best, growth, in_r, peak_memory, same

ROWS = 20_000
EXACT, INTERVAL = f"Surv(time, status) ~ {TERMS}", f"Interval(left, right) ~ {TERMS}"
PEERS = {
    "gamma": ("survival", "coxph", "frailty(cluster)", "coef(fit)"),
    "normal": ("coxme", "coxme", "(1 | cluster)", "fixef(fit)"),
}


def clustered(n: int, size: int = 5) -> pd.DataFrame:
    """Give `speed_data` a normal effect of variance 0.5 for each cluster."""
    draw = partial(
        ss.simulate.frailty,
        n // size,
        size,
        effects=EFFECTS,
        covariates=lambda rng, n: {name: rng.normal(size=n) for name in EFFECTS},
        seed=1,
    )
    data = draw(censoring=lambda rng, n: rng.uniform(0.5, 6, n).clip(max=4))
    visited = draw(visits=lambda rng, n: rng.uniform(0.1, 1.4, (n, 4)).cumsum(axis=1))
    return data.assign(left=visited["left"], right=visited["right"])


def fit(data: pd.DataFrame, formula: str = EXACT, **options: Any) -> Any:
    return ss.FrailtyModel.from_formula(formula, data, groups="cluster", **options).fit()


def race(distribution: str, data: pd.DataFrame) -> Race:
    package, function, term, answer = PEERS[distribution]
    ours = best(partial(fit, data, distribution=distribution))
    call = f"{function}({EXACT} + {term}, d, ties = 'breslow')"
    peer = in_r(package, call, answer, data, repeats=1)
    # The peers maximize other approximations, so they agree only to within a standard error.
    agreement = same(ours.value.params, peer, tolerance=ours.value.bse.min())
    job = f"{distribution.title()} frailty, clusters of five"
    return Race(job, len(data), ours, f"{package}::{function}", peer, agreement)


def measure() -> Iterator[Race | Figure]:
    data = clustered(ROWS)
    yield from (race(distribution, data) for distribution in PEERS)
    cases = {
        "gamma": (clustered, partial(fit, distribution="gamma")),
        "normal": (clustered, fit),
        "normal, with intervals": (clustered, partial(fit, formula=INTERVAL)),
        "normal, clusters of 200": (partial(clustered, size=200), fit),
        "normal, 48 distinct times": (
            clustered,
            lambda d: fit(d.assign(time=np.ceil(12 * d.time))),
        ),
    }
    for name, (make, call) in cases.items():
        yield Figure(f"Frailty, {name}: time for ten times the rows", f"{growth(make, call):.1f}×")
    code = "from benchmarks.frailty import *\nfit(clustered(200_000), INTERVAL)"
    yield Figure("Frailty, with intervals: peak memory for 200,000 rows", peak_memory(code))
