import io
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from tests.cox_aalen_data import KINDS, fit, model, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NEW = pd.DataFrame({"z1": [0, 1], "z2": [0.5, -1], "x": [0.3, 0.6], "arm": [0, 1]})
TIMES = [0.5, 1.5]


def assert_same(one, other, unit=1.0):
    assert_allclose(one.params, other.params, atol=1e-5)
    assert_allclose(one.bse, other.bse, rtol=1e-4)
    tables = one.baseline(TIMES), other.baseline(np.multiply(TIMES, unit))
    columns = ["estimate"] if one._fit.estimator.kind == "stratified NPMLE" else ["estimate", "se"]
    assert_allclose(tables[0][columns], tables[1][columns], rtol=1e-3, atol=1e-7)


def test_it_matches_timereg():
    res = ss.CoxAalenModel.from_formula(
        "Surv(time_unique, status > 0) ~ age + sex",
        ss.datasets.load("sTRACE"),
        additive="chf + vf + diabetes",
    ).fit()
    # timereg 2.0.5, cox.aalen with robust = 1.
    assert_allclose(res.params, [0.0625184236603, 0.347062694007], atol=1e-6)
    assert_allclose(res.bse, [0.00681288892693, 0.131800921258], rtol=0.01)
    curve = res.cumulative_coefficients([1, 4], terms="chf")
    assert_allclose(curve["estimate"], [0.00160844691139, 0.00381414554041], rtol=1e-4)
    assert_allclose(curve["se"], [0.000983322515625, 0.00222500227617], rtol=0.02)


@pytest.mark.parametrize("g", ["ph", "po"])
@pytest.mark.parametrize("entry", [None, "entry"])
@pytest.mark.parametrize("kind", ["equations", "stratified"])
def test_one_factor_is_the_stratified_transformation_model(kind, entry, g):
    data = sample(kind).round(1).query("time > 0" if kind == "equations" else "right != 0")
    data["entry"] = (data["id"] % 3 == 0) * data["time" if kind == "equations" else "left"] / 2
    res = model(data, "C(arm)", g, entry=entry).fit(cov_type="HC0")
    other = ss.TransformationModel.from_formula(
        res.model.formula, data, strata="arm", transformation=g, entry=entry
    ).fit(cov_type="HC0")
    assert_allclose([res.llf, res.llf_full], [other.llf, other.llf_full])
    assert_allclose(res.summary_frame(), other.summary_frame(), atol=1e-4)
    for which in ("survival", "rmst"):
        ours, theirs = (one.predict(NEW, which, [0.5, 2.0, 3.0]) for one in (res, other))
        assert_allclose(ours, theirs, atol=1e-4)
    for residual in ("martingale", "dfbeta", "score"):
        assert_allclose(res.residuals(residual), other.residuals(residual), atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 100), st.sampled_from([1e-9, 1e9]))
def test_row_order_and_units_do_not_matter(kind, seed, unit):
    data = sample(kind, long=True, seed=seed)
    times = data.columns.intersection(["start", "time", "left", "right"])
    moved = data.sample(frac=1, random_state=seed)
    moved[[*times, "x", "arm"]] *= unit
    assert_same(fit(kind, data), fit(kind, moved), unit)


@pytest.mark.parametrize("kind", KINDS)
def test_counts_are_repeated_rows_and_weights_have_no_unit(kind):
    data = sample(kind).eval("w = 1 + id % 3")
    counted, repeated = (
        fit(kind, data, freq_weights="w"),
        fit(kind, data.loc[data.index.repeat(data["w"])]),
    )
    assert_same(counted, repeated)
    assert counted.llf == pytest.approx(repeated.llf)
    assert_same(fit(kind, data, weights="w"), fit(kind, data, weights=data["w"] * 1e-6))


