"""Coverage of the intervals for the AUC and the Brier score of a fixed model on new data."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import statsurv as ss
from validation.study import Study

TIME = 1.5


def cohort(rng, n, competing=False):
    x = rng.normal(size=n)
    first, other = 2 * rng.exponential(size=n) / np.exp(0.8 * x), rng.exponential(5, n)
    time = np.minimum(first, other) if competing else first
    cause, end = 1 + (time < first), rng.uniform(0.5, 6, n)
    visits = rng.uniform(0.2, 1.2, (n, 4)).cumsum(axis=1)
    before = visits < time[:, None]
    return pd.DataFrame(
        {
            "x": x,
            "hidden": time,
            "true_cause": cause,
            "time": np.minimum(time, end),
            "cause": cause * (time < end),
            "left": (visits * before).max(axis=1),
            "right": np.where(before, np.inf, visits).min(axis=1),
            "seen_cause": cause * ~before[:, -1],
        }
    )


def one(res, truth, n, competing, outcome, rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = res.evaluate(cohort(rng, n, competing), TIME, outcome=outcome, n_boot=60)
    covered = (table["ci_lower"] <= truth) & (truth <= table["ci_upper"])
    found = {"warned": bool(caught), "auc bias": table["estimate"][0] - truth[0]}
    return found | dict(zip(table["metric"], covered, strict=True))


if __name__ == "__main__":
    study, rows = Study("accuracy", "Measures of prediction", replicates=1000), []
    for name, competing, outcome, sizes, replicates in [
        ("right-censored", False, "Surv(time, cause)", (60, 150, 1000), None),
        ("competing risks", True, "Surv(time, cause)", (150, 1000), None),
        ("intervals", False, "Interval(left, right)", (300,), 300),
    ]:
        draw = partial(cohort, np.random.default_rng(1), competing=competing)
        model = ss.FineGray if competing else ss.TransformationModel
        res = model.from_formula("Surv(time, cause) ~ x", draw(300)).fit()
        truth = res.evaluate(draw(1_000_000), TIME, outcome="Surv(hidden, true_cause)")["estimate"]
        for n in sizes:
            drawn = study.run(partial(one, res, truth, n, competing, outcome), replicates)
            quiet = drawn[~drawn["warned"]].drop(columns="warned").mean()
            head = {
                "outcome": name,
                "n": n,
                "replicates": len(drawn),
                "warned": drawn["warned"].mean(),
            }
            rows.append(head | quiet.to_dict())
    about = """A model fitted to 300 subjects is judged at time 1.5 on new ones. The truth is its
    accuracy on a million uncensored times. Coverage is among the calls that did not warn."""
    study.add("Coverage of 95% confidence intervals", pd.DataFrame(rows), about)
    study.save()
