"""The risk-set kernels against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv._core import risk_sets as kernels
from statsurv._core import sweeps
from statsurv.estimation.cox.risk_sets import RiskSets


def spans(m, n=60):
    """Draw rows within two strata, some never at risk, and the matrix of who is at risk."""
    rng, opens = np.random.default_rng(m), np.isin(np.arange(m), [0, m // 2])
    ends = np.where(rng.random((n, 1)) < 0.5, [0, m // 2 + 1], [m // 2, m + 1])
    lo, hi = np.sort(rng.integers(ends[:, 0], ends[:, 1], (2, n)), axis=0)
    at_risk = (lo[:, None] <= np.arange(m)) & (np.arange(m) < hi[:, None])
    return lo, hi, opens, at_risk, rng


@pytest.mark.parametrize("m", [1, 2, 7, 700])
@pytest.mark.parametrize("k", [0, 1, 4])
def test_sweeps(m, k):
    lo, hi, opens, at_risk, rng = spans(m, n=400)
    risk, x, values = rng.random(len(lo)), rng.random((len(lo), k)), rng.random((m, k))
    cells, hazard = at_risk * risk[:, None], rng.random(m)
    sets = RiskSets(np.array([0, m // 2, m]), np.arange(m), lo, hi, lo[:0])
    row, jump, sign, restart, _ = sets.changes
    total, moment, out, expected = np.empty(m), np.empty((k, m)), np.empty_like(x), 0.0 * row
    signed, ordered = np.log(risk[row]), x[row].T.copy()
    sweeps.add_up_risks(jump, restart, 1.0 * sign, signed, total, 100.0, 1e6)
    sweeps.add_up_moments(jump, restart, signed, ordered, moment)
    sweeps.expect_events(jump, restart, signed, hazard, expected)
    kernels.sweep_jumps(lo, hi, opens, risk, values, np.empty_like(values), out)
    assert_allclose(total, cells.sum(axis=0), atol=1e-13)
    assert_allclose(moment, x.T @ cells, atol=1e-13)
    assert_allclose(np.bincount(row, expected, len(lo)), cells @ hazard, atol=1e-13)
    assert_allclose(out, cells @ values, atol=1e-13)
    if k:
        total = np.where(at_risk.any(axis=0), total, 1.0)
        sums, work = (
            np.zeros((2 * k + 1, k)),
            np.empty(m + len(row) + k * (sweeps.BLOCK_LENGTH + 1)),
        )
        sweeps.breslow_sums(jump, restart, signed, ordered, hazard * total, total, work, sums)
        outer = (x.T * (cells @ hazard)) @ x
        information = outer - (moment * hazard / total) @ moment.T
        assert_allclose(sums, np.vstack([cells @ hazard @ x, outer, information]))


@pytest.mark.parametrize(
    ("eta", "is_accurate"), [(0.0, True), (10.0, True), (20.0, False), (np.nan, False)]
)
def test_a_sweep_reports_when_a_large_risk_has_left(eta, is_accurate):
    jump, restart = np.array([1, 1, 0], dtype=np.intp), np.array([True, False, False])
    given = np.array([1.0, 1, -1]), np.array([0, eta, eta]), np.empty(2)
    assert sweeps.add_up_risks(jump, restart, *given, 100.0, 1e6) == is_accurate


def test_updates_of_rows():
    rng, row, jump = np.random.default_rng(0), np.array([0, 2, 3]), np.array([1, 0, 1])
    x, mean, factor, out = rng.random((5, 2)), rng.random((2, 2)), rng.random(5), np.ones((5, 2))
    expected = 1 - x * factor[:, None]
    expected[row] += x[row] - mean[jump]
    kernels.subtract_scaled(x, factor, out)
    kernels.add_differences(x[row], mean, row, jump, out)
    assert_allclose(out, expected)


@pytest.mark.parametrize("m", [1, 2, 7, 16])
def test_trees(m):
    lo, hi, _, at_risk, rng = spans(m)
    eta, x, values = 300 * rng.normal(size=len(lo)), rng.random((len(lo), 2)), rng.random((m, 2))
    masked = np.where(at_risk, eta[:, None], -np.inf)
    cells = np.exp(masked - masked.max(axis=0, initial=-1e300))
    level, tree, out = np.empty(2 * m), np.zeros((2 * m, 2)), np.zeros_like(x)
    kernels.tree_levels(lo, hi, eta, level)
    kernels.tree_rows(lo, hi, eta, level, x, tree)
    kernels.tree_jumps(lo, hi, eta, level, np.vstack([0 * values, values]), out)
    assert_allclose(level[m:], masked.max(axis=0))
    assert_allclose(tree[m:], cells.T @ x)
    assert_allclose(out, cells @ values, atol=1e-300)


@pytest.mark.parametrize("tied", [1, 2, 9, 200_000])
@pytest.mark.parametrize("share", [1e-9, 0.4, 1.0])
def test_efron_means(tied, share):
    f = np.arange(tied) / tied
    u = 1 / (1 - f * share)
    out = np.zeros((1, 6))
    kernels.efron_means(np.array([float(tied)]), np.array([share]), out)
    terms = [np.log(u), u, u * f, u * u, u * u * f, u * u * f * f]
    assert_allclose(out[0], np.mean(terms, axis=1), rtol=1e-11, atol=1e-15)
