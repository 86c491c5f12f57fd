"""ShapeSizeModel as users call it."""

import io
import pickle

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from tests.shape_size_cases import DATA, LINKS, fit, simulate
from tests.shape_size_direct import model

SHAPE, SIZE = ["shape.x1", "shape.x2"], ["size.x1", "size.x2"]
NEW = pd.DataFrame({"x1": [-0.5, 0.0, 0.5], "x2": [-0.5, 0.0, 0.5]})
TIMES = np.array([0.2, 0.4, 0.7])


@pytest.fixture(scope="module", params=LINKS)
def result(request):
    return fit(n_boot=30, size_link=request.param)


# The right answer


@pytest.mark.parametrize(("link", "objective"), [("exp", "full"), ("monotone", "simplified")])
def test_recovers_coefficients_and_curves(link, objective):
    res = fit(simulate(2000, 2), n_boot=30, size_link=link, objective=objective)
    assert res.bse.max() < 0.04
    assert (np.abs(res.params - [0.8, 0.6, -0.6, 0.8]) < 4 * res.bse).all()
    shape = stats.beta(2, np.exp(NEW.to_numpy() @ [[0.8], [0.6]]) + 1)
    size = 3 * np.exp(NEW.to_numpy() @ [[-0.6], [0.8]])
    for frame, truth in [
        (res.get_prediction(NEW, times=TIMES).summary_frame(), size * shape.cdf(TIMES)),
        (res.shape_function(NEW, TIMES, cumulative=True), shape.cdf(TIMES)),
        (res.shape_function(NEW, TIMES), shape.pdf(TIMES)),
    ]:
        assert (np.abs(frame["estimate"] - truth.ravel()) < 4 * frame["se"]).all()
        assert frame["se"].max() < 0.15 * truth.max()


def test_with_complete_follow_up_the_size_is_poisson_regression_with_a_sandwich():
    data = simulate(300, 3, dropout=0.0, size={"x1": -0.3, "x2": 0.3})
    subjects = data.groupby("id").agg({"event": "sum", "x1": "first", "x2": "first"})
    peer = smf.poisson("event ~ x1 + x2", subjects).fit(cov_type="HC0", disp=False)
    res = fit(data, n_boot=200)
    assert_allclose(res.params[SIZE], peer.params[1:], atol=1e-5)
    assert_allclose(res.predict(NEW, times=1.0)[1.0], peer.predict(NEW), rtol=1e-5)
    assert_allclose(res.bse[SIZE], peer.bse[1:], rtol=0.2)  # 4 Monte Carlo SDs


def test_shape_test_is_the_robust_score_test_of_a_cox_model_in_reverse_time():
    # In R, on the rows with an event, where `end` is the subject's last tstop:
    # coxph(Surv(-end - 0.5, -tstop, status) ~ treat + age, ties = "breslow", cluster = id)$rscore
    formula = "Surv(tstart, tstop, status) ~ treat + I(age / 10)"
    built = ss.ShapeSizeModel.from_formula(formula, ss.datasets.load("cgd"), subject="id")
    with pytest.warns(UserWarning, match="no evidence|do not overlap"):
        test = built.fit(n_boot=0).shape_test()
    assert_allclose(test.statistic, 4.77493524583, rtol=1e-6)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 2))


@pytest.mark.parametrize("link", LINKS)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), power=st.floats(0.5, 2), scale=st.sampled_from([1e-9, -3, 1e9]))
@pytest.mark.filterwarnings("ignore:The SD of")
def test_order_labels_clock_and_units_do_not_matter(link, seed, power, scale):
    changed = DATA.sample(frac=1, random_state=seed).assign(
        id=lambda d: "s" + (d["id"] * 7919 % 1009).astype(str),
        start=lambda d: 365 * d["start"] ** power,
        stop=lambda d: 365 * d["stop"] ** power,
        x1=lambda d: scale * (d["x1"] + 2000),
    )
    before = changed.copy()
    res, expected = fit(changed, size_link=link), fit(size_link=link)
    shape = res.params[SHAPE] * [scale, 1]
    assert_allclose(shape / np.linalg.norm(shape), expected.params[SHAPE], atol=1e-5)
    assert_allclose(res.shape_test().statistic, expected.shape_test().statistic)
    curves = res.predict(NEW.assign(x1=scale * (NEW["x1"] + 2000)), times=365 * TIMES**power)
    assert_allclose(curves, expected.predict(NEW, times=TIMES), rtol=1e-4)
    pd.testing.assert_frame_equal(changed, before)


