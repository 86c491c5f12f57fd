import numpy as np
from numpy.testing import assert_allclose

from statsurv._core import multipliers
from statsurv._core.concordance import count_pairs


def test_sweep():
    rng = np.random.default_rng(0)
    subject, lo = rng.integers(0, 5, 30), rng.integers(0, 12, 30)
    hi, weight = rng.integers(lo + 1, 13), rng.random(5)
    (event, rate, pull), jumps = rng.normal(size=(3, 30)), rng.random(13)
    clock, limit = np.arange(13.0), rng.integers(-1, 14, (30, 4)).astype(float)
    dose, residual, steps = np.zeros((30, 4)), np.zeros((5, 4)), np.zeros((13, 4))
    pieces, guess = (subject, lo, hi, event, rate, pull), np.zeros(4, dtype=np.intp)
    multipliers.sweep(*pieces, weight, jumps.cumsum(), clock, limit, guess, dose, residual, steps)

    covered = (lo[:, None] < clock) & (clock <= hi[:, None])
    cells = (rate[:, None] * covered)[:, None] * (clock <= limit[:, :, None])
    own = event[:, None] * (hi[:, None] <= limit) + pull[:, None] * (cells @ jumps)
    assert_allclose(dose, cells @ jumps)
    assert_allclose(residual, np.eye(5)[subject].T @ own)
    slopes = np.einsum("p,pgj->jg", weight[subject] * pull, cells)
    assert_allclose(steps[::-1].cumsum(axis=0)[::-1], slopes, atol=1e-12)


def test_running_sums_restart():
    values = np.array([[1e30], [1.0], [2.0], [3.0]])
    multipliers.running_sums(np.array([True, True, False, False]), values)
    assert values.ravel().tolist() == [1e30, 1, 3, 6]


def test_draw_paths():
    rng = np.random.default_rng(0)
    root, normals = np.triu(rng.normal(size=(7, 7))), rng.normal(size=(9, 7))
    paths, suprema = normals.copy(), np.empty(9)
    multipliers.draw_paths(root, paths, suprema)
    assert_allclose(paths, normals @ root)
    assert_allclose(suprema, np.abs(normals @ root).max(axis=1))


def test_count_pairs():
    rng = np.random.default_rng(0)
    rank, weight, is_case = rng.integers(0, 6, 40), rng.normal(size=40), rng.random(40) < 0.4
    pairs = np.tril(np.outer(weight * is_case, weight * ~is_case))
    concordant = (pairs * (np.sign(rank[:, None] - rank) + 1) / 2).sum()
    assert_allclose(count_pairs(rank, weight, is_case, np.zeros(7)), (concordant, pairs.sum()))
