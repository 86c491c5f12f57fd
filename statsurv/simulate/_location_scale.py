"""Data from the location-scale model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from statsurv._checks import choice, positive
from statsurv._typing import Seed
from statsurv.simulate._shared import Draw, draw_covariates, linear, observe

_ERRORS: dict[str, Draw] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "extreme": lambda rng, n: -rng.gumbel(size=n),
    "logistic": lambda rng, n: rng.logistic(size=n),
}


def location_scale(
    n: int,
    *,
    location: Mapping[str, float] | None = None,
    scale: Mapping[str, float] | None = None,
    error: str | Draw = "normal",
    reference_time: float = 1.0,
    covariates: pd.DataFrame | Draw | None = None,
    censoring: float | Draw = 4.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw right-censored times with ``log(T / t0) = -β'X + exp(-γ'Z) e``.

    Parameters
    ----------
    n : int
        The number of subjects.
    location : dict, default {"x1": 0.5, "x2": -0.5}
        Each covariate's β. Positive means earlier events.
    scale : dict, optional
        Each covariate's γ. Positive means less spread. With none, it is the accelerated failure
        time model.
    error : {"normal", "extreme", "logistic"} or callable
        The distribution of e, for log-normal, Weibull or log-logistic times; or a function of
        ``(rng, n)`` that draws it.
    reference_time : float
        t0.
    covariates : DataFrame or callable, optional
        The covariates, or a function of ``(rng, n)`` that draws them. By default the first is 0
        or 1, and the others are standard normal.
    censoring : float or callable
        The longest follow-up, each subject's being uniform from a quarter of it on; or a function
        of ``(rng, n)`` that draws the ends of follow-up.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        The covariates, ``time`` and ``status``.

    Examples
    --------
    >>> import statsurv as ss
    >>> list(ss.simulate.location_scale(100, scale={"x1": 0.7}, error="extreme", seed=1))
    ['x1', 'x2', 'time', 'status']
    """
    rng = np.random.default_rng(seed)
    location, scale = {"x1": 0.5, "x2": -0.5} if location is None else location, scale or {}
    draw = error if callable(error) else _ERRORS[choice("error", error, _ERRORS)]
    frame = draw_covariates(n, list({**location, **scale}), covariates, rng)
    log_time = np.exp(-linear(frame, scale)) * draw(rng, n) - linear(frame, location)
    time = positive("reference_time", reference_time) * np.exp(log_time)
    return frame.assign(**observe(time, censoring, None, 0.0, rng))
