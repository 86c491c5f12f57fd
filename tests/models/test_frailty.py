"""The frailty model against a likelihood that is written out directly."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import statsurv as ss
from tests.frailty_direct import Direct, gamma, normal

pytestmark = pytest.mark.filterwarnings("ignore:So many event times are tied")
FORMULA, X = "Interval(left, right) ~ x1 + x2", ["x1", "x2"]


def coarse(n=40, size=3, seed=0, exact=0.5, **options):
    """Few distinct times, so that the direct likelihood has few jumps."""
    data = ss.simulate.frailty(n, size, variance=1.0, visits=3, exact=exact, seed=seed, **options)
    is_exact, right = data["left"] == data["right"], np.ceil(2 * data["right"]) / 2
    left = np.where(is_exact, right, np.floor(2 * data["left"]) / 2)
    data = data.assign(left=left, right=right.where(right <= 2.5))
    return data.assign(left=data["left"].clip(upper=2.5))


def model(data, formula=FORMULA, **options):
    return ss.FrailtyModel.from_formula(formula, data, groups="cluster", **options)


def assert_is_maximum(res, direct, effects, theta):
    """Check the value, that no direction goes uphill, and the standard errors."""
    jumps, p, k = direct.jumps(res), len(res.params), len(theta)
    point = np.r_[res.params, theta, jumps]

    def loglike(v):
        return direct.loglike(v[:p], v[p + k :], effects(v[p : p + k]))

    assert res.mle_retvals["converged"]
    assert_allclose(loglike(point), res.llf_full, atol=2e-3)
    is_free = np.append(np.ones(p + k, bool), jumps > 0)
    steps = np.diag(1e-3 * np.append(np.ones(p + k), np.where(jumps > 0, jumps, 1e-3)))
    assert all(loglike(point + h) < loglike(point) + 1e-9 for h in steps[~is_free])
    steps = steps[is_free]
    above, below = (np.array([loglike(point + s * h) for h in steps]) for s in (1, -1))
    information = np.diag(2 * loglike(point) - above - below)
    for i, j in zip(*np.triu_indices(len(steps), 1), strict=True):
        h = steps[i] + steps[j]
        both = 2 * loglike(point) - loglike(point + h) - loglike(point - h)
        information[i, j] = information[j, i] = (both - information[i, i] - information[j, j]) / 2
    covariance, score = np.linalg.inv(information), (above - below) / 2
    assert score @ covariance @ score < 1e-4
    return 1e-6 * covariance[: p + k, : p + k]


def check(res, direct, distribution="normal"):
    variance = res.variance_components().loc["variance"]
    effects = (lambda v: gamma(v[0])) if distribution == "gamma" else lambda v: normal([v**0.5])
    covariance = assert_is_maximum(res, direct, effects, [variance["estimate"]])
    assert_allclose([*res.bse, variance["se"]], np.sqrt(covariance.diagonal()), rtol=0.01)


@pytest.mark.parametrize(
    ("distribution", "g", "exact"),
    [
        ("normal", ss.Logarithmic(0), 0.5),
        ("gamma", ss.Logarithmic(0), 1.0),
        ("gamma", ss.Logarithmic(0), 0.0),
        ("gamma", ss.Logarithmic(1), 0.5),
        ("normal", ss.BoxCox(1.5), 0.5),
    ],
)
def test_every_censoring_and_transformation(distribution, g, exact):
    data = coarse(exact=exact)
    res = model(data, distribution=distribution, transformation=g).fit()
    check(res, Direct(data, data[X], g=g), distribution)


def test_clusters_of_hundreds():
    data = coarse(4, 200, exact=0.3)
    with pytest.warns(UserWarning, match="only 4 clusters"):
        res = model(data).fit()
    direct = Direct(data, data[X])
    fine = normal([[res.cov_re.iloc[0, 0] ** 0.5]], points=601)
    assert_allclose(direct.loglike(res.params, direct.jumps(res), fine), res.llf_full, atol=1e-4)


@pytest.mark.parametrize(("distribution", "exact"), [("gamma", 1.0), ("normal", 0.6)])
def test_delayed_entry_divides_by_the_marginal_survival(distribution, exact):
    data = coarse(70, exact=exact, seed=1)
    data["entry"] = np.where(np.random.default_rng(0).random(len(data)) < 0.4, 0.5, 0.0)
    data = data[(data["left"] > data["entry"]) | (data["entry"] == 0)]
    res = model(data, entry="entry", distribution=distribution).fit()
    check(res, Direct(data, data[X]), distribution)


def test_time_varying_covariates_and_strata():
    first = coarse(45, seed=2).assign(
        id=lambda d: d.index, stratum=lambda d: d.index % 2, start=0.0
    )
    later = first[first["right"].fillna(first["left"]) > 1].assign(start=1.0, x2=lambda d: -d["x2"])
    data = pd.concat([first, later]).sort_values(["id", "start"], ignore_index=True)
    res = model(data, subject="id", start="start", strata="stratum", transformation="po").fit()
    counted = data.assign(counted=~data["id"].duplicated())
    check(res, Direct(counted, data[X], g=ss.Logarithmic(1)))


def test_a_term_in_time():
    data = coarse(seed=3)
    res = model(data, "Interval(left, right) ~ x1 + x2:t", time="t").fit()

    def x(grid):
        return np.stack(np.broadcast_arrays(data[["x1"]], np.outer(data["x2"], grid)), axis=2)

    check(res, Direct(data, x))


def recurrences(n=35, seed=0):
    """Rows of one time unit each, with a covariate that changes on every row."""
    rng, index = np.random.default_rng(seed), np.repeat(np.arange(n), 4)
    data = pd.DataFrame({"id": index, "cluster": index, "start": np.tile(np.arange(4.0), n)})
    data["x1"], data["stop"] = rng.normal(size=len(data)), data["start"] + 1
    logit = 0.5 * data["x1"] + rng.normal(0, 4, n)[index] - 1.5
    return data.assign(status=rng.random(len(data)) < 1 / (1 + np.exp(-logit)))


@pytest.mark.parametrize("g", [ss.Logarithmic(0), ss.Logarithmic(0.5)])
def test_recurrences(g):
    data = recurrences()
    res = model(data, "Surv(start, stop, status) ~ x1", subject="id", transformation=g).fit()
    rows = data.assign(left=data["stop"], right=data["stop"].where(data["status"]))
    check(res, Direct(rows.assign(at_risk_after=data["start"]), data[["x1"]], g=g))


def test_random_slopes():
    data = coarse(30, 6, seed=4, slopes={"x2": 1.0})
    res = model(data, re_formula="1 + x2").fit()
    table, direct = (
        res.variance_components(),
        Direct(data, data[X], np.c_[np.ones(180), data["x2"]]),
    )

    def effects(v):
        cross = v[2] * np.sqrt(v[0] * v[1])
        return normal(np.linalg.cholesky([[v[0], cross], [cross, v[1]]]), points=27)

    assert list(table.index) == ["variance", "variance.x2", "correlation.x2"]
    covariance = assert_is_maximum(res, direct, effects, table["estimate"])
    assert_allclose([*res.bse, *table["se"]], np.sqrt(covariance.diagonal()), rtol=0.02)
    assert_allclose(np.diag(res.cov_re), table["estimate"][:2])
    recoded = model(data.eval("z = 50 + 3 * x2"), re_formula="z").fit()
    assert_allclose(recoded.params, res.params, atol=1e-4)
    assert_allclose(9 * recoded.variance_components().iloc[1], table.iloc[1], rtol=0.01)


@pytest.mark.parametrize("distribution", ["normal", "gamma"])
def test_loadings(distribution):
    data = coarse(45, 4, seed=5).assign(stratum=lambda d: d.index % 2)
    res = model(data, strata="stratum", loadings="stratum", distribution=distribution).fit()
    table, direct = res.variance_components(), Direct(data, data[X], np.eye(2)[data["stratum"]])

    def effects(v):
        if distribution == "gamma":
            return gamma(v[0], [1, v[1]])
        return normal(np.sqrt(v[0]) * np.array([[1], [v[1]]]))

    assert list(table.index) == ["variance", "loading.1"]
    covariance = assert_is_maximum(res, direct, effects, table["estimate"])
    assert_allclose([*res.bse, *table["se"]], np.sqrt(covariance.diagonal()), rtol=0.01)


@pytest.fixture(scope="module")
def fitted():
    data = coarse(35, 4, seed=6, exact=0.0)
    return data, Direct(data, data[X]), model(data).fit()


def test_the_limits_and_the_test_come_from_the_profile_likelihood(fitted):
    data, direct, res = fitted
    for limit in res.variance_components().loc["variance", ["ci_lower", "ci_upper"]]:
        held = direct.maximum(lambda _, limit=limit: normal([[limit**0.5]]), [])[2]
        assert_allclose(np.sqrt(2 * (res.llf - held)), stats.t.isf(0.025, 34), atol=0.01)
    statistic = 2 * (res.llf_full - ss.TransformationModel.from_formula(FORMULA, data).fit().llf)
    assert_allclose(res.test_frailty(), (statistic, stats.chi2.sf(statistic, 1) / 2, 1), rtol=1e-5)


@pytest.mark.parametrize(("distribution", "exact"), [("normal", 0.5), ("gamma", 1.0)])
def test_posterior_effects(distribution, exact):
    data = coarse(35, seed=6, exact=exact)
    res, direct = model(data, distribution=distribution).fit(), Direct(data, data[X])
    variance = res.variance_components().iloc[0, 0]
    effects = gamma(variance) if distribution == "gamma" else normal([[variance**0.5]])
    posterior, b = direct.posterior(res.params, direct.jumps(res), effects)[0], effects[0][:, 0]
    mean, square = (posterior @ b**k / posterior.sum(axis=1) for k in (1, 2))
    assert_allclose(res.random_effects, np.c_[mean, np.sqrt(square - mean**2)], atol=2e-3)
    assert res.random_effects.index.name == "cluster"


def test_the_sandwich_is_the_derivative_in_each_cluster_s_weight():
    data = coarse(30, seed=7).assign(w=lambda d: 1 + d["cluster"] % 3, entry=0.0)
    data.loc[(data["left"] > 1) & (data.index % 2 == 0), "entry"] = 0.5

    def fit(weights):
        return model(data, weights=weights, entry="entry").fit(tol=1e-12)

    res, bumped = (
        fit(data["w"]),
        (data["w"] * (1 + 1e-3 * (data["cluster"] == c)) for c in range(30)),
    )
    changes = np.array([fit(one).params - res.params for one in bumped]) / 1e-3
    assert_allclose(res.cov_params(), changes.T @ changes, rtol=0.02)


def test_counts_repeat_clusters(fitted):
    data = fitted[0].assign(count=lambda d: 1 + d["cluster"] % 2)
    twice = data[data["count"] == 2].assign(cluster=lambda d: d["cluster"] + 100)
    counted, repeated = model(data, freq_weights="count"), model(pd.concat([data, twice]))
    for cov_type in ("nonrobust", "HC0", "opg"):
        one, other = counted.fit(cov_type=cov_type), repeated.fit(cov_type=cov_type)
        assert_allclose(one.summary_frame(), other.summary_frame(), atol=1e-4)
    assert_allclose(one.variance_components(), other.variance_components(), atol=1e-3)


def test_em_reaches_the_same_maximum(fitted):
    data, _, res = fitted
    assert_allclose(model(data).fit(method="em").params, res.params, atol=1e-3)


@pytest.mark.parametrize("distribution", ["normal", "gamma"])
def test_a_variance_of_zero_is_the_plain_fit(distribution):
    data = ss.simulate.transformation(120, seed=1).sort_values("time")
    data["cluster"], formula = np.r_[0:60, 59:-1:-1], "Surv(time, status) ~ x1 + x2"
    res = model(data, formula, distribution=distribution).fit()
    plain = ss.TransformationModel.from_formula(formula, data).fit()
    assert res.mle_retvals["converged"]
    assert_allclose(res.summary_frame(), plain.summary_frame(), atol=1e-5)
    assert_allclose(res.llf_full, plain.llf_full)
    estimate, se, lower, upper = res.variance_components().loc["variance"]
    assert estimate == lower == 0 < min(se, upper)
    assert_allclose(res.test_frailty().pvalue, 0.5, atol=1e-3)
    assert_allclose(
        res.predict(data[:3], times=[1, 2]), plain.predict(data[:3], times=[1, 2]), 1e-5
    )


def test_gamma_clusters_of_one_are_a_logarithmic_transformation():
    data = ss.simulate.transformation(300, transformation="po", effects={"x1": 2, "x2": 2}, seed=1)
    formula = "Surv(time, status) ~ x1 + x2"
    with pytest.warns(UserWarning, match="Every cluster has one subject"):
        res = model(data.assign(cluster=data.index), formula, distribution="gamma").fit()
    g = ss.Logarithmic(res.variance_components().iloc[0, 0])
    same = ss.TransformationModel.from_formula(formula, data, transformation=g).fit()
    assert_allclose([*res.params, res.llf], [*same.params, same.llf], atol=1e-5)
    for asked in ({"times": [0.5, 2]}, {"which": "quantile"}, {"which": "rmst", "times": 2}):
        assert_allclose(res.predict(data[:5], **asked), same.predict(data[:5], **asked), atol=1e-5)


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.floats(-1e4, 1e4))
def test_order_labels_and_units_do_not_matter(fitted, seed, unit, shift):
    data, _, res = fitted
    other = data.sample(frac=1, random_state=seed).eval("x2 = @unit * (x2 + @shift)")
    other = other.assign(cluster=(-other["cluster"]).astype(str), left=other["left"] * unit)
    found = model(other.assign(right=other["right"] * unit)).fit()
    assert_allclose(found.params * [1, unit], res.params, atol=1e-4)
    assert_allclose(found.cov_re, res.cov_re, atol=1e-3)
