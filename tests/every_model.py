"""One small data set with every kind of outcome, and how each model is fitted to it."""

from functools import cache

import numpy as np
import pandas as pd

import statsurv as ss

EXACT, INTERVAL = "Surv(time, status)", "Interval(left, right)"
RECURRENT = "Surv(start, time, status)"
MARKER = {"subject": "id", "marker": "level ~ t", "time": "t"}
MODELS = {
    "cox": ("TransformationModel", EXACT, {}),
    "odds": ("TransformationModel", INTERVAL, {"transformation": "po"}),
    "competing-risks": ("CompetingRisksModel", "Surv(time, cause)", {}),
    "fine-gray": ("FineGray", "Surv(time, cause)", {}),
    "multi-state": ("MultiStateModel", "Surv(time, cause)", {}),
    "cox-aalen": ("CoxAalenModel", EXACT, {"additive": "arm"}),
    "measurement-error": ("MeasurementErrorCox", EXACT, MARKER),
    "continuous-mark": (
        "ContinuousMarkModel",
        "Interval(left, right, mark)",
        {"mark_df": 4, "time_df": 4},
    ),
    "location-scale": ("LocationScaleModel", EXACT, {}),
    "proportional-rate": ("ProportionalRateModel", RECURRENT, {"subject": "id"}),
    "shape-size": ("ShapeSizeModel", RECURRENT, {"subject": "id"}),
    "frailty": ("FrailtyModel", EXACT, {"groups": "centre"}),
    "joint": ("JointModel", EXACT, MARKER),
}
WITH_MARKER = ("measurement-error", "joint")
TIMES = ("start", "time", "left", "right", "t")


def _subjects(n=150):
    rng = np.random.default_rng(4)
    x1, x2 = rng.normal(size=(2, n)).round(2)
    event = (2 * rng.exponential(size=n) / np.exp(0.5 * x1 - 0.5 * x2)).round(2) + 0.01
    visits = rng.uniform(0.3, 0.9, (n, 4)).cumsum(axis=1).round(1)
    status = event <= visits[:, -1]
    right = np.where(visits < event[:, None], np.inf, visits).min(axis=1)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "time": np.minimum(event, visits[:, -1]).round(2),
            "status": status.astype(int),
            "cause": status * rng.integers(1, 3, n),
            "left": np.where(visits < event[:, None], visits, 0).max(axis=1),
            "right": np.where(status, right, np.nan),
            "mark": np.where(status, rng.random(n).round(2), np.nan),
            "x1": x1,
            "x2": x2,
            "arm": rng.integers(0, 2, n),
            # Members fail at like times, and share the weights that tests derive from `id`.
            "centre": np.arange(n) % 30 + 30 * (np.log(event) > rng.normal(0.3, 1.5, n)),
        }
    )


def clean(model):
    """Give a model's data, and the marker's measurements."""
    data, rng = _subjects(), np.random.default_rng(5)
    visits = data[["id", "x1"]].merge(pd.DataFrame({"t": [0.0, 0.01, 0.5, 1.0]}), how="cross")
    slope, level = rng.normal(size=(2, len(data)))[:, visits["id"]]
    visits["level"] = (level + slope * visits["t"] + rng.normal(0, 0.3, len(visits))).round(2)
    if MODELS[model][1] == RECURRENT:
        effects, drawn = {"x1": 0.6, "x2": -0.8}, data[["x1", "x2"]].head(60)
        rows = ss.simulate.shape_size(60, shape=effects, size=effects, covariates=drawn, seed=1)
        data = rows.rename(columns={"stop": "time", "event": "status"})
        data = data.round(4).query("time > start").reset_index(drop=True).eval("arm = id % 2")
    return data, visits.drop(columns="x1")


def build(model, data, visits, terms="x1 + x2", **more):
    name, outcome, options = MODELS[model]
    if model in WITH_MARKER:
        more["measurements"] = visits
    return getattr(ss, name).from_formula(f"{outcome} ~ {terms}", data, **options, **more)


def fit(model, *arguments, **options):
    built = build(model, *arguments, **options)
    return built.fit(n_boot=3, seed=1) if model == "shape-size" else built.fit(seed=1)


@cache
def clean_fit(model):
    return fit(model, *clean(model))
