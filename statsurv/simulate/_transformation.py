"""Data from a transformation model."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from statsurv._typing import FloatArray, Seed
from statsurv.simulate._shared import Draw, draw_covariates, linear, observe
from statsurv.transformations import Transformation, as_transformation


def transformation(
    n: int,
    *,
    effects: Mapping[str, float] | None = None,
    transformation: str | Transformation = "ph",
    inverse_baseline: Callable[[FloatArray], FloatArray] | None = None,
    covariates: pd.DataFrame | Draw | None = None,
    censoring: float | Draw = 4.0,
    visits: int | Draw | None = None,
    exact: float = 0.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw subjects whose cumulative hazard is ``G(exp(β'Z) Λ(t))``.

    Parameters
    ----------
    n : int
        The number of subjects.
    effects : dict, default {"x1": 0.5, "x2": -0.5}
        Each covariate's coefficient.
    transformation : {"ph", "po"}, Logarithmic or BoxCox
    inverse_baseline : callable, optional
        The time at which Λ reaches each value. By default Λ(t) = t / 2.
    covariates : DataFrame or callable, optional
        The covariates, or a function of ``(rng, n)`` that draws them. By default the first is 0
        or 1, and the others are standard normal.
    censoring : float or callable
        The longest follow-up, each subject's being uniform from a quarter of it on; or a function
        of ``(rng, n)`` that draws the ends of follow-up.
    visits : int or callable, optional
        See events only between so many visits, the last at the end of follow-up; or a function of
        ``(rng, n)`` that draws a row of visit times for each subject. 1 gives current-status data.
    exact : float
        With `visits`, the share of events whose time is seen exactly.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        The covariates, with ``time`` and ``status``, or with `visits` ``left`` and ``right``.

    Examples
    --------
    >>> import statsurv as ss
    >>> list(ss.simulate.transformation(100, transformation="po", visits=3, seed=1))
    ['x1', 'x2', 'left', 'right']
    """
    rng = np.random.default_rng(seed)
    effects = {"x1": 0.5, "x2": -0.5} if effects is None else effects
    frame = draw_covariates(n, list(effects), covariates, rng)
    reached = as_transformation(transformation).inverse(rng.standard_exponential(n))
    reached = reached * np.exp(-linear(frame, effects))
    time = 2 * reached if inverse_baseline is None else inverse_baseline(reached)
    return frame.assign(**observe(time, censoring, visits, exact, rng))
