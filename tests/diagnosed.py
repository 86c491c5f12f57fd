"""Small fits of every kind that has residuals and checks."""

from functools import cache

import numpy as np
import pandas as pd

import statsurv as ss


def subjects(n=120, seed=1):
    """Exact and interval-censored views of the same events, with two causes."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": rng.integers(0, 2, n), "x": rng.normal(size=n)})
    event = 2 * rng.exponential(size=n) / np.exp(0.5 * data["arm"] - 0.5 * data["x"]).to_numpy()
    visits = rng.uniform(0.2, 0.7, (n, 4)).cumsum(axis=1)
    time, status = np.minimum(event, visits[:, -1]), event <= visits[:, -1]
    left = np.where(visits < event[:, None], visits, 0).max(axis=1)
    right = np.where(visits < event[:, None], np.inf, visits).min(axis=1)
    exact = status & (rng.random(n) < 0.5)
    cause = status * rng.integers(1, 3, n)
    return data.assign(
        id=np.arange(n),
        time=time,
        day=np.ceil(time * 8),
        status=status,
        left=left,
        right=right,
        low=np.where(exact, time, left),
        high=np.where(exact, time, right),
        cause=cause,
        masked=np.where(status & (rng.random(n) < 0.2), -1, cause),
        entry=np.where(rng.random(n) < 0.5, 0, left * rng.random(n) / 2),
        site=rng.integers(0, 3, n),
        w=rng.uniform(0.5, 2, n),
        count=rng.integers(1, 4, n),
    )


def long_form(data, **outcome):
    """Let x change once, at time 0.4."""
    visits = data[["id"]].assign(at=0.4, x=data["x"] + np.sin(data["id"]))
    return ss.to_long(data, visits, subject="id", time="at", **outcome)


EXACT, INTERVAL, MIXED = "Surv(time, status)", "Interval(left, right)", "Interval(low, high)"
COUNTING, PO = "Surv(start, stop, status)", {"transformation": "po"}
ONE, JOINT = "TransformationModel", "CompetingRisksModel"
DESIGNS = {
    "cox": (ONE, EXACT, {"strata": "site", "weights": "w", "entry": "entry", "offset": "w"}),
    "efron": (ONE, "Surv(day, status)", {"ties": "efron"}),
    "long cox": (ONE, COUNTING, {"subject": "id"}),
    "cox in time": (ONE, EXACT, {"time": "t", "strata": "site"}),
    "rates": ("ProportionalRateModel", COUNTING, {"subject": "id"}),
    "Fine-Gray": ("FineGray", "Surv(time, cause)", {"censoring_strata": "arm", "strata": "site"}),
    "odds": (ONE, EXACT, {**PO, "strata": "site", "weights": "w"}),
    "entry": (ONE, EXACT, {"transformation": ss.BoxCox(2.0), "entry": "entry"}),
    "long odds": (ONE, COUNTING, {**PO, "subject": "id"}),
    "odds in time": (ONE, EXACT, {**PO, "time": "t"}),
    "intervals": (ONE, INTERVAL, {"strata": "site"}),
    "mixed": (ONE, MIXED, {**PO, "freq_weights": "count"}),
    "long intervals": (ONE, INTERVAL, {"subject": "id", "start": "start"}),
    "intervals in time": (ONE, INTERVAL, {"time": "t"}),
    "causes": (JOINT, "Surv(time, cause)", {"transformation": {1: "ph", 2: "po"}}),
    "causes in intervals": (JOINT, "Interval(left, right, masked)", {"unknown": -1}),
    "unknown causes": (JOINT, "Surv(time, masked)", {"unknown": -1}),
    "long causes": (JOINT, "Surv(start, stop, cause)", {"subject": "id", "horizon": 1.25}),
}


def data_of(design):
    outcome = DESIGNS[design][1]
    if "start" in outcome:
        return long_form(subjects(), end="time", status=outcome[:-1].split()[-1])
    return long_form(subjects()) if "long" in design else subjects()


def fit_on(design, data):
    model, outcome, options = DESIGNS[design]
    terms = "arm + arm:t + x" if "time" in options else "arm + x"
    return getattr(ss, model).from_formula(f"{outcome} ~ {terms}", data, **options).fit()


@cache
def fit_design(design):
    return fit_on(design, data_of(design))