@pytest.mark.parametrize("kind", KINDS)
def test_an_offset_takes_the_place_of_its_coefficient(kind):
    data = sample(kind)
    whole = fit(kind, data)
    rest = fit(kind, data.assign(o=data["z2"] * whole.params["z2"]), terms="z1", offset="o")
    assert_allclose(rest.baseline(TIMES)["estimate"], whole.baseline(TIMES)["estimate"], rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_two_phase_sampling_is_weighted_by_the_chance_of_selection(kind):
    data = sample(kind, 200)
    data["case"] = data["status"] == 1 if "status" in data else data["right"].notna()
    data["chosen"] = data["case"] | (data["id"] % 2 == 0)
    data["w"] = 1 / data.groupby("case")["chosen"].transform("mean")
    design = ss.TwoPhase(selected="chosen", by="case")
    res = fit(kind, data.assign(z2=data["z2"].where(data["chosen"])), sampling=design)
    weighted = fit(kind, data[data["chosen"]], weights="w")
    assert_allclose(res.params, weighted.params, atol=1e-6)
    assert (res.bse <= weighted.bse).all()
    assert (res.standardize({"z1": 1}, TIMES).curves["se"] > 0).all()


def test_arrays_give_the_same_fit_as_a_formula():
    data = sample("equations")
    built = ss.CoxAalenModel(
        data["time"], data[["z1", "z2"]], data["status"], additive=data[["x"]], transformation="po"
    )
    assert_same(built.fit(), fit("equations"))
    assert_allclose(
        built.fit().predict(NEW, times=TIMES), fit("equations").predict(NEW, times=TIMES)
    )


def test_martingale_residuals_are_orthogonal_to_both_parts():
    data = sample("equations", long=True)
    res = model(data, transformation="ph").fit()
    assert_allclose(res.residuals() @ data[["z1", "z2", "x"]].assign(one=1), 0, atol=1e-7)
    assert_allclose(res.residuals(collapse=True), res.residuals().groupby(data["id"]).sum())


@pytest.mark.parametrize("kind", KINDS)
def test_saved_results_work_with_and_without_their_data(kind):
    res, file = fit(kind), io.BytesIO()
    assert res._fit.estimator.kind in res.summary().as_text()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(res)).test_additive(), res.test_additive()
    )
    res.save(file, remove_data=True)
    slim = ss.load(io.BytesIO(file.getvalue()))
    assert slim.summary().as_text() == res.summary().as_text()
    assert_allclose(slim.predict(NEW), res.predict(NEW))
    with pytest.warns(UserWarning, match="remove_data"):
        assert_allclose(slim.baseline(TIMES)["estimate"], res.baseline(TIMES)["estimate"])
    for needs_data in (slim.test_additive, slim.residuals, lambda: slim.get_prediction(NEW)):
        with pytest.raises(ValueError, match="remove_data"):
            needs_data()


def test_plots_have_a_labelled_panel_for_each_term():
    res = model(sample("binned"), "x + C(arm)").fit()
    figure = res.plot_cumulative_coefficients(simultaneous=True)
    assert [ax.get_title() for ax in figure.axes] == ["Intercept", "C(arm)[T.1.0]", "x"]
    assert res.plot_coefficient_rates(terms="C(arm)").axes[0].get_ylabel() == "Additive rate"
    assert len(res.plot(NEW).axes[0].lines) == 2
    plt.close("all")


def test_transformations_are_compared_by_a_maximum_of_the_likelihood():
    additive = {"Intercept": 0.1, "x": 1.0}
    data = ss.simulate.cox_aalen(4000, additive=additive, transformation="po", seed=1)
    choice = model(data).select_transformation(grid=[0, 1, 2, 3])
    assert choice.best.model.transformation.r == 1
    assert choice.best.llf_full == pytest.approx(choice.table["llf"].max())
    assert "binned likelihood" in choice.best.summary().as_text()


def test_aic_counts_each_term_in_each_bin():
    data = sample("equations", 400)
    res = model(data, "x + arm", n_bins=4).fit()
    assert res.aic == pytest.approx(-2 * res.llf + 2 * (2 + 3 * 4))
    assert res.bic == pytest.approx(-2 * res.llf + np.log(400) * (2 + 3 * 4))
    assert not hasattr(model(data, "arm").fit(), "aic")


@pytest.mark.parametrize("kind", ["equations", "binned"])
def test_strata_have_their_own_intercepts_and_share_the_other_terms(kind):
    data = sample(kind, 200).assign(site=lambda d: np.array(list("abc"))[d["id"] % 3])
    res, factor = model(data, strata="site").fit(), model(data, "x + site").fit()
    new = NEW.assign(site=["c", "a"])
    assert_allclose(res.summary_frame(), factor.summary_frame(), atol=1e-6)
    assert_allclose(
        res.get_prediction(new, times=TIMES).se, factor.get_prediction(new, times=TIMES).se, 1e-5
    )
    curves = factor.cumulative_coefficients(1.0).set_index("term")["estimate"]
    baseline = res.baseline(1.0).set_index("stratum")["estimate"]
    assert baseline["c"] == pytest.approx(curves["Intercept"] + curves["site[T.c]"], 1e-5)
    assert list(res.test_additive().index) == ["Intercept[a]", "Intercept[b]", "Intercept[c]", "x"]


