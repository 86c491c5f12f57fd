"""A scan of many columns by score tests, against a fit for each; and the growth of the tests."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import statsurv as ss
from benchmarks.harness import EFFECTS, TERMS, Figure, Race, Timed, best, same, speed_data

ROWS, COLUMNS = 20_000, 1000
OUTCOMES = {"Cox": "Surv(time, status)", "intervals": "Interval(left, right)"}


def genotypes(rows: int, columns: int) -> pd.DataFrame:
    rng = np.random.default_rng(3)
    return pd.DataFrame(rng.binomial(2, rng.uniform(0.1, 0.5, columns), (rows, columns)) * 1.0)


def fit(outcome: str, data: pd.DataFrame) -> Any:
    return ss.TransformationModel.from_formula(f"{OUTCOMES[outcome]} ~ {TERMS}", data).fit()


def peer_fits(data: pd.DataFrame, candidates: pd.DataFrame) -> Timed | None:
    """Give the Wald statistics of the columns, each from a fit of its own."""
    if find_spec("survival") is None:
        return None
    from survival.regression import coxph_fit

    time, status, x = (data[names].to_numpy() for names in ("time", "status", list(EFFECTS)))
    seconds, z = 0.0, []
    for column in candidates.to_numpy().T:
        design, start = np.column_stack([x, column]), perf_counter()
        found = coxph_fit(time, status, design, method="breslow")
        seconds += perf_counter() - start
        z.append(found.coefficients[-1] / np.sqrt(found.var[-1][-1]))
    return Timed(seconds, np.array(z))


def growth(outcome: str, test: Callable[[Any], Any]) -> str:
    results = (fit(outcome, speed_data(rows)) for rows in (ROWS, 10 * ROWS))
    small, large = (best(partial(test, one)).seconds for one in results)
    return f"{large / small:.1f}×"


def measure() -> Iterator[Race | Figure]:
    data, candidates = speed_data(ROWS), genotypes(ROWS, COLUMNS)
    ours = best(lambda: fit("Cox", data).score_test(candidates, joint=False))
    peer = peer_fits(data, candidates)
    agreement = same(ours.value["z"], peer, 0.01)
    name = f"PyPI survival, {COLUMNS:,} fits"
    yield Race(f"{COLUMNS:,} score tests, with the fit", ROWS, ours, name, peer, agreement)
    once = best(lambda: fit("intervals", data).score_test(candidates, joint=False), repeats=1)
    yield Figure(
        f"{COLUMNS:,} score tests on {ROWS:,} interval-censored rows", f"{once.seconds:.2g} s"
    )
    for outcome in OUTCOMES:
        factor = growth(outcome, lambda result: result.test_proportional_hazards())
        yield Figure(
            f"Test of proportional hazards, {outcome}: time for ten times the rows", factor
        )
