"""Data from a Cox-Aalen transformation model."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from statsurv._checks import positive
from statsurv._typing import FloatArray, Seed
from statsurv.simulate._shared import Draw, draw_covariates, linear, observe
from statsurv.transformations import Transformation, as_transformation

Curve = Callable[[FloatArray], FloatArray]
HALVINGS = 50
HORIZON = 2.0**40  # an event that comes later never comes


def cox_aalen(
    n: int,
    *,
    effects: Mapping[str, float] | None = None,
    additive: Mapping[str, float | Curve] | None = None,
    transformation: str | Transformation = "ph",
    covariates: pd.DataFrame | Draw | None = None,
    change: Draw | None = None,
    censoring: float | Draw = 4.0,
    visits: int | Draw | None = None,
    exact: float = 0.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw subjects whose cumulative hazard is ``G(∫ exp(β'Z) X'dA)``.

    Parameters
    ----------
    n : int
        The number of subjects.
    effects : dict, default {"z1": 0.5, "z2": -0.5}
        Each multiplicative covariate's coefficient.
    additive : dict, default {"Intercept": 0.3, "x": 0.2}
        For the intercept and each additive covariate, a constant rate or the function A(t). The
        hazard that they add up to must not be negative.
    transformation : {"ph", "po"}, Logarithmic or BoxCox
    covariates : DataFrame or callable, optional
        The covariates, or a function of ``(rng, n)`` that draws them. By default the additive ones
        are uniform on (0, 1); the first multiplicative one is 0 or 1, and the rest are normal.
    change : callable, optional
        A function of ``(rng, n)`` that draws a column ``start``, and the values that some
        covariates take from then on. The result is then long data, with ``id`` and ``start``.
    censoring, visits, exact
        As for `transformation`.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        The covariates, with ``time`` and ``status``, or with `visits` ``left`` and ``right``. In
        long data the outcome is repeated on each row: fit with ``subject="id", start="start"``.

    Examples
    --------
    >>> import statsurv as ss
    >>> fading = {"Intercept": 0.3, "x": lambda t: t / (1 + t)}
    >>> list(ss.simulate.cox_aalen(100, additive=fading, seed=1))
    ['z1', 'z2', 'x', 'time', 'status']
    """
    rng = np.random.default_rng(seed)
    effects = {"z1": 0.5, "z2": -0.5} if effects is None else effects
    additive = {"Intercept": 0.3, "x": 0.2} if additive is None else additive
    names = [name for name in additive if name != "Intercept"]
    frame = draw_covariates(n, [*effects, *(() if covariates is None else names)], covariates, rng)
    for name in names:
        if name not in frame:
            frame[name] = rng.random(n)
    later = frame.assign(start=np.inf)
    if change is not None:
        later = later.assign(**draw_covariates(n, ["start"], change, rng))
        positive("The earliest start of a change", min(float(later["start"].min()), 1.0))
    switch = later["start"].to_numpy(float).clip(max=HORIZON)
    before, after = (_accumulator(rows, effects, additive) for rows in (frame, later))
    begun = before(np.zeros(n))

    def total(time: FloatArray) -> FloatArray:
        first = np.minimum(time, switch)
        return before(first) - begun + (0.0 if change is None else after(time) - after(first))

    target = as_transformation(transformation).inverse(rng.standard_exponential(n))
    seen = observe(_reach(total, target), censoring, visits, exact, rng)
    end = seen["time"] if visits is None else np.fmax(seen["left"], seen["right"])
    if (np.diff([total(share * end) for share in np.linspace(0, 1, 11)], axis=0) < -1e-12).any():
        raise ValueError("The additive effects make some subject's hazard negative.")
    if change is None:
        return frame.assign(**seen)
    rows = pd.concat([frame.assign(start=0.0, **seen), later.assign(**seen)[switch < end]])
    return rows.sort_index(kind="stable").rename_axis("id").reset_index()


def _accumulator(
    rows: pd.DataFrame, effects: Mapping[str, float], additive: Mapping[str, float | Curve]
) -> Curve:
    """Give the function exp(β'z) x'A(t), of one time for each row."""
    risk = np.exp(linear(rows, effects))
    parts = [
        (risk if name == "Intercept" else risk * linear(rows, {name: 1.0}), curve)
        for name, curve in additive.items()
    ]
    return lambda t: sum(
        (x * (curve(t) if callable(curve) else curve * t) for x, curve in parts), 0.0 * t
    )


def _reach(total: Curve, target: FloatArray) -> FloatArray:
    """Find when each rising total reaches its target, by doubling and then halving."""
    low, high = np.zeros(len(target)), np.full(len(target), 2.0**-4)
    with np.errstate(all="ignore"):  # the curves need not be defined long after the follow-up
        while (short := (total(high) < target) & (high < HORIZON)).any():
            low, high = np.where(short, high, low), np.where(short, 2 * high, high)
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            short = total(middle) < target
            low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.where(high < HORIZON, high, np.inf)
