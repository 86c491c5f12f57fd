"""The curves of every model that has coefficients and step baselines."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.data.schema import NewRows, Schema
from statsurv.data.time_terms import ProductPaths
from statsurv.estimation.hazard import Baseline, HazardEstimate
from statsurv.inference.covariance import MODEL_BASED
from statsurv.inference.curves import hazard_curves, interval_censoring
from statsurv.inference.curves.accumulation import Accumulation, Rows, Steps
from statsurv.inference.curves.bands import Band, Bounded, Envelope
from statsurv.inference.curves.delta import DeltaMethod
from statsurv.inference.curves.hazard_band import HazardBand
from statsurv.inference.curves.hazard_curves import Group
from statsurv.inference.curves.linearized import MAX_GRID
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.protocol import Curves
from statsurv.inference.curves.standardizing import Population, covariances
from statsurv.inference.curves.steps import InvertedBand, finite, trace

Placement = Callable[[Steps, float], Steps]  # of the jumps, given the last time seen event-free


@dataclass(frozen=True, eq=False)
class HazardCurves(Curves):
    """Curves from a `HazardEstimate`. Quantiles and restricted means are exact.

    With several baselines, a request without a cause is for the first event of any cause.
    """

    estimate: HazardEstimate
    schema: Schema
    cause_labels: Sequence[Hashable] | None = None  # of each baseline, if there may be several
    placement: Placement | None = None

    @property
    def delta_method(self) -> DeltaMethod:
        covariance = self.covariance
        if covariance.units is None:
            raise ValueError(
                "Confidence intervals need the data, which remove_data() has removed. Use "
                "predict(), or plot(alpha=None), or fit again."
            )
        matrix = covariance.matrix if covariance.kind in MODEL_BASED else None
        return DeltaMethod(self.estimate, covariance.units, matrix)

    # From requests to the arrays that the calculations take

    def covariates(
        self, rows: NewRows, cause: int
    ) -> FloatArray | Callable[[IntArray, IntArray], FloatArray]:
        """Give a baseline's covariates: an array, or a function of pairs of a row and a jump."""
        key = list(self.schema.designs)[cause]
        if key not in self.schema.time_terms:
            return rows.exog[key]
        paths = self.schema.time_terms[key].on(rows.frame, self.estimate.baselines[cause].times)
        if isinstance(paths, ProductPaths):
            return replace(paths, by_row=np.nan_to_num(paths.by_row))
        return paths if rows.valid.all() else lambda *pairs: np.nan_to_num(paths(*pairs))

    def _causes(self, request: Request) -> list[int]:
        labels = self.cause_labels
        if labels is None:
            return [0]
        if request.cause is not None:
            return [list(labels).index(request.cause)]
        if len(labels) > 1 and request.which not in ("survival", "cif", "rmst"):
            raise ValueError(f"which={request.which!r} needs cause=.")
        return list(range(len(labels)))

    def stratum_steps(self, cause: int, stratum: int) -> Steps:
        baselines = self.estimate.baselines
        before = sum(len(baseline.jumps) for baseline in baselines[:cause])
        return Steps.of(baselines[cause], stratum, before)

    def _groups(self, request: Request, causes: Sequence[int] | None = None) -> list[Group]:
        new, sources = request.rows, {}
        for cause in self._causes(request) if causes is None else causes:
            params = self.params[self.estimate.baselines[cause].columns]
            x = self.covariates(new, cause)
            sources[cause] = Rows(x, new.offset, new.start, new.stop, params)
        groups = [
            Group(
                curves,
                [
                    Accumulation.of(self.stratum_steps(cause, stratum), source, rows, first_row)
                    for cause, source in sources.items()
                ],
            )
            for stratum, curves, rows, first_row in hazard_curves.by_stratum(new.stratum, new.curve)
        ]
        return groups if self.placement is None else self._placed(groups, self.placement)

    # Interval censoring

    @property
    def is_interval_censored(self) -> bool:
        return any(baseline.earliest is not None for baseline in self.estimate.baselines)

    def has_few_uncertain_jumps(self, groups: list[Group]) -> bool:
        """Tell whether neighbouring levels may bound a curve better than its own level does."""
        if not self.is_interval_censored or len(groups[0].causes) > 1:
            return False
        return all(np.diff(one.first).max() < MAX_GRID for one in self.estimate.baselines)

    def _last_seen(self) -> FloatArray:
        """Give each stratum's last time at which someone was known to be event-free."""
        seen = self.estimate.problem.follow_up
        last = np.zeros(seen.n_strata)
        np.maximum.at(last, seen.stratum, seen.times[seen.left])
        return last

    def placed(self, cause: int, stratum: int) -> Steps:
        """Give a stratum's steps, under these curves' placement."""
        steps = self.stratum_steps(cause, stratum)
        return self.placement(steps, self._last_seen()[stratum]) if self.placement else steps

    def _placed(self, groups: list[Group], place: Placement) -> list[Group]:
        last = self._last_seen()
        return [
            group.with_steps(place(one.steps, last[one.steps.stratum]) for one in group.causes)
            for group in groups
        ]

    def versions(self, groups: list[Group], times: FloatArray | None = None) -> list[list[Group]]:
        """Give the placements of the jumps that a band, of a curve at these times, must allow for.

        Before its first event a curve has no variance, so it takes the limit that it has there.
        """
        if self.is_interval_censored:
            return [self._placed(groups, place) for place in interval_censoring.PLACEMENTS]
        firsts = [min(one.steps.times[:1].sum() for one in group.causes) for group in groups]
        if times is None or not ((times > 0) & (times < max(firsts))).any():
            return [groups]
        early = [
            group.with_steps(_first_early(one.steps) for one in group.causes) for group in groups
        ]
        return [groups, early]

    def variants(self) -> Sequence[Curves]:
        if not self.is_interval_censored or self.covariance.units is None:
            return [self]
        return [replace(self, placement=place) for place in interval_censoring.PLACEMENTS]

    # The protocol

    def all_times(self) -> FloatArray:
        return np.unique(np.concatenate([_jump_times(one) for one in self.estimate.baselines]))

    def default_times(self) -> FloatArray:
        return trace(self.all_times(), self.last_time)

    def plotted_times(self) -> FloatArray:
        times = self.default_times()
        if not self.is_interval_censored or self.covariance.units is None:
            return times
        # A band widens as soon as the gap before a jump begins.
        gaps = [(0.0, times[min(1, len(times) - 1)])]
        for one in self.estimate.baselines:
            gaps += zip(one.times if one.earliest is None else one.earliest, one.times, strict=True)
            if one.falls is not None:
                gaps += zip(self._last_seen(), one.falls, strict=True)
        inside = [start + (end - start) / 100 for start, end in gaps if start < end < np.inf]
        return np.union1d(times, trace(np.unique(inside), 0.0))

    def linear_design(self, request: Request) -> FloatArray:
        (cause,) = self._causes(request)
        x = np.zeros((request.n_curves, len(self.params)))
        x[:, self.estimate.baselines[cause].columns] = list(request.rows.exog.values())[cause]
        return x

    def evaluate(self, request: Request) -> FloatArray:
        return _values(self._groups(request), request)

    def values(self, request: Request) -> FloatArray:
        return self.evaluate(request)

    def errors(self, request: Request) -> FloatArray:
        delta_method, groups = (
            self.delta_method,
            self._groups(request, range(len(self.estimate.baselines))),
        )
        asked = self._causes(request)
        return hazard_curves.errors(groups, asked, request.which, request.points, delta_method)

    def band(self, request: Request) -> Band:
        delta_method, groups = self.delta_method, self._groups(request)
        estimate, versions = _values(groups, request), self.versions(groups, _curve_times(request))
        if request.which == "quantile":
            hazards = HazardBand.of(versions, delta_method)
            limits = [partial(one.crossings, request.points) for one in hazards]
            return InvertedBand(estimate, partial(_gather_limits, groups, limits))
        bands = []
        for version in versions:
            times = [request.points] * len(groups)
            se = hazard_curves.standard_errors(version, request.which, times, delta_method)
            centre = estimate if version is groups else _values(version, request)
            bands.append(request.wald_band(centre, _gather(groups, se)))
        band = Envelope(estimate, bands)
        if request.which == "rmst" or not self.has_few_uncertain_jumps(groups):
            return band
        hazards = HazardBand.of(versions, delta_method)
        limits = [partial(one.bounds, request.which, request.points) for one in hazards]
        return Bounded(band, partial(_gather_limits, groups, limits))

    def averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        which, times, delta_method = requests[0].which, requests[0].points, self.delta_method
        settings, weights = (
            [self._groups(request) for request in requests],
            delta_method.units.weights,
        )
        versions = []
        each = [self.versions(groups, _curve_times(requests[0])) for groups in settings]
        for number in range(max(map(len, each))):
            version = [own[min(number, len(own) - 1)] for own in each]
            populations = [Population.of(groups, weights) for groups in version]
            means = np.array([one.means(which, times) for one in populations])
            versions.append(Means(means, covariances(populations, which, times, delta_method)))
        if not self.is_interval_censored:
            return versions[0].estimate, versions
        means = np.array([Population.of(one, weights).means(which, times) for one in settings])
        return means, versions


