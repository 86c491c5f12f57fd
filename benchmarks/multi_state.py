"""MultiStateModel against R's riskRegression, and the growth of the models of competing risks."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import statsurv as ss
from benchmarks.harness import EFFECTS, TERMS, Figure, Race, best, growth, in_r, same, speed_data

TIMES = [0.5, 1, 2]
ASKED = "times = c(0.5, 1, 2), cause = 1, se = TRUE"
PEER = f"predict(CSC(Hist(time, cause) ~ {TERMS}, data = d), d[1:10, ], {ASKED})"


def risks(data: pd.DataFrame) -> np.ndarray:
    res = ss.MultiStateModel.from_formula(f"Surv(time, cause) ~ {TERMS}", data).fit()
    table = res.get_prediction(data[:10], "cif", TIMES, cause=1).summary_frame()
    return np.append(table["estimate"], table["se"])


def states(data: pd.DataFrame, standardize: bool = False) -> pd.DataFrame:
    formula = "Surv(start, stop, to) ~ x1 + x2"
    res = ss.MultiStateModel.from_formula(formula, data, subject="id", state="state").fit()
    if standardize:
        return res.standardize({"x1": [0, 1]}, TIMES, state="ill").contrast()
    return res.get_prediction(data[:10], "state", TIMES, state="ill").summary_frame()


def fine_gray(data: pd.DataFrame, **options: str) -> pd.Series:
    late = data.assign(entry=data["time"] * (data.index % 3) / 4)
    return ss.FineGray.from_formula(f"Surv(time, cause) ~ {TERMS}", late, **options).fit().bse


def allocated(call: Callable[[], object]) -> float:
    """Give the most megabytes that a call holds at once."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure() -> Iterator[Race | Figure]:
    data, answer = speed_data(5_000), "c(t(fit$absRisk), t(fit$absRisk.se))"
    ours = best(lambda: risks(data))
    peer = in_r(
        "riskRegression",
        PEER,
        answer,
        data[["time", "cause", *EFFECTS]],
        "library(prodlim); library(survival)",
        1,
    )
    job = "cause-specific risks with errors, 10 rows × 3 times"
    yield Race(job, len(data), ours, "riskRegression::CSC", peer, same(ours.value, peer))
    histories = partial(ss.simulate.multi_state, seed=1)
    jobs = {
        "Cause-specific risks": (speed_data, risks),
        "Illness-death probabilities": (histories, states),
        "Illness-death, standardized": (histories, partial(states, standardize=True)),
        "Fine-Gray, delayed entry": (speed_data, partial(fine_gray, entry="entry")),
        "Fine-Gray, Cox censoring": (speed_data, partial(fine_gray, censoring="x1 + x2")),
    }
    for name, (make, call) in jobs.items():
        yield Figure(f"{name}: time for ten times the rows", f"{growth(make, call):.1f}×")
    small, large = (allocated(partial(risks, speed_data(n))) for n in (20_000, 200_000))
    what = "Cause-specific risks: memory allocated at 20,000 and 200,000 rows"
    yield Figure(what, f"{small:.0f} and {large:.0f} MB")
