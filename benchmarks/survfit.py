"""survfit against R's prodlim and survival."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import statsurv as ss
from benchmarks.harness import Figure, Race, best, growth, in_r, same, speed_data

ROWS = 200_000


def grouped(n: int) -> pd.DataFrame:
    """Three groups, with weights and clusters of five for the robust variances."""
    data, rng = speed_data(n), np.random.default_rng(2)
    data = data.assign(
        arm=rng.integers(0, 3, n), w=rng.uniform(0.5, 2, n), family=np.arange(n) // 5
    )
    return data[["time", "status", "cause", "left", "right", "arm", "w", "family"]]


def curves_and_test(data: pd.DataFrame, outcome: str = "Surv(time, status)", cause=None, **options):
    """Give every step of the curves, with errors and limits, and the test."""
    curves = ss.survfit(f"{outcome} ~ arm", data, **options)
    return curves, curves.summary_frame(cause=cause), curves.test(cause=cause)


def race(job: str, data: pd.DataFrame) -> Race:
    ours = best(lambda: curves_and_test(data))
    answer = "unlist(predict(fit, times = 2, newdata = data.frame(arm = factor(0:2))))"
    call, setup = "prodlim(Hist(time, status) ~ arm, d)", "d$arm <- factor(d$arm)"
    peer = in_r("prodlim", call, answer, data[["time", "status", "arm"]], setup)
    agreement = same(ours.value[0].summary_frame(2)["estimate"], peer, 1e-8)
    return Race(job, len(data), ours, "prodlim::prodlim, no test", peer, agreement)


def measure() -> Iterator[Race | Figure]:
    data = grouped(ROWS)
    yield race("Kaplan-Meier for three groups, with the log-rank test", data)
    yield race("the same, times in whole days", data.assign(time=np.ceil(data["time"] * 365)))
    jobs = {
        "Kaplan-Meier": curves_and_test,
        "Aalen-Johansen with weights and clusters": lambda rows: curves_and_test(
            rows, "Surv(time, cause)", 1, weights="w", groups="family"
        ),
        "Turnbull": lambda rows: curves_and_test(rows, "Interval(left, right)"),
    }
    for name, job in jobs.items():
        yield Figure(f"{name}: time for ten times the rows", f"{growth(grouped, job):.1f}×")
