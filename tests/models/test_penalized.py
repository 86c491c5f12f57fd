"""Fits at one penalty: optimality, other software, invariances and the results."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from tests.penalty_data import MODELS, TERMS, build, cohort

DATA = cohort()
pytestmark = pytest.mark.filterwarnings("ignore:By the end the fitted incidences")


def assert_optimal(model, params, data, alpha, l1_wt=1.0, weights=None, terms=TERMS):
    """`score` comes from the solver that has the covariates, and not from the descent."""
    weights = np.ones(len(data)) if weights is None else weights
    variance = np.cov(data[terms].T, aweights=weights, bias=True).diagonal()
    spread = np.resize(np.sqrt(variance), len(params))
    size = params.to_numpy() * spread
    slope = model.score(params) / weights.sum() / spread - alpha * (1 - l1_wt) * size
    excess = np.where(
        size == 0, abs(slope) - alpha * l1_wt, abs(slope - alpha * l1_wt * np.sign(size))
    )
    assert excess.max() < 1e-6


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("options", [{}, {"strata": "site", "weights": "w", "offset": "known"}])
def test_the_elastic_net_is_optimal(name, options):
    model = build(name, DATA, **options)
    res = model.fit_regularized(0.06, L1_wt=0.8)
    assert 0 < np.count_nonzero(res.params) < len(res.params)
    assert_optimal(model, res.params, DATA, 0.06, 0.8, DATA["w"] if options else None)
    assert_allclose(res.llf, model.loglike(res.params))


@pytest.mark.parametrize("name", ["cox", "odds", "interval", "causes"])
def test_it_is_optimal_with_delayed_entry(name):
    model = build(name, DATA, entry="late")
    assert_optimal(model, model.fit_regularized(0.04).params, DATA, 0.04)


def test_it_is_optimal_for_recurrent_events():
    data = ss.datasets.load("cgd")
    formula = "Surv(tstart, tstop, status) ~ age + height + weight + steroids"
    model = ss.ProportionalRateModel.from_formula(formula, data, subject="id")
    terms, subjects = model.exog_names, data.drop_duplicates("id")
    assert_optimal(model, model.fit_regularized(0.02).params, subjects, 0.02, terms=terms)


@pytest.mark.parametrize(
    ("alpha", "l1_wt", "expected"),
    [
        (0.06, 1.0, [0.0186076, 0.336726, 0.104715, -0.998433, 0, 0.222486]),
        (0.1, 0.5, [0.0186696, 0.367605, 0.100545, -0.935673, 0, 0.225102]),
        (0.2, 0.0, [0.0219513, 0.465451, 0.0940421, -0.882129, 3.14292e-06, 0.246714]),
    ],
)
def test_it_agrees_with_glmnet(alpha, l1_wt, expected):
    # glmnet(x, y, "cox", alpha = l1_wt, lambda = alpha, thresh = 1e-14), on times without ties
    data = ss.datasets.load("pbc").head(312).eval("time = time + id / 1000")
    formula = "Surv(time, status == 2) ~ age + hepato + bili + albumin + alk_phos + protime"
    params = ss.TransformationModel.from_formula(formula, data).fit_regularized(alpha, l1_wt).params
    assert_allclose(params, expected, rtol=1e-4)


def test_it_agrees_with_a_general_optimizer():
    model, alpha = build("interval", DATA, TERMS[:3]), np.array([0.0, 0.01, 0.05])

    def loss(parts):  # the positive and the negative parts of the coefficients
        params = parts[:3] - parts[3:]
        slope = -model.score(params) / len(DATA)
        value = np.tile(alpha, 2) @ parts - model.loglike(params) / len(DATA)
        return value, np.append(alpha + slope, alpha - slope)

    options = {"ftol": 1e-14, "gtol": 1e-8}
    found = minimize(loss, np.zeros(6), jac=True, bounds=[(0, None)] * 6, options=options).x
    params = model.fit_regularized(alpha, standardize=False).params
    assert_allclose(params, found[:3] - found[3:], atol=1e-5)
    by_name = model.fit_regularized({"x2": 0.05, "x1": 0.01, "x0": 0}, standardize=False).params
    assert by_name.equals(params)


@pytest.mark.parametrize("name", MODELS)
def test_no_penalty_gives_the_ordinary_fit_and_its_predictions(name):
    model, asked = build(name, DATA, strata="site", offset="known"), {"times": [0.5, 1.0]}
    ours, plain = model.fit_regularized(0.0), model.fit()
    assert_allclose(ours.params, plain.params, atol=1e-5)
    assert_allclose(ours.predict(DATA[:3], **asked), plain.predict(DATA[:3], **asked), atol=1e-5)
    assert_allclose(*(one.baseline([1.0])["estimate"] for one in (ours, plain)), rtol=1e-4)
    assert_allclose(ours.residuals(), plain.residuals(), atol=1e-4)
    assert_allclose(ours.concordance(), plain.concordance(), atol=1e-4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from(["cox", "interval", "fine-gray"]), st.floats(-6, 6), st.floats(0, 1))
def test_units_order_and_counts_do_not_matter(name, power, l1_wt):
    counted = build(name, DATA, freq_weights="w").fit_regularized(0.03, l1_wt).params
    repeated = DATA.loc[DATA.index.repeat(DATA["w"])][::-1].reset_index(drop=True)
    repeated["x0"] = (repeated["x0"] + 50) * 10**power
    params = build(name, repeated).fit_regularized(0.03, l1_wt).params
    assert_allclose(params * [10**power, 1, 1, 1, 1], counted, atol=1e-5)


@pytest.mark.parametrize("name", ["cox", "odds", "interval"])
def test_splitting_rows_changes_nothing(name):
    data = DATA.assign(begin=0.0)
    long = pd.concat([data, data.query("left > 0.5 and x0 > 3").assign(begin=0.3)])
    split = build(name, long, subject="id", start="begin").fit_regularized(0.03)
    assert_allclose(split.params, build(name, DATA).fit_regularized(0.03).params, atol=1e-6)


def test_copied_and_constant_columns_need_only_a_penalty():
    data = DATA.assign(copy=DATA["x0"], flat=0.1)
    model = build("cox", data, ["x0", "copy", "flat", "site"], strata="site")
    params = model.fit_regularized(0.05, L1_wt=0.5).params
    assert_allclose(params, [params["x0"], params["x0"], 0, 0], rtol=1e-5)
    assert params["x0"] > 0.1
    with pytest.raises(ValueError, match="'flat' is constant"):
        model.fit()
    with pytest.raises(ValueError, match=r"'copy' cannot be estimated.*collinear with 'x0'"):
        model.fit_regularized([0, 0, 1, 1])


def test_nearly_collinear_columns_converge():
    terms = ["x0", "square", "cube", "x1"]
    data = DATA.eval("square = (x0 + 5)**2").eval("cube = (x0 + 5)**3")
    model = build("cox", data, terms)
    res = model.fit_regularized(1e-5)
    assert res.mle_retvals["converged"]
    assert_optimal(model, res.params, data, 1e-5, terms=terms)


@pytest.mark.parametrize("name", ["cox", "causes"])
def test_many_terms_need_no_square_matrix(name):
    data = cohort(30, 1000)
    model = build(name, data, [f"x{j}" for j in range(1000)])
    tracemalloc.start()
    res = model.fit_regularized(2.0, L1_wt=0.0)
    res.predict(data[:2], which="cif", times=[0.1])
    res.save(io.BytesIO(), remove_data=True)
    assert "Only the 50 largest" in str(res.summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.params.all()
    assert peak < 8 * 1000**2 / 2
    with pytest.raises(ValueError, match=r"only 30 rows.*select_penalty"):
        model.fit()


@pytest.mark.parametrize("name", ["interval", "causes", "fine-gray"])
@pytest.mark.parametrize("remove_data", [False, True])
def test_results_plot_evaluate_and_save(name, remove_data):
    res, file = build(name, DATA).fit_regularized(0.05), io.BytesIO()
    res.save(file, remove_data)
    again, new = ss.load(io.BytesIO(file.getvalue())), cohort(200, seed=2)
    assert str(again.summary()) == str(res.summary())
    assert again.predict(new, times=[1]).equals(res.predict(new, times=[1]))
    cause = {"cause": 1} if name == "causes" else {}
    assert again.evaluate(new, 1.0, n_boot=3, **cause)["estimate"][0] > 0.65
    assert not again.plot(new[:2]).axes[0].collections
    drawn = again.plot_coefficients(exp=True).axes[0].lines[1].get_xdata()
    assert_allclose(drawn, np.exp(res.params[res.params != 0]))


def test_results_show_no_errors_or_tests():
    res = build("cox", DATA).fit_regularized(0.05)
    assert "P>" not in str(res.summary())
    assert res.summary_frame().drop(columns="coef").isna().all(axis=None)
    for name in ("bse", "tvalues", "pvalues"):
        with pytest.raises(AttributeError, match="invalid after shrinkage and selection"):
            getattr(res, name)
    calls = {"conf_int": (), "cov_params": (), "t_test": ("x0 = 0",), "wald_test": ("x0 = 0",)}
    calls |= {"get_prediction": (DATA,), "bootstrap": (), "score_test": ("w",), "global_tests": ()}
    for name, arguments in calls.items():
        with pytest.raises(ValueError, match="invalid after shrinkage and selection"):
            getattr(res, name)(*arguments)


def test_an_unpenalized_term_that_separates_and_a_failure_are_reported():
    model = build("cox", DATA.eval("safe = (status == 0) * (id % 3 == 0) * 1"), ["x0", "safe"])
    with pytest.warns(ConvergenceWarning, match="'safe' may be infinite"):
        model.fit_regularized([0.01, 0.0])
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model.fit_regularized(0.01, maxiter=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -0.1}, "alpha must be finite and 0 or more, not -0.1"),
        ({"alpha": np.nan}, "alpha must be finite"),
        ({"alpha": [0.1, 0.2]}, "one for each of the 5 coefficients"),
        ({"alpha": "cv"}, "alpha must be a number"),
        ({"alpha": {"x0": 0.1}}, "no value for 'x1'"),
        ({"alpha": {"x00": 0.1}}, "Did you mean 'x0'"),
        ({"alpha": 0.1, "L1_wt": 2}, "L1_wt must lie between 0"),
    ],
)
def test_bad_penalties_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build("cox", DATA).fit_regularized(**options)


def test_what_cannot_be_penalized_is_refused_by_name():
    with pytest.raises(ValueError, match="time="):
        build("cox", DATA, ["x0", "x0:t"], time="t").fit_regularized(0.1)
    with pytest.raises(ValueError, match="ties='exact'"):
        build("efron", DATA, ties="exact").fit_regularized(0.1)
    with pytest.raises(ValueError, match="'x0' is too large"):
        build("cox", DATA.eval("x0 = x0 * 1e200")).fit_regularized(0.1)
    with pytest.raises(NotImplementedError, match="LocationScaleModel has no fit_regularized"):
        ss.LocationScaleModel.from_formula("Surv(time, status) ~ x0", DATA).fit_regularized(0.1)


def test_phreg_penalizes_the_columns_as_they_are():
    model = ss.PHReg(DATA["time"], DATA[TERMS], DATA["status"])
    params = model.fit_regularized(alpha=0.05, L1_wt=0.9).params
    assert_allclose(params, build("cox", DATA).fit_regularized(0.05, 0.9, False).params)
    kept = list(params.index[params != 0])
    again, plain = (
        model.fit_regularized(alpha=0.05, L1_wt=0.9, refit=True),
        build("cox", DATA, kept).fit(),
    )
    assert_allclose(again.params[params != 0], plain.params)
    assert_allclose(again.bse[params != 0], plain.bse)