def _curve_times(request: Request) -> FloatArray | None:
    return None if request.which in ("quantile", "rmst") else request.points


def _first_early(steps: Steps) -> Steps:
    times = steps.times.copy()
    times[:1] = np.minimum(times[:1], np.finfo(float).tiny)
    return replace(steps, times=times)


def _jump_times(baseline: Baseline) -> FloatArray:
    falls = np.empty(0) if baseline.falls is None else baseline.falls
    return np.append(baseline.times, falls[np.isfinite(falls)])


def _gather(groups: list[Group], parts: Sequence[FloatArray]) -> FloatArray:
    """Put the groups' curves back in the order of the request."""
    if len(groups) == 1:
        return parts[0]
    order: IntArray = np.argsort(np.concatenate([group.curves for group in groups]))
    return np.concatenate(parts)[order]


def _values(groups: list[Group], request: Request) -> FloatArray:
    which, points = request.which, request.points
    if which == "quantile":
        return finite(_gather(groups, [hazard_curves.quantiles(one, points) for one in groups]))
    return _gather(groups, [hazard_curves.values(group, which, points) for group in groups])


def _gather_limits(
    groups: list[Group],
    limits: Sequence[Callable[[float], tuple[FloatArray, FloatArray]]],
    alpha: float,
) -> tuple[FloatArray, FloatArray]:
    lower, upper = zip(*(one(alpha) for one in limits), strict=True)
    return _gather(groups, lower), _gather(groups, upper)
