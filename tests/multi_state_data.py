"""Histories of illness, recovery and death."""

import numpy as np
import pandas as pd

import statsurv as ss

FORMULA, STATES = "Surv(start, stop, to) ~ x1 + x2", {"subject": "id", "state": "state"}
NEW = pd.DataFrame({"x1": [0.0, 1.0], "x2": [0.5, -1.0], "site": [1, 0], "known": 0.1})


def histories(n, seed=1, recovery=True, tied=False):
    effects = {
        ("well", "ill"): {"x1": 0.5, "x2": -0.25},
        ("well", "dead"): {"x2": 0.25},
        ("ill", "dead"): {"x1": 0.5},
    }
    effects |= {("ill", "well"): {"x2": 0.3}} if recovery else {}
    data = ss.simulate.multi_state(n, effects=effects, rates=0.5, seed=seed)
    if tied:
        length = np.ceil(10 * (data["stop"] - data["start"]))
        stop = length.groupby(data["id"]).cumsum()
        data = data.assign(start=(stop - length) / 10, stop=stop / 10)
    who = data["id"]
    return data.assign(site=who % 2, count=1 + (who % 3 == 0), w=2 + np.sin(who), known=who % 5 / 9)


def fit(data, formula=FORMULA, **options):
    return ss.MultiStateModel.from_formula(formula, data, **STATES | options).fit()


def mgus2_states():
    data = ss.datasets.load("mgus2").eval("male = 1 * (sex == 'M')", engine="python")
    ill, dead = data["pstat"] == 1, data["death"] == 1
    onset = data["ptime"] - 0.1 * (ill & (data["ptime"] == data["futime"]))
    to = np.select([ill, dead], ["ill", "dead"], "well")
    later = data.assign(
        start=onset, stop=data["futime"], state="ill", to=np.where(dead, "dead", "ill")
    )
    return pd.concat([data.assign(start=0.0, stop=onset, state="well", to=to), later[ill]])
