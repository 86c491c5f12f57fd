"""What a two-phase design adds to a fit with plain weights."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import statsurv as ss
from benchmarks.harness import TERMS, Figure, in_turn, speed_data

ROWS = 100_000
OUTCOMES = {"Cox": "Surv(time, status)", "interval-censored": "Interval(left, right)"}
DESIGNS = {"cell fractions": ss.TwoPhase(by="case"), "logistic": ss.TwoPhase("x2", by="case")}


def fit(outcome, data, **options):
    return ss.TransformationModel.from_formula(f"{outcome} ~ {TERMS}", data, **options).fit()


def measure() -> Iterator[Figure]:
    data = speed_data(ROWS)
    for job, outcome in OUTCOMES.items():
        case = data["status"] == 1 if job == "Cox" else data["right"].notna()
        chance = np.where(case, 0.9, 0.3)
        selected = np.random.default_rng(2).random(ROWS) < chance
        cohort = data.assign(case=case, x1=data["x1"].where(selected), weight=1 / chance)
        plain = partial(fit, outcome, cohort[selected], weights="weight")
        for name, design in DESIGNS.items():
            sampled, weighted = in_turn(partial(fit, outcome, cohort, sampling=design), plain)
            ratio = sampled.seconds / weighted.seconds
            what = f"Two-phase {job}, {name}, cohort of {ROWS:,}: time over that with plain weights"
            yield Figure(what, f"{ratio:.2f}×")
