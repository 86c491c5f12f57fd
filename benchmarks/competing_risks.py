"""The joint fit of two causes, against one TransformationModel fit of the same rows."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statsurv as ss
from benchmarks.harness import EFFECTS, TERMS, Figure, growth, in_turn, speed_data

ROWS = 100_000
# The outcomes of the joint fit and of the single one.
OUTCOMES = {
    "exact times": ("Surv(time, cause)", "Surv(time, status)"),
    "intervals": ("Interval(left, right, mark)", "Interval(left, right)"),
}


def split_at_random(n: int) -> pd.DataFrame:
    """The other benchmarks' data. Most subjects fail, and the joint model does not hold."""
    data = speed_data(n)
    return data.assign(mark=data["right"].lt(np.inf) * np.random.default_rng(2).integers(1, 3, n))


def from_the_model(n: int) -> pd.DataFrame:
    draw = partial(
        ss.simulate.competing_risks,
        n,
        effects={1: EFFECTS, 2: {name: -effect for name, effect in EFFECTS.items()}},
        limits={1: 0.3, 2: 0.3},
        covariates=lambda rng, n: {name: rng.uniform(-1, 1, n) for name in EFFECTS},
        seed=1,
    )
    data = draw(censoring=lambda rng, n: rng.uniform(0.5, 6, n).clip(max=4))
    visited = draw(visits=lambda rng, n: rng.uniform(0.1, 1.4, (n, 4)).cumsum(axis=1))
    return data.assign(
        status=data["cause"].gt(0).astype(int),
        left=visited["left"],
        right=visited["right"],
        mark=visited["cause"],
    )


def fit(model: Any, outcome: str, data: pd.DataFrame) -> None:
    if not model.from_formula(f"{outcome} ~ {TERMS}", data).fit().mle_retvals["converged"]:
        raise AssertionError(f"The fit of {outcome} did not converge.")


def measure() -> Iterator[Figure]:
    for seen, (joint, single) in OUTCOMES.items():
        fit_joint = partial(fit, ss.CompetingRisksModel, joint)
        for design, make in ("", from_the_model), (", causes drawn at random", split_at_random):
            data = make(ROWS)
            fit_single = partial(fit, ss.TransformationModel, single, data)
            (two, _), (one, _) = in_turn(partial(fit_joint, data), fit_single)
            yield Figure(
                f"Two causes, {seen}{design}: {ROWS:,} rows, against one Cox fit",
                f"{two:.2f} s, {two / one:.1f}×",
            )
        tenfold = growth(from_the_model, fit_joint)
        yield Figure(f"Two causes, {seen}: time for ten times the rows", f"{tenfold:.1f}×")
