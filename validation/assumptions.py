"""Where a method's assumptions fail: how often the fit warns, and whether its remedy covers."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

import statsurv as ss
from validation.competing_risks import right_censored
from validation.study import FEWEST_SILENT, Study

REMEDY = {"cov_type": "jackknife", "use_t": True}


def covers(res, term, true):
    lower, upper = res.conf_int().loc[term]
    return lower <= true <= upper


def outcome(model, term, true, remedy=None, **options):
    """Fit. If that warns, `remedy` takes the result and the words, and tells whether it covers."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        res = model.fit(**options)
    said, covered = " ".join(str(one.message) for one in caught), covers(res, term, true)
    advised = remedy(res, said) if said and remedy else covered
    row = {"bias": res.params[term] - true, "covered": covered, "warned": bool(said)}
    return row | {"advised": advised if remedy else np.nan}


def number(pattern, said):
    found = re.search(pattern, said)
    return found and float(found[1])


def causes(data, true):
    given = ss.Surv(data["time"], data["cause"]), data.drop(columns=["time", "cause"])
    term = given[1].columns[0]

    def alone(res, said):
        return covers(ss.FineGray(*given).fit(), term, true)

    return outcome(ss.CompetingRisksModel(*given), f"cause1.{term}", true, alone)


def overfull(limit, rng):
    return causes(right_censored(rng, limit, 0.0, (0.0, 0.0), 0.0), 0.0)


def sound_causes(rng):
    return causes(ss.simulate.competing_risks(500, seed=rng), 0.5)


def waiting_list(rng, n=1000):
    """A tenth die, whatever x is. All others are served, at times that follow no such model."""
    x, dies, end = rng.uniform(-1, 1, n), rng.random(n) < 0.1, rng.uniform(1, 6, n)
    served = np.exp(x + rng.normal(size=n) * (0.9 - 0.5 * x))
    time = np.where(dies, rng.exponential(size=n), served)
    cause = np.where(time < end, 2 - dies, 0)
    return causes(pd.DataFrame({"x": x, "time": np.minimum(time, end), "cause": cause}), 0.0)


def late_entry(first, rng, n=1500):
    x, u, entry = rng.normal(size=n), rng.random(n), rng.uniform(first, first + 20, n)
    age = 70 * (u / (1 - u) * np.exp(-0.7 * x)) ** (1 / 6)
    data = pd.DataFrame({"x": x, "entry": entry, "age": np.minimum(age, entry + 25)})
    data = data.assign(died=age < entry + 25)[age > entry]
    ended = ss.Surv(data["entry"], data["age"], data["died"])
    return outcome(ss.TransformationModel(ended, data[["x"]], transformation="po"), "x", 0.7)


def current_status(n, rng):
    data = ss.simulate.transformation(n, visits=1, effects={"x1": 0.5, "x2": -0.7}, seed=rng)

    def shrunk(res, said):
        estimate = res.params["x2"] / (number(r"divide them by (\d+\.\d+)", said) or 1.0)
        return abs(estimate + 0.7) < ndtri(0.975) * res.bse["x2"]

    model = ss.TransformationModel(ss.Interval(data["left"], data["right"]), data[["x1", "x2"]])
    return outcome(model, "x2", -0.7, shrunk)


def case_cohort(subcohort, skewed, rng, n=2500):
    x = (rng.gamma(2, size=n) - 2) / np.sqrt(2) if skewed else rng.normal(size=n)
    time = rng.exponential(20 * np.exp(-0.6 * x))
    measured = (time < 1) | (rng.random(n) < subcohort / n)
    data = pd.DataFrame({"time": time.clip(max=1), "case": time < 1})
    data["x"] = np.where(measured, x, np.nan)
    model = ss.TransformationModel.from_formula(
        "Surv(time, case) ~ x", data, sampling=ss.TwoPhase(by="case")
    )
    return outcome(model, "x", 0.6, lambda *_: covers(model.fit(n_boot=6, **REMEDY), "x", 0.6))


