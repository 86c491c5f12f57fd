"""Turnbull's curves and the joint NPMLE of incidences, with the models' confidence intervals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data.schema import NewRows, Schema
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.nonparametric.turnbull import efficient_scores
from statsurv.inference.covariance import Covariance
from statsurv.inference.curves.bands import Band
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.steps import InvertedBand, thin, trace
from statsurv.inference.nonparametric.protocol import GroupScores
from statsurv.inference.nonparametric.quantiles import inverted
from statsurv.inference.resampling import Resampling
from statsurv.inference.units import Units

SMALL_STRATA = 20  # subjects
MOST_TIMES = 400  # beyond which errors are interpolated, since a few take a pass over the data


@saved("interval-curves")
@dataclass(frozen=True)
class IntervalCurves:
    """The curves of groups with interval censoring. The groups are the estimate's strata."""

    estimate: HazardEstimate
    schema: Schema  # with an empty design for each cause
    units: Units
    is_robust: bool

    @cached_property
    def _curves(self) -> HazardCurves:
        estimate, units = self.estimate, replace(self.units, weights=self.estimate.problem.weights)
        # With a barrier the weights are rescaled, which only the sandwich ignores.
        kind = "HC0" if self.is_robust or estimate.problem.barrier else "nonrobust"
        covariance = Covariance(kind, np.empty((0, 0)), units, Resampling(0, 0))
        last, causes = estimate.problem.follow_up.times[-2], range(len(estimate.baselines))
        labels = list(causes) if len(causes) > 1 else None
        return HazardCurves(estimate.params, covariance, last, estimate, self.schema, labels)

    def _request(self, groups: IntArray, state: int, times: FloatArray, is_area: bool) -> Request:
        n = len(groups)
        rows = NewRows(
            index=pd.RangeIndex(n),
            valid=np.ones(n, dtype=bool),
            stratum=groups,
            curve=np.arange(n),
            start=np.full(n, -np.inf),
            stop=np.full(n, np.inf),
            exog=dict.fromkeys(self.schema.designs, np.empty((n, 0))),
            offset=np.zeros(n),
            frame=pd.DataFrame(index=pd.RangeIndex(n)),
        )
        which = "rmst" if is_area else "cif" if state else "survival"
        cause = state - 1 if state and len(self.estimate.baselines) > 1 else None
        return Request(rows, which, times, cause)

    def times(self, group: int) -> FloatArray:
        found = [one.times[one.stratum == group] for one in self.estimate.baselines]
        found += [one.falls[[group]] for one in self.estimate.baselines if one.falls is not None]
        times = np.unique(np.concatenate(found))
        return times[np.isfinite(times)]

    def plotted_times(self, group: int) -> FloatArray:
        """A band widens as soon as the gap before a jump begins."""
        seen, baselines = self.estimate.problem.follow_up, self.estimate.baselines
        gaps = [one.earliest[one.stratum == group] for one in baselines if one.earliest is not None]
        last_seen = seen.times[seen.left[seen.stratum == group].max()]
        starts = np.concatenate([*gaps, [0.0, max(last_seen, 0.0)]])
        return np.union1d(self.times(group), starts * (1 + 4 * RELATIVE_TIE) + np.finfo(float).tiny)

    def values(self, group: int, state: int, times: FloatArray) -> FloatArray:
        if not len(times):
            return np.empty(0)
        return self._curves.values(self._request(np.array([group]), state, times, False))[0]

    def band(self, group: int, state: int, times: FloatArray) -> Band:
        knots = np.unique(times) if len(times) else np.zeros(1)
        order = np.arange(len(knots), dtype=float)
        knots = knots[thin(MOST_TIMES, order, np.log1p(order), -np.log1p(order[::-1]))]
        band = _Row(self._curves.band(self._request(np.array([group]), state, knots, False)))
        return _Interpolated(self.values(group, state, times), times, band, knots)

    def areas(self, group: int, state: int, horizons: FloatArray) -> Band:
        band = self._curves.band(self._request(np.array([group]), state, horizons, True))
        return _Row(band, horizons if state else None)

    def quantiles(self, group: int, state: int, probabilities: FloatArray) -> InvertedBand:
        seen, steps = self.estimate.problem.follow_up, np.union1d(0.0, self.times(group))
        last = seen.times[seen.stop[seen.stratum == group].max()]
        grid = trace(self.plotted_times(group), last)
        curve, band = self.values(group, state, steps), self.band(group, state, grid)
        # A limit that holds from just after a visit is reported at the visit.
        grid = seen.times[np.searchsorted(seen.times, grid, side="right") - 1].clip(min=0)
        return inverted((steps, curve), (grid, band), probabilities, last, falls=state == 0)

    def means(self, state: int, times: FloatArray, is_area: bool) -> tuple[FloatArray, list[Means]]:
        groups = np.arange(self.estimate.problem.follow_up.n_strata)
        request = self._request(groups, state, times, is_area)

        def values(curves: HazardCurves) -> FloatArray:
            found = curves.values(request)
            return times - found if is_area and state else found

        versions = []
        for one in self._curves.variants():
            assert isinstance(one, HazardCurves)
            errors = one.errors(request)
            versions.append(Means(values(one), np.einsum("kat,kbt->tab", errors, errors)))
        return values(self._curves), versions

    def scores(self, rho: float, strata: IntArray | None, cause: int | None) -> GroupScores:
        if rho < 0:
            raise ValueError(f"With intervals, rho cannot be negative, but is {rho:g}.")
        problem = self.estimate.problem
        if strata is not None and self.units.counts.sum() < SMALL_STRATA * (strata.max() + 1):
            raise ValueError(
                f"With intervals each stratum has its own curve to estimate, and needs about "
                f"{SMALL_STRATA} subjects. For small sets, such as pairs, pass groups= to survfit."
            )
        score, information, terms = efficient_scores(
            problem, self.units.weights, self.units.counts, strata, rho, cause
        )
        if self.is_robust:
            return GroupScores(
                "Score test for intervals, robust", score, self.units.covariance(terms)
            )
        return GroupScores("Score test for intervals", score, information)


@dataclass(frozen=True)
class _Row:
    """A band's one curve; with `whole`, what it lacks of that."""

    band: Band
    whole: FloatArray | None = None

    def _read(self, values: FloatArray) -> FloatArray:
        return values[0] if self.whole is None else self.whole - values[0]

    @property
    def estimate(self) -> FloatArray:
        return self._read(self.band.estimate)

    @property
    def se(self) -> FloatArray:
        return self.band.se[0]

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        lower, upper = map(self._read, self.band.limits(alpha))
        return (lower, upper) if self.whole is None else (upper, lower)


@dataclass(frozen=True)
class _Interpolated:
    """Probabilities at any times, with the spread of a band at the neighbouring knots."""

    estimate: FloatArray
    times: FloatArray
    band: Band
    knots: FloatArray

    @property
    def se(self) -> FloatArray:
        return np.interp(self.times, self.knots, self.band.se)

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        reach = (limit - self.band.estimate for limit in self.band.limits(alpha))
        lower, upper = (self.estimate + np.interp(self.times, self.knots, one) for one in reach)
        return lower.clip(0, 1), upper.clip(0, 1)
