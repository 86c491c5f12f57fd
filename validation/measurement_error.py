"""MeasurementErrorCox: Cheng's (2024) Table 5.1, and the bias where the method is approximate."""

from functools import partial

import numpy as np
import pandas as pd

import statsurv as ss
from validation.study import Study, accuracy, estimates, watch
from validation.two_phase import PAPER_COLUMNS, TAU, examinations

TRUTH = {"w": 0.5, "z": -np.log(2)}
BASELINES = (lambda t: 0.05 * t**2, lambda t: 0.3 * t)
# For each share of exact times and error, at n = 800: bias, SD and coverage for w, then for z.
PUBLISHED = {
    (0.25, 0.1): ((0.017, 0.350, 0.927), (-0.021, 0.169, 0.930)),
    (0.75, 0.1): ((-0.014, 0.336, 0.932), (-0.022, 0.161, 0.936)),
    (0.25, 0.2): ((0.032, 0.426, 0.920), (-0.022, 0.169, 0.933)),
    (0.75, 0.2): ((-0.014, 0.387, 0.924), (-0.017, 0.160, 0.934)),
}
# Changes to the simulator's defaults, and the history that is fitted.
LIMITS = {
    "exact times": ({}, "past"),
    "common events": ({"baseline": lambda t: t / 2}, "past"),
    "common events, strong effect": ({"baseline": lambda t: t / 2, "effect": 1.5}, "past"),
    "8 examinations": ({"visits": 8}, "past"),
    "4 examinations": ({"visits": 4}, "past"),
    "2 examinations": ({"visits": 2}, "past"),
    "exact times, all visits": ({}, "all"),
    "2 examinations, all visits": ({"visits": 2}, "all"),
}


def model(subjects, visits, **options):
    outcome = "Interval(left, right)" if "left" in subjects else "Surv(time, status)"
    return ss.MeasurementErrorCox.from_formula(
        f"{outcome} ~ z",
        subjects,
        subject="id",
        measurements=visits,
        marker="w ~ t",
        time="t",
        **options,
    )


def published_model(exact, error, rng):
    first, subjects, visits = rng.binomial(800, 0.5), [], []
    for site, n in enumerate((first, 800 - first)):
        some, measured = ss.simulate.measurement_error(
            n,
            effects={"z": TRUTH["z"]},
            mean=[1.0, 0.5],
            cov=[[0.02, -0.01], [-0.01, 0.02]],
            error=error,
            schedule=np.arange(-0.5, TAU, 0.5),
            baseline=BASELINES[site],
            covariates=lambda rng, n: {"z": rng.binomial(1, 0.3, n)},
            visits=examinations,
            exact=exact,
            seed=rng,
        )
        subjects.append(some.assign(id=some["id"] + site * first, site=site))
        visits.append(measured.assign(id=measured["id"] + site * first))
    cohort, visits = pd.concat(subjects, ignore_index=True), pd.concat(visits)
    cohort["case"] = cohort["right"].notna()
    selected = cohort["id"][rng.random(800) < np.where(cohort["case"], 0.9, 0.3)]
    design = ss.TwoPhase(by="case")
    return model(cohort, visits[visits["id"].isin(selected)], strata="site", sampling=design)


def published(exact, error, rng):
    built = published_model(exact, error, rng)
    res, warned = watch(built.fit)
    return estimates(res.params, res.bse, warned) if res.mle_retvals["converged"] else None


def with_curve(rng):
    res, warned = watch(model(*ss.simulate.measurement_error(400, seed=rng)).fit)
    at = res.get_prediction({"w": 1.0, "z": 1.0}, times=[2.0]).summary_frame().iloc[0]
    limits = {"survival lower": at["ci_lower"], "survival upper": at["ci_upper"]}
    curve = estimates({"survival": at["estimate"]}, {"survival": at["se"]}, warned)
    return estimates(res.params, res.bse, warned) | curve | limits


def large(changes, history, rng):
    subjects, visits = ss.simulate.measurement_error(4000, **changes, seed=rng)
    res, warned = watch(model(subjects, visits, history=history).fit)
    exact = "status" in subjects
    ends = {"end": "time", "status": "status"} if exact else {}
    long = ss.to_long(subjects, visits, subject="id", time="t", **ends)
    carried = ss.TransformationModel.from_formula(
        "Surv(start, stop, status) ~ w + z" if exact else "Interval(left, right) ~ w + z",
        long,
        subject="id",
        start=None if exact else "start",
    ).fit()
    events = subjects["status"] if exact else subjects["right"].notna()
    found = {"estimate": res.params["w"], "warned": warned, "last value": carried.params["w"]}
    return {"events": events.mean(), **found}


def main():
    study, tables = Study("measurement_error", "Measurement error", replicates=500), {}
    for (exact, error), paper in PUBLISHED.items():
        ours = accuracy(study.run(partial(published, exact, error)), TRUTH)
        tables[f"{exact:.0%}", f"{error:g}"] = ours.join(pd.DataFrame(paper, TRUTH, PAPER_COLUMNS))
    study.add(
        "A marker measured with error: Cheng's Table 5.1",
        pd.concat(tables, names=["exact", "error"]).drop(columns="true"),
        f"""Cohorts of 800 in two strata, {study.replicates} for each setting, with the marker
        measured on 90% of the cases and 30% of the others. The coefficients are 0.5 and -log 2.
        The paper does not give its times of measurement; ours are every 0.5 from -0.5 until
        follow-up ends, so the spreads need not agree.""",
    )
    study.add(
        "A marker measured with error: a large error, and a prediction",
        accuracy(study.run(with_curve), {"w": 0.5, "z": -0.5, "survival": np.exp(-0.25)}),
        """The defaults of `simulate.measurement_error`, where the error is as large as the
        marker's spread, with 400 subjects and exact times. Survival is predicted at time 2, for a
        true marker of 1 and z = 1.""",
    )
    rows = {}
    for name, (changes, history) in LIMITS.items():
        drawn = study.run(partial(large, changes, history), 20)
        noise = {"its Monte Carlo se": drawn["estimate"].sem()}
        rows[name] = {"true": changes.get("effect", 0.5), **drawn.mean(), **noise}
    columns = ["events", "true", "estimate", "its Monte Carlo se", "warned", "last value"]
    study.add(
        "A marker measured with error: where the method is approximate",
        pd.DataFrame(rows).T[columns].rename_axis("setting"),
        """The marker's coefficient in those defaults with one change or two, as the mean of 20
        studies of 4,000 subjects. The marker is measured every 0.5, and follow-up
        lasts from 1 to 4. "Last value" is Cox's model on the latest measurement.""",
    )
    study.save()


if __name__ == "__main__":
    main()
