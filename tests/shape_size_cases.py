"""Data and a quick fit for the tests of ShapeSizeModel."""

import numpy as np

import statsurv as ss
from tests.shape_size_direct import model

LINKS = ["exp", "monotone"]


def simulate(n, seed, **options):
    design = {
        "size": {"x1": -0.6, "x2": 0.8},
        "size_link": lambda index: 3 * np.exp(index),
        "frailty": 0.3,
        "dropout": 0.3,
        "covariates": lambda rng, n: {"x1": rng.normal(size=n), "x2": rng.normal(size=n)},
    }
    return ss.simulate.shape_size(n, seed=seed, **design | options)


DATA = simulate(150, 1)


def fit(data=DATA, n_boot=0, **options):
    return model(data, **options).fit(n_boot=n_boot, seed=1)