def clinics(sizes, treated, rng):
    """Each clinic has a frailty, and a covariate without effect: normal, or a treatment."""
    count, clinic = len(sizes), np.repeat(np.arange(len(sizes)), sizes)
    x = 1.0 * (np.arange(count) < treated) if treated else rng.normal(size=count)
    time = rng.exponential(rng.lognormal(0, 0.3, count)[clinic])
    end = rng.uniform(0, 3, len(clinic))
    ended = ss.Surv(np.minimum(time, end), time < end)
    model = ss.TransformationModel(ended, pd.DataFrame({"x": x[clinic]}))

    def refitted(res, said):
        again = model.fit(groups=clinic, n_boot=12, **REMEDY)
        multiple = number(r"Take (\d+\.\d) jackknife", said) if treated else None
        return abs(again.tvalues["x"]) < multiple if multiple else covers(again, "x", 0.0)

    return outcome(model, "x", 0.0, refitted, groups=clinic)


def summarize(drawn):
    drawn = drawn.astype(float)
    silent = drawn["covered"][drawn["warned"] == 0]
    return {
        "bias": drawn["bias"].mean(),
        "coverage": drawn["covered"].mean(),
        "warned": drawn["warned"].mean(),
        "coverage if silent": silent.mean() if len(silent) >= FEWEST_SILENT else np.nan,
        "coverage as advised": drawn["advised"].mean(),
    }


TABLES = {
    "Competing risks": (
        """A coefficient of cause 1. Mao's design, of 500 subjects, follows the model at ρ₂ = 0.75,
        and above that its incidences would pass 1. On the waiting list of 1,000, nearly everyone
        is served in the end. The advice followed is `FineGray`.""",
        {
            "sound": sound_causes,
            **{f"Mao's, ρ₂ = {limit}": partial(overfull, limit) for limit in (0.75, 1.1, 1.5)},
            "waiting list": waiting_list,
        },
    ),
    "Proportional odds when everyone enters late": (
        """The odds of death by an age are (age / 70)⁶ exp(0.7 x), and 1,500 people are sought over
        20 years of age. By 25, 45 and 60, 0.3%, 8% and 30% have died.""",
        {f"from age {first}": partial(late_entry, first) for first in (25, 45, 60)},
    ),
    "Current-status data": (
        "Cox's model, with a coefficient of -0.7. The advice is to divide it as the warning says.",
        {f"n = {n}": partial(current_status, n) for n in (150, 600)},
    ),
    "Case-cohort samples with heavy weights": (
        """A cohort of 2,500 with about 150 cases, and a coefficient of 0.6. The advice is
        `cov_type="jackknife", use_t=True`, here with `n_boot=6`.""",
        {
            "subcohort of 80": partial(case_cohort, 80, False),
            "subcohort of 200, skewed covariate": partial(case_cohort, 200, True),
            "subcohort of 400": partial(case_cohort, 400, False),
        },
    ),
    "Few clusters": (
        """Clinics with a frailty and a covariate of their own. The advice is the same, with
        `n_boot=12`, or for the treatment the multiple of its standard error that the warning
        gives.""",
        {
            "12 clinics of 5 to 60": partial(clinics, 5 * np.arange(1, 13), 0),
            "4 clinics of 80, and 36 of 5": partial(clinics, [80] * 4 + [5] * 36, 0),
            "50 clinics of 10, of which 4 treat": partial(clinics, [10] * 50, 4),
            "60 clinics of 10": partial(clinics, [10] * 60, 0),
        },
    ),
}


def main():
    study = Study("assumptions", "Where assumptions fail", replicates=300)
    for title, (about, designs) in TABLES.items():
        rows = {name: summarize(study.run(one)) for name, one in designs.items()}
        table = pd.DataFrame(rows).T.rename_axis("design").dropna(axis=1, how="all")
        study.add(title, table, f"{about} {study.replicates} replicates each.")
    study.save()


if __name__ == "__main__":
    main()
