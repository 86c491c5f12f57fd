import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

from statsurv._core import cox_aalen, cox_aalen_binned

N, M = 60, 9


def rows(q, d=2, leavers=False):
    rng = np.random.default_rng(q)
    stop = np.sort(rng.integers(1, M + 1, N))
    x, z, weight = rng.normal(size=(N, q)), rng.normal(size=(N, d)), rng.uniform(1, 2, N)
    x[:, 0], stop[-8:] = 1.0, M
    weight[:5] *= -0.1 if leavers else 1.0
    return rng, stop, weight, x, z, np.arange(M)[:, None] < stop


def least_squares(stop, weight, x, z, events):
    (m, q), d = events.shape, z.shape[1]
    out = [np.empty(shape) for shape in [(m, q), (d, d), (m, q, q), (d, m, q), (d, m, q)]]
    cox_aalen.least_squares(stop, weight, x, z, events, *out, rank := np.empty(m, dtype=np.intp))
    return *out, rank


@pytest.mark.parametrize("leavers", [False, True])
@pytest.mark.parametrize("q", [1, 2, 3, 5])
def test_least_squares(q, leavers):
    rng, stop, weight, x, z, at_risk = rows(q, leavers=leavers)
    events, w = rng.normal(size=(M, q)), at_risk * weight
    inverse = np.linalg.inv(np.einsum("kr,ri,rj->kij", w, x, x))
    jumps = np.einsum("kij,kj->ki", inverse, events)
    zx = np.einsum("kr,rc,ri->cki", w, z, x)
    mean = np.einsum("kij,ckj->cki", inverse, zx)
    sensitivity = np.einsum("kij,kr,rc,rj->cki", inverse, w * (jumps @ x.T), z, x)
    expected = (
        jumps,
        np.einsum("aki,bki->ab", zx, sensitivity),
        inverse,
        mean,
        sensitivity,
        np.full(M, q),
    )
    for ours, twin in zip(least_squares(stop, weight, x, z, events), expected, strict=True):
        assert_allclose(ours, twin, atol=1e-10)


def test_heavy_rows_that_have_left_leave_no_rank_behind():
    x = np.array([[1, 0.3], [1, -0.7], [1, 0.1], [1, 0.3], [1, -0.7]])
    weight, stop = np.array([-1e9, -3e8, 1, 1e9, 3e8]), np.array([1, 1, 2, 2, 2])
    jumps, *_, rank = least_squares(stop, weight, x, np.empty((5, 0)), x[[2, 3]])
    assert list(rank) == [1, 2]
    assert jumps[0] @ x[2] == pytest.approx(1.0)


def test_sums_over_rows_and_risk_sets():
    rng, stop, weight, x, _, at_risk = rows(3)
    jumps, v = rng.normal(size=(M, 3)), rng.normal(size=(M, 3, 4))
    subject, values = rng.integers(0, 20, N), rng.normal(size=(20, 4))
    cox_aalen.accumulate(stop, x, jumps, out := np.empty(N))
    assert_allclose(out, (at_risk * (jumps @ x.T)).sum(axis=0))
    cox_aalen.add_by_subject(stop, subject, weight, x, jumps, v, out := np.zeros((20, 4)))
    by_row = np.einsum("kr,ri,kic->rc", at_risk * weight * (jumps @ x.T), x, v)
    assert_allclose(out, (np.arange(20)[:, None] == subject) @ by_row)
    cox_aalen.risk_sums(stop, subject, weight, x, values, out := np.empty((M, 3, 4)))
    assert_allclose(out, np.einsum("kr,ri,rc->kic", at_risk * weight, x, values[subject]))


@pytest.mark.parametrize("step", [1, 4, 40])
def test_isotonic_hazards(step):
    rng = np.random.default_rng(step)
    levels, x = rng.normal(0.1, 1, (41, 2)).cumsum(axis=0), rng.normal(size=(6, 2))
    first, nodes = np.array([0, 1, 4, 6]), np.arange(0, 41, step)
    start, stop = np.array([0, 0, 7.5, 20, 0, 3]), np.array([40, 7.5, 15, 33, 3, 40.0])
    grid, chosen = np.arange(81) / 2, [0, 5, 15, 34, 35, 70, 80]
    weights, raw = rng.uniform(1, 5, len(nodes)), []
    for row, begin, end in zip(x, start, stop, strict=True):
        total = np.interp(grid.clip(begin, end), np.arange(41), levels @ row)
        raw.append(total - total[0])
    out = np.empty((4, 3, len(chosen)))
    cox_aalen.isotonic_hazards(first, start, stop, x, levels, nodes, weights, grid[chosen], out)
    for found, curve in zip(out.transpose(1, 0, 2), np.add.reduceat(raw, first[:-1]), strict=True):
        at_nodes = curve[2 * nodes]
        fitted = np.append(0, isotonic_regression(at_nodes[1:], weights=weights[1:]).x.clip(0))
        for values, at in zip(found.T, chosen, strict=True):
            node = at // (2 * step)
            highest = curve[2 * nodes[node] + 1 : at + 1].max(initial=fitted[node])
            changes = np.diff(at_nodes[: node + 1])
            twin = min(highest, fitted[node : node + 2].max()), curve[at]
            assert_allclose(values, [*twin, -changes.clip(max=0).sum(), changes @ changes], 0, 1e-9)


def test_binned_hazards_and_their_chain_rule():
    rng, first = np.random.default_rng(0), np.array([0, 3, 3, 5, 11, 12])
    row, knot, share = rng.integers(0, 7, 12), rng.integers(0, 4, 12), rng.normal(size=12)
    x, z, point = rng.normal(size=(7, 2)), rng.normal(size=(7, 3)), rng.normal(size=11) / 2
    term_gradient, term_hessian, cross = rng.normal(size=(3, 5))
    member = np.arange(5)[:, None] == np.repeat(np.arange(5), np.diff(first))

    def twin(at):
        return member @ (share * np.exp(z @ at[8:])[row] * (x @ at[:8].reshape(4, 2).T)[row, knot])

    def quadratic(at):
        u = twin(at) - twin(point)
        return term_gradient @ u + term_hessian @ u**2 / 2 + cross[1:] @ (u[1:] * u[:-1])

    def differences(function, at):
        return np.array([function(at + h) - function(at - h) for h in 1e-4 * np.eye(11)]) / 2e-4

    inputs = first, row, knot, share, np.exp(z @ point[8:]), x, point[:8].reshape(4, 2)
    cox_aalen_binned.hazards(*inputs, hazards := np.empty(5))
    gradient, half = np.zeros(11), np.zeros((11, 11))
    cox_aalen_binned.derivatives(*inputs, z, term_gradient, term_hessian, cross, gradient, half)
    assert_allclose(hazards, twin(point))
    assert_allclose(gradient, differences(quadratic, point), atol=1e-4)
    hessian = differences(lambda at: differences(quadratic, at), point)
    assert_allclose(half + half.T, hessian, rtol=1e-4, atol=1e-4)
