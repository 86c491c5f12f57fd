"""The curves of a frailty model, at b = 0 or averaged over b.

Averaged over b, survival is exp(-G*(S)) for one more transformation G*, which depends on the
variances θ. So every calculation for step baselines applies, once it allows for θ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from statsurv._typing import FloatArray, IntArray
from statsurv.data.schema import NewRows
from statsurv.estimation.frailty.effects import Effects
from statsurv.inference.curves.accumulation import Accumulation
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.inference.curves.hazard_curves import Group, by_stratum
from statsurv.inference.curves.prediction import Request
from statsurv.transformations import Transformation

# Many totals are interpolated between these values of their logarithm, to about 1e-8.
TABLE = np.arange(-40, 60, 0.04)
LARGEST_TOTAL = 1e100


@dataclass(frozen=True, eq=False)
class Averaged(Transformation):
    """G*(S) = -log E exp(-G(S exp(w'b))), or with `is_mean` the mean count E G(S exp(w'b))."""

    given: Transformation
    effects: Effects
    theta: FloatArray
    design: FloatArray  # w
    is_mean: bool = False
    family: ClassVar[str] = "averaged"

    @property
    def parameter(self) -> float:
        return np.nan

    @property
    def shape_parameters(self) -> tuple[float, float]:
        return np.nan, np.nan

    def __call__(self, x: ArrayLike) -> FloatArray:
        x = np.asarray(x, dtype=float)
        return np.where(np.isinf(x), np.inf, self._row(0, x) * np.minimum(x, LARGEST_TOTAL))

    def derivative(self, x: ArrayLike, order: int = 1) -> FloatArray:
        assert order == 1
        return self._row(1, np.asarray(x, dtype=float))

    def in_theta(self, totals: FloatArray) -> FloatArray:
        """Give the change in the totals that does what a unit of each θ does."""
        return np.array([self._row(2 + j, totals) for j in range(len(self.theta))]) * totals

    def inverse(self, y: ArrayLike) -> FloatArray:
        with np.errstate(divide="ignore"):
            target, known = np.log(np.asarray(y, dtype=float)), np.log(self._table[0]) + TABLE
        x = np.exp(np.interp(target, known, TABLE, left=-np.inf, right=np.inf))
        x, y = np.array(x), np.asarray(y, dtype=float)
        inside = (x > 0) & np.isfinite(x)
        for _ in range(2):
            x[inside] -= (self(x[inside]) - y[inside]) / self.derivative(x[inside])
        return x

    def _row(self, row: int, totals: FloatArray) -> FloatArray:
        totals = totals.clip(np.exp(TABLE[0]), LARGEST_TOTAL)
        if totals.size < len(TABLE) or not totals.max() < np.exp(TABLE[-1]):
            parts = np.array_split(totals.ravel(), totals.size // len(TABLE) + 1)
            return np.concatenate([self._sum(one)[row] for one in parts]).reshape(totals.shape)
        if row >= 2:
            return CubicSpline(TABLE, self._table[row])(np.log(totals))
        return np.exp(CubicSpline(TABLE, np.log(self._table[row]))(np.log(totals)))

    @cached_property
    def _table(self) -> FloatArray:
        return self._sum(np.exp(TABLE))

    def _sum(self, totals: FloatArray) -> FloatArray:
        """Give G* / S, the derivative in S, and each derivative in θ over that in log S."""
        (effect, log_weights), (effect_change, weight_change) = self._nodes
        ratio = np.exp(effect.clip(-600, 60))
        with np.errstate(over="ignore"):
            x = totals[:, None] * ratio
            hazard, rate = self.given(x).clip(0, 1e200), self.given.derivative(x).clip(0, 1e100)
        weights = np.exp(log_weights)
        if self.is_mean:
            value, rate, direct = hazard @ weights, rate * weights, hazard * weights
        else:
            # Each form keeps its digits where the other loses them.
            failed, terms = -np.expm1(-hazard), log_weights - hazard
            incidence, posterior = failed @ weights, softmax(terms, axis=1)
            is_early, top = incidence < 0.5, terms.max(axis=1)
            late = np.log(posterior.max(axis=1)) - top
            value = np.where(is_early, -np.log1p(-incidence.clip(0, 0.5)), late)
            early = failed * weights / (1 - incidence.clip(0, 0.5))[:, None]
            rate, direct = rate * posterior, np.where(is_early[:, None], early, -posterior)
        derivative = (rate @ ratio).clip(1e-300)
        in_theta = effect_change * ratio @ rate.T + weight_change @ direct.T / totals
        return np.vstack([value / totals, derivative, in_theta / derivative])

    @cached_property
    def _nodes(self) -> tuple[FloatArray, FloatArray]:
        """w'b and its log probability on a grid, and their derivatives in θ.

        Survival falls sharply in b, which the trapezoidal rule bears better than Gauss's.
        """
        spread = float(np.linalg.norm(self.design @ self.effects.loadings(self.theta)))
        half = np.arange(0, 8.5 + min(spread, 6), 0.1 / np.clip(spread, 0.25, 10))
        u = np.append(-half[:0:-1], half)

        def at(theta: FloatArray) -> FloatArray:
            effect, log_density = self.effects.of_row(theta, self.design, u)
            return np.array([effect, np.log(softmax(log_density - u * u / 2))])

        steps = 1e-5 * np.eye(len(self.theta))
        changes = [(at(self.theta + h) - at(self.theta - h)) / 2e-5 for h in steps]
        return at(self.theta), np.stack(changes, axis=1)


class _WithTheta(Accumulation):
    """Totals whose derivatives include those in θ, by way of their `Averaged` transformation."""

    @cached_property
    def _plain(self) -> Accumulation:
        return Accumulation.of(self.steps, self.source, self.rows, self.first_row)

    def totals(self, grid: IntArray) -> FloatArray:
        return self._plain.totals(grid)

    def with_gradients(self, grid: IntArray) -> tuple[FloatArray, FloatArray]:
        totals, gradients = self._plain.with_gradients(grid)
        assert isinstance(self.steps.transformation, Averaged)
        return totals, np.concatenate([gradients, self.steps.transformation.in_theta(totals)])

    def at_levels(self, levels: IntArray) -> FloatArray | None:
        return self._plain.at_levels(levels)

    @property
    def breakpoints(self) -> IntArray:
        return self._plain.breakpoints

    def pooled(self, weights: FloatArray) -> tuple[Accumulation, IntArray]:
        merged, member = self._plain.pooled(weights)
        return _WithTheta(merged.steps, merged.source, merged.rows, merged.first_row), member


@dataclass(frozen=True, eq=False, kw_only=True)
class FrailtyCurves(HazardCurves):
    """Its `params` and `covariance` are those of the coefficients and θ together."""

    effects: Effects
    design: Callable[[NewRows], FloatArray]  # w of each curve
    is_recurrent: bool
    marginal: bool = True

    @property
    def kinds(self) -> tuple[str, ...]:
        return (*super().kinds, "mean") if self.is_recurrent else super().kinds

    def linear_design(self, request: Request) -> FloatArray:
        return super().linear_design(request)[:, self.estimate.baselines[0].columns]

    def _groups(self, request: Request, causes: Sequence[int] | None = None) -> list[Group]:
        groups = super()._groups(request, causes)
        if not self.marginal:
            return groups
        designs, pattern = np.unique(self.design(request.rows), axis=0, return_inverse=True)
        baseline = self.estimate.baselines[0]
        theta, is_mean = self.params[baseline.columns.stop :], request.which == "mean"
        averaged = [
            Averaged(baseline.transformation, self.effects, theta, one, is_mean) for one in designs
        ]
        return [part for group in groups for part in _split(group, pattern.ravel(), averaged)]


def _split(group: Group, pattern: IntArray, averaged: list[Averaged]) -> Iterator[Group]:
    """Give each transformation the curves of a stratum that have its design."""
    (cause,) = group.causes
    baseline = replace(cause.steps.baseline, columns=slice(None))
    curve = np.repeat(np.arange(len(group.curves)), np.diff(cause.first_row))
    for one, curves, rows, first_row in by_stratum(pattern[group.curves], curve):
        steps = replace(cause.steps, baseline=baseline, transformation=averaged[one])
        totals = _WithTheta(steps, cause.source, cause.rows[rows], first_row)
        yield Group(group.curves[curves], [totals])
