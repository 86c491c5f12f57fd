"""Transformation models for interval-censored data, beside icenReg."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import statsurv as ss
from benchmarks.harness import (
    TERMS,
    Figure,
    Race,
    Timed,
    best,
    growth,
    in_r,
    peak_memory,
    same,
    speed_data,
)

FORMULA = f"Interval(left, right) ~ {TERMS}"
PEER = "icenReg::ic_sp, no standard errors"


def fit(data: pd.DataFrame, **options: Any) -> Any:
    return ss.TransformationModel.from_formula(FORMULA, data, **options).fit()


def race(job: str, data: pd.DataFrame, model: str = "ph") -> Race:
    ours = best(partial(fit, data, transformation=model))
    peer = in_r(
        "icenReg",
        f"ic_sp(cbind(left, right) ~ {TERMS}, d, model = '{model}', bs_samples = 0)",
        "fit$llk, coef(fit)",
        data,
        setup="d$right[is.na(d$right)] <- Inf",
    )
    if peer is None:
        return Race(job, len(data), ours, PEER, None, "")
    # icenReg gives the odds of survival, and scores an exact time by the drop in survival.
    coefficients = Timed(peer.seconds, peer.value[1:] * (1 if model == "ph" else -1))
    if (data["left"] == data["right"]).any():
        return Race(job, len(data), ours, PEER, peer, same(ours.value.params, coefficients, 1e-2))
    lead = ours.value.llf - peer.value[0]
    if lead < -1e-6:
        raise AssertionError(f"icenReg's log-likelihood is higher by {-lead:g}")
    agreement = f"{same(ours.value.params, coefficients)}; log-likelihood {lead:+.0e}"
    return Race(job, len(data), ours, PEER, peer, agreement)


def split_in_two(data: pd.DataFrame) -> pd.DataFrame:
    """Long data: x1 changes its sign at time 1."""
    first = data.assign(id=data.index, start=0.0)
    return pd.concat([first, first.assign(start=1.0, x1=-data["x1"])], ignore_index=True)


def measure() -> Iterator[Race | Figure]:
    large, small = speed_data(100_000), speed_data(10_000)
    yield race("Interval-censored Cox", large)
    yield race("Interval-censored Cox", small)
    yield race("Interval-censored Cox, half the events exact", speed_data(10_000, exact=0.5))
    yield race("Interval-censored Cox, visits tied to 0.1", large.round({"left": 1, "right": 1}))
    yield race("Interval-censored proportional odds", small, "po")
    long = best(partial(fit, split_in_two(large), subject="id", start="start"))
    yield Figure(
        "Interval-censored Cox: 100,000 subjects with two rows each", f"{long.seconds:.2f} s"
    )
    yield Figure(
        "Interval-censored Cox: time for ten times the rows", f"{growth(speed_data, fit):.1f}×"
    )
    yield Figure(
        "Interval-censored Cox: peak memory, a million rows",
        peak_memory(f"ss.TransformationModel.from_formula({FORMULA!r}, speed_data(10**6)).fit()"),
    )
