"""The rank estimator of the location-scale model, and its influence function."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from statsurv._core import location_scale
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.estimate import Estimate, Settings
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.estimation.linalg import ALIASED
from statsurv.estimation.location_scale.equation import LARGEST_LOG_SCALE, Point, RankEquation
from statsurv.estimation.location_scale.root import MANY_EVENTS, directions, find_root
from statsurv.estimation.location_scale.start import lognormal_start

# The score gets smoother with more events, so its jacobian needs fewer directions to average over.
DIRECTIONS_BY_EVENTS = 16_000
FEWEST_DIRECTIONS, MOST_DIRECTIONS = 8, 200
STEP_RANGE = (0.1, 4.0)  # of a standard error along the axes, lest a poor pilot lead astray
ENOUGH_AT_RISK, EVENTS_FOR_RATE = 3, 20
Residuals = TypeVar("Residuals", float, FloatArray)


@dataclass(frozen=True)
class LogTimes:
    """Right-censored data in the user's units. A row censored at time 0 has `y` = -inf."""

    y: FloatArray  # log(time / reference time) + offset
    event: BoolArray
    x: FloatArray
    z: FloatArray
    weights: FloatArray
    counts: FloatArray
    entry: FloatArray | None = None  # on the scale of y, if any is delayed


@saved("location-scale.error-distribution")
@dataclass(frozen=True)
class ErrorLaw:
    """The Nelson-Aalen estimate of the residuals' distribution."""

    steps: FloatArray
    cumhaz: FloatArray  # before the first step, and from each step on
    allowance: float  # how far rounding may have moved a residual

    @classmethod
    def of(cls, residual: FloatArray, event: FloatArray, weight: FloatArray) -> "ErrorLaw":
        steps, cumhaz = np.empty(len(residual)), np.zeros(len(residual) + 1)
        count = location_scale.nelson_aalen(residual, event, weight, steps, cumhaz[1:])
        allowance = RELATIVE_TIE * (1 + abs(steps[count // 2]))
        return cls(steps[:count], cumhaz[: count + 1], allowance)

    @classmethod
    def at(cls, equation: RankEquation, theta: FloatArray) -> "ErrorLaw":
        """Estimate it from the residuals under these coefficients."""
        ends = equation.with_entries()
        return cls.of(ends.residuals(theta)[0], ends.event, ends.weight)

    def reached(self, residual: FloatArray) -> IntArray:
        """Count the steps at or before each residual."""
        return self.steps.searchsorted(residual + self.allowance, side="right")

    def curve(self, which: str) -> FloatArray:
        """Give "cumhaz", "survival" or "cif" after each number of steps."""
        if which == "cumhaz":
            return self.cumhaz
        return np.exp(-self.cumhaz) if which == "survival" else -np.expm1(-self.cumhaz)

    def quantiles(self, probabilities: FloatArray) -> FloatArray:
        """Give the first residuals with so much probability at or before them, or NaN."""
        count = self.cumhaz.searchsorted(-np.log1p(-probabilities))
        found = self.steps.take(count - 1, mode="clip")
        found[count > len(self.steps)] = np.nan
        return found


@saved("location-scale.truncation")
@dataclass(frozen=True)
class Truncation:
    """What delayed entry hides of the residuals' distribution."""

    first: float = -np.inf  # the residual from which a few are at risk
    hazard: float = 0.0  # a rough guess at the cumulative hazard before it
    matters: bool = False  # whether that is large beside the sampling error

    @classmethod
    def of(cls, point: Point, law: ErrorLaw) -> "Truncation":
        equation, residual = point.equation, np.append(point.residual, point.entry_residual)
        order, subjects = np.argsort(residual), equation.weight / equation.sampling_weight
        at_risk = np.cumsum(equation.signed(subjects)[order][::-1])[::-1]
        enough = np.argmax(at_risk > min(ENOUGH_AT_RISK, at_risk.max()) - 0.5)
        if enough == 0:
            return cls()
        first = float(residual[order[enough - 1]])
        seen = int(law.steps.searchsorted(first, side="right"))
        later = min(seen + EVENTS_FOR_RATE, len(law.steps))
        hazard = float(law.cumhaz[seen])
        if later > seen:
            # Carry the next events' rate back to time 0: exp(residual) is a typical row's time.
            span = np.expm1(min(law.steps[later - 1] - first, LARGEST_LOG_SCALE))
            hazard += float((law.cumhaz[later] - hazard) / span)
        return cls(first, hazard, hazard**2 * equation.n_events > 0.25)


@saved("location-scale.estimate")
class RankEstimate(Estimate):
    """A root of the rank equations.

    `theta`, the residuals and `law` are those of the centred and scaled `RankEquation`.
    """

    truncation = Truncation()

    def __init__(self, data: LogTimes, rank_weights: str, tau: float, settings: Settings) -> None:
        rows = np.flatnonzero(np.isfinite(data.y))
        self._weight_unit, self._n_subjects = _weight_unit(data), len(data.y)
        equation, self.unit = _standardized(data, rows, self._weight_unit, rank_weights, tau)
        self.centre, self.n_location = equation.centre, equation.n_location
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            start = (
                lognormal_start(equation) if settings.start is None else settings.start * self.unit
            )
            _require_events(equation, start)
            # Rows stay near this order, so that every later sweep runs through memory in order.
            order = np.argsort(equation.residuals(start)[0])
            self.equation, self.rows = equation.take(order), rows[order]
            root = find_root(Point(self.equation, start), settings.maxiter, settings.tol)
        _require_events(equation, root.point.theta)
        self.point, self.theta = root.point, root.point.theta
        if equation.n_events >= MANY_EVENTS:  # again, for the covariance's many sweeps
            order = np.argsort(self.point.residual)
            self.equation, self.rows = self.equation.take(order), self.rows[order]
            self.point = Point(self.equation, self.theta)
        self.params, self.criterion = self.theta / self.unit, root.criterion
        self.converged, self.iterations = root.converged, root.iterations
        flat = [_flat_among_events(equation, columns) for columns in (equation.x, equation.z)]
        self._diverging = np.concatenate(flat) | equation.diverging(self.theta)
        self.uncentring = equation.uncentring(self.theta)
        self.last_residual = float(self.point.residual.max())  # censored or not
        self.law = ErrorLaw.at(self.equation, self.theta)
        if data.entry is not None:
            self.truncation = Truncation.of(self.point, self.law)

    @cached_property
    def point(self) -> Point:
        return Point(self.equation, self.theta)

    @property
    def diverging(self) -> BoolArray:
        return self._diverging

    @cached_property
    def _jacobian(self) -> FloatArray:
        """The score's jacobian along the axes, over steps with the estimate's own covariance."""
        k = len(self.theta)
        count = min(round(DIRECTIONS_BY_EVENTS / self.equation.n_events), MOST_DIRECTIONS)
        each = 3 if self.equation.n_events < MANY_EVENTS else 2
        count = max(count, FEWEST_DIRECTIONS, each * k)
        pilot = self.point.jacobian(directions(max(count // 5, k), k))
        _, singular_values, rotation = np.linalg.svd(pilot)
        lengths = 1 / np.clip(singular_values, 1 / STEP_RANGE[1], 1 / STEP_RANGE[0])
        return self.point.jacobian(directions(count, k) @ (rotation.T * lengths) @ rotation)

    def influence(self) -> FloatArray:
        point = self.point
        try:
            response = -point.axes @ np.linalg.solve(self._jacobian, point.standardizer)
        except (FloatingPointError, np.linalg.LinAlgError):
            return np.full((self._n_subjects, len(self.theta)), np.nan)
        return self.by_subject(point.terms.T @ (response.T * (self._weight_unit / self.unit)))

    def uncentred(self, residual: Residuals) -> Residuals:
        """Turn the equations' residuals into the model's."""
        return self.uncentring[0] * residual + self.uncentring[1]

    def score_terms(self) -> FloatArray:
        """Give each subject's term of the estimating function, in the user's units."""
        unit = self.unit.copy()
        unit[: self.n_location] *= self.uncentring[0]
        return self.by_subject(self.point.terms.T * unit)

    def by_subject(self, values: FloatArray, fill: float = 0.0) -> FloatArray:
        """Put the equation's rows in the subjects' order; `fill` is for those censored at 0."""
        ordered = np.full((self._n_subjects, *values.shape[1:]), fill)
        ordered[self.rows] = values
        return ordered

    def reweighted(self, weights: FloatArray) -> RankEquation:
        """Give the equations under other subject weights."""
        return replace(self.equation, weight=weights[self.rows] * self._weight_unit)

    def refit(self, weights: FloatArray) -> FloatArray | None:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                start = Point(self.reweighted(weights), self.theta)
                root = find_root(start, tol=1e-3, jacobian=self._jacobian)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None
        theta = root.point.theta
        found = root.converged and not self.equation.diverging(theta).any()
        return theta / self.unit if found else None

    def without_data(self) -> "RankEstimate":
        slim = copy.copy(self)
        for name in ("equation", "rows", "point"):
            vars(slim).pop(name, None)
        return slim


def _weight_unit(data: LogTimes) -> float:
    """Give the factor that makes the events' weights add up to their effective number."""
    weights, counts = data.weights[data.event], data.counts[data.event]
    shares = weights / weights.sum()
    return float(1 / (weights.sum() * (shares**2 / counts).sum()))


def _standardized(
    data: LogTimes, rows: IntArray, weight_unit: float, rank_weights: str, tau: float
) -> tuple[RankEquation, FloatArray]:
    """Build the equations, and give each covariate's standard deviation."""
    weight = data.weights[rows] * weight_unit
    p, share = data.x.shape[1], weight / weight.sum()
    columns = np.vstack([data.x.T, data.z.T]).take(rows, axis=1)
    centre = columns @ share
    unit = np.sqrt((columns - centre[:, None]) ** 2 @ share)
    if data.z.shape[1]:
        centre[:p] = 0.0  # with a scale equation, the origin of x is part of the model
    columns -= centre[:, None]
    columns /= unit[:, None]
    observed = data.y[rows], columns[:p], columns[p:], data.event[rows].astype(float)
    each = weight / data.counts[rows]
    entry = None if data.entry is None else data.entry[rows]
    return RankEquation(*observed, weight, each, centre / unit, rank_weights, tau, entry), unit


def _require_events(equation: RankEquation, theta: FloatArray) -> None:
    """Refuse a tau that leaves too few events."""
    if equation.tau == np.inf:
        return
    factor, shift = equation.uncentring(theta)
    residual = factor * equation.residuals(theta)[0][equation.event > 0] + shift
    count = np.count_nonzero(residual <= equation.tau)
    if count < min(len(theta) + 2, len(residual)):
        raise ValueError(
            f"Only {count} events have a residual of at most tau={equation.tau:g}. tau is on the "
            f"scale of the residuals, which run from {residual.min():.3g} to {residual.max():.3g}."
        )


def _flat_among_events(equation: RankEquation, columns: FloatArray) -> BoolArray:
    """Find the columns of any combination that is constant over the events.

    A level without events makes one, and then no finite coefficient is large enough.
    """
    share = equation.event / equation.event.sum()
    centred = columns - (columns @ share)[:, None]
    variances, combinations = np.linalg.eigh((centred * share) @ centred.T)
    return (np.abs(combinations[:, variances < ALIASED]) > 1e-4).any(axis=1)
