"""The partial likelihood solver, against a likelihood written straight from its definition."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import logsumexp
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.tools.numdiff import approx_fprime

from statsurv.estimation.cox.solution import solve_partial
from statsurv.estimation.estimate import Settings, UnidentifiedError
from statsurv.estimation.follow_up import FollowUp, to_ticks
from statsurv.estimation.hazard import Problem
from statsurv.estimation.predictor import Block, Product, Stepwise, Varying
from statsurv.transformations import Logarithmic

both_rules = pytest.mark.parametrize("efron", [False, True])


def problem_of(stop, event, x, start=None, stratum=None, offset=None, weights=None, **fields):
    n = len(stop)
    start = np.full(n, -np.inf) if start is None else np.asarray(start, dtype=float)
    times, (start, stop) = to_ticks(start, np.asarray(stop, dtype=float))
    event = np.asarray(event, dtype=bool)
    follow_up = FollowUp(
        times=times,
        entry=start,
        left=stop,
        right=np.where(event, stop, len(times) - 1),
        stratum=np.zeros(n, dtype=int) if stratum is None else np.asarray(stratum),
        first_row=np.arange(n + 1),
        subject=np.arange(n),
        start=start,
        stop=stop,
        event=event,
    )
    x = np.asarray(x, dtype=float).reshape(n, -1)
    predictor = Stepwise(x, np.zeros(n) if offset is None else np.asarray(offset, dtype=float))
    weights = np.ones(n) if weights is None else np.asarray(weights, dtype=float)
    counts = fields.pop("counts", np.ones(n))
    return Problem(follow_up, weights, counts, (predictor,), (Logarithmic(0),), **fields)


def untidy(efron, kind="stepwise", n=40, strata=3):
    """Ties, delayed entry, strata, offsets and weights, all at once."""
    rng = np.random.default_rng(5)
    start = rng.integers(0, 4, n)
    stop, x, offset = start + rng.integers(1, 6, n), rng.normal(size=(n, 2)), rng.normal(size=n)
    event, weights = rng.random(n) < 0.7, rng.uniform(0.5, 2, n)
    problem = problem_of(stop, event, x, start, np.arange(n) % strata, offset, weights, efron=efron)
    clock = np.linspace(0, 1, len(problem.follow_up.times))
    predictors = {
        "stepwise": problem.predictors[0],
        "product": Product(x, np.column_stack([np.ones_like(clock), clock]), offset),
        "curved": Curved(x, clock),
    }
    return replace(problem, predictors=(predictors[kind],))


class Curved(Varying):
    """η = β₀ x₀ + exp(β₁ t) x₁, which is not linear in β."""

    def __init__(self, x, clock):
        self.x, self.clock, self.scale, self.shift = x, clock, np.ones(2), 0.0

    def centre(self, times):
        return np.zeros((1, 2))

    def block(self, params, rows, times):
        t, x = self.clock[times], self.x[rows]
        bent = np.exp(params[1] * t) * x[:, 1:]
        slope = np.stack([np.broadcast_to(x[:, :1], bent.shape), t * bent], axis=2)
        return CurvedBlock(params[0] * x[:, :1] + bent, slope, t * t * bent)


@dataclass
class CurvedBlock(Block):
    eta: np.ndarray
    slope: np.ndarray
    second: np.ndarray

    def by_row(self, weights):
        return np.einsum("rt,rtp->rp", weights, self.slope)

    def by_time(self, weights):
        return np.einsum("rt,rtp->tp", weights, self.slope)

    def outer(self, weights):
        return np.einsum("rt,rtp,rtq->pq", weights, self.slope, self.slope)

    def curvature(self, weights):
        return np.diag([0.0, (weights * self.second).sum()])


def by_definition(problem, params):
    """Give the log partial likelihood, the jumps and each row's expected events."""
    rows, predictor, weights = problem.follow_up, problem.predictors[0], problem.weights
    loglike, jumps, expected = 0.0, [], np.zeros(rows.n_rows)
    for stratum, tick in sorted(
        {*zip(rows.stratum[rows.event], rows.stop[rows.event], strict=True)}
    ):
        if isinstance(predictor, Stepwise):
            eta = predictor.eta(params)
        else:
            eta = predictor.block(params, np.arange(rows.n_rows), np.array([tick])).eta[:, 0]
        at_risk = (rows.stratum == stratum) & (rows.start < tick) & (rows.stop >= tick)
        failing = at_risk & rows.event & (rows.stop == tick)
        tied, mass = failing.sum(), weights[failing].sum() / failing.sum()
        loglike += weights[failing] @ eta[failing]
        jumps.append(0.0)
        for fraction in np.arange(tied) / tied * problem.efron:
            present = (1 - fraction * failing)[at_risk]
            log_total = logsumexp(eta[at_risk], b=present * weights[at_risk])
            loglike -= mass * log_total
            jumps[-1] += mass * np.exp(min(-log_total, 700))
            expected[at_risk] += mass * present * np.exp(eta[at_risk] - log_total)
    return loglike, np.array(jumps), expected


