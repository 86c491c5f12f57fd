"""FineGray against R's cmprsk, against Cox's model on weighted rows, and against itself."""

import io
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss

FORMULA = "Surv(etime, cause) ~ age + male + mspike"
SMALL = "Surv(time, cause) ~ x + z"
NEW = pd.DataFrame({"x": [0.0, 1.0], "z": [0.5, -1.0], "site": [0, 1]})


@pytest.fixture(scope="module")
def mgus2():
    data = ss.datasets.load("mgus2").dropna(subset="mspike")
    return data.assign(male=1 * (data["sex"] == "M"), old=data["age"] > 70)


def draw(n, seed=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.integers(0, 2, n), "z": rng.normal(size=n)})
    data = data.assign(site=rng.integers(0, 2, n), arm=rng.integers(0, 2, n))
    times = rng.exponential(size=(3, n)) * [1.5 + data["arm"], np.exp(-data["z"] / 2), np.ones(n)]
    return data.assign(time=times.min(axis=0), cause=times.argmin(axis=0), w=rng.uniform(1, 3, n))


def fit(data, formula=SMALL, **options):
    return ss.FineGray.from_formula(formula, data, **options).fit()


# From cmprsk 2.2-11: crr(etime, cause, cbind(age, male, mspike), gtol = 1e-12), and so on.
@pytest.mark.parametrize(
    ("formula", "options", "coef", "se", "llf"),
    [
        (
            FORMULA,
            {},
            [-0.01694252811, -0.21361603682, 0.88846412360],
            [0.0058297903906, 0.1852014719392, 0.1552312973041],
            -774.032495,
        ),
        (
            FORMULA,
            {"cause": 2},
            [0.058803879055, 0.36758690612, -0.153960684852],
            [0.00372472400605, 0.0672207503846, 0.0636916752653],
            -5490.43171701,
        ),
        (
            FORMULA.replace("etime", "np.ceil(etime / 60)"),
            {},
            [-0.018400954708, -0.226220969787, 0.888504245764],
            [0.0058695608772, 0.1825678012465, 0.1514809922255],
            -787.6834934,
        ),
        (
            "Surv(etime, cause) ~ age + mspike + mspike:np.log(t)",
            {"time": "t"},
            [-0.016612458571, 1.282370699431, -0.095426003567],
            [0.0058311995906, 0.6028563024890, 0.1399145686395],
            -774.46557363,
        ),
    ],
)
def test_fits_match_crr(mgus2, formula, options, coef, se, llf):
    res = fit(mgus2, formula, **options)
    assert_allclose(res.params, coef, rtol=1e-7)
    assert_allclose(res.bse, se, rtol=1e-7)
    assert_allclose(res.llf, llf, rtol=1e-9)


def test_censoring_strata_give_the_coefficients_of_crr(mgus2):
    res = fit(mgus2, FORMULA, censoring_strata="old")
    assert_allclose(res.params, [-0.014908369351, -0.210206932757, 0.886810838149], rtol=1e-7)
    assert "Censoring strata" in str(res.summary())


def test_incidence_matches_crr(mgus2):
    new = pd.DataFrame({"age": [80], "male": [1], "mspike": [2]})
    cif = fit(mgus2, FORMULA).predict(new, times=[12, 120, 360], cause=1)
    assert_allclose(cif.iloc[0], [0.0130971630781, 0.0879413520808, 0.177291071161], rtol=1e-7)


def test_censoring_weights_by_hand():
    # G falls to 2/3 at time 2, so at time 3 the competing event counts 2/3 beside two others.
    data = pd.DataFrame({"time": [4, 1, 3, 2], "cause": [0, 2, 1, 0]})
    assert_allclose(fit(data, "Surv(time, cause) ~ 1").baseline([3])["estimate"], 1 / (2 + 2 / 3))


@pytest.mark.parametrize("strata", [None, "site"])
def test_without_censoring_it_is_cox_with_competing_events_censored_last(strata):
    data = draw(150).query("cause > 0")
    res = fit(data, strata=strata, weights="w", offset="arm")
    late = data.assign(time=data["time"].where(data["cause"] == 1, 99), cause=data["cause"] == 1)
    options = {"strata": strata, "weights": "w", "offset": "arm"}
    cox = ss.TransformationModel.from_formula(SMALL, late, **options).fit()
    assert_allclose(res.params, cox.params)
    assert_allclose(res.cov_params(), cox.cov_params())
    curves = [one.get_prediction(data[:3], "cif", [0.3, 1]).summary_frame() for one in (res, cox)]
    pd.testing.assert_frame_equal(*curves)


def test_a_single_cause_gives_cox_with_the_sandwich():
    data = draw(80).query("cause < 2")
    cox = ss.TransformationModel.from_formula(SMALL, data).fit(cov_type="HC0")
    pd.testing.assert_frame_equal(fit(data).summary_frame(), cox.summary_frame())


@pytest.mark.parametrize("options", [{}, {"strata": "site", "censoring_strata": "arm"}])
def test_influence_allows_for_the_censoring_curves(options):
    # It is the derivative in the weights, but for terms of the order 1 / (number at risk).
    data = draw(1500)
    data.loc[data["time"] > 1, ["time", "cause"]] = 1.0, 0
    estimate = fit(data, weights="w", **options)._fit.estimate
    everything = np.ones((len(estimate.baselines[0].jumps), 1))
    claimed = np.hstack([estimate.influence(), estimate.baseline_influence(everything)])
    for row in data.query("0.2 < time < 0.9").groupby(["cause", "arm"]).head(1).index:
        ends = []
        for step in (0.1, -0.1):
            weights = data["w"].to_numpy() + step * (data.index == row)
            again = estimate.resolve(replace(estimate.problem, weights=weights))
            ends.append([*again.params, again.baselines[0].jumps.sum()])
        assert_allclose(claimed[row], np.subtract(*ends) / 0.2, atol=2e-3 * claimed.std())


