"""A cohort with idle covariates, and each model that takes a penalty."""

import numpy as np
import pandas as pd

import statsurv as ss

MODELS = {
    "cox": (ss.TransformationModel, "Surv(time, status)", {}),
    "efron": (ss.TransformationModel, "Surv(np.ceil(4 * time), status)", {"ties": "efron"}),
    "odds": (ss.TransformationModel, "Surv(time, status)", {"transformation": "po"}),
    "interval": (ss.TransformationModel, "Interval(left, right)", {}),
    "causes": (ss.CompetingRisksModel, "Surv(time, cause)", {"horizon": 1.5}),
    "fine-gray": (ss.FineGray, "Surv(time, cause)", {}),
    "rates": (ss.ProportionalRateModel, "Surv(0 * time, time, status)", {"subject": "id"}),
}
TERMS = ["x0", "x1", "x2", "x3", "x4"]


def cohort(n=150, p=5, seed=1):
    """x0 and x1 have effects on cause 1, whose events `status` and the intervals describe."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + 0.4 * rng.normal(size=(n, 1))
    first = 3 * rng.exponential(size=n) / np.exp(0.8 * x[:, 0] - 0.6 * x[:, 1])
    ends = np.array([rng.uniform(1, 4, n), first, rng.exponential(6, n)])
    time, cause, gap = ends.min(axis=0) + 0.01, ends.argmin(axis=0), rng.uniform(0.2, 0.8, n)
    left = time // gap * gap
    outcome = {
        "id": np.arange(n),
        "time": time,
        "cause": cause,
        "status": 1 * (cause == 1),
        "left": left,
        "right": np.where(cause == 1, left + gap, np.inf),
        "site": rng.integers(0, 3, n),
        "w": rng.integers(1, 4, n),
        "known": rng.normal(0, 0.3, n),
        "late": left * rng.random(n) * (rng.random(n) < 0.3),
    }
    x = x * np.resize([1, 10, 0.1], p) + 3
    return pd.DataFrame(outcome).join(pd.DataFrame(x).add_prefix("x"))


def build(model, data, terms=TERMS, **more):
    kind, outcome, options = MODELS[model]
    return kind.from_formula(f"{outcome} ~ {' + '.join(terms)}", data, **options | more)
