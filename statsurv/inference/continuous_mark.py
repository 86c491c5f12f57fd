"""Curves in time from a continuous-mark fit, with their derivatives in its coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from statsurv._checks import warn
from statsurv._typing import FloatArray
from statsurv.data.schema import NewRows
from statsurv.estimation.continuous_mark.sieve import Nodes
from statsurv.estimation.continuous_mark.solver import MarkEstimate
from statsurv.estimation.continuous_mark.surface import Periods, Surface
from statsurv.inference.covariance import MODEL_BASED
from statsurv.inference.curves.bands import Band
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.protocol import Curves, covariance_root

BLOCK = 2048  # curves
BISECTIONS = 50
DIFFERENCE_STEP = 1e-6  # relative


class Incidence:
    """Some rows' incidence P, over the marks that `nodes` cover. It is flat after the data."""

    def __init__(self, estimate: MarkEstimate, nodes: Nodes, rows: NewRows) -> None:
        self._sieve, self._rows = estimate.sieve, rows
        self._surface = Surface(estimate.sieve, estimate.theta, nodes)
        self._z = np.where(rows.valid[rows.curve, None], rows.exog[""] - estimate.centre, 0.0)
        self._n_curves, self._last = len(rows.index), estimate.sieve.edges[-1]

    def _periods(self, times: FloatArray, lost: bool = False) -> Iterator[Periods]:
        """Cut each curve's rows off at its own time. With `lost`, they integrate P up to it."""
        rows = self._rows
        cuts = np.searchsorted(rows.curve, np.arange(0, self._n_curves + BLOCK, BLOCK))
        for at in map(slice, cuts, cuts[1:]):
            horizon = times[rows.curve[at]]
            stop = np.minimum(rows.stop[at], horizon).clip(0.0, self._last)
            start = rows.start[at].clip(0.0, stop)
            sieve = self._sieve
            exposure = (
                sieve.time_lost(start, stop, horizon) if lost else sieve.exposure(start, stop)
            )
            yield Periods(rows.curve[at], self._z[at], rows.offset[at], exposure)

    def _at(self, times: FloatArray, lost: bool = False) -> FloatArray:
        return np.concatenate([self._surface.incidence(one) for one in self._periods(times, lost)])

    def incidence(self, times: FloatArray) -> FloatArray:
        """Give P, which may exceed 1: (curves, times)."""
        if self._rows.is_path:
            return np.column_stack([self._at(np.full(self._n_curves, time)) for time in times])
        exposure = self._sieve.exposure(np.zeros(len(times)), np.minimum(times, self._last))
        ratios = self._surface.ratios(self._z, self._rows.offset)
        return ratios @ exposure.read(self._surface.table).T

    def values(self, which: str, points: FloatArray) -> FloatArray:
        """Give any kind of curve, (curves, points)."""
        if which == "quantile":
            return np.column_stack([self._reaching(level) for level in points])
        if which == "rmst":
            horizons = np.fmin(points[:, None], self._reaching(1.0))
            return np.column_stack([one - self._at(one, lost=True) for one in horizons])
        probability = np.minimum(self.incidence(points), 1.0)
        if which == "cumhaz":
            return -np.log1p(-probability)
        return 1 - probability if which == "survival" else probability

    def gradients(self, which: str, points: FloatArray, values: FloatArray) -> Iterator[FloatArray]:
        """Differentiate these `values` at each point in turn: (curves, coefficients).

        "density" is P itself. Any other curve has no gradient where it is clipped at P = 1.
        """
        end = np.inf if which in ("density", "quantile") else self._reaching(1.0)
        for point, value in zip(points, values.T, strict=True):
            times = np.full(self._n_curves, point)
            derivative = np.full(self._n_curves, 1.0 if which in ("cif", "density") else -1.0)
            if which == "quantile":
                times, step = np.nan_to_num(value), DIFFERENCE_STEP * value
                derivative *= step / (point - self._at(np.nan_to_num(value - step)))
            elif which == "rmst":
                times = np.fmin(times, end)
            else:
                derivative = np.exp(value) if which == "cumhaz" else derivative
                derivative[point > end] = 0.0
            blocks = self._periods(times, lost=which == "rmst")
            gradient = np.vstack([self._surface.differentiate(one).gradient for one in blocks])
            yield gradient * derivative[:, None]

    def _reaching(self, level: float) -> FloatArray:
        """Find when each P reaches a level; NaN if it never does."""
        low, high = np.zeros(self._n_curves), np.full(self._n_curves, self._last)
        reached = self._at(high) >= level
        for _ in range(BISECTIONS if reached.any() else 0):
            middle = (low + high) / 2
            above = self._at(middle) >= level
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.where(reached, high, np.nan)