def test_huge_relative_risks_leave_the_likelihood_finite_and_smooth():
    model, at = ss.FineGray.from_formula(SMALL, draw(60), censoring_strata="arm"), [200.0, 400.0]
    slope = (model.loglike([200, 400.01]) - model.loglike([200, 399.99])) / 0.02
    assert_allclose(model.score(at)[1], slope, rtol=1e-6)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_counts_order_and_units_change_nothing(seed):
    data = draw(70, seed).assign(time=lambda d: np.ceil(10 * d["time"]), w=lambda d: d["w"].round())
    options = {"strata": "site", "censoring_strata": "arm"}
    counted = fit(data, freq_weights="w", **options)
    rows = data.loc[data.index.repeat(data["w"])].sample(frac=1, random_state=seed)
    repeated = fit(rows.assign(time=rows["time"] / 7), **options)
    assert_allclose(counted.summary_frame(), repeated.summary_frame(), rtol=1e-6)
    ours = counted.get_prediction(NEW, times=[3]).summary_frame()
    theirs = repeated.get_prediction(NEW, times=[3 / 7]).summary_frame()
    assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-6)


def test_clusters_of_copies_give_the_errors_of_one_copy():
    data = draw(60).reset_index(names="family")
    twice = ss.FineGray.from_formula(SMALL, pd.concat([data, data])).fit(groups="family")
    assert_allclose(twice.summary_frame(), fit(data).summary_frame(), rtol=1e-6)


def test_bootstrap_agrees_with_the_sandwich():
    model = ss.FineGray.from_formula(SMALL, draw(400))
    assert_allclose(model.fit(cov_type="bootstrap", n_boot=150, seed=1).bse, model.fit().bse, 0.2)


def test_named_causes_and_arrays():
    data = draw(80)
    named = data["cause"].map({0: "alive", 1: "relapse", 2: "death"})
    options = {"cause": "relapse", "censored": "alive"}
    res = ss.FineGray(data["time"], data[["x", "z"]], status=named, **options).fit()
    assert_allclose(res.params, fit(data).params)
    counts, text = named.value_counts(), " ".join(str(res.summary()).split())
    assert f"Events: {counts['relapse']}" in text
    assert f"Competing events: {counts['death']}" in text


def test_a_missing_censoring_stratum_drops_the_row():
    data = draw(80)
    res = fit(data.assign(arm=data["arm"].where(data.index > 4)), censoring_strata=["arm", "site"])
    assert_allclose(res.params, fit(data[5:], censoring_strata=["arm", "site"]).params)


@pytest.mark.parametrize("slim", [False, True])
def test_saved_results_predict(slim):
    res, file = fit(draw(80), censoring_strata="arm"), io.BytesIO()
    res.save(file, remove_data=slim)
    loaded = ss.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(NEW, times=[0.5]), res.predict(NEW, times=[0.5]))
    if not slim:
        assert_allclose(loaded.baseline([0.5])["se"], res.baseline([0.5])["se"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SMALL, {"cause": 3}, "no events of cause 3"),
        (SMALL, {"cause": 0}, "no events of cause 0"),
        (SMALL, {"unknown": -1}, "does not take unknown=.*CompetingRisksModel"),
        (SMALL, {"ties": "efron"}, "does not take ties="),
        (SMALL, {"censoring_strata": "ward"}, "censoring_strata.*'ward'"),
        ("Interval(time, np.where(cause > 0, time + 1, np.nan), cause) ~ x", {}, "in an interval"),
        ("Surv(time, np.where(z > 2, 1, 2)) ~ x + z + w + arm", {}, "too few events"),
    ],
)
def test_bad_models_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(draw(60), formula, **options)


def test_tiny_censoring_strata_are_warned_of_or_refused():
    with pytest.warns(UserWarning, match="60 of the 60 censoring_strata have fewer than 10"):
        fit(draw(60), censoring_strata="z")
    with pytest.raises(ValueError, match="9000 censoring_strata needs"):
        fit(draw(9000), censoring_strata="z")


def test_what_the_fit_cannot_say_is_refused():
    res = fit(draw(60))
    with pytest.raises(ValueError, match="cause 1 only"):
        res.predict(NEW, cause=2)
    with pytest.raises(ValueError, match="which"):
        res.predict(NEW, which="survival")
    with pytest.raises(ValueError, match="cov_type"):
        res.model.fit(cov_type="nonrobust")
    for name in ("aic", "llf_full"):
        with pytest.raises(AttributeError, match="pseudo-likelihood"):
            getattr(res, name)


small_rows = st.tuples(st.integers(0, 3), st.integers(0, 2), st.integers(-1, 1), st.integers(0, 1))


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.lists(small_rows, min_size=1, max_size=9), st.sampled_from(["strata", "censoring_strata"])
)
def test_small_odd_data_are_fitted_warned_of_or_refused(rows, option):
    data = pd.DataFrame(rows, columns=["time", "cause", "x", "site"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*censoring_strata have fewer")
        try:
            res = fit(data, "Surv(time, cause) ~ x", **{option: "site"})
        except ValueError as error:
            assert any(word in str(error) for word in ("events", "constant"))  # noqa: PT017
            return
    assert not any(one.category is RuntimeWarning for one in caught)
    assert caught or (abs(res.params["x"]) < 5 and np.isfinite(res.bse["x"]))
