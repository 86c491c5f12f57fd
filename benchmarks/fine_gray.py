"""FineGray against R's cmprsk and mets."""

from collections.abc import Iterator

import pandas as pd

import statsurv as ss
from benchmarks.harness import EFFECTS, TERMS, Figure, Race, best, growth, in_r, same, speed_data


def fit(data: pd.DataFrame):
    return ss.FineGray.from_formula(f"Surv(time, cause) ~ {TERMS}", data).fit()


def race(rows: int, package: str, call: str, answer: str, repeats: int) -> Race:
    data = speed_data(rows)
    ours, peer = best(lambda: fit(data)), in_r(package, call, answer, data, repeats=repeats)
    agreement = same([*ours.value.params, *ours.value.bse], peer)
    return Race("Fine-Gray", rows, ours, f"{package}::{call.split('(')[0]}", peer, agreement)


def measure() -> Iterator[Race | Figure]:
    columns = ", ".join(f"d${name}" for name in EFFECTS)
    crr = f"crr(d$time, d$cause, cbind({columns}))"
    yield race(5_000, "cmprsk", crr, "c(fit$coef, sqrt(diag(fit$var)))", repeats=1)
    cifreg = f"cifreg(Event(time, cause) ~ {TERMS}, d, cause = 1, propodds = NULL)"
    yield race(20_000, "mets", cifreg, "c(fit$coef, fit$se.coef)", repeats=3)
    yield Figure("Fine-Gray: time for ten times the rows", f"{growth(speed_data, fit):.1f}×")
