"""Data and fits for the tests of the continuous-mark model."""

import numpy as np
import pandas as pd

import statsurv as ss

GRID = np.array([0.1, 0.5, 0.9])
VALUES = ["estimate", "se", "ci_lower", "ci_upper"]
LONG = {"subject": "id", "start": "start"}


def waning(x):
    return x - 1


def trial(n=500, seed=1, **options):
    """Every kind of outcome, with a treatment and a bounded covariate."""
    design = {
        "effects": {"trt": waning, "age": 0.3},
        "covariates": lambda rng, n: {"trt": rng.integers(0, 2, n), "age": rng.uniform(-1, 1, n)},
        "incidence": 0.5,
        "exact": 0.3,
        "unmarked": 0.2,
    }
    return ss.simulate.continuous_mark(n, seed=seed, **design | options)


def split(data, seed=2, **changes):
    """Cut each subject's follow-up in two at random, and set some columns in the later part."""
    later = data.assign(start=np.random.default_rng(seed).uniform(0, 2, len(data)), **changes)
    return pd.concat([data.assign(start=0.0), later]).rename_axis("id").reset_index()


def model(data, terms="trt + age", **options):
    formula = f"Interval(left, right, mark) ~ {terms}"
    return ss.ContinuousMarkModel.from_formula(formula, data, **options)


def fit(data, terms="trt + age", **options):
    return model(data, terms, **options).fit()
