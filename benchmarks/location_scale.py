"""Rank regression with standard errors, beside aftgee."""

from functools import partial

import statsurv as ss
from benchmarks.harness import (
    TERMS,
    Figure,
    Race,
    best,
    growth,
    in_r,
    peak_memory,
    same,
    speed_data,
)

FORMULA = f"Surv(time, status) ~ {TERMS}"
SCALE = {"scale": "x1 + x2", "reference_time": 2.0}


def fit(data, **options):
    return ss.LocationScaleModel.from_formula(FORMULA, data, **options).fit()


def race(data):
    job, ours = "Rank AFT, Gehan weights", best(partial(fit, data, rank_weights="gehan"))
    call = f'aftsrr({FORMULA}, data = d, rankWeights = "gehan", eqType = "is", se = "ISCF")'
    peer = in_r("aftgee", call, "-fit$beta", data, setup="library(survival)")
    # aftgee smooths the equations, which moves their root by a fraction of a standard error.
    agreement = same(ours.value.params, peer, ours.value.bse.max() / 2)
    return Race(job, len(data), ours, "aftgee::aftsrr", peer, agreement)


def measure():
    yield race(speed_data(1000))
    data = speed_data(100_000)
    tied = data.assign(time=(data["time"] * 50).round() + 1, x1=data["x1"].round())
    for what, call in [
        ("Rank AFT: 100,000 rows", partial(fit, data)),
        ("Rank AFT: 100,000 rows with 200 distinct times", partial(fit, tied)),
        ("Location-scale: 100,000 rows, two scale terms", partial(fit, data, **SCALE)),
    ]:
        yield Figure(what, f"{best(call).seconds:.2f} s")
    for name, call in [("Rank AFT", fit), ("Location-scale", partial(fit, **SCALE))]:
        yield Figure(f"{name}: time for ten times the rows", f"{growth(speed_data, call):.1f}×")
    code = "from benchmarks.location_scale import SCALE, fit\nfit(speed_data(100_000), **SCALE)"
    yield Figure("Location-scale: peak memory, 100,000 rows", peak_memory(code))
