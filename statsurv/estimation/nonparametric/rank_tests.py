"""Scores that compare groups: the log-rank, Gray's, and Ghosh and Lin's for mean counts.

The classes take a table from `RiskTable.pooled`, and their `influence`, (rows, groups), gives a
robust covariance. The scores sum to 0. The weight is (1 - F(t-))^rho, for the pooled F.
"""

import numpy as np

from statsurv._core import nonparametric as kernels
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.nonparametric.product_integral import ProductIntegral
from statsurv.estimation.nonparametric.risk_table import RiskTable, ratio


def log_rank(
    table: RiskTable, strata: IntArray | None, rho: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Give the observed events, the scores and their covariance, for independent subjects.

    The groups are the strata of a table that is not pooled, and whose weights are counts.
    """
    n, n_groups = len(table.stop), table.n_strata
    strata = np.zeros(n, dtype=np.intp) if strata is None else strata
    n_strata = strata.max() + 1
    (observed, expected), products = np.zeros((2, n_groups)), np.zeros((n_groups, n_groups))
    kernels.log_rank(
        table.start,
        table.stop,
        table.kind,
        table.stratum,
        strata,
        table.weight,
        rho,
        np.zeros(table.stop.max() + 2, dtype=np.intp),
        np.empty((n + np.count_nonzero(table.start), 2)),
        np.zeros((n_strata, n_groups)),
        np.zeros(n_strata),
        np.ones(n_strata),
        observed,
        expected,
        products,
    )
    products += products.T
    return observed, observed - expected, np.diag(products.sum(axis=1)) - products


class _WeightedSum:
    """The sum over steps of weight × (events - share of the risk set × all events)."""

    def __init__(
        self, table: RiskTable, events: FloatArray, at_risk: FloatArray, weight: FloatArray
    ) -> None:
        self.table, self.weight, self.events, self.at_risk = table, weight, events, at_risk
        self.all_events, self.all_at_risk = _across(events), _across(at_risk)
        self.share = ratio(at_risk, self.all_at_risk[:, None])
        self.observed = weight @ events
        self.score = self.observed - (weight * self.all_events) @ self.share

    def _contrast(self, group: int) -> FloatArray:
        """Give the weight of each group's events in one group's score, (steps, groups)."""
        own = np.arange(self.share.shape[1]) == group
        return self.weight[:, None] * (own - self.share[:, group, None])

    def _excess(self, group: int) -> FloatArray:
        """Move each row's expected events from its own group's rate to that under the null."""
        excess = self.events - self.share * self.all_events[:, None]
        return self.table.over_follow_up(self._contrast(group) * ratio(excess, self.table.at_risk))


class LogRank(_WeightedSum):
    """The log-rank test, or Harrington and Fleming's. The table has one kind of event a group."""

    def __init__(self, table: RiskTable, rho: float) -> None:
        weight = np.ones(table.n_steps)
        if rho:
            staying = _across(table.staying) / _across(table.at_risk)
            weight = _power(_survival_before(table, staying), rho)
        super().__init__(table, table.events, table.at_risk, weight)

    def influence(self) -> FloatArray:
        """Score residuals, as in Cox's model."""
        table, rows = self.table, self.table.event_rows
        hazard = (self.all_events / self.all_at_risk)[:, None]
        influence = np.empty((len(table.stop), len(self.score)), order="F")
        for group in range(len(self.score)):
            contrast = self._contrast(group)
            influence[:, group] = -table.over_follow_up(contrast * hazard)
            influence[rows, group] += contrast[table.event_steps, table.state[rows]]
        return influence


class Gray(_WeightedSum):
    """Gray's (1988) test. Each group has two kinds of event: the cause of interest, and the rest.

    Under the null hypothesis the common incidence rises by the events over the sum of `followed`.
    """

    def __init__(self, table: RiskTable, rho: float) -> None:
        self.curves, n = ProductIntegral(table), table.kinds.n_risk_states
        self.alive, self.spared = self.curves.before[:, :n], 1 - self.curves.before[:, n : 2 * n]
        self.followed = ratio(table.at_risk, self.alive)  # had nobody had an event
        self.rise = ratio(_across(table.events[:, :n]), _across(self.followed))
        self.common = 1 - _running(table, self.rise)  # 1 - the common incidence
        weight = _power(self.common + self.rise, rho)
        super().__init__(table, table.events[:, :n], self.followed * self.spared, weight)

    def covariance(self) -> FloatArray:
        """Gray's estimator, with a factor for tied events."""
        table, n = self.table, len(self.score)
        total, covariance = _across(self.followed), np.zeros((n, n))
        hazard = ratio(self.rise, self.common + self.rise)[:, None]
        for group in range(n):
            followed, alive = self.followed[:, group], self.alive[:, group]
            now = -self.followed * ratio(followed, total)[:, None]
            now[:, group] += followed
            now *= self.weight[:, None]
            later = table.over_later_steps(now * hazard)
            odds = ratio(self.common, self.curves.after[:, group])[:, None]
            own = ratio(self.rise, followed) * _ties(self.all_events, total * alive)
            others, at_risk = table.events[:, n + group], table.at_risk[:, group]
            rest = ratio(others, followed**2) * _ties(others, at_risk)
            for effect, variance in (now + (1 - odds) * later, own), (odds * later, rest):
                covariance += (effect * variance[:, None]).T @ effect
        return covariance

    def influence(self) -> FloatArray:
        """Differentiate through each group's incidence F, whose hazard is dF / (1 - F(t-))."""
        n = len(self.score)
        hazard = ratio(self.all_events, self.all_at_risk)[:, None]
        influence = []
        for group in range(n):
            on_rise = self._contrast(group) * self.followed
            influence.append(_through(self.curves, on_rise, on_rise * hazard) + self._excess(group))
        return np.column_stack(influence)


class MeanCounts(_WeightedSum):
    """Ghosh and Lin's (2000) test: each group's mean count, weighted by the numbers followed.

    Each group has two kinds of event, recurrence and death.
    """

    def __init__(self, table: RiskTable) -> None:
        self.curves, n = ProductIntegral(table), table.kinds.n_risk_states
        followed = ratio(table.at_risk, self.curves.before[:, :n])  # the dead among them
        super().__init__(table, table.events[:, :n], followed, np.ones(table.n_steps))

    def influence(self) -> FloatArray:
        influence = []
        for group in range(len(self.score)):
            on_rise = self._contrast(group) * self.at_risk
            influence.append(_through(self.curves, on_rise, 0.0) + self._excess(group))
        return np.column_stack(influence)


def _through(
    curves: ProductIntegral, on_rise: FloatArray, on_before: FloatArray | float
) -> FloatArray:
    """Give the influence on a sum over each group's second state: its rises and earlier values."""
    table, n = curves.table, on_rise.shape[1]
    earlier = on_before - on_rise
    earlier[table.first[:-1][np.diff(table.first) > 0]] = 0.0  # before a first step it is 0
    loadings = np.zeros_like(curves.after)
    loadings[:, n : 2 * n] = on_rise + np.roll(earlier, -1, axis=0)
    return curves.influence(loadings)


def _across(values: FloatArray) -> FloatArray:
    return values @ np.ones(values.shape[1])  # far quicker than a sum along short rows


def _ties(events: FloatArray, at_risk: FloatArray) -> FloatArray:
    return 1 - ratio(np.maximum(events - 1, 0), at_risk - 1)


def _power(survival: FloatArray, rho: float) -> FloatArray:
    return np.power(survival, rho, out=np.full(len(survival), float(rho == 0)), where=survival > 0)


def _running(table: RiskTable, values: FloatArray) -> FloatArray:
    """Accumulate within each stratum."""
    running = np.append(0.0, np.cumsum(values))
    return running[1:] - np.repeat(running[table.first[:-1]], np.diff(table.first))


def _survival_before(table: RiskTable, staying: FloatArray) -> FloatArray:
    """Multiply, within each stratum, the shares that stay through the earlier steps."""
    none, values = np.zeros(0, dtype=np.intp), np.empty((2, len(staying), 1))
    flow = none, none, np.empty((len(staying), 0)), staying[:, None].copy()
    kernels.forward(table.first, *flow, np.ones((table.n_strata, 1)), values[0], values[1])
    return values[0, :, 0]