def fit(problem, **options):
    return solve_partial(problem, Settings(**options))


def held(problem, params):
    return fit(problem, start=np.asarray(params, dtype=float), hold=True)


def slope(function, at):
    return approx_fprime(np.asarray(at, dtype=float), function, 1e-5, centered=True)


def test_matches_a_solution_by_hand():
    # With r = exp(β) the partial likelihood is r / ((2r + 1)(r + 1)), which peaks at r² = 1/2.
    estimate, r = fit(problem_of([3, 1, 2], [0, 1, 1], [1, 1, 0])), np.sqrt(0.5)
    assert_allclose(estimate.params, [np.log(r)], rtol=1e-8)
    assert_allclose(estimate.loglike_full, np.log(r / (2 * r + 1) / (r + 1)) - 2)
    assert_allclose(estimate.schoenfeld()[:, 0], [1 / (2 * r + 1), -r / (r + 1)], rtol=1e-8)


def test_efron_matches_a_solution_by_hand():
    # Two of three rows fail together: r / ((r + 2)(r / 2 + 3 / 2)) peaks at r² = 6.
    estimate = fit(problem_of([1, 1, 2], [1, 1, 0], [1, 0, 0], efron=True))
    r = np.sqrt(6)
    assert_allclose(estimate.params, [np.log(r)], rtol=1e-8)
    variance = (1 / (r + 2) ** 2 + 4 / (r + 3) ** 2) * r ** (2 / 3)  # at the mean, x = 1/3
    assert_allclose(estimate.baseline_covariance(np.ones((1, 1))), [[variance]], rtol=1e-7)


