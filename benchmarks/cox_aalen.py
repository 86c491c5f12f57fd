"""Cox-Aalen models with three multiplicative and two additive covariates."""

from functools import partial

import statsurv as ss
from benchmarks.harness import Figure, Race, best, growth, in_r, peak_memory, same, speed_data

PEER = """cox.aalen(
    Surv(time, status) ~ prop(x1) + prop(x2) + prop(x3) + x4 + x5, d, n.sim = 0, max.time = {end}
)"""
RIGHT, INTERVAL = "Surv(time, status)", "Interval(left, right)"


def fit(data, outcome=RIGHT, **options):
    formula = f"{outcome} ~ x1 + x2 + x3"
    return ss.CoxAalenModel.from_formula(formula, data, additive="x4 + x5", **options).fit()


def tied(n):
    data = speed_data(n)
    return data.assign(time=data["time"].round(1))


def long(n):
    """Two rows for most subjects, with a covariate of each part changing."""
    return ss.simulate.cox_aalen(
        n,
        effects={"x1": 0.5, "x2": -0.5, "x3": 0.3},
        additive={"Intercept": 0.3, "x4": 0.2, "x5": 0.1},
        change=lambda rng, n: {"start": rng.random(n), "x2": rng.random(n), "x4": rng.random(n)},
        seed=1,
    )


def measure():
    data = speed_data(5000)
    ours = best(partial(fit, data))
    peer = in_r("timereg", PEER.format(end=data["time"].max()), "fit$gamma", data)
    agreement = same(ours.value.params, peer)
    yield Race(
        "Cox-Aalen, 3 + 2 covariates", len(data), ours, "timereg::cox.aalen", peer, agreement
    )

    jobs = {
        "right-censored": (speed_data, fit),
        "right-censored, proportional odds": (speed_data, partial(fit, transformation="po")),
        "interval-censored": (speed_data, partial(fit, outcome=INTERVAL)),
        "heavily tied": (tied, fit),
        "long data": (long, partial(fit, subject="id", start="start")),
    }
    for name, (make, job) in jobs.items():
        seconds = best(partial(job, make(100_000))).seconds
        yield Figure(f"Cox-Aalen, {name}: 100,000 subjects", f"{seconds:.2f} s")
    for name, (make, job) in list(jobs.items())[:3]:
        yield Figure(f"Cox-Aalen, {name}: time for ten times the rows", f"{growth(make, job):.1f}×")
    code = (
        "from benchmarks.cox_aalen import fit\n"
        "fit(speed_data(100_000), transformation='po').test_additive()"
    )
    yield Figure("Cox-Aalen: peak memory, 100,000 rows, with additive tests", peak_memory(code))
