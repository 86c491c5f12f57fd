"""The log-rank kernel beside its definition. The product integral's is in survfit's tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv.estimation.nonparametric.rank_tests import LogRank, log_rank
from statsurv.estimation.nonparametric.risk_table import Kinds, RiskTable


@pytest.mark.parametrize("rho", [0, 0.5])
def test_log_rank_with_ties_strata_counts_and_delayed_entry(rho):
    rng, n = np.random.default_rng(0), 200
    stop, kind, group, strata = (rng.integers(*r, n) for r in [(2, 15), (-1, 1), (0, 3), (0, 2)])
    start, counts = rng.integers(0, stop) * (np.arange(n) % 2), rng.integers(1, 4, n) * 1.0
    score, covariance = np.zeros(3), np.zeros((3, 3))
    for stratum in 0, 1:
        survival = 1.0
        for time in np.unique(stop[(kind == 0) & (strata == stratum)]):
            present = counts * (strata == stratum) * (start < time) * (time <= stop)
            at_risk = np.bincount(group, present)
            events = np.bincount(group, present * (stop == time) * (kind == 0))
            total, d, share = at_risk.sum(), events.sum(), at_risk / at_risk.sum()
            score += survival**rho * (events - d * share)
            spread = survival ** (2 * rho) * d * (total - d) / (total - 1)
            covariance += spread * (np.diag(share) - np.outer(share, share))
            survival *= 1 - d / total
    table = RiskTable(start, stop, kind, group, 0 * group, counts, Kinds.of_causes(1), 3)
    _, found, found_covariance = log_rank(table, strata, rho)
    assert_allclose(found, score)
    assert_allclose(found_covariance, covariance)
    assert_allclose(LogRank(table.pooled(strata), rho).score, score)