@both_rules
@pytest.mark.parametrize("columns", [2, 30])
def test_matches_phreg(efron, columns):
    rng, n = np.random.default_rng(1), 200
    stop, event, x = rng.integers(2, 12, n), rng.random(n) < 0.8, rng.normal(size=(n, columns))
    start, stratum = rng.choice([0.5, 1.5], n) * (stop // 2), np.arange(n) % 2
    start += 0.25  # PHReg has a row at risk at its own entry, so enter between events
    ours = fit(problem_of(stop, event, x, start, stratum, efron=efron))
    ties = "efron" if efron else "breslow"
    theirs = PHReg(stop, x, event, entry=start, strata=stratum, ties=ties).fit()
    assert_allclose(ours.params, theirs.params, atol=1e-7)
    assert_allclose(np.linalg.inv(ours.information()), theirs.cov_params(), atol=1e-8)
    assert_allclose(ours.loglike, theirs.llf)


@both_rules
@pytest.mark.parametrize("kind", ["stepwise", "product", "curved"])
def test_likelihood_and_derivatives_follow_the_definition(efron, kind):
    problem, at = untidy(efron, kind), np.array([0.4, -0.7])
    estimate, (loglike, jumps, expected) = held(problem, at), by_definition(problem, at)
    assert_allclose(estimate.loglike, loglike, rtol=1e-12)
    assert_allclose(estimate.baselines[0].jumps, jumps, rtol=1e-12)
    assert_allclose(estimate.expected(), expected, rtol=1e-11)
    assert_allclose(estimate.score(), slope(lambda b: held(problem, b).loglike, at), rtol=1e-7)
    assert_allclose(-estimate.information(), slope(lambda b: held(problem, b).score(), at), 1e-7)
    weights = problem.weights[problem.follow_up.event]
    assert_allclose(weights @ estimate.schoenfeld(), estimate.score())
    moved = slope(lambda b: held(problem, b).baselines[0].jumps, at)
    assert_allclose(estimate.baseline_jacobian(np.eye(len(jumps))), moved, atol=1e-8)


@both_rules
@pytest.mark.parametrize("kind", ["stepwise", "product", "curved"])
def test_influence_is_the_derivative_in_the_weights(efron, kind):
    problem = untidy(efron, kind)
    estimate = fit(problem)
    loadings = np.tri(len(estimate.baselines[0].jumps))[:, ::4]

    def solution(weights):
        again = estimate.resolve(replace(problem, weights=weights))
        return np.concatenate([again.params, again.baselines[0].jumps @ loadings])

    exact = np.hstack([estimate.influence(), estimate.baseline_influence(loadings)])
    assert_allclose(exact, slope(solution, problem.weights).T, atol=1e-6)
    for method in ("baseline_influence", "baseline_jacobian", "baseline_covariance"):
        of = getattr(estimate, method)
        assert_allclose(of(sparse.csc_array(loadings)), of(loadings), atol=1e-12)


@both_rules
def test_response_is_the_first_order_change_under_another_predictor(efron):
    problem = untidy(efron)
    old, estimate = problem.predictors[0], fit(problem, tol=1e-26)
    nearby = replace(problem, predictors=(Stepwise(old.x + 1e-6 * old.x**2, old.offset),))
    again, (params, jumps) = estimate.resolve(nearby), estimate.response(nearby)
    assert_allclose(params, again.params - estimate.params, rtol=1e-3)
    assert_allclose(jumps, again.baselines[0].jumps - estimate.baselines[0].jumps, atol=1e-10)


@both_rules
@pytest.mark.parametrize("kind", ["stepwise", "product"])
@pytest.mark.parametrize("size", [15.0, 400.0])
def test_huge_relative_risks_neither_cancel_nor_overflow(efron, kind, size):
    problem, at = untidy(efron, kind), size * np.array([1.0, -1.0])
    estimate, (loglike, _, expected) = held(problem, at), by_definition(problem, at)
    assert_allclose(estimate.loglike, loglike, rtol=1e-11)
    assert_allclose(estimate.expected(), expected, atol=1e-9)
    assert_allclose(estimate.score(), slope(lambda b: held(problem, b).loglike, at), rtol=1e-5)


@pytest.mark.parametrize("strata", [1, 700])
def test_blocks_cover_every_risk_set_of_a_larger_sample(strata):
    rng, n = np.random.default_rng(2), 1400
    start, x = rng.random(n), rng.normal(size=(n, 2))
    problem = problem_of(start + rng.random(n), np.ones(n), x, start, np.arange(n) % strata)
    constant = Product(x, np.ones((len(problem.follow_up.times), 2)), np.zeros(n))
    swept, blocked = fit(problem), fit(replace(problem, predictors=(constant,)))
    assert_allclose(blocked.params, swept.params)
    assert_allclose(blocked.influence(), swept.influence(), atol=1e-12)


@both_rules
@pytest.mark.parametrize("most", [4, 3000])
def test_counts_equal_repeated_rows(efron, most):
    rng = np.random.default_rng(3)
    stop, event, x = rng.integers(1, 5, 20), rng.random(20) < 0.8, rng.normal(size=20)
    counts = rng.integers(1, most, 20)
    counted = fit(problem_of(stop, event, x, weights=counts, counts=counts * 1.0, efron=efron))
    repeated = fit(problem_of(*(one.repeat(counts) for one in (stop, event, x)), efron=efron))
    assert_allclose(counted.params, repeated.params, rtol=1e-9)
    assert_allclose(counted.loglike, repeated.loglike, rtol=1e-12)
    assert_allclose(counted.influence().repeat(counts, axis=0), repeated.influence(), rtol=1e-7)


def test_matched_pairs_give_the_ratio_of_discordant_pairs():
    exposed_first = np.arange(50) < 35
    x = np.column_stack([exposed_first, ~exposed_first]).ravel()
    estimate = fit(problem_of(np.arange(100), np.ones(100), x, stratum=np.arange(100) // 2))
    assert_allclose(estimate.params, [np.log(35 / 15)])
    assert_allclose(1 / estimate.information(), [[1 / 35 + 1 / 15]])


def test_without_coefficients_the_jumps_are_nelson_and_aalens():
    estimate = fit(problem_of([1, 2, 2, 3], [1, 1, 1, 0], np.empty((4, 0))))
    assert_allclose(estimate.baselines[0].jumps, [1 / 4, 2 / 3])
    assert_allclose(estimate.baseline_covariance(np.eye(2)), np.diag([1 / 16, 2 / 9]))
    assert_allclose(estimate.baseline_influence(np.eye(2))[:, 0], np.array([3, -1, -1, -1]) / 16)


@both_rules
@pytest.mark.parametrize("n", [12, 2000])
@pytest.mark.parametrize("kind", ["halves", "rare", "continuous"])
def test_separation_names_the_coefficient_that_runs_away(efron, n, kind):
    rng, order = np.random.default_rng(4), np.arange(n)
    culprit = {"halves": order < n // 2, "rare": order == n - 1, "continuous": -order}[kind]
    x = np.column_stack([rng.normal(size=n), culprit])
    estimate = fit(problem_of(order, order < n - 1, x, efron=efron))
    assert estimate.diverging[1]
    assert kind == "continuous" or not estimate.diverging[0]  # there, any direction near it will do
    assert estimate.refit(rng.exponential(size=n)) is None


def test_an_outlier_that_fails_first_is_no_separation():
    rng = np.random.default_rng(6)
    x = rng.normal(size=200)
    stop = rng.exponential(size=200) * np.exp(-x)
    estimate = fit(problem_of([0, *stop], np.ones(201), [1e4, *x]))
    assert estimate.converged
    assert not estimate.diverging.any()
    assert_allclose(estimate.params, fit(problem_of(stop, np.ones(200), x)).params, rtol=1e-6)


def test_strata_far_apart_keep_their_baselines():
    rng, stratum = np.random.default_rng(7), np.arange(90) % 3
    x, shifts = rng.normal(size=90), np.array([-3000.0, 0, 3000])
    stop = rng.exponential(size=90) * np.exp(-x)

    def at_shift(shifts):
        """Give the jumps at x = the stratum's shift, and their derivatives."""
        estimate = fit(problem_of(stop, np.ones(90), x + shifts[stratum], stratum=stratum))
        baseline = estimate.baselines[0]
        away = shifts[baseline.stratum, None] - baseline.centre
        ratio = np.exp(away @ estimate.params)
        slope = (
            estimate.baseline_jacobian(np.diag(ratio)) + away * (ratio * baseline.jumps)[:, None]
        )
        return np.column_stack([ratio * baseline.jumps, slope])

    assert_allclose(at_shift(shifts), at_shift(0 * shifts), rtol=1e-5)


def test_a_covariate_that_is_constant_in_every_risk_set_is_named():
    x = [[0.3, 0], [0.1, 0], [0.5, 1], [0.9, 1]]
    with pytest.raises(UnidentifiedError) as error:
        fit(problem_of([1, 2, 4, 5], [1, 1, 1, 1], x, start=[0, 0, 3, 3]))
    assert error.value.columns == [1]


@pytest.mark.parametrize("start", [3.0, -40.0, 1e4])
def test_any_start_reaches_the_maximum(start):
    problem = untidy(efron=True)
    assert_allclose(fit(problem, start=np.full(2, start)).params, fit(problem).params, atol=1e-8)


def test_maxiter_and_tol_stop_the_ascent():
    problem = untidy(efron=False)
    best, still = fit(problem), fit(problem, maxiter=0, start=np.ones(2))
    assert (still.converged, still.iterations, *still.params) == (False, 0, 1, 1)
    rough = fit(problem, tol=0.01)
    assert rough.converged
    assert rough.iterations < best.iterations
    assert best.loglike - rough.loglike < 0.02


def test_an_estimate_can_be_pickled():
    estimate = fit(untidy(efron=True))
    assert_allclose(pickle.loads(pickle.dumps(estimate)).influence(), estimate.influence())


small_rows = st.tuples(
    st.integers(0, 2), st.integers(1, 3), st.booleans(), st.integers(-1, 2), st.integers(0, 1)
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(small_rows, min_size=2, max_size=9), st.booleans())
def test_small_odd_data_end_at_the_supremum_or_are_refused(rows, efron):
    start, length, event, *x = np.array(rows).T
    event[0] = 1
    problem = problem_of(start + length, event, np.transpose(x), start, efron=efron)
    try:
        estimate = fit(problem)
    except UnidentifiedError:
        assert np.linalg.eigvalsh(held(problem, [0, 0]).information())[0] < 1e-10
        return
    assert estimate.converged
    assert np.abs(estimate.score()).max() < 1e-7
    assert estimate.diverging.any() == (np.linalg.eigvalsh(estimate.information())[0] < 1e-6)
