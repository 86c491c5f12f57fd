"""The steps of the shape-size fit, each against its definition or a peer."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import statsurv as ss
from statsurv.estimation.estimate import Settings
from statsurv.estimation.shape_size import shape_curve, sphere
from statsurv.estimation.shape_size.index_fit import IndexFit
from statsurv.estimation.shape_size.size import Projected
from statsurv.estimation.shape_size.solver import solve
from tests.shape_size_direct import Direct, problem, triweight

N = 200
ONES = np.ones(N)


def normal(rng, n):
    return {"x1": rng.normal(size=n), "x2": rng.normal(size=n)}


def at_angle(angle):
    return np.array([np.cos(angle), np.sin(angle)])


@pytest.fixture(scope="module", params=["distinct", "tied"])
def data(request):
    rows = ss.simulate.shape_size(N, frailty=0.3, dropout=0.4, covariates=normal, seed=1)
    if request.param == "tied":
        rows[["start", "stop"]] = np.ceil(40 * rows[["start", "stop"]])
    return rows.query("stop > start")


@pytest.mark.parametrize("objective", ["full", "simplified"])
def test_the_grid_reproduces_the_pairwise_objective_and_its_peak(data, objective):
    laid_out, direct = problem(data, objective=objective), Direct.of(data)
    ours = laid_out.likelihood.objective(ONES)

    def exact(angle):
        return direct.objective(laid_out.x @ at_angle(angle), objective == "full")

    angles = np.linspace(0, np.pi, 7)
    # The objective ranges over about 0.25, and the peak has a standard error of 0.1.
    assert_allclose([ours(at_angle(a))[0] for a in angles], [exact(a) for a in angles], atol=0.005)
    found = sphere.search(ours, np.zeros(2), True, 100, 1e-6)[0].direction
    peak = minimize_scalar(lambda angle: -exact(angle), bounds=(0.2, 1.1), method="bounded").x
    assert abs(np.arctan(found[1] / found[0]) - peak) < 0.02


def test_lateness_scores_match_their_definition(data):
    laid_out, direct = problem(data), Direct.of(data)
    weights = np.random.default_rng(0).exponential(size=N)
    x, mass, at_risk = laid_out.x[direct.who], weights[direct.who], direct.at_risk
    total = mass @ at_risk
    apart = x[:, None] - at_risk.T @ (mass[:, None] * x) / total[:, None]
    terms = np.einsum("ev,evj->ej", np.eye(len(x)) - at_risk * mass / total, apart)
    expected = np.eye(N)[direct.who].T @ terms
    assert_allclose(laid_out.records.lateness_scores(laid_out.x, weights), expected, atol=1e-9)


def test_the_cumulative_shape_matches_its_definition(data):
    laid_out, direct = problem(data), Direct.of(data)
    index, weights = laid_out.x[:, 0].copy(), np.random.default_rng(0).exponential(size=N)
    index[direct.who[0]] = 9.0  # a far node, whose bandwidth reaches into the rest
    curve, at_exit = laid_out.smoother.fit(index, weights)
    times = np.append(0.0, curve.times[::7])
    for node, ours in zip(curve.nodes, curve.at(times), strict=True):
        twentieth = np.sort(np.abs(index[np.unique(direct.who)] - node))[19]
        near = weights * triweight((index - node) / max(2 * N ** (-2 / 7), 1.5 * twentieth))
        product = direct.product_limit(near, shape_curve.PRIOR, times)
        assert_allclose(ours, (product - product[0]) / (1 - product[0]), atol=1e-10)
    assert_allclose(at_exit, np.diag(curve.interpolator(index) @ curve.at(direct.end)), atol=1e-12)


def test_the_density_is_a_triangular_kernel_estimate_cut_to_the_follow_up():
    table = np.array([[0.0], [0.5], [0.75], [1.0]])
    curve = shape_curve.ShapeCurve(np.array([1.0, 4.0, 5.0]), np.zeros(1), table, (0.0, 0.0))
    # A kernel of half-width 2 has height 1/2. Half of it is inside at an end, and 7/8 at time 1.
    expected = [0.5 * 0.25 / 0.5, 0.5 * 0.5 / 0.875, 0.25 * 0.25, 0.25 * 0.75 / 0.5, 0.0]
    assert_allclose(curve.slope(np.array([0.0, 1.0, 3.0, 5.0, 9.0]), 2.0, 5.0)[0], expected)


def test_thinning_the_times_moves_the_curve_by_little(monkeypatch):
    data = ss.simulate.shape_size(3000, censoring=1.2, covariates=normal, seed=2)
    times, curves = np.linspace(0, 1, 101), []
    for knots in (shape_curve.MOST_KNOTS, 10**6):
        monkeypatch.setattr(shape_curve, "MOST_KNOTS", knots)
        laid_out = problem(data)
        curves.append(laid_out.smoother.fit(laid_out.x[:, 0], np.ones(3000))[0])
    assert len(curves[0].times) <= 1001 < len(curves[1].times)
    assert np.abs(curves[0].at(times) - curves[1].at(times)).mean() < 0.001


def test_a_lone_late_event_does_not_wipe_out_the_shape():
    data = ss.simulate.shape_size(N, covariates=normal, seed=3)
    data.loc[len(data)] = {"id": N, "start": 0, "stop": 1.5, "event": 1, "x1": 0.0, "x2": 0.0}
    estimate = solve(problem(data), np.ones(N + 1), Settings())
    assert estimate.brief < 0.05
    assert estimate.surface.shape.at(np.array([1.0])).min() > 0.1


def test_the_exponential_link_is_poisson_regression():
    rng = np.random.default_rng(4)
    x, weights, seen = rng.normal(size=(N, 3)), rng.exponential(size=N), rng.uniform(0.02, 1, N)
    counts = rng.poisson(seen * np.exp(1 + x @ [1.5, -0.5, 0.0]))
    ours = Projected.of(x, counts, seen, weights).log_linear(np.full(3, -3.0), 100, 1e-9)
    family, trust = sm.families.Poisson(), np.minimum(10 * seen, 1)
    peer = sm.GLM(counts / seen, sm.add_constant(x), family, var_weights=weights * trust).fit()
    assert ours.converged
    assert_allclose([ours.intercept, *ours.slopes], peer.params, atol=1e-6)


def test_subjects_seen_briefly_do_not_bias_the_size():
    x = np.linspace(-1, 1, N)[:, None]
    seen = np.where(x[:, 0] > 0, 0.02, 0.8)
    fit = Projected.of(x, seen * np.exp(1 + 0.5 * x[:, 0]), seen, ONES)
    assert_allclose(fit.log_linear(np.zeros(1), 100, 1e-9).slopes, 0.5, atol=1e-6)


def test_blurred_ranks_peak_where_exact_ranks_do():
    rng, n = np.random.default_rng(5), 3000
    x = rng.exponential(size=(n, 2)) - 1
    y = rng.poisson(20 / (1 + np.exp(-2 * x @ at_angle(2.0)))).astype(float)
    objective = Projected.of(x, y, np.ones(n), np.ones(n)).rank_objective()
    found = sphere.search(objective, np.zeros(2), False, 100, 1e-6)[0].direction
    angles = np.linspace(1.8, 2.2, 201)
    exact = angles[np.argmax(y @ (x @ at_angle(angles)).argsort(axis=0).argsort(axis=0))]
    assert abs(np.arctan2(found[1], found[0]) - exact) < 0.02


def test_the_monotone_link_pools_violators_and_ties():
    x, y = np.array([[3.0], [0.0], [1.0], [2.0], [3.0]]), np.array([5.0, 1.0, 4.0, 2.0, 9.0])
    link = Projected.of(x, y, np.ones(5), np.ones(5)).monotone(np.ones(1))
    assert_allclose(link(np.array([[-1.0], [0.0], [1.5], [2.25], [3.0]])), [1, 1, 3, 5, 7])


@pytest.mark.parametrize("p", [1, 2, 5, 12])
def test_the_search_finds_the_leading_eigenvector(p):
    root = np.random.default_rng(p).normal(size=(p, p))
    matrix = root @ root.T
    peak = sphere.search(lambda b: (b @ matrix @ b, 2 * matrix @ b), np.zeros(p), True, 200, 1e-8)[
        0
    ]
    assert peak.converged
    assert_allclose(abs(peak.direction @ np.linalg.eigh(matrix)[1][:, -1]), 1.0, atol=1e-10)


def test_a_replicate_can_move_to_a_rival_peak():
    def hills(heights):
        return lambda b: (heights @ b**4, 4 * heights * b**3)

    x = np.random.default_rng(6).normal(size=(N, 2))
    options = {"even": True, "x": x, "counts": ONES, "maxiter": 100, "tol": 1e-8}
    for margin, winner in [(0.2, [0, 1]), (0.05, [1, 0])]:
        fit = IndexFit.of(hills(np.array([1.1, 1.0])), None, np.ones(2), margin=margin, **options)
        again = fit.again(hills(np.array([1.0, 1.1])), 100, 1e-8)
        assert_allclose(np.abs(again.direction), winner, atol=1e-6)


@pytest.mark.parametrize("link", ["exp", "monotone"])
def test_a_replicate_is_the_fit_under_its_weights(link):
    size = {"x1": 0.5, "x2": -0.5, "x3": 0.3, "x4": 0.0}
    data = ss.simulate.shape_size(600, size=size, size_link=lambda s: 3 * np.exp(s), seed=7)
    laid_out, weights = (
        problem(data, size_link=link),
        np.random.default_rng(7).exponential(size=600),
    )
    estimate = solve(laid_out, np.ones(600), Settings())
    afresh = solve(laid_out, weights, Settings(tol=1e-8))
    replicate = estimate.refit(weights)
    assert_allclose(replicate[:8], afresh.params, atol=2e-3)  # standard errors are 0.03 or more
    rebuilt = estimate.replicate_surface(replicate, weights)
    assert_allclose(rebuilt.size(laid_out.x).mean(), afresh.surface.size(laid_out.x).mean(), 1e-3)