@pytest.mark.parametrize("link", LINKS)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_counts_are_repeated_subjects(link, seed):
    data = DATA.assign(n=np.random.default_rng(seed).integers(0, 4, 150)[DATA["id"]])
    repeated = pd.concat([data[data["n"] > k].eval(f"id = id + {1000 * k}") for k in range(3)])
    res, expected = fit(data, freq_weights="n", size_link=link), fit(repeated, size_link=link)
    assert res.nobs == expected.nobs
    assert_allclose(res.params, expected.params, atol=1e-5)
    assert_allclose(res.shape_test().statistic, expected.shape_test().statistic)
    assert_allclose(res.predict(NEW, times=TIMES), expected.predict(NEW, times=TIMES), rtol=1e-4)


def test_the_scale_of_weights_does_not_matter():
    data = DATA.assign(w=1.0 + DATA["id"] % 3)
    res, scaled = fit(data, 5, weights="w"), fit(data.eval("w = w * 1e6"), 5, weights="w")
    assert_allclose(scaled.summary_frame(), res.summary_frame(), rtol=1e-4, atol=1e-6)
    assert np.abs(res.params - fit().params).max() > 1e-3


def test_two_phase_sampling_undoes_a_selection_on_the_count():
    data = simulate(3000, 4, size={"x1": -0.4, "x2": 0.4})
    data["busy"] = data.groupby("id")["event"].transform("sum") > 4
    data["chosen"] = data["busy"] | (data["id"] % 4 == 0)
    measured = data.assign(x2=data["x2"].where(data["chosen"]))
    res = fit(measured, 30, sampling=ss.TwoPhase(selected="chosen", by="busy"))
    assert (np.abs(res.params - [0.8, 0.6, -0.4, 0.4]) < 4 * res.bse).all()
    assert_allclose(res.predict(NEW, times=1.0), 3.0, rtol=0.12)
    assert fit(data[data["chosen"]]).predict(NEW, times=1.0).min(axis=None) > 3.0 * 1.12


def test_clusters_of_copies_add_no_evidence():
    twice = pd.concat([DATA.assign(pair=DATA["id"], id=DATA["id"] + k) for k in (0, 1000)])
    res = model(twice).fit(groups="pair", n_boot=30, seed=1)
    single = fit(n_boot=30)
    assert_allclose(res.shape_test().statistic, single.shape_test().statistic)
    assert_allclose(res.bse[SIZE], single.bse[SIZE], rtol=0.1)


def test_split_rows_arrays_and_workers_change_nothing():
    expected, middle = fit(n_boot=4), (DATA["start"] + DATA["stop"]) / 2
    halves = pd.concat([DATA.assign(stop=middle, event=0), DATA.assign(start=middle)])
    outcome = ss.Surv(DATA["start"], DATA["stop"], DATA["event"])
    arrays = ss.ShapeSizeModel(outcome, DATA[["x1", "x2"]], subject=DATA["id"])
    with joblib.parallel_config(backend="threading"):  # quick to start; the kernels hold no state
        parallel = arrays.fit(n_boot=4, seed=1, n_jobs=2)
    for res in (fit(halves, 4), parallel):
        assert_allclose(res.summary_frame(), expected.summary_frame(), rtol=1e-8)


def test_a_subject_with_a_missing_value_is_dropped_whole():
    res = fit(DATA.assign(x1=DATA["x1"].mask(DATA.index == 5)))
    assert_allclose(res.params, fit(DATA[DATA["id"] != DATA.loc[5, "id"]]).params)


def test_options_of_the_search():
    expected = fit().params
    assert_allclose(model(DATA).fit(n_boot=0, start_params=-expected).params, expected, atol=1e-5)
    assert 1e-4 < np.abs(fit(bandwidth=2).params - expected).max() < 0.2
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert "NO" in str(model(DATA).fit(n_boot=0, maxiter=1).summary())


# Tests and tables


