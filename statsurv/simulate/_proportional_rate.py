"""Data from the proportional rate model."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from statsurv._typing import FloatArray, IntArray, Seed
from statsurv.simulate._recurrent import draw_histories
from statsurv.simulate._shared import Draw, draw_covariates, draw_ends, linear


def proportional_rate(
    n: int,
    *,
    effects: Mapping[str, float] | None = None,
    baseline: Callable[[FloatArray], FloatArray] | None = None,
    frailty: float = 0.0,
    covariates: pd.DataFrame | Draw | None = None,
    censoring: float | Draw = 4.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate recurrent events whose mean count by time t is ``baseline(t) * exp(b'z)``.

    Parameters
    ----------
    n : int
        The number of subjects.
    effects : dict, optional
        The log rate ratio of each covariate. By default ``{"x1": 0.5, "x2": -0.5}``.
    baseline : callable, optional
        Maps times to the mean count at covariates zero, rising from 0. By default, the time itself.
    frailty : float
        The variance of a gamma factor, with mean 1, on each subject's rate. At 0 the events are a
        Poisson process; above it, one subject's events are correlated.
    covariates : DataFrame or callable, optional
        `n` rows, or a function of a generator and `n` that draws them. By default the first
        covariate is 0 or 1 with equal chance, and the others are standard normal.
    censoring : float or callable
        Follow-up ends uniformly between a quarter of this number and all of it. Or a function of a
        generator and `n` that draws the ends.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        Counting-process rows: ``id``, ``start``, ``stop``, ``event`` and the covariates.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.simulate.proportional_rate(100, effects={"trt": -0.4}, frailty=0.5, seed=1)
    >>> list(data.columns), data["id"].nunique()
    (['id', 'start', 'stop', 'event', 'trt'], 100)
    """
    rng = np.random.default_rng(seed)
    effects = {"x1": 0.5, "x2": -0.5} if effects is None else effects
    frame = draw_covariates(n, list(effects), covariates, rng)
    ratio = np.exp(linear(frame, effects))

    def mean(time: FloatArray, who: IntArray) -> FloatArray:
        return ratio[who] * (time if baseline is None else baseline(time))

    return draw_histories(frame, mean, draw_ends(n, censoring, rng), frailty, 0.0, rng)
