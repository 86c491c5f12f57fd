"""The score test that coefficients are constant in time (Grambsch and Therneau)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from statsurv._checks import level, listing, suggestion
from statsurv._threads import one_blas_thread
from statsurv._typing import FloatArray
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.linalg import invert
from statsurv.estimation.scores import Scores, TimeBasis
from statsurv.graphics.effects import plot_over_time
from statsurv.inference.score_tests import EfficientScore, chi_squared_table
from statsurv.inference.units import Units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRANSFORMS = ("km", "identity", "log", "rank")
N_KNOTS, N_POINTS = 4, 101  # of the plotted spline


@dataclass(frozen=True)
class TimeScale:
    """A rising function g of time. It is flat before the first event, and after the last."""

    events: FloatArray  # the times of events, in order; an interval's middle stands for it
    span: tuple[float, float]
    function: Callable[[FloatArray], FloatArray]

    def __call__(self, times: FloatArray) -> FloatArray:
        return self.function(np.clip(times, *self.span))

    @classmethod
    def of(cls, transform: str, seen: FollowUp, counts: FloatArray) -> "TimeScale":
        start, stop, event = seen.times[seen.observed_from], seen.times[seen.stop], seen.event
        last = stop[event].max(initial=0.0)
        if (inexact := seen.interval_censored).any():
            start, stop, event = (
                seen.times[seen.entry],
                seen.times[seen.left].clip(0),
                ~seen.censored,
            )
            right = seen.times[seen.right[inexact]]
            stop[inexact], last = (stop[inexact] + right) / 2, max(last, right.max())
        else:
            counts = seen.by_row(counts)
        events = np.sort(stop[event])
        if events[0] == events[-1]:
            raise ValueError("All events are at one time, so no change over time can be seen.")
        if transform == "log" and events[0] <= 0:
            raise ValueError("An event is at time 0, which has no log. Use transform='km'.")
        span = float(events[0]), float(last)
        if transform in ("identity", "log"):
            return cls(events, span, np.log if transform == "log" else np.asarray)
        grid, at = np.unique(stop, return_inverse=True)
        ends = np.bincount(at, counts)
        if transform == "rank":
            values = ends.cumsum() - ends / 2
        else:  # one less the Kaplan-Meier curve, just before each time
            entries = np.bincount(grid.searchsorted(start, "right"), counts, len(grid) + 1)[:-1]
            at_risk, failed = (entries - ends).cumsum() + ends, np.bincount(at, counts * event)
            hazard = np.divide(failed, at_risk, out=np.zeros(len(grid)), where=failed > 0)
            values = 1 - np.append(1.0, np.cumprod(1 - hazard)[:-1])
            grid, values = grid[failed > 0], values[failed > 0]
        return cls(events, span, lambda times: np.interp(times, grid, values))

    def basis(self, n_knots: int) -> TimeBasis:
        """Give a natural spline in g. Two knots make it a line."""
        ends = self(np.array(self.span))
        inner = np.quantile(self(self.events), np.linspace(0, 1, n_knots)[1:-1], method="lower")
        knots = np.unique([*ends, *inner])
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        # A shift changes no test, and keeps the functions positive.
        shift = 0.1 - spline(np.linspace(ends[0], ends[1], 200)).min(axis=0) * 2

        def functions(times: FloatArray) -> FloatArray:
            values = spline(self(times)) + shift
            values[:, 0] = 1.0
            return values

        return functions


@dataclass(frozen=True)
class FittedCoefficients:
    """What the test asks of a fit."""

    params: FloatArray
    names: list[str]
    terms: Mapping[str, list[int]]
    time_scores: Callable[[TimeBasis], Scores]
    units: Units
    is_robust: bool
    critical_value: Callable[[float], float]


class ProportionalHazardsTest:
    """Tests that each term's effect is the same at all times.

    Attributes
    ----------
    table : DataFrame
        ``statistic``, ``df`` and ``pvalue``, for each term and for all of them (``global``).
    transform : str
        The function of time that was tested.
    """

    def __init__(self, fit: FittedCoefficients, scale: TimeScale, transform: str) -> None:
        self._fit, self._scale, self.transform = fit, scale, transform
        own = np.arange(len(fit.params))
        scores = fit.time_scores(scale.basis(2))
        test = EfficientScore(scores, own + len(own), own, fit.units, fit.is_robust)
        rows = [test.joint(np.array(at)) for at in (*fit.terms.values(), own)]
        self.table = chi_squared_table(rows, [*fit.terms, "global"])

    def __repr__(self) -> str:
        form = "Robust score" if self._fit.is_robust else "Score"
        table = self.table.to_string(float_format="{:.3g}".format)
        return f"{form} tests of constant effects, transform={self.transform!r}\n{table}"

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each coefficient as a spline in time, by one Newton step from the fit.

        For Cox's model this smooths the scaled Schoenfeld residuals. The frame is tidy, keyed by
        ``term`` and ``time``, with pointwise limits of level ``1 - alpha``.
        """
        fit, basis, p = self._fit, self._scale.basis(N_KNOTS), len(self._fit.params)
        times = np.unique(np.quantile(self._scale.events, np.linspace(0, 1, N_POINTS)))
        functions, critical, curves = basis(times), fit.critical_value(level(alpha)), []
        with one_blas_thread():
            scores = fit.time_scores(basis)
        terms = cache(scores.terms)
        for j, name in enumerate(fit.names):
            own = j + p * np.arange(functions.shape[1])
            at = np.append(own, np.delete(np.arange(p), j))
            inverse = invert(scores.information[np.ix_(at, at)])[: len(own)]
            covariance = inverse[:, : len(own)]
            if fit.is_robust or not (np.diag(covariance) > 0).all():
                covariance = fit.units.covariance(terms()[:, at] @ inverse.T)
            estimate = fit.params[j] + functions @ inverse @ scores.score[at]
            se = np.sqrt(np.einsum("ta,ab,tb->t", functions, covariance, functions).clip(0))
            limits = {"ci_lower": estimate - critical * se, "ci_upper": estimate + critical * se}
            curve = {"term": name, "time": times, "estimate": estimate, "se": se, **limits}
            curves.append(pd.DataFrame(curve))
        return pd.concat(curves, ignore_index=True)

    def plot(self, terms: Any = None, *, alpha: float = 0.05, ax: Any = None) -> "Figure":
        """Draw `effects`, with the fitted constant dashed, on the time scale of the test.

        Parameters
        ----------
        terms : str or list of str, optional
            Rows of `table`. By default all. Each of their coefficients has a panel.
        alpha : float
            The bands have level ``1 - alpha``.
        ax : matplotlib axes, optional
            As many as there are panels.
        """
        fit = self._fit
        chosen = list(fit.terms if terms is None else [terms] if isinstance(terms, str) else terms)
        for term in chosen:
            if term not in fit.terms:
                raise ValueError(
                    f"The model has no term {term!r}.{suggestion(term, fit.terms)} "
                    f"Its terms are {listing(fit.terms, 30)}."
                )
        panels = {
            fit.names[j]: (fit.params[j], self.table.loc[term, "pvalue"])
            for term in chosen
            for j in fit.terms[term]
        }
        return plot_over_time(self.effects(alpha), panels, self._scale, ax)