@pytest.mark.parametrize("kind", ["equations", "stratified"])
def test_strata_alone_give_the_stratified_model_however_long_each_is_followed(kind):
    data = sample(kind, 200)
    data = data[data.eval(f"arm == 0 or {'time' if kind == 'equations' else 'left'} < 1.5")]
    other = ss.TransformationModel.from_formula(model(data).formula, data, strata="arm").fit()
    with warnings.catch_warnings(action="error"):
        res = model(data, "1", "ph", strata="arm").fit(n_boot=4, seed=1)
        assert res.baseline()["estimate"].notna().all()
    assert_allclose(res.params, other.params, atol=1e-6)
    columns = ["stratum", "time", "estimate"]
    assert_allclose(res.baseline(0.8)[columns], other.baseline(0.8)[columns], rtol=1e-5)
    assert res.concordance() == pytest.approx(other.concordance())


def test_concordance_ranks_by_the_mean_fitted_hazard():
    data = sample("equations")
    res = model(data, transformation="ph").fit()
    times = np.quantile(
        data.query("status == 1")["time"], np.linspace(0.1, 0.9, 20), method="inverted_cdf"
    )
    a = res.cumulative_coefficients(times).groupby("term")["estimate"].mean()
    risk = (np.exp(data[["z1", "z2"]] @ res.params) * (a["Intercept"] + a["x"] * data["x"])).values
    time, status = data[["time", "status"]].to_numpy().T
    known = (time[:, None] < time) & (status[:, None] == 1)
    assert res.concordance() == pytest.approx((risk[:, None] > risk)[known].mean())


def test_likelihood_ratio_tests_need_a_maximum_and_the_same_additive_part():
    statistic, _, df = fit("binned").compare_lr_test(fit("binned", terms="z1"))
    wald = fit("binned").wald_test("z2 = 0").statistic
    assert (statistic, df) == (pytest.approx(wald, rel=0.2), 1)
    with pytest.raises(ValueError, match="not nested"):
        fit("binned").compare_lr_test(model(sample("binned"), "1", terms="z1").fit())
    with pytest.raises(ValueError, match="do not maximize"):
        fit("equations").compare_lr_test(fit("equations", terms="z1"))


