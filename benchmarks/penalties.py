"""Lasso paths against R's glmnet."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
import pandas as pd

import statsurv as ss
from benchmarks.harness import Figure, Race, Timed, best, in_r

N_ALPHAS = 50
OUTCOME = ["time", "status", "left", "right"]


def wide_data(rows: int, terms: int, correlation: float = 0.0) -> pd.DataFrame:
    """Normal covariates, of which ten have effects of ±0.3. Neighbours may be correlated."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(terms, rows))
    for j in range(1, terms):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    event = 2 * rng.exponential(size=rows) / np.exp(np.tile([0.3, -0.3], 5) @ x[:100:10])
    end, visits = rng.uniform(0.5, 6, rows), rng.uniform(0.1, 1.4, (rows, 4)).cumsum(axis=1)
    before = visits < event[:, None]
    outcome = {
        "time": np.minimum(event, end),
        "status": 1 * (event < end),
        "left": (visits * before).max(axis=1),
        "right": np.where(before, np.inf, visits).min(axis=1),
    }
    return pd.DataFrame(outcome).join(pd.DataFrame(x.T.round(4)).add_prefix("x"))


def path(outcome: object, x: pd.DataFrame, min_ratio: float):
    model = ss.TransformationModel(outcome, x)
    return model.select_penalty(criterion="bic", n_alphas=N_ALPHAS, min_ratio=min_ratio)


def violation(data: pd.DataFrame, x: pd.DataFrame, params: np.ndarray, alpha: float) -> float:
    """Give the largest error in the optimality conditions."""
    model = ss.TransformationModel(ss.Surv(data["time"], data["status"]), offset=x @ params)
    score = model.fit().residuals() @ x / len(x) / x.std(ddof=0)
    return np.where(params == 0, abs(score) - alpha, abs(score - alpha * np.sign(params))).max()


def race(rows: int, terms: int, min_ratio: float, correlation: float = 0.0) -> Race:
    data = wide_data(rows, terms, correlation)
    x, outcome = data.drop(columns=OUTCOME), ss.Surv(data["time"], data["status"])
    ours = best(lambda: path(outcome, x, min_ratio))
    alphas = ours.value.path.index
    setup = f"""x <- as.matrix(d[, -(1:4)]); y <- survival::Surv(d$time, d$status)
        alphas <- c({", ".join(map(str, alphas))})"""
    call = 'glmnet(x, y, family = "cox", lambda = alphas)'
    peer = in_r("glmnet", call, "as.numeric(fit$beta[, length(alphas)])", data, setup)
    agreement = ""
    if peer is not None:
        last = ours.value.path.iloc[-1].to_numpy()
        own, theirs = (violation(data, x, one, alphas[-1]) for one in (last, peer.value))
        if len(alphas) < N_ALPHAS or not own <= theirs:
            raise AssertionError(f"{len(alphas)} fits, optimal to {own:g} against {theirs:g}.")
        gap = np.abs(last - peer.value).max()
        agreement = f"within {gap:.0e}; optimal to {own:.0e} against {theirs:.0e}"
    job = f"lasso path, {terms:,} terms" + (f" correlated {correlation}" if correlation else "")
    return Race(job, rows, Timed(ours.seconds, None), "glmnet", peer, agreement)


def copies(rows: int, terms: int) -> float:
    """Give the peak memory of a path, over that of the design."""
    data = wide_data(rows, terms)
    x = data.drop(columns=OUTCOME)
    tracemalloc.start()
    path(ss.Surv(data["time"], data["status"]), x, 0.2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (8 * rows * terms)


def measure() -> Iterator[Race | Figure]:
    yield race(5_000, 500, 0.02)
    yield race(5_000, 500, 0.02, correlation=0.8)
    yield race(500, 20_000, 0.2)
    yield Figure("lasso path, 500 by 20,000: copies of the design", f"{copies(500, 20_000):.1f}")
    data = wide_data(5_000, 500)
    x, outcome = data.drop(columns=OUTCOME), ss.Interval(data["left"], data["right"])
    seconds = best(lambda: path(outcome, x, 0.02)).seconds
    yield Figure("lasso path, 5,000 interval-censored rows by 500 terms", f"{seconds:.2f} s")
