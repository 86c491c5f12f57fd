"""What a subject's measurements say of its true marker, and the predictor that follows.

The subject's own least-squares fit at t has an error of variance d. In the population the marker
has the variance v₀ there. So given the fit, the marker is normal, with a mean μ that is shrunk by
ζ = v₀ / (v₀ + d) and the variance v = ζd. Averaging exp(βX) over it gives η = βμ + β²v/2.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsurv._core import measurement_error as kernels
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.measurement_error.mixed import MixedFit, MixedModel, Population
from statsurv.estimation.predictor import Block, Stepwise, Varying

# Where a subject's visits say nothing of a spline's term, this makes d huge, and so ζ = 0.
RIDGE = 1e-8
Populations = tuple[Population, ...]  # one for each group


@saved("measurement-error.measurements")
@dataclass(frozen=True)
class Measurements:
    """A marker's measurements, ordered by subject and time. Every subject has some."""

    first: IntArray  # (subjects + 1,) subject i has measurements first[i] to first[i + 1]
    times: FloatArray
    table: FloatArray  # (measurements, r + 1) an orthonormal basis, then the marker less `centre`
    centre: float
    group: IntArray  # of each subject; each group has its own mixed model

    @property
    def n_terms(self) -> int:
        return self.table.shape[1] - 1

    @cached_property
    def members(self) -> list[IntArray]:
        """The subjects in each group."""
        ends = np.bincount(self.group).cumsum()
        return np.split(np.argsort(self.group, kind="stable"), ends[:-1])

    @cached_property
    def _factors(self) -> tuple[FloatArray, FloatArray]:
        r = self.n_terms
        last = np.empty((len(self.group), r + 1, r + 1))
        fits = np.empty((len(self.times), r + 1, r))
        kernels.running_fits(self.first, self.table, RIDGE, last, fits)
        return last, fits

    @property
    def factors(self) -> FloatArray:
        """The R of each subject's table [F W] = QR."""
        return self._factors[0]

    @property
    def own_fits(self) -> FloatArray:
        """The subject's least-squares fit after each measurement."""
        return self._factors[1]

    @cached_property
    def models(self) -> list[MixedModel]:
        sizes = np.diff(self.first)
        return [MixedModel.of(self.factors[own], sizes[own]) for own in self.members]

    def fit(self, weights: FloatArray, start: Populations | None = None) -> list[MixedFit]:
        """Fit each group's mixed model."""
        return [
            model.fit(weights[own], None if start is None else start[g])
            for g, (model, own) in enumerate(zip(self.models, self.members, strict=True))
        ]

    def ready(self) -> FloatArray:
        """Give the time of each subject's r-th visit, or inf. Replicates are one visit."""
        is_new = np.diff(self.times, prepend=-np.inf) > 1e-10 * np.abs(self.times)
        is_new[self.first[:-1]] = True
        visits = np.flatnonzero(is_new)
        begins = visits.searchsorted(self.first)
        wanted = begins[:-1] + self.n_terms - 1
        enough = wanted < begins[1:]
        return np.where(enough, self.times[visits[wanted * enough]], np.inf)


@saved("measurement-error.calibration")
@dataclass(frozen=True)
class Calibration:
    """The marker's distribution for any subject, at each of some sorted times."""

    measurements: Measurements
    populations: Populations
    basis: FloatArray  # (r, times)
    seen: IntArray  # each measurement is used at the times after this one

    @cached_property
    def _curves(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        return (
            np.array([one.mean @ self.basis for one in self.populations]),
            np.array([((one.root @ self.basis) ** 2).sum(axis=0) for one in self.populations]),
            np.array([one.error for one in self.populations]),
        )

    def moments(self, subjects: IntArray, times: IntArray) -> tuple[FloatArray, FloatArray]:
        """Give the centred marker's mean and variance: (subjects, times)."""
        data, (centre, spread, error) = self.measurements, self._curves
        subjects, times = (np.ascontiguousarray(one, np.intp) for one in (subjects, times))
        mean, variance = np.empty((2, len(subjects), len(times)))
        kernels.calibrate(
            subjects,
            times,
            self.basis.take(times, axis=1),
            data.first,
            self.seen,
            data.own_fits,
            data.group[subjects],
            centre.take(times, axis=1),
            spread.take(times, axis=1),
            error,
            mean,
            variance,
        )
        return mean, variance


@saved("measurement-error.predictor")
class Induced(Varying):
    """η = βμ + β²v/2 + γ'Z + offset, with β first among the coefficients."""

    def __init__(
        self, calibration: Calibration, subject: IntArray, x: FloatArray, offset: FloatArray
    ) -> None:
        """`subject`, `x` and `offset` have one value for each row."""
        self.calibration, self.subject, self.rows = calibration, subject, Stepwise(x, offset)
        spread = calibration.measurements.table[:, -1].std()
        self.scale, self.shift = np.append(spread, self.rows.scale), self.rows.shift

    def under(self, populations: Populations) -> "Induced":
        """Copy the predictor with other mixed models."""
        other = copy.copy(self)
        other.calibration = replace(self.calibration, populations=populations)
        return other

    def centre(self, times: IntArray) -> FloatArray:
        return np.append(self.calibration.measurements.centre, self.rows.mean)[None, :]

    def block(self, params: FloatArray, rows: IntArray, times: IntArray) -> Block:
        slope, variance = self.calibration.moments(self.subject[rows], times)
        eta, x = np.empty_like(slope), self.rows.x[rows]
        kernels.induce(params[0], x @ params[1:] + self.rows.offset[rows], variance, slope, eta)
        return _InducedBlock(eta, slope, variance, x)


@dataclass
class _InducedBlock(Block):
    eta: FloatArray
    slope: FloatArray  # of η in β
    variance: FloatArray
    x: FloatArray

    def by_row(self, weights: FloatArray) -> FloatArray:
        marker = np.einsum("rt,rt->r", weights, self.slope)
        return np.column_stack([marker, self.x * (weights @ np.ones(weights.shape[1]))[:, None]])

    def by_time(self, weights: FloatArray) -> FloatArray:
        return np.column_stack([np.einsum("rt,rt->t", weights, self.slope), weights.T @ self.x])

    def outer(self, weights: FloatArray) -> FloatArray:
        result = np.empty((1 + self.x.shape[1],) * 2)
        result[0, 0] = np.einsum("rt,rt,rt->", weights, self.slope, self.slope)
        result[1:] = self.x.T @ self.by_row(weights)
        result[0, 1:] = result[1:, 0]
        return result

    def curvature(self, weights: FloatArray) -> FloatArray:
        result = np.zeros((1 + self.x.shape[1],) * 2)
        result[0, 0] = np.vdot(weights, self.variance)
        return result