REFUSED = {
    "twin": lambda d: model(d.eval("twin = 1 - arm"), "arm + twin"),
    "'arm' cannot be estimated": lambda d: model(d, "arm + x", terms="z1 + arm", n_bins=4),
    "'x' cannot be estimated": lambda d: model(d, terms="x"),
    "'arm'": lambda d: model(d, "x + arm", strata="arm"),
    "50 strata at most": lambda d: model(d, strata=d["id"] // 2),
    "long data": lambda d: model(d, time="t"),
    "'x \\+ arm'": lambda d: model(d, ["x", "arm"]),
    "Rename": lambda d: model(d.eval("Intercept = x"), "Intercept"),
    "n_bins": lambda d: model(d, n_bins=0),
    "200 at most": lambda d: model(d, n_bins=201),
    "estimating equations": lambda d: model(d).fit(cov_type="nonrobust"),
    "binned": lambda d: model(d, n_bins=4).fit(method="em"),
    "no profile": lambda d: model(d).loglike([0, 0]),
    "free of the event": lambda d: model(sample("binned").assign(left=0.0, right=1.0)).fit(),
    "terms must be one of": lambda d: model(d).fit().cumulative_coefficients(terms="z1"),
    "bandwidth": lambda d: model(d).fit().coefficient_rates(bandwidth=0),
    "Centre them": lambda d: model(d.eval("z2 = z2 + 1e6")).fit().baseline(),
    "deviance": lambda d: model(d).fit().residuals("deviance"),
    "same n_bins": lambda d: model(d, "arm").fit().aic,
    "nothing to check": lambda d: model(d, "1", terms="1").fit().check_fit(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_say_why(message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        REFUSED[message](sample("equations"))


def test_a_variable_in_both_parts_gets_a_warning():
    with pytest.warns(UserWarning, match="'x' is in both"):
        model(sample("equations"), terms="np.log(x)").fit()
    with pytest.warns(UserWarning, match="'x' is in both"):
        model(sample("binned"), terms="x").fit()


@pytest.mark.parametrize("n_bins", [None, 6])
def test_a_group_that_leaves_loses_its_own_curve_only(n_bins):
    data = sample("equations", 300)
    data.loc[data.eval("arm == 1 and time > 1"), ["time", "status"]] = [1.0, 0]
    with pytest.warns(UserWarning, match="too alike to determine 'arm'"):
        res = model(data, "arm", n_bins=n_bins).fit()
    with pytest.warns(UserWarning, match="do not determine 'arm'"):
        curves = res.cumulative_coefficients([0.9, 2.5])
    assert list(curves["se"].isna()) == [False, False, False, True]
    with pytest.warns(UserWarning, match="held flat"):
        survival = res.predict(NEW, times=[2.0, 2.9]).to_numpy()
    assert survival[0, 1] < survival[0, 0]
    assert survival[1, 1] == survival[1, 0]


def test_a_covariate_that_varies_only_later_has_a_curve_from_then_on():
    with pytest.warns(UserWarning, match="1 of the 62 risk sets"):
        res = ss.CoxAalenModel.from_formula(
            "Surv(start, stop, event) ~ 1", ss.datasets.load("heart"), additive="transplant"
        ).fit()
    curves = res.cumulative_coefficients([1, 100]).set_index(["term", "time"])["estimate"]
    assert curves["Intercept", 1] == pytest.approx(1 / 103)
    assert curves["transplant", 1] == 0
    assert np.isfinite(curves["transplant", 100])


def test_predictions_warn_of_a_falling_hazard_and_of_extrapolation():
    res = fit("equations")
    data = ss.simulate.cox_aalen(3000, effects={}, additive={"Intercept": 0.01, "x": 2.0}, seed=1)
    convex = model(data.eval("x = x ** 0.25"), terms="1", transformation="ph").fit()
    with pytest.warns(UserWarning, match="more than chance explains"):
        convex.predict({"x": 0.4}, times=1)
    with pytest.warns(UserWarning, match="'x' lies outside"):
        res.predict(NEW.assign(x=2.0))
    assert list(res.predict(NEW.assign(x=[np.nan, 0.5]), times=1)[1].isna()) == [True, False]


@pytest.mark.parametrize("g", ["ph", "po", ss.BoxCox(2.5)], ids=str)
@pytest.mark.parametrize("kind", ["equations", "binned"])
def test_separation_is_named(kind, g):
    data = sample(kind)
    censored = data["status"] == 0 if "status" in data else data["right"].isna()
    data["safe"] = 1.0 * (censored & (data["z2"] > 0))
    with pytest.warns(ConvergenceWarning, match="'safe' may be infinite"):
        fit(kind, data, terms="z1 + safe", transformation=g)


@pytest.mark.parametrize("kind", ["equations", "binned"])
def test_too_few_iterations_are_reported(kind):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model(sample(kind)).fit(maxiter=1)


ROW = st.tuples(*[st.integers(0, top) for top in (4, 2, 3, 1, 3)])


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    st.lists(ROW, min_size=3, max_size=12),
    st.sampled_from(["1", "x", "arm", "x + arm"]),
    st.sampled_from(["ph", "po", ss.BoxCox(2.5)]),
    st.booleans(),
)
def test_small_odd_data_fit_warn_or_are_refused(rows, additive, g, exact):
    data = pd.DataFrame(rows, columns=["left", "width", "x", "arm", "z"])
    data["right"] = data["left"] + np.choose(data["width"], [0, np.inf, 0 if exact else 2])
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            res = model(data, additive, g, "z").fit(maxiter=40, n_boot=2, seed=1)
        except ValueError as error:
            assert type(error) is ValueError  # noqa: PT017 (refusal is one valid outcome)
            return
        assert res.mle_retvals["converged"] or told
        survival = res.predict(data, times=[0, 1, 3, 6]).to_numpy()
        assert len(res.baseline([1.0])) == 1
    assert (np.diff(survival, prepend=1, append=0) <= 0).all()
