"""Cox's model against R's coxph and PyPI's survival, on data of several shapes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statsurv as ss
from benchmarks.harness import (
    EFFECTS,
    TERMS,
    Figure,
    Race,
    Timed,
    best,
    growth,
    in_r,
    in_turn,
    same,
    speed_data,
)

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


def _repeated(call: Callable[[], Any], count: int) -> Any:
    for _ in range(count - 1):
        call()
    return call()


def race_in_python(data: pd.DataFrame, by_formula: bool) -> Race:
    """Race PyPI's `survival`, a Rust library. Our side always starts from the formula."""

    def ours():
        res = ss.TransformationModel.from_formula(SIMPLE, data).fit()
        return res.params, res.bse

    name = f"PyPI survival, {'r.coxph' if by_formula else 'coxph_fit on arrays'}"
    try:
        from survival import r, regression
    except ImportError:
        return Race("Cox", len(data), best(ours), name, None, "")
    arrays = data["time"].to_numpy(), data["status"].to_numpy(), data[list(EFFECTS)].to_numpy()
    call = partial(regression.coxph_fit, *arrays, method="breslow")
    if by_formula:
        call = partial(r.coxph, SIMPLE, data, ties="breslow")
    count = 100 if by_formula else 1  # small fits come in loops
    loops = [partial(_repeated, one, count) for one in (ours, call)]
    mine, theirs = (Timed(one.seconds / count, one.value) for one in in_turn(*loops, repeats=10))
    theirs = Timed(theirs.seconds, np.ravel(theirs.value.coefficients))
    return Race("Cox", len(data), mine, name, theirs, same(mine.value[0], theirs))


def measure() -> Iterator[Race | Figure]:
    data = speed_data(ROWS)
    yield race("Cox", SIMPLE, data, "breslow")
    yield race_in_python(data, by_formula=False)
    yield race_in_python(speed_data(200), by_formula=True)
    tied = data.assign(time=np.ceil(12 * data["time"]))
    yield race("Cox, 48 distinct times, Efron's rule", SIMPLE, tied, "efron")
    yield race("Cox, 100 strata", SIMPLE, data.assign(site=data.index % 100), "breslow", "site")
    counting = f"Surv(start, stop, status) ~ {TERMS}"
    yield race("Cox, five rows a subject", counting, long_data(ROWS), "breslow")
    factor = growth(
        speed_data, lambda data: ss.TransformationModel.from_formula(SIMPLE, data).fit()
    )
    yield Figure("Cox: time for ten times the rows", f"{factor:.1f}×")
