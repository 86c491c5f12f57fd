"""The interpolated sums of terms in time, against a matrix of every row at every time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv import _progress
from statsurv.estimation.predictor import Product
from statsurv.estimation.time_terms import skeleton
from statsurv.estimation.time_terms.factors import Factors
from statsurv.estimation.time_terms.risks import ExactRisks, InterpolatedRisks, Ranges

N, M = 600, 400
RNG = np.random.default_rng(1)
X, T = RNG.normal(size=(4, N)), np.sort(RNG.exponential(size=M))
RARE, WINDOW = np.arange(N) == 333, np.arange(M) == 217
FORMS = {  # pairs of a row's part and a time's part, each with the coefficient 0.4
    "one function": [(X[0], 1), (X[0], np.log(T)), (X[1], -3 * np.log(T))],
    "four functions": [(X[0], np.log(T)), (X[1], T), (X[2], T > 1), (X[3], np.sin(3 * T))],
    "knots": [(X[k % 2], (T - knot).clip(0) ** 3 / 20) for k, knot in enumerate([0, 0.5, 1, 2])],
    "one row at one time": [(X[0], T), (RARE, WINDOW)],
    "rare pairs of levels": [(X[k] > 1.2, np.arange(M) // 7 == 9 * k) for k in range(4)],
    "heavy tails": [(np.exp(X[0]), np.log(T))],
    "a huge step": [(X[0], 30.0 * (T > 1))],
    "no time": [(X[0], 2), (X[1], 0)],
}


def product(form):
    of_row = np.column_stack([row for row, _ in FORMS[form]]).astype(float)
    of_time = np.column_stack([np.broadcast_to(time, M) for _, time in FORMS[form]]).astype(float)
    return Product(of_row, of_time, X[3] / 2), np.full(of_row.shape[1], 0.4)


@pytest.mark.parametrize("form", FORMS)
def test_every_cell_has_nine_digits(form):
    (predictor, params), whole = product(form), (np.zeros(N, np.intp), np.full(N, M, np.intp))
    ranges = Ranges(np.arange(N), *whole, np.arange(M), np.arange(M) == 0)
    found = InterpolatedRisks(Factors.of(predictor), params, ranges)
    centred = predictor.rows.x * params
    expected = np.exp(centred @ predictor.of_time.T + predictor.rows.offset[:, None])
    assert_allclose(found.times(np.eye(M)), expected, rtol=1e-9)
    assert sum(len(panel.nodes) for panel in found.panels) < M / 2


@pytest.mark.parametrize("most_kept", [0, 10**6])
@pytest.mark.parametrize("form", ["one function", "four functions"])
def test_sums_over_ranges_in_strata(form, most_kept):
    (predictor, params), rng = product(form), np.random.default_rng(2)
    ticks = np.concatenate([np.sort(rng.choice(M, 150, replace=False)) for _ in range(3)])
    lo, hi = np.sort(rng.integers(-40, 151, (2, 900)).clip(0), axis=0) + 150 * rng.integers(
        0, 3, 900
    )
    row, at = rng.integers(0, N, 900), np.arange(450)
    ranges = Ranges(row, lo.astype(np.intp), hi.astype(np.intp), ticks, at % 150 == 0)
    x = predictor.rows.x[row, None] * predictor.of_time[ticks]
    cells = np.exp(x @ params + predictor.rows.offset[row, None])
    cells *= (lo[:, None] <= at) & (at < hi[:, None])
    weights, values = rng.normal(size=900), rng.normal(size=450)
    fast = InterpolatedRisks(Factors.of(predictor), params, ranges, most_kept)
    expected = [
        cells @ values,
        np.einsum("ij,j,ijp->ip", cells, values, x),
        weights @ cells,
        np.einsum("ij,i,ijp->jp", cells, weights, x),
    ]
    for risks in (fast, ExactRisks(predictor, params, ranges)):
        for found, one in zip(
            [*risks.by_row(values), *risks.by_time(weights)], expected, strict=True
        ):
            assert_allclose(found, one, rtol=1e-9, atol=1e-11 * np.abs(one).max())
    outer = np.einsum("ij,ijp,ijq->pq", cells * np.outer(weights, values), x, x)
    assert_allclose(fast.outer(weights, values), outer, rtol=1e-9)


@pytest.mark.parametrize(
    ("function", "is_smooth"),
    [
        (lambda x, t: np.log(np.abs(x) + t), True),
        (lambda x, t: np.abs(x - t), False),
        (lambda x, t: np.exp(-1e4 * (x - t) ** 2), False),
    ],
)
def test_a_bend_that_moves_with_the_row_is_noticed(function, is_smooth):
    def at_pairs(rows, times):
        return function(X[0, rows], T[times])

    found = skeleton.interpolate(lambda i, j: at_pairs(i[:, None], j), X[:1].T, T[:, None])
    assert (found is not None and found.holds_throughout(at_pairs)) == is_smooth
    if is_smooth:
        assert_allclose(found.at_nodes @ found.basis.T, function(X[0, :, None], T), atol=1e-9)


@pytest.mark.parametrize(("watched", "seconds"), [(True, 0.0), (True, 60.0), (False, 0.0)])
def test_a_slow_pass_shows_a_bar(monkeypatch, capsys, watched, seconds):
    monkeypatch.setattr(_progress, "is_watched", lambda: watched)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", seconds)
    assert list(_progress.slowly(range(5))) == [0, 1, 2, 3, 4]
    assert ("Terms in time" in capsys.readouterr().err) == (watched and not seconds)
