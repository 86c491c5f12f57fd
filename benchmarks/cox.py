"""Cox's model against R's coxph, on data of several shapes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import statsurv as ss
from benchmarks.harness import TERMS, Figure, Race, best, growth, in_r, same, speed_data

ROWS = 100_000
SIMPLE = f"Surv(time, status) ~ {TERMS}"


def long_data(rows: int, pieces: int = 5) -> pd.DataFrame:
    """Cut each subject's follow-up at random times, at which x5 changes."""
    data, rng = speed_data(rows // pieces), np.random.default_rng(2)
    shares = rng.uniform(0.1, 1, (len(data), pieces)).cumsum(axis=1)
    stop = data[["time"]].to_numpy() * shares / shares[:, -1:]
    long = data.loc[data.index.repeat(pieces)].reset_index(names="id")
    return long.assign(
        start=np.pad(stop[:, :-1], [(0, 0), (1, 0)]).ravel(),
        stop=stop.ravel(),
        status=long["status"] * (long.index % pieces == pieces - 1),
        x5=rng.normal(size=len(long)),
    )


def race(job: str, formula: str, data: pd.DataFrame, ties: str, strata: str | None = None) -> Race:
    model = ss.TransformationModel
    ours = best(lambda: model.from_formula(formula, data, ties=ties, strata=strata).fit())
    in_formula = formula if strata is None else f"{formula} + strata({strata})"
    # Merging near ties, as we do, would slow coxph down.
    call = f"coxph({in_formula}, d, ties = '{ties}', timefix = FALSE)"
    peer = in_r("survival", call, "c(coef(fit), sqrt(diag(vcov(fit))))", data)
    agreement = same([*ours.value.params, *ours.value.bse], peer)
    return Race(job, len(data), ours, "survival::coxph", peer, agreement)


def measure() -> Iterator[Race | Figure]:
    data = speed_data(ROWS)
    yield race("Cox", SIMPLE, data, "breslow")
    tied = data.assign(time=np.ceil(12 * data["time"]))
    yield race("Cox, 48 distinct times, Efron's rule", SIMPLE, tied, "efron")
    yield race("Cox, 100 strata", SIMPLE, data.assign(site=data.index % 100), "breslow", "site")
    counting = f"Surv(start, stop, status) ~ {TERMS}"
    yield race("Cox, five rows a subject", counting, long_data(ROWS), "breslow")
    factor = growth(
        speed_data, lambda data: ss.TransformationModel.from_formula(SIMPLE, data).fit()
    )
    yield Figure("Cox: time for ten times the rows", f"{factor:.1f}×")
