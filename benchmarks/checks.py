"""Residuals, concordance and the supremum tests."""

from functools import partial

import numpy as np

import statsurv as ss
from benchmarks.harness import TERMS, Figure, Race, best, in_r, same, speed_data

ROWS, DRAWS = 10_000, 1000
EXACT = f"Surv(time, status) ~ {TERMS}"
FITS = {
    "Cox": (ss.TransformationModel, EXACT, {}),
    "proportional odds": (ss.TransformationModel, EXACT, {"transformation": "po"}),
    "interval-censored": (ss.TransformationModel, f"Interval(left, right) ~ {TERMS}", {}),
    "Fine-Gray": (ss.FineGray, f"Surv(time, cause) ~ {TERMS}", {}),
    "two causes": (ss.CompetingRisksModel, f"Surv(time, cause) ~ {TERMS}", {}),
}


def measure():
    data = speed_data(100_000)
    ours = best(ss.TransformationModel.from_formula(EXACT, data).fit().concordance)
    setup = f"cox <- coxph({EXACT}, d, ties = 'breslow'); d$risk <- cox$linear.predictors"
    call = "concordancefit(cox$y, d$risk, reverse = TRUE, std.err = FALSE)"
    peer = in_r("survival", call, "fit$concordance", data, setup)
    name = "survival::concordancefit"
    yield Race("Concordance", len(data), ours, name, peer, same(ours.value, peer))

    data = speed_data(ROWS)
    draw = best(partial(np.random.default_rng(1).standard_normal, (DRAWS, ROWS))).seconds
    for name, (model, formula, options) in FITS.items():
        res = model.from_formula(formula, data, **options).fit()
        seconds, checks = best(partial(res.check_fit, DRAWS, seed=1), repeats=2)
        tests = len(checks.table)
        yield Figure(
            f"`check_fit`, {name}: {tests} tests of {DRAWS:,} draws on {ROWS:,} rows",
            f"{seconds:.2f} s; each test takes {seconds / tests / draw:.2f}× NumPy's time for "
            f"{DRAWS:,} × {ROWS:,} normal numbers",
        )
