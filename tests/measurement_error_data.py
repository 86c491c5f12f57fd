"""Small studies of a marker that is measured with error."""

import numpy as np

import statsurv as ss


def study(n=150, seed=1, **options):
    """Visits begin at 0, so subjects enter late, and some never do."""
    defaults = {
        "cov": [[1.0, 0.1], [0.1, 0.3]],
        "error": 0.7,
        "baseline": lambda t: t / 4,
        "schedule": lambda rng, n: rng.uniform(0.1, 0.6, (n, 10)).cumsum(axis=1) - 0.6,
    }
    subjects, visits = ss.simulate.measurement_error(n, seed=seed, **defaults | options)
    subjects = subjects[subjects["id"].isin(visits["id"])]
    return subjects.assign(site=np.where(subjects["id"] % 2, "a", "b")), visits


def model(subjects, visits, terms="z", **options):
    outcome = "Interval(left, right)" if "left" in subjects else "Surv(time, status)"
    formula = terms if "~" in terms else f"{outcome} ~ {terms}"
    options = {"subject": "id", "marker": "w ~ t", "time": "t"} | options
    return ss.MeasurementErrorCox.from_formula(formula, subjects, measurements=visits, **options)


def fit(subjects, visits, terms="z", **options):
    return model(subjects, visits, terms, **options).fit()
