"""ProportionalRateModel against R's mets."""

from collections.abc import Iterator

import pandas as pd

import statsurv as ss
from benchmarks.harness import EFFECTS, TERMS, Figure, Race, best, growth, in_r, same

FORMULA = f"Surv(start, stop, event) ~ {TERMS}"


def recurrent_data(rows: int) -> pd.DataFrame:
    """Five normal covariates, correlated events, and about 4.5 rows for each subject."""
    return ss.simulate.proportional_rate(
        rows // 4,
        effects=EFFECTS,
        frailty=0.5,
        covariates=lambda rng, n: {name: rng.normal(size=n) for name in EFFECTS},
        seed=1,
    ).head(rows)


def fit(data: pd.DataFrame):
    return ss.ProportionalRateModel.from_formula(FORMULA, data, subject="id").fit()


def measure() -> Iterator[Race | Figure]:
    data = recurrent_data(100_000)
    ours = best(lambda: fit(data))
    peer = in_r(
        "mets", f"phreg({FORMULA} + cluster(id), d)", "coef(fit), sqrt(diag(vcov(fit)))", data
    )
    agreement = same([*ours.value.params, *ours.value.bse], peer)
    yield Race("Proportional rates", len(data), ours, "mets::phreg", peer, agreement)
    factor = growth(recurrent_data, fit)
    yield Figure("Proportional rates: time for ten times the rows", f"{factor:.1f}×")
