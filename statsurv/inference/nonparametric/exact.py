"""Kaplan-Meier, Aalen-Johansen and mean counts, with their standard errors and tests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._checks import fits_in_memory
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import count_up_to
from statsurv.estimation.nonparametric.product_integral import ProductIntegral
from statsurv.estimation.nonparametric.rank_tests import Gray, LogRank, MeanCounts, log_rank
from statsurv.estimation.nonparametric.risk_table import RiskTable, ratio
from statsurv.inference.curves.bands import Scale, WaldBand
from statsurv.inference.curves.prediction import Means
from statsurv.inference.curves.steps import ROUNDING, InvertedBand, thin
from statsurv.inference.nonparametric.protocol import GroupScores
from statsurv.inference.nonparametric.quantiles import inverted
from statsurv.inference.units import Units

# Estimated selection probabilities lower the variance by a factor that changes slowly with time.
# Beyond so many times it is interpolated, since each takes a pass over the cohort.
TWO_PHASE_KNOTS = 64


@saved("exact-curves")
@dataclass(frozen=True)
class ExactCurves:
    """The curves of groups whose event times are known. The groups are the table's strata."""

    integral: ProductIntegral
    clock: FloatArray  # the time of each tick
    subject: IntArray  # of each row
    units: Units
    is_robust: bool  # the subjects are weighted or clustered

    @property
    def table(self) -> RiskTable:
        return self.integral.table

    @property
    def _counts_events(self) -> bool:
        return not self.table.kinds.leaves.all()

    @property
    def _is_kaplan_meier(self) -> bool:
        return len(self.table.kinds.origin) == 1 and self.integral.opening is None

    @property
    def uses_greenwood(self) -> bool:
        return self._is_kaplan_meier and not self.is_robust

    def times(self, group: int) -> FloatArray:
        return self.clock[self.table.ticks[self.integral.steps(group)]]

    def plotted_times(self, group: int) -> FloatArray:
        return self.times(group)

    def values(self, group: int, state: int, times: FloatArray) -> FloatArray:
        return self._levels(group, state)[count_up_to(self.times(group), times)]

    def _levels(self, group: int, state: int) -> FloatArray:
        levels = self.integral.levels(group, state)
        if self._scale(state) != "log":
            levels[levels > 1 - ROUNDING] = 1.0  # a sum of shares may miss 1
        return levels

    def _scale(self, state: int) -> Scale:
        if self._counts_events and state == 1:
            return "log"
        return "survival" if state == self.integral.initial.sum(axis=0).argmax() else "incidence"

    def band(self, group: int, state: int, times: FloatArray) -> WaldBand:
        steps = self.times(group)
        is_every = np.array_equal(steps, times)  # as by default, which needs no search
        levels = np.arange(1, len(steps) + 1) if is_every else count_up_to(steps, times)
        return self._band(group, state, levels)

    def _band(self, group: int, state: int, levels: IntArray) -> WaldBand:
        values = self._levels(group, state)[levels]
        variance = self._variance(group, state, levels)
        if self._is_kaplan_meier:  # with nobody left, the error cannot be estimated
            variance[self.integral.levels(group, 0)[levels] == 0] = np.nan
        else:
            variance[(values == 0) | ((values == 1) & (self._scale(state) != "log"))] = 0.0
        return WaldBand(values, np.sqrt(variance), self._scale(state))

    # Variances

    def _variance(self, group: int, state: int, levels: IntArray) -> FloatArray:
        if self.uses_greenwood:
            running = np.append(0.0, np.cumsum(self.integral.greenwood_terms(group)))
            return (self.integral.levels(group, 0) ** 2 * running)[levels]
        variance, selection = self._sums_of_squares(group)[:, state], self.units.selection
        if selection is None or selection.known is not None or not len(levels):
            return variance[levels]
        knots = np.unique(levels)
        knots = knots[thin(TWO_PHASE_KNOTS, np.log1p(knots), knots.astype(float))]
        at = (np.arange(len(variance)) == knot for knot in knots)
        exact = np.array([self._sandwich(self._influence(group, state, one)) for one in at])
        return variance[levels] * np.interp(levels, knots, ratio(exact, variance[knots], 1.0))

    @cached_property
    def _found(self) -> dict[int, FloatArray]:
        return {}

    @cached_property
    def _rows(self) -> list[IntArray]:
        """The rows of each group."""
        group = self.table.stratum
        return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])

    def _sums_of_squares(self, group: int) -> FloatArray:
        """Give the variance of each level and state, taking the weights as known."""
        if group not in self._found:
            rows, units = self._rows[group], self.units
            unit, scale = self.subject[rows], self.table.weight[rows]
            if units.cluster is None:
                scale = scale / np.sqrt(
                    units.counts[unit]
                )  # a counted row's copies are independent
            else:
                selected = slice(None) if units.selection is None else units.selection.selected
                unit = units.cluster[selected][unit]
            self._found[group] = self.integral.sum_of_squares(group, rows, unit, scale)
        return self._found[group]

    def _influence(self, group: int, state: int, loadings: FloatArray) -> FloatArray:
        """Give each subject's influence on a weighted sum of one curve's levels."""
        integral = self.integral
        on_steps, at_start = np.zeros_like(integral.after), np.zeros_like(integral.initial)
        at_start[group, state], on_steps[integral.steps(group), state] = loadings[0], loadings[1:]
        return self._by_subject(integral.influence(on_steps, at_start))

    def _by_subject(self, influence: FloatArray) -> FloatArray:
        weights = self.units.weights
        return np.bincount(self.subject, influence * self.table.weight, len(weights)) / weights

    def _sandwich(self, influence: FloatArray) -> float:
        return float(self.units.covariance(influence[:, None])[0, 0])

    # Restricted means and contrasts

    def _widths(self, group: int, horizon: float) -> FloatArray:
        """Give the time for which each level holds before the horizon."""
        return np.diff(np.minimum(self.times(group), horizon), prepend=0.0, append=horizon)

    def areas(self, group: int, state: int, horizons: FloatArray) -> WaldBand:
        levels, (areas, variances) = self._levels(group, state), np.empty((2, len(horizons)))
        for at, horizon in enumerate(horizons):
            widths = self._widths(group, horizon)
            areas[at] = min(levels @ widths, horizon)
            if self.uses_greenwood:
                later = np.cumsum((self.integral.levels(group, 0) * widths)[:0:-1])[::-1]
                variances[at] = later**2 @ self.integral.greenwood_terms(group)
            else:
                variances[at] = self._sandwich(self._influence(group, state, widths))
        return WaldBand(areas, np.sqrt(variances), self._scale(state), horizons)

    def means(self, state: int, times: FloatArray, is_area: bool) -> tuple[FloatArray, list[Means]]:
        groups, find = range(self.table.n_strata), self.areas if is_area else self.band
        bands = [find(group, state, times) for group in groups]
        values = np.array([band.estimate for band in bands])
        covariance = np.array([np.diag(one) for one in np.transpose([b.se**2 for b in bands])])
        if self._share_units:
            for at, time in enumerate(times):
                each = (self._influence(g, state, self._reading(g, time, is_area)) for g in groups)
                covariance[at] = self.units.covariance(np.column_stack(list(each)))
        return values, [Means(values, covariance)]

    def _reading(self, group: int, time: float, is_area: bool) -> FloatArray:
        if is_area:
            return self._widths(group, time)
        steps = self.times(group)
        return np.arange(len(steps) + 1) == count_up_to(steps, np.array(time))

    @property
    def _share_units(self) -> bool:
        """Whether the groups' estimates may be correlated."""
        if self.uses_greenwood:
            return False
        switches = (np.diff(self.subject) == 0) & (np.diff(self.table.stratum) != 0)
        return self.units.cluster is not None or self.units.selection is not None or switches.any()

    # Quantiles

    def quantiles(self, group: int, state: int, probabilities: FloatArray) -> InvertedBand:
        times = np.append(0.0, self.times(group))
        band = self._band(group, state, np.arange(len(times)))
        last = self.clock[self.table.stop[self.table.stratum == group].max()]
        return inverted(
            (times, band.estimate), (times, band), probabilities, last, falls=state == 0
        )

    # Tests

    def scores(self, rho: float, strata: IntArray | None, cause: int | None) -> GroupScores:
        table, is_gray = self.table, cause is not None and len(self.table.kinds.origin) > 1
        method = "Harrington-Fleming test" if rho else "Log-rank test"
        what = f"A test of {table.n_strata:,} groups"
        if not (self.is_robust or self._counts_events or is_gray):
            cells = table.n_strata * (table.n_strata + (0 if strata is None else strata.max()))
            fits_in_memory(what, cells, "Merge groups.")
            observed, differences, covariance = log_rank(table, strata, rho)
            return GroupScores(method, differences, covariance, observed)
        fits_in_memory(what, 8 * len(table.stop) * table.n_strata, "Merge groups.")
        score: LogRank | Gray | MeanCounts
        if self._counts_events:
            score = MeanCounts(table.pooled(strata))
            method = "Ghosh-Lin test" if (table.kind == 1).any() else "Score test of equal rates"
        elif is_gray:
            score, method = Gray(table.focused(cause).pooled(strata), rho), "Gray's test"
            if not self.is_robust:
                return GroupScores(method, score.score, score.covariance(), score.observed)
        else:
            score = LogRank(table.focused(None).pooled(strata), rho)
        influence = np.column_stack([self._by_subject(one) for one in score.influence().T])
        covariance = self.units.covariance(influence)
        return GroupScores(f"{method}, robust", score.score, covariance, score.observed)
