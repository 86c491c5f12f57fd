"""Competing and terminal events, with delayed entry or censoring that depends on covariates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statsurv as ss
from validation.study import Study, accuracy, estimates, of_curve, watch

N, TIME, PATIENT = 500, 1.5, {"x1": 1.0, "x2": 0.5}
EFFECTS = {"x1": 0.5, "x2": -0.25}
RELATIVE = np.exp(0.5 - 0.25 * 0.5)
INCIDENCE = EFFECTS | {"incidence": -np.expm1(0.2 * RELATIVE * np.expm1(-TIME))}
MEAN = EFFECTS | {"mean count": RELATIVE * TIME}


def covariates(rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame({"x1": rng.integers(0, 2, N), "x2": rng.uniform(-1.5, 1.5, N)})


def ends(x: pd.DataFrame, dependence: float, rng: np.random.Generator) -> np.ndarray:
    rate = 0.25 * np.exp(dependence * (x["x1"] + x["x2"]).to_numpy())
    return np.minimum(rng.exponential(1 / rate), 4.0)


def first_events(rng: np.random.Generator, dependence: float = 0.0, late: float = 0.0) -> Any:
    """A share `late` enter at up to time 1, if they are still event-free and uncensored."""
    x = covariates(rng)
    last, effects = ends(x, dependence, rng), {1: EFFECTS, 2: {"x1": -0.25, "x2": 0.25}}
    data = ss.simulate.competing_risks(
        N,
        effects=effects,
        limits={1: 0.2, 2: 0.6},
        covariates=x,
        censoring=lambda rng, n: last,
        seed=rng,
    )
    entry = rng.random(N) * (rng.random(N) < late)
    return data.assign(entry=entry, end=last).query("time > entry")


def report(fit: Callable[[], Any], curve: str, prefix: str = "", **asked: Any) -> Any:
    try:
        res, warned = watch(fit)
    except ValueError:
        return None
    values, errors = ({x: one[prefix + x] for x in EFFECTS} for one in (res.params, res.bse))
    table = res.get_prediction(PATIENT, times=TIME, **asked).summary_frame()
    return estimates(values, errors, warned) | of_curve([curve], table, warned)


def fine_gray(design: dict, options: dict, rng: np.random.Generator) -> Any:
    data, formula = first_events(rng, **design), "Surv(entry, time, cause) ~ x1 + x2"
    return report(lambda: ss.FineGray.from_formula(formula, data, **options).fit(), "incidence")


def joint(intervals: bool, rng: np.random.Generator) -> Any:
    data, formula = first_events(rng, late=0.5), "Surv(time, cause) ~ x1 + x2"
    if intervals:  # visits go on until follow-up would have ended
        visits = rng.uniform(0.1, 0.7, (len(data), 9)) * (np.arange(9) > 0)
        visits = data[["entry"]].to_numpy() + visits.cumsum(axis=1)
        time, end = data[["time"]].to_numpy(), data[["end"]].to_numpy()
        left = np.where(visits < time, visits, 0).max(axis=1)
        right = np.where((time < visits) & (visits < end), visits, np.inf).min(axis=1)
        data = data.assign(left=left, right=right, cause=data["cause"] * np.isfinite(right))
        formula = "Interval(left, right, cause) ~ x1 + x2"
    model = partial(ss.CompetingRisksModel.from_formula, formula, data, entry="entry")
    return report(lambda: model().fit(), "incidence", "cause1.", cause=1)


def recurrences(dependence: float, options: dict, rng: np.random.Generator) -> Any:
    """Survivors have events ever faster, so that the mean count is exp(β'Z) t among all."""
    x = covariates(rng)[: N // 2]
    mortality, last = 0.3 * np.exp(0.5 * x["x2"].to_numpy()), ends(x, dependence, rng)
    death = rng.exponential(1 / mortality)
    last, frailty = np.minimum(last, death), rng.gamma(2, 0.5, len(x))
    growth = np.expm1(mortality * last)
    counts = rng.poisson(frailty * np.exp(x @ pd.Series(EFFECTS)) * growth / mortality)
    who = np.repeat(x.index, counts)
    times = np.log1p(rng.random(len(who)) * growth[who]) / mortality[who]
    events = pd.DataFrame({"id": who, "stop": times, "status": 1})
    exits = pd.DataFrame({"id": x.index, "stop": last, "status": 2 * (last == death)})
    data = pd.concat([events, exits], ignore_index=True).sort_values("stop").join(x, on="id")
    data["start"] = data.groupby("id")["stop"].shift(fill_value=0.0)
    formula, options = "Surv(start, stop, status) ~ x1 + x2", options | {"subject": "id"}
    model = partial(ss.ProportionalRateModel.from_formula, formula, data, terminal=2, **options)
    return report(lambda: model().fit(), "mean count")


if __name__ == "__main__":
    study = Study("censoring_weights", "Delayed entry and censoring weights", replicates=600)
    dependent, modelled = {"dependence": 1.0}, {"censoring": "x1 + x2"}

    def add(title: str, about: str, truth: dict, designs: dict, count: int | None = None) -> None:
        each = {name: accuracy(study.run(one, count), truth) for name, one in designs.items()}
        study.add(title, pd.concat(each, names=["design"]), about)

    add(
        "Fine-Gray",
        f"""{N} subjects before truncation. Entry is uniform up to time 1. Dependent censoring has
        the hazard 0.25 exp(x1 + x2). The incidence is for x1 = 1 and x2 = 0.5, at time {TIME}.""",
        INCIDENCE,
        {
            "half enter late": partial(fine_gray, {"late": 0.5}, {}),
            "all enter late": partial(fine_gray, {"late": 1.0}, {}),
            "dependent, ignored": partial(fine_gray, dependent, {}),
            "dependent, `censoring=`": partial(fine_gray, dependent, modelled),
        },
    )
    add(
        "Recurrent events that death stops",
        f"{N // 2} subjects, with a gamma frailty of variance 0.5 and censoring as above.",
        MEAN,
        {
            "independent": partial(recurrences, 0.0, {}),
            "dependent, `censoring=`": partial(recurrences, 1.0, modelled),
        },
    )
    add(
        "The joint model",
        "Half enter late, as above. Visits are 0.4 apart on average.",
        INCIDENCE,
        {"exact times": partial(joint, False), "intervals": partial(joint, True)},
        500,
    )
    study.save()
