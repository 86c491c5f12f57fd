"""Data from a Cox model on a marker that is measured with error."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import positive
from statsurv._typing import FloatArray, Seed
from statsurv.simulate._shared import Draw, draw_covariates, draw_ends, draw_visits, linear, observe

STEPS = 400  # of the grid on which the hazard is integrated


def measurement_error(
    n: int,
    *,
    effect: float = 0.5,
    effects: Mapping[str, float] | None = None,
    mean: Any = (0.0, 0.2),
    cov: Any = ((1.0, 0.0), (0.0, 0.04)),
    error: float = 1.0,
    schedule: Any = None,
    baseline: Callable[[FloatArray], FloatArray] | None = None,
    covariates: pd.DataFrame | Draw | None = None,
    censoring: float | Draw = 4.0,
    visits: int | Draw | None = None,
    exact: float = 0.0,
    seed: Seed = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw subjects whose hazard is ``λ(t) exp(β X(t) + γ'Z)``, and noisy measurements of X.

    Parameters
    ----------
    n : int
        The number of subjects.
    effect : float
        β, the coefficient of the marker.
    effects : dict, default {"z": -0.5}
        Each other covariate's coefficient.
    mean, cov : array_like
        X(t) is a polynomial whose coefficients, from the intercept up, are normal with this mean
        and covariance.
    error : float
        The standard deviation of a measurement's error.
    schedule : array_like or callable, optional
        The times of measurement, or a function of ``(rng, n)`` that draws a row of them for each
        subject. By default, every 0.5 from -1 on. Those after a subject's follow-up are not made.
    baseline : callable, optional
        The cumulative baseline hazard Λ(t). By default, t / 8.
    covariates, censoring, visits, exact, seed
        As for `transformation`.

    Returns
    -------
    subjects : DataFrame
        ``id`` and the covariates, with ``time`` and ``status``, or with `visits` ``left`` and
        ``right``.
    measurements : DataFrame
        ``id``, the time ``t``, the measurement ``w`` and the true marker ``x``.

    Examples
    --------
    >>> import statsurv as ss
    >>> subjects, measurements = ss.simulate.measurement_error(100, seed=1)
    >>> list(subjects), list(measurements)
    (['id', 'z', 'time', 'status'], ['id', 't', 'w', 'x'])
    """
    rng = np.random.default_rng(seed)
    effects = {"z": -0.5} if effects is None else effects
    frame = draw_covariates(n, list(effects), covariates, rng)
    curves = rng.multivariate_normal(np.atleast_1d(mean), np.atleast_2d(cov), n, "raise").T
    ends = draw_ends(n, censoring, rng)
    seen = None if visits is None else draw_visits(visits, ends, rng)
    horizon = positive("The longest follow-up", np.max(ends if seen is None else seen))
    needed = rng.standard_exponential(n) * np.exp(-linear(frame, effects))
    time = _reach(needed, effect * curves, baseline or (lambda t: t / 8), horizon)
    outcome = observe(time, lambda *_: ends, None if seen is None else lambda *_: seen, exact, rng)
    last = outcome["time"] if seen is None else np.fmax(outcome["left"], outcome["right"])

    planned = np.arange(-1.0, horizon, 0.5) if schedule is None else schedule
    planned = np.asarray(planned(rng, n) if callable(planned) else planned, dtype=float)
    planned = np.broadcast_to(planned, (n, planned.shape[-1]))
    made = planned <= last[:, None]
    who, when = np.nonzero(made)[0], planned[made]
    true = np.polynomial.polynomial.polyval(when, curves[:, who], tensor=False)
    measured = rng.normal(true, positive("error", error))
    frame.insert(0, "id", np.arange(n))
    return frame.assign(**outcome), pd.DataFrame({"id": who, "t": when, "w": measured, "x": true})


def _reach(
    needed: FloatArray,
    curves: FloatArray,
    baseline: Callable[[FloatArray], FloatArray],
    horizon: float,
) -> FloatArray:
    """Find when each ∫ exp(polynomial) dΛ reaches what is needed, or inf if after the horizon."""
    grid, time = np.linspace(0, horizon, STEPS + 1), np.full(len(needed), np.inf)
    width, rises = grid[1], np.diff(baseline(grid))
    if not (rises >= 0).all():
        raise ValueError("baseline must give a cumulative hazard, which is finite and never falls.")
    for start, rise in zip(grid[:-1], rises, strict=True):
        gain = rise * np.exp(np.polynomial.polynomial.polyval(start + width / 2, curves))
        now = (needed > 0) & (needed <= gain)
        time[now] = start + width * needed[now] / gain[now]
        needed = needed - gain
    return time
