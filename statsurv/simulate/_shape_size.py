"""Data from the shape-size model."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from statsurv._checks import positive
from statsurv._typing import FloatArray, IntArray, Seed
from statsurv.simulate._recurrent import draw_histories
from statsurv.simulate._shared import Draw, draw_covariates, draw_ends, linear


def shape_size(
    n: int,
    *,
    shape: Mapping[str, float] | None = None,
    size: Mapping[str, float] | None = None,
    cumulative_shape: Callable[[FloatArray, FloatArray], FloatArray] | None = None,
    size_link: Callable[[FloatArray], FloatArray] = np.exp,
    horizon: float = 1.0,
    frailty: float = 0.0,
    dropout: float = 0.0,
    covariates: pd.DataFrame | Draw | None = None,
    censoring: float | Draw | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate recurrent events with mean count ``size_link(c'z) * cumulative_shape(t, b'z)``.

    Parameters
    ----------
    n : int
        The number of subjects.
    shape : dict, optional
        The coefficients b, by default ``{"x1": 0.8, "x2": 0.6}``. A fit estimates b / ‖b‖.
    size : dict, optional
        The coefficients c, by default ``{"x1": 0.6, "x2": 0.8}``.
    cumulative_shape : callable, optional
        Maps times and shape indices x to the share of events expected by then, rising from 0 to 1
        at `horizon`. By default, time / `horizon` is Beta(2, exp(x) + 1).
    size_link : callable
        Maps size indices to the mean count at `horizon`.
    horizon : float
        The longest follow-up.
    frailty : float
        The variance of a gamma factor, with mean 1, on each subject's rate.
    dropout : float
        The rate at which subjects leave early. The frailty multiplies it too, so that those with
        more events leave sooner.
    covariates : DataFrame or callable, optional
        `n` rows, or a function of a generator and `n` that draws them. By default the first
        covariate is 0 or 1 with equal chance, and the others are standard normal.
    censoring : float or callable, optional
        A further end of follow-up, uniform between a quarter of this number and all of it. Or a
        function of a generator and `n` that draws it.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        Counting-process rows: ``id``, ``start``, ``stop``, ``event`` and the covariates.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.simulate.shape_size(100, shape={"age": 1.0}, size={"trt": -0.5}, seed=1)
    >>> list(data.columns), float(data["stop"].max())
    (['id', 'start', 'stop', 'event', 'trt', 'age'], 1.0)
    """
    rng = np.random.default_rng(seed)
    shape = {"x1": 0.8, "x2": 0.6} if shape is None else shape
    size = {"x1": 0.6, "x2": 0.8} if size is None else size
    frame = draw_covariates(n, list({**size, **shape}), covariates, rng)
    index, total = linear(frame, shape), np.broadcast_to(size_link(linear(frame, size)), (n,))
    ends = np.full(n, positive("horizon", horizon))
    if censoring is not None:
        ends = np.minimum(ends, draw_ends(n, censoring, rng))

    def mean(time: FloatArray, who: IntArray) -> FloatArray:
        if cumulative_shape is None:
            return total[who] * _beta_shape(time / horizon, index[who])
        return total[who] * cumulative_shape(time, index[who])

    return draw_histories(frame, mean, ends, frailty, dropout, rng)


def _beta_shape(time: FloatArray, index: FloatArray) -> FloatArray:
    power = np.exp(index) + 1
    return np.maximum(1 - (1 - time) ** power * (1 + power * time), 0.0)