def test_the_covariance_is_tangent_to_each_unit_norm(result):
    for block in [SHAPE, SIZE] if result.model.size_link == "monotone" else [SHAPE]:
        assert_allclose(np.linalg.norm(result.params[block]), 1.0)
        assert_allclose(result.cov_params()[block] @ result.params[block], 0.0, atol=1e-15)


def test_a_direction_is_tested_on_one_degree_of_freedom_fewer(result):
    b, variance = result.params[SHAPE].to_numpy(), np.sum(result.bse[SHAPE] ** 2)
    for hypothesis in [
        "shape.x1 = 0.6, shape.x2 = 0.8",
        "shape.x1 = -0.6, shape.x2 = -0.8",
        "shape.x1 + shape.x2 = 1.4, shape.x2 - shape.x1 = 0.2",
    ]:
        test = result.wald_test(hypothesis)
        assert test.df_denom == 1
        assert_allclose(test.statistic, (0.6 * b[1] - 0.8 * b[0]) ** 2 / variance)
    assert result.joint_test("x1").df_denom == 2
    with pytest.raises(ValueError, match=r"unit norm.*shape_test"):
        result.wald_test("shape.x1 = 0, shape.x2 = 0")


def test_the_opposite_size_direction_is_rejected():
    res = fit(n_boot=20, size_link="monotone")
    rows, estimate = np.eye(4)[2:], res.params[SIZE].to_numpy()
    assert res.wald_test((rows, estimate)).pvalue > 0.999
    assert res.wald_test((rows, -estimate)).pvalue < 1e-6


def test_a_single_covariate_has_a_sign_and_a_size():
    data = simulate(300, 5, shape={"x1": -1.0}, size={"x1": 0.5}).drop(columns="x2")
    res = fit(data, 20)
    assert (res.params["shape.x1"], res.bse["shape.x1"]) == (-1.0, 0.0)
    assert np.isnan(res.pvalues["shape.x1"])
    assert abs(res.params["size.x1"] - 0.5) < 4 * res.bse["size.x1"] < 0.4
    assert list(fit(data.eval("x1 = -x1"), 3, size_link="monotone").params) == [1.0, -1.0]
    for test in (res.t_test, res.wald_test):
        with pytest.raises(ValueError, match="cannot be tested"):
            test("shape.x1 = 0")
    with pytest.warns(UserWarning, match="unit norm"):
        assert list(res.wald_test_terms().table["pvalue"].isna()) == [True, False]


def test_only_log_ratios_are_exponentiated(result):
    if result.model.size_link == "exp":
        ratios = result.summary_frame(exp=True)["coef"]
        pd.testing.assert_series_equal(ratios, np.exp(result.params[SIZE]), check_names=False)
    else:
        with pytest.raises(ValueError, match="unit norm"):
            result.summary_frame(exp=True)


def test_the_summary_has_the_shape_test_and_no_likelihood(result):
    text = " ".join(str(result.summary()).split())
    assert f"chi2(2) = {result.shape_test().statistic:.2f}" in text
    assert "unit norm" in text
    for name in ("llf", "aic", "bic"):
        with pytest.raises(AttributeError, match="no likelihood"):
            getattr(result, name)
    for method in ("baseline", "baseline_hazard", "residuals", "check_fit", "concordance"):
        with pytest.raises(NotImplementedError, match=method):
            getattr(result, method)()


# Curves


def test_curves_agree_with_each_other(result):
    grid = np.linspace(0, 1, 201)
    mean = result.predict(NEW, times=grid).to_numpy()
    share = result.shape_function(NEW, grid, cumulative=True)["estimate"].to_numpy().reshape(3, -1)
    density = result.shape_function(NEW, grid)["estimate"].to_numpy().reshape(3, -1)
    assert_allclose(share[:, [0, -1]], [[0, 1]] * 3)
    assert (np.diff(share) >= -1e-15).all()
    assert_allclose(mean, share * mean[:, -1:])
    assert_allclose(density.mean(axis=1), 1.0, atol=0.05)
    assert_allclose(result.predict(NEW, which="linear"), NEW.to_numpy() @ result.params[SIZE])


@pytest.mark.filterwarnings("ignore:The index lies outside")
def test_standardizing_averages_over_subjects(result):
    found, subjects = result.standardize({"x1": [0.0, 0.5]}, TIMES), DATA.groupby("id").first()
    expected = [result.predict(subjects.assign(x1=x1), times=TIMES).mean() for x1 in (0.0, 0.5)]
    assert_allclose(found.curves["estimate"], np.ravel(expected))
    assert (found.contrast()["se"] > 0).all()


