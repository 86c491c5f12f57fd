"""The joint model against R's JM, and its growth."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import statsurv as ss
from benchmarks.harness import Figure, Race, best, growth, in_r, peak_memory, same

SUBJECTS = 1000
# JM starts from a fit of each part, which is timed too. Its pseudo-adaptive rule is its fastest.
PEER = """jointModel(
    lme(w ~ t, random = ~ t | id, data = d),
    coxph(Surv(time, status) ~ z, d[!duplicated(d$id), ], x = TRUE),
    timeVar = "t", method = "piecewise-PH-aGH"
)"""


def fit(data: tuple[pd.DataFrame, pd.DataFrame]) -> Any:
    subjects, visits = data
    outcome = "Interval(left, right)" if "left" in subjects else "Surv(time, status)"
    options = {"subject": "id", "measurements": visits, "marker": "w ~ t", "time": "t"}
    return ss.JointModel.from_formula(f"{outcome} ~ z", subjects, **options).fit()


def measure() -> Iterator[Race | Figure]:
    subjects, visits = data = ss.simulate.joint(SUBJECTS, seed=1)
    ours = best(partial(fit, data))
    answer = "fit$coefficients$alpha, fit$coefficients$gammas"
    peer = in_r("JM", PEER, answer, visits.merge(subjects), repeats=1)
    # JM's baseline is piecewise constant, so the answers agree only to within a standard error.
    agreement = same(ours.value.params, peer, tolerance=ours.value.bse.min())
    yield Race("Joint model, 1,000 subjects", len(visits), ours, "JM::jointModel", peer, agreement)
    for name, seen in (("exact times", None), ("intervals", 8)):
        factor = growth(partial(ss.simulate.joint, visits=seen, seed=1), fit, SUBJECTS)
        yield Figure(f"Joint model, {name}: time for ten times the subjects", f"{factor:.1f}×")
    code = "from benchmarks.joint import fit\nfit(ss.simulate.joint(50_000, seed=1))"
    yield Figure("Joint model: peak memory for 50,000 subjects", peak_memory(code))
