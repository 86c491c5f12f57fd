"""The predictions of every model that has coefficients and step baselines."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.data.schema import NewRows
from statsurv.estimation.hazard import Baseline, HazardEstimate
from statsurv.inference.covariance import MODEL_BASED
from statsurv.inference.curves import hazard_curves, interval_censoring
from statsurv.inference.curves.accumulation import Accumulation, Rows, Steps
from statsurv.inference.curves.bands import Band, Bounded, Envelope
from statsurv.inference.curves.delta import Uncertainty
from statsurv.inference.curves.hazard_band import HazardBand
from statsurv.inference.curves.hazard_curves import Group
from statsurv.inference.curves.linearized import MOST_KNOTS
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.standardizing import Population, covariances
from statsurv.inference.curves.steps import InvertedBand, finite, trace
from statsurv.models.results import SurvivalResults


class HazardPredictions(SurvivalResults):
    """Results whose estimate is a `HazardEstimate`.

    A model with several baselines supplies `_cause_labels` and `_read_cause`. A request without a
    cause is then for the first event of any cause, which has survival, incidence and mean time.
    """

    _estimate: HazardEstimate

    @property
    def _cause_labels(self) -> Sequence[Any] | None:
        """The label of each baseline, or None if there is only one."""
        return None

    @property
    def _is_model_based(self) -> bool:
        """Whether the errors of curves come from the information, and not from the influence."""
        return self.cov_type in MODEL_BASED

    def _covariates(self, rows: NewRows, cause: int) -> Any:
        """Give a baseline's covariates: an array, or a function of pairs of a row and a jump."""
        schema = self.model._schema
        key = list(schema.designs)[cause]
        if key not in schema.time_terms:
            return rows.exog[key]
        paths = schema.time_terms[key].on(rows.frame, self._estimate.baselines[cause].times)
        return paths if rows.valid.all() else lambda *pairs: np.nan_to_num(paths(*pairs))

    # From requests to the arrays that the calculations take

    @property
    def _uncertainty(self) -> Uncertainty:
        if self._covariance.units is None:
            raise ValueError(
                "Intervals need the data, which remove_data() has removed. Use predict(), or "
                "plot(alpha=None), or fit again."
            )
        matrix = self._covariance.matrix if self._is_model_based else None
        return Uncertainty(self._estimate, self._units, matrix)

    def _causes(self, request: Request) -> list[int]:
        labels = self._cause_labels
        if labels is None:
            return [0]
        if request.cause is not None:
            return [list(labels).index(request.cause)]
        if len(labels) > 1 and request.which not in ("survival", "cif", "rmst"):
            raise ValueError(f"which={request.which!r} needs cause=.")
        return list(range(len(labels)))

    def _stratum_steps(self, cause: int, stratum: int) -> Steps:
        baselines = self._estimate.baselines
        before = sum(len(baseline.jumps) for baseline in baselines[:cause])
        return Steps.of(baselines[cause], stratum, before)

    def _groups(self, request: Request) -> list[Group]:
        new, sources = request.rows, {}
        for cause in self._causes(request):
            params = self.params[self._estimate.baselines[cause].columns]
            x = self._covariates(new, cause)
            sources[cause] = Rows(x, new.offset, new.start, new.stop, params)
        return [
            Group(
                curves,
                [
                    Accumulation.of(self._stratum_steps(cause, stratum), source, rows, first_row)
                    for cause, source in sources.items()
                ],
            )
            for stratum, curves, rows, first_row in hazard_curves.by_stratum(new.stratum, new.curve)
        ]

    @property
    def _is_bracketed(self) -> bool:
        return any(baseline.earliest is not None for baseline in self._estimate.baselines)

    def _has_few_bracketed_jumps(self, groups: list[Group]) -> bool:
        """Tell whether neighbouring levels may bound a curve better than its own level does."""
        if not self._is_bracketed or len(groups[0].causes) > 1:
            return False
        return all(np.diff(one.first).max() < MOST_KNOTS for one in self._estimate.baselines)

    def _last_seen(self) -> FloatArray:
        """Give each stratum's last time at which someone was known to be event-free."""
        seen = self._estimate.problem.follow_up
        last = np.zeros(seen.n_strata)
        np.maximum.at(last, seen.stratum, seen.times[seen.left])
        return last

    def _versions(self, groups: list[Group]) -> list[list[Group]]:
        """Give the placings of the jumps that a band must allow for."""
        if not self._is_bracketed:
            return [groups]
        last = self._last_seen()
        return [
            [
                group.with_steps(place(one.steps, last[one.steps.stratum]) for one in group.causes)
                for group in groups
            ]
            for place in (interval_censoring.latest, interval_censoring.earliest)
        ]

    # What `Predicting` asks for

    def _default_times(self) -> FloatArray:
        times = np.concatenate([_jump_times(baseline) for baseline in self._estimate.baselines])
        return trace(np.unique(times), self._last_time)

    def _plotted_times(self) -> FloatArray:
        times = self._default_times()
        if not self._is_bracketed or self._covariance.units is None:
            return times
        # A band widens as soon as the gap before a jump begins.
        gaps = [(0.0, times[min(1, len(times) - 1)])]
        for one in self._estimate.baselines:
            gaps += zip(one.times if one.earliest is None else one.earliest, one.times, strict=True)
            if one.falls is not None:
                gaps += zip(self._last_seen(), one.falls, strict=True)
        inside = [start + (end - start) / 100 for start, end in gaps if start < end < np.inf]
        return np.union1d(times, trace(np.unique(inside), 0.0))

    def _linear_design(self, request: Request) -> FloatArray:
        if self.model._schema.time_terms:
            return super()._linear_design(request)  # which refuses
        (cause,) = self._causes(request)
        x = np.zeros((len(request.rows.index), len(self.params)))
        x[:, self._estimate.baselines[cause].columns] = self._covariates(request.rows, cause)
        return x

    def _curves(self, request: Request) -> FloatArray:
        return _values(self._groups(request), request)

    def _band(self, request: Request) -> Band:
        uncertainty, groups = self._uncertainty, self._groups(request)
        estimate, versions = _values(groups, request), self._versions(groups)
        if request.which == "quantile":
            hazards = HazardBand.of(versions, uncertainty)
            limits = [partial(one.crossings, request.points) for one in hazards]
            return InvertedBand(estimate, partial(_gather_limits, groups, limits))
        bands = []
        for version in versions:
            times = [request.points] * len(groups)
            se = hazard_curves.standard_errors(version, request.which, times, uncertainty)
            centre = estimate if version is groups else _values(version, request)
            bands.append(request.wald_band(centre, _gather(groups, se)))
        band = Envelope(estimate, bands)
        if request.which == "rmst" or not self._has_few_bracketed_jumps(groups):
            return band
        hazards = HazardBand.of(versions, uncertainty)
        limits = [partial(one.bounds, request.which, request.points) for one in hazards]
        return Bounded(band, partial(_gather_limits, groups, limits))

    def _averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        which, times, uncertainty = requests[0].which, requests[0].points, self._uncertainty
        settings, weights = [self._groups(request) for request in requests], self._units.weights
        versions = []
        for version in zip(*map(self._versions, settings), strict=True):
            populations = [Population.of(groups, weights) for groups in version]
            means = np.array([one.means(which, times) for one in populations])
            versions.append(Means(means, covariances(populations, which, times, uncertainty)))
        if self._is_bracketed:
            means = np.array([Population.of(one, weights).means(which, times) for one in settings])
        return means, versions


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
    groups: list[Group], limits: Sequence[Callable[[float], Any]], alpha: float
) -> tuple[FloatArray, FloatArray]:
    lower, upper = zip(*(one(alpha) for one in limits), strict=True)
    return _gather(groups, lower), _gather(groups, upper)
