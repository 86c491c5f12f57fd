"""Data from a frailty model."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statsurv._checks import choice, positive, whole_number
from statsurv._typing import FloatArray, Seed
from statsurv.simulate._shared import Draw, draw_covariates, linear, observe
from statsurv.transformations import Transformation, as_transformation


def frailty(
    n_clusters: int,
    size: int | ArrayLike = 2,
    *,
    variance: float = 0.5,
    distribution: str = "normal",
    slopes: Mapping[str, float] | None = None,
    effects: Mapping[str, float] | None = None,
    transformation: str | Transformation = "ph",
    inverse_baseline: Callable[[FloatArray], FloatArray] | None = None,
    covariates: pd.DataFrame | Draw | None = None,
    censoring: float | Draw = 4.0,
    visits: int | Draw | None = None,
    exact: float = 0.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw clusters of subjects whose cumulative hazard is ``G(exp(β'Z + b) Λ(t))``.

    Parameters
    ----------
    n_clusters : int
    size : int or array_like
        The number of subjects in every cluster, or in each.
    variance : float
        Of b if it is normal, and of exp(b) if that is gamma. It may be 0.
    distribution : {"normal", "gamma"}
        b is normal with mean 0, or exp(b) is gamma with mean 1.
    slopes : dict, optional
        For each covariate whose effect varies by cluster, the variance of that effect. These
        effects are normal and independent.
    effects, transformation, inverse_baseline, covariates, censoring, visits, exact, seed
        As for `transformation`. Covariates are drawn for each subject.

    Returns
    -------
    DataFrame
        ``cluster``, the covariates, the true ``effect`` b, and ``time`` and ``status``, or with
        `visits` ``left`` and ``right``.

    Examples
    --------
    >>> import statsurv as ss
    >>> list(ss.simulate.frailty(50, 4, variance=1.0, visits=3, seed=1))
    ['cluster', 'x1', 'x2', 'effect', 'left', 'right']
    """
    rng, n_clusters = np.random.default_rng(seed), whole_number("n_clusters", n_clusters, 1)
    if np.shape(size) not in ((), (n_clusters,)):
        raise ValueError(f"size must be one number, or one for each of the {n_clusters} clusters.")
    sizes = [whole_number("size", one, 1) for one in np.ravel(size)]
    cluster = np.repeat(np.arange(n_clusters), sizes)
    effects, slopes = {"x1": 0.5, "x2": -0.5} if effects is None else effects, slopes or {}
    frame = draw_covariates(len(cluster), list({**effects, **slopes}), covariates, rng)
    variance = positive("variance", variance, or_zero=True)
    if choice("distribution", distribution, ("normal", "gamma")) == "gamma" and variance:
        # A gamma with a small shape underflows, so its logarithm is drawn in two parts.
        shared = np.log(rng.gamma(1 / variance + 1, variance, n_clusters))
        shared -= variance * rng.standard_exponential(n_clusters)
    else:
        shared = rng.normal(0, np.sqrt(variance), n_clusters)
    eta = linear(frame, effects) + shared[cluster]
    for name, spread in slopes.items():
        sd = np.sqrt(positive(f"slopes[{name!r}]", spread, or_zero=True))
        eta += linear(frame, {name: 1.0}) * rng.normal(0, sd, n_clusters)[cluster]
    reached = as_transformation(transformation).inverse(rng.standard_exponential(len(cluster)))
    with np.errstate(over="ignore"):
        reached = reached * np.exp(-eta)
    time = 2 * reached if inverse_baseline is None else inverse_baseline(reached)
    frame.insert(0, "cluster", cluster)
    return frame.assign(effect=shared[cluster], **observe(time, censoring, visits, exact, rng))
