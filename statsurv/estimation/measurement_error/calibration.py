"""What a subject's measurements say of its true marker.

The subject's own least-squares fit at t has an error of variance d. In the population the marker
has the variance v₀ there. So given the fit, the marker is normal, with a mean μ that is shrunk by
ζ = v₀ / (v₀ + d) and the variance v = ζd.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._core import measurement_error as kernels
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.measurement_error.mixed import MixedFit, MixedModel, Population
from statsurv.estimation.predictor import PAIRS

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
    times: FloatArray | None = None  # format 1 did not save them

    @cached_property
    def _curves(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        return (
            np.array([one.mean @ self.basis for one in self.populations]),
            np.array([((one.root @ self.basis) ** 2).sum(axis=0) for one in self.populations]),
            np.array([one.error for one in self.populations]),
        )

    def moments(self, subjects: IntArray, times: IntArray) -> tuple[FloatArray, FloatArray]:
        """Give the centred marker's mean and variance: (subjects, times)."""
        data = self.measurements
        return self._moments(data.first, self.seen, data.group, subjects, times)

    def at_pairs(self, subjects: IntArray, times: IntArray) -> FloatArray:
        """Give the same for pairs of a subject and a time: (2, pairs)."""
        found = np.empty((2, len(times)))
        for at in range(0, len(times), PAIRS):
            part = slice(at, at + PAIRS)
            found[:, part] = np.diagonal(self.moments(subjects[part], times[part]), 0, 1, 2)
        return found

    def moments_after(self, latest: IntArray, times: IntArray) -> tuple[FloatArray, FloatArray]:
        """Give the same from a subject's measurements up to each of `latest`, at any times."""
        return self._moments(*self._one_by_one, latest, times)

    @cached_property
    def _one_by_one(self) -> tuple[IntArray, IntArray, IntArray]:
        """Make each running fit a subject of its own, which is known from the start."""
        data, n = self.measurements, len(self.seen)
        group = data.group.repeat(np.diff(data.first))
        return np.arange(n + 1, dtype=np.intp), np.full(n, -1, dtype=np.intp), group

    def _moments(
        self, first: IntArray, seen: IntArray, group: IntArray, subjects: IntArray, times: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        centre, spread, error = self._curves
        subjects, times = (np.ascontiguousarray(one, np.intp) for one in (subjects, times))
        mean, variance = np.empty((2, len(subjects), len(times)))
        kernels.calibrate(
            subjects,
            times,
            self.basis.take(times, axis=1),
            first,
            seen,
            self.measurements.own_fits,
            group[subjects],
            centre.take(times, axis=1),
            spread.take(times, axis=1),
            error,
            mean,
            variance,
        )
        return mean, variance
