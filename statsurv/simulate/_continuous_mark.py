"""Data with a continuous mark on each event."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from statsurv._typing import FloatArray, Seed
from statsurv.simulate._shared import Draw, draw_covariates, observe

Curve = float | Callable[[FloatArray], FloatArray]
_GRID = np.linspace(0.0, 1.0, 201)
_BLOCK = 4096  # subjects whose incidence is tabulated at once


def continuous_mark(
    n: int,
    *,
    effects: Mapping[str, Curve] | None = None,
    incidence: Curve = 0.2,
    event_times: Draw | None = None,
    covariates: pd.DataFrame | Draw | None = None,
    censoring: float | Draw = 4.0,
    visits: int | Draw | None = 4,
    exact: float = 0.0,
    unmarked: float | Callable[[pd.DataFrame], FloatArray] = 0.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw subjects who ever have an event with mark x at the rate ``f(x) exp(β(x)'Z)``.

    Marks lie between 0 and 1, and are independent of the times of the events.

    Parameters
    ----------
    n : int
        The number of subjects.
    effects : dict, optional
        Each covariate's β: a number, or a function of an array of marks. By default, ``trt`` has
        ``1.2 (x - 1)``: an efficacy that falls from 70% to nothing.
    incidence : float or callable
        f: the chance of ever having an event, per unit of mark, at covariates of 0.
    event_times : callable, optional
        A function of ``(rng, n)`` that draws the times of events. By default they are Exp(1).
    covariates : DataFrame or callable, optional
        The covariates, or a function of ``(rng, n)`` that draws them. By default the first is 0
        or 1, and the others are standard normal.
    censoring : float or callable
        The longest follow-up, each subject's being uniform from a quarter of it on; or a function
        of ``(rng, n)`` that draws the ends of follow-up.
    visits : int, callable or None
        The number of visits, the last at the end of follow-up; or a function of ``(rng, n)`` that
        draws a row of visit times for each subject. With None, all events are seen exactly.
    exact : float
        The share of events whose time is seen exactly.
    unmarked : float or callable
        The chance that an event's mark is missing, or a function of the covariates that gives it.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        The covariates, with ``left``, ``right`` and ``mark``. The last two are NaN if censored.

    Examples
    --------
    >>> import statsurv as ss
    >>> list(ss.simulate.continuous_mark(100, effects={"trt": lambda x: x - 1}, seed=1))
    ['trt', 'left', 'right', 'mark']
    """
    rng = np.random.default_rng(seed)
    effects = {"trt": lambda x: 1.2 * (x - 1)} if effects is None else effects
    frame = draw_covariates(n, list(effects), covariates, rng)
    curves = np.reshape([_on_grid(one) for one in effects.values()], (-1, len(_GRID)))
    z, baseline = frame[list(effects)].to_numpy(float), _on_grid(incidence)
    if not (np.isfinite(z.sum() + curves.sum()) and (baseline >= 0).all()):
        raise ValueError("Covariates and effects must be finite, and incidence not negative.")
    lost = np.asarray(unmarked(frame) if callable(unmarked) else unmarked)
    if not ((lost >= 0) & (lost <= 1)).all():
        raise ValueError("unmarked must lie between 0 and 1.")

    mark = rng.random(n)
    for at in range(0, n, _BLOCK):
        rows = slice(at, at + _BLOCK)
        mark[rows] = _invert(baseline * np.exp(z[rows] @ curves), mark[rows])
    time = rng.standard_exponential(n) if event_times is None else event_times(rng, n)
    time = np.where(np.isnan(mark), np.inf, time)
    if visits is None:
        visits, exact = 1, 1.0
    seen = observe(time, censoring, visits, exact, rng)
    mark[np.isnan(seen["right"]) | (rng.random(n) < lost)] = np.nan
    return frame.assign(**seen, mark=mark)


def _on_grid(curve: Curve) -> FloatArray:
    return np.broadcast_to(curve(_GRID) if callable(curve) else curve, _GRID.shape)


def _invert(density: FloatArray, levels: FloatArray) -> FloatArray:
    """Find the mark at which each row's incidence reaches its level; NaN if it never does."""
    mass = cumulative_trapezoid(density, _GRID, initial=0.0)
    if mass[:, -1].max() > 1 + 1e-9:
        raise ValueError(
            f"Some subject's chance of ever having an event is {mass[:, -1].max():.3g}, which is "
            "over 1. Lower incidence, or the effects."
        )
    rows = np.flatnonzero(levels < mass[:, -1])
    cell = (mass[rows] <= levels[rows, None]).sum(axis=1) - 1
    below, above = mass[rows, cell], mass[rows, cell + 1]
    marks = np.full(len(levels), np.nan)
    marks[rows] = _GRID[cell] + _GRID[1] * (levels[rows] - below) / (above - below)
    return marks