def test_predictions_beyond_the_data_warn(result):
    with pytest.warns(UserWarning, match="beyond the last"):
        assert_array_equal(result.shape_function(NEW, [2.0])["estimate"], 0.0)
    with pytest.warns(UserWarning, match="outside the range"):
        far = result.shape_function(pd.DataFrame({"x1": [9.0, 90.0], "x2": 0.0}), 0.3, True)
    assert far["estimate"].nunique() == 1
    with pytest.warns(UserWarning, match="missing"):
        gappy = result.shape_function(NEW.assign(x1=[0.0, np.nan, 0.0]), 0.3)
    assert list(gappy["estimate"].isna()) == [False, True, False]


def test_without_the_bootstrap_there_are_estimates_alone():
    res = fit()
    frames = res.shape_function(NEW, TIMES), res.standardize({"x1": 0.0}, TIMES).curves
    assert res.bse.isna().all()
    for frame in frames:
        assert frame["estimate"].notna().all()
        assert frame[["se", "ci_lower", "ci_upper"]].isna().all(axis=None)


def test_plots_draw_the_curves(result):
    mean, shape = result.plot(NEW, times=TIMES), result.plot_shape(NEW, TIMES, alpha=None)
    assert_allclose(mean.axes[0].lines[2].get_ydata(), result.predict(NEW, times=TIMES).iloc[2])
    drawn = [line.get_ydata() for line in shape.axes[0].lines]
    assert_allclose(np.ravel(drawn), result.shape_function(NEW, TIMES)["estimate"])
    assert (len(mean.axes[0].collections), len(shape.axes[0].collections)) == (3, 0)
    plt.close("all")


def test_saving_keeps_everything_and_removing_data_keeps_predictions(result):
    loaded = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(loaded.shape_function(NEW), result.shape_function(NEW))
    file = io.BytesIO()
    result.save(file, remove_data=True)
    slim = ss.load(io.BytesIO(file.getvalue()))
    assert str(slim.summary()) == str(result.summary())
    assert slim.shape_test().statistic == result.shape_test().statistic
    pd.testing.assert_frame_equal(slim.predict(NEW), result.predict(NEW))
    assert slim.plot_shape(NEW, alpha=None).axes[0].lines
    plt.close("all")
    with pytest.raises(ValueError, match="remove_data"):
        slim.get_prediction(NEW)


@pytest.mark.parametrize("link", ["exp", "monotone"])
def test_two_directions_get_the_wald_interval_of_their_angle(link):
    data = ss.simulate.shape_size(200, seed=3)
    formula = "Surv(start, stop, event) ~ x1 + x2"
    model = ss.ShapeSizeModel.from_formula(formula, data, subject="id", size_link=link)
    res = model.fit(n_boot=20, seed=1)
    for equation in ("shape", "size"):
        names = [f"{equation}.x1", f"{equation}.x2"]
        a, b = res.params[names]
        slope = np.array([-b, a]) / (a**2 + b**2)
        spread = np.sqrt(slope @ res.cov_params().loc[names, names].to_numpy() @ slope)
        angles = np.arctan2(b, a) + 1.6448536 * spread * np.linspace(-1, 1, 2001)
        arc, table = np.array([np.cos(angles), np.sin(angles)]), res.directions(0.1).loc[names]
        assert_allclose(table["coef"], arc[:, 1000])
        assert_allclose(table["ci_lower"], arc.min(axis=1), atol=1e-6)
        assert_allclose(table["ci_upper"], arc.max(axis=1), atol=1e-6)
    assert model.fit(n_boot=0).directions().drop(columns="coef").isna().all(axis=None)


def test_an_uncertain_direction_is_warned_of():
    data = ss.simulate.shape_size(150, shape={"x1": 0.8, "x2": 0.6}, seed=3)
    built = ss.ShapeSizeModel.from_formula("Surv(start, stop, event) ~ x1 + x2", data, subject="id")
    with pytest.warns(UserWarning, match=r"uncertain, by \d+ degrees.*directions\(alpha=0.02\)"):
        built.fit(n_boot=30, seed=1)
