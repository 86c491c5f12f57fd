"""The location-scale model's sums written out over all pairs, and a sample to try them on."""

import numpy as np
from scipy import stats

import statsurv as ss

FORMULA = "Surv(time, status) ~ x1 + x2"


def sample(n=300, seed=1, **options):
    options = {"scale": {"x1": 0.6}, "error": "extreme", **options}
    return ss.simulate.location_scale(n, seed=seed, **options)


def model(data, formula=FORMULA, scale="x1", **options):
    return ss.LocationScaleModel.from_formula(formula, data, scale=scale, **options)


def late_sample(n=300, seed=1, earliest=0.0, **options):
    """Those who survive to a random entry. With earliest=0, a third are followed from time 0."""
    data = sample(n, seed, **options)
    entry = np.random.default_rng([seed, 1]).uniform(-0.3, 0.6, n).clip(0) + earliest
    return data.assign(entry=entry).query("time > entry")


def martingale_terms(
    e, event, weight, w, n_location, rank_weights="logrank", tau=np.inf, entry=-np.inf
):
    """Each row's term of the estimating function, for residuals e and covariates w, (n, k)."""
    watched = (e >= e[:, None]) & (entry < e[:, None])
    at_risk = watched * weight
    total = at_risk.sum(axis=1)
    rho = {
        "logrank": np.ones(len(e)),
        "gehan": total / weight.sum(),
        "normal": np.exp(stats.norm.logpdf(e) - stats.norm.logsf(e)) - e,
    }[rank_weights]
    is_location = np.arange(w.shape[1]) < n_location
    factor = np.where(is_location, rho[:, None], (e * rho + 1)[:, None])
    factor *= (event * (e <= tau))[:, None]
    mean = at_risk @ w / total[:, None]
    expected = watched.T * weight / total
    return factor * (w - mean) - w * (expected @ factor) + expected @ (factor * mean)


def residuals(data, params):
    """The residuals and covariates of FORMULA with x1 in the scale."""
    x, z = data[["x1", "x2"]].to_numpy(), data["x1"].to_numpy()
    s = np.exp(params.iloc[2] * z)
    e = s * (np.log(data["time"].to_numpy()) + x @ params.iloc[:2].to_numpy())
    return e, np.column_stack([s[:, None] * x, z])


def cumulative_hazard(e, event, weight, at):
    jumps = event * weight / ((e[None, :] >= e[:, None]) @ weight)
    return (e <= np.asarray(at)[..., None]) @ jumps