@dataclass(frozen=True, eq=False)
class ContinuousMarkCurves(Curves):
    """Curves that count events of every mark, or only those in a range."""

    estimate: MarkEstimate
    full_covariance: FloatArray  # of all coefficients, the baseline's included
    mark_range: tuple[float, float] | None = None

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("cif",) if self.mark_range else ("survival", "cif", "cumhaz", "quantile", "rmst")

    @property
    def is_step(self) -> bool:
        return False

    def why_not(self, which: str) -> str:
        if which == "linear":
            return "the linear predictor changes with the mark. See mark_effect"
        return (
            "it conflicts with marks=, which gives an incidence"
            if self.mark_range
            else super().why_not(which)
        )

    def default_times(self) -> FloatArray:
        return np.linspace(0.0, self.estimate.sieve.edges[-1], 101)

    def _evaluate(self, request: Request) -> tuple[Incidence, FloatArray]:
        """Give the request's curves with their values, and warn if any is clipped."""
        sieve = self.estimate.sieve
        nodes = sieve.nodes if self.mark_range is None else sieve.nodes_between(*self.mark_range)
        curves = Incidence(self.estimate, nodes, request.rows)
        with np.errstate(all="ignore"):
            if request.which != "quantile":
                over = ~(curves.incidence(request.points.max(keepdims=True)) <= 1)
                if over.any():
                    warn(
                        f"The predicted incidence passes 1 for {over.sum()} of {len(over)} curves, "
                        "and is clipped there. The model does not hold at those covariates."
                    )
            return curves, curves.values(request.which, request.points)

    def evaluate(self, request: Request) -> FloatArray:
        return self._evaluate(request)[1]

    def values(self, request: Request) -> FloatArray:
        return self.evaluate(request)

    def errors(self, request: Request) -> FloatArray:
        curves, values = self._evaluate(request)
        with np.errstate(all="ignore"):
            gradient = np.array(list(curves.gradients(request.which, request.points, values)))
            return (gradient @ covariance_root(self.full_covariance).T).T

    def delta_se(self, gradient: FloatArray) -> FloatArray:
        return np.sqrt(np.einsum("ij,ij->i", gradient @ self.full_covariance, gradient))

    def band(self, request: Request) -> Band:
        curves, values = self._evaluate(request)
        with np.errstate(all="ignore"):
            gradients = curves.gradients(request.which, request.points, values)
            se = np.column_stack([self.delta_se(gradient) for gradient in gradients])
        # A clipped curve is no more certain for having no gradient.
        se[(se == 0) & (request.points > 0)] = np.nan
        return request.wald_band(values, se)

    def averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        units, first = self.covariance.required_units, requests[0]
        shares = units.weights / units.weights.sum()
        curves, values = zip(*map(self._evaluate, requests), strict=True)
        with np.errstate(all="ignore"):
            means = np.array([shares @ each for each in values])
            jacobians = np.array(
                [
                    [shares @ at for at in one.gradients(first.which, first.points, each)]
                    for one, each in zip(curves, values, strict=True)
                ]
            ).transpose(1, 2, 0)
            covariance = jacobians.swapaxes(1, 2) @ self.full_covariance @ jacobians
            for t, derivative in enumerate(jacobians):
                # The other covariates are a sample too, and have their own influence on the mean.
                direct = np.column_stack([each[:, t] for each in values]) - means[:, t]
                direct /= units.weights.sum()
                covariance[t] += units.covariance(direct)
                if self.covariance.kind not in MODEL_BASED:
                    through_fit = units.contributions(self.estimate.full_influence @ derivative)
                    shared = through_fit.T @ units.contributions(direct)
                    covariance[t] += shared + shared.T
        return means, [Means(means, covariance)]
