import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_less
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from tests.location_scale_direct import FORMULA, martingale_terms, model, residuals, sample

DATA = sample()
QUICK = settings(max_examples=10, deadline=None, derandomize=True)


def assert_same(one, other):
    assert_allclose(one.params, other.params, rtol=1e-6)
    assert_allclose(one.bse, other.bse, rtol=1e-6)


@pytest.mark.parametrize("weights", ["logrank", "gehan", "normal"])
@pytest.mark.parametrize("tau", [None, 0.5])
def test_solves_the_weighted_equations(weights, tau):
    w = np.random.default_rng(1).uniform(0.5, 2, len(DATA))
    res = model(DATA, rank_weights=weights, tau=tau, weights=w).fit()
    e, covariates = residuals(DATA, res.params)
    terms = martingale_terms(e, DATA["status"].to_numpy(), w, covariates, 2, weights, tau or np.inf)
    assert_allclose(res.residuals("score"), terms, atol=1e-9)
    terms *= w[:, None]
    criterion = terms.sum(axis=0) @ np.linalg.solve(terms.T @ terms, terms.sum(axis=0))
    assert criterion < 2 * 3 / DATA["status"].sum()  # the size of a jump
    assert_allclose(res.mle_retvals["criterion"], criterion, rtol=1e-5)


def test_gehan_fit_matches_linear_programming():
    # The exact minimum of the Gehan loss, by R's quantreg::rq.fit on all pairs.
    data = ss.datasets.load("veteran")
    data = data.join(pd.get_dummies(data["celltype"], dtype=float))
    terms = ["karno", "adeno", "smallcell", "squamous", "age"]
    res = model(data, f"Surv(time, status) ~ {'+'.join(terms)}", None, rank_weights="gehan").fit()
    exact = -np.array([0.0369269, -0.7341515, -0.6867732, -0.0257252, 0.0083382])
    assert_array_less(np.abs(res.params - exact), 0.05 * res.bse)
    e = res.residuals("error").to_numpy()
    assert_allclose(np.maximum(e - e[data["status"] == 1, None], 0).sum(), 9990.0875, rtol=2e-5)


def test_logrank_errors_reach_the_weibull_bound():
    # Log-rank weights are efficient here, with variance 1 / (events × var(x)) when β = 0.
    data = sample(20_000, location={"x1": 0.0, "x2": 0.0}, scale=None)
    res = model(data, scale=None).fit()
    assert_allclose(res.bse, 1 / np.sqrt(data["status"].sum() * np.array([0.25, 1])), rtol=0.03)
    assert_array_less(np.abs(res.params), 4 * res.bse)


def test_recovers_continuous_scale_effects():
    data = sample(5000, scale={"x1": 0.6, "x2": -0.3}, reference_time=100, censoring=400)
    res = model(data, scale="x1 + x2", reference_time=100).fit()
    assert_array_less(np.abs(res.params - [0.5, -0.5, 0.6, -0.3]), 4 * res.bse)
    assert res.joint_test("x2").df_denom == 2


def test_influence_is_the_derivative_in_the_weights():
    data = sample(4000)
    res, change = model(data, rank_weights="gehan").fit(), 0.3 * (data["time"] < 0.3)
    up, down = (model(data, rank_weights="gehan", weights=1 + h).fit() for h in (change, -change))
    predicted = change @ res.residuals("dfbeta")
    assert np.abs(predicted / res.bse).max() > 1
    assert_array_less(np.abs((up.params - down.params) / 2 - predicted), 0.15 * res.bse)


def test_bootstrap_agrees_with_the_sandwich():
    built = model(sample(600))
    drawn = built.fit(cov_type="bootstrap", n_boot=150, seed=1)
    assert drawn.mle_retvals["n_boot_failed"] == 0
    assert_allclose(drawn.bse, built.fit().bse, rtol=0.2)  # 150 replicates are good to 6%
    new, times = {"x1": 1, "x2": 0}, [0.3, 0.6]
    linear = built.fit(seed=1).get_prediction(new, times=times).se
    assert_allclose(drawn.get_prediction(new, times=times).se, linear, rtol=0.25)


def test_clusters_of_copies_carry_no_more_information():
    copies = pd.concat([DATA] * 3).rename_axis("id").reset_index()
    res, once = model(copies).fit(groups="id"), model(DATA).fit()
    assert res.cov_type == "cluster"
    assert_allclose(res.bse, once.bse, rtol=0.06)


def test_two_phase_sampling_weights_by_inverse_probability():
    data = sample(900, censoring=1.0)
    chosen = (data["status"] == 1) | (data.index % 3 == 0)
    share = chosen.groupby(data["status"]).transform("mean")
    design = ss.TwoPhase(by="status")
    res = model(data.assign(x2=data["x2"].where(chosen)), sampling=design).fit()
    weighted = model(data[chosen], weights=1 / share[chosen]).fit()
    assert_allclose(res.params, weighted.params, rtol=1e-6)
    assert_array_less(res.bse, weighted.bse * 1.001)


def test_sandwich_does_not_depend_on_the_seed():
    assert_same(model(DATA).fit(seed=1), model(DATA).fit(seed=2, n_boot=5))


@QUICK
@given(st.integers(0, 999), st.floats(-9, 9))
def test_row_order_and_units_do_not_matter(seed, power):
    data, unit = sample(120, seed), 10.0**power
    changed = data.sample(frac=1, random_state=seed).eval("x2 = x2 * @unit")
    res, other = model(data).fit(), model(changed, weights=np.full(120, unit)).fit()
    assert_allclose(other.params * [1, unit, 1], res.params, rtol=1e-6)
    assert_allclose(other.tvalues, res.tvalues, rtol=1e-6)


@QUICK
@given(st.integers(0, 999))
def test_counts_are_repeated_rows(seed):
    data = sample(80, seed)
    counts = np.random.default_rng(seed).integers(0, 4, 80)
    assert_same(
        model(data, freq_weights=counts).fit(), model(data.loc[data.index.repeat(counts)]).fit()
    )


@pytest.mark.filterwarnings("ignore:With scale=")
@pytest.mark.parametrize("weights", ["logrank", "gehan"])
@pytest.mark.parametrize("unit", [1e-6, 365.0, 3e7])
def test_time_unit_moves_only_the_location_of_the_scale_factor(weights, unit):
    res = model(DATA, rank_weights=weights).fit(seed=1)
    other = model(DATA.eval("time = time * @unit"), rank_weights=weights).fit(seed=1)
    shift = np.expm1(-res.params["scale.x1"]) * np.log(unit)
    assert_allclose(other.params, res.params + np.array([shift, 0, 0]), rtol=1e-6)
    assert_allclose(other.bse[1:], res.bse[1:], rtol=1e-6)
    new = DATA.head(4)
    ours, theirs = res.get_prediction(new, times=0.4), other.get_prediction(new, times=0.4 * unit)
    assert_allclose(theirs.predicted, ours.predicted, rtol=1e-6)
    assert_allclose(theirs.se, ours.se, rtol=1e-3)


def test_reference_time_is_the_time_unit():
    days = model(DATA.eval("time = time * 365"), scale="x2", reference_time=365).fit()
    assert_same(days, model(DATA, scale="x2", reference_time=1).fit())


def test_without_scale_origins_do_not_matter():
    moved = DATA.assign(x2=DATA["x2"] + 1e6, time=DATA["time"] * 1e9)
    assert_same(model(moved, scale=None).fit(), model(DATA, scale=None).fit())


def test_offset_rescales_time():
    data = DATA.assign(known=np.sin(np.arange(len(DATA))))
    rescaled = data.assign(time=data["time"] * np.exp(data["known"]))
    res, expected = model(data, offset="known").fit(), model(rescaled).fit()
    assert_same(res, expected)
    medians = res.predict(data, "quantile")[0.5] * np.exp(data["known"])
    assert_allclose(medians, expected.predict(data, "quantile")[0.5])


def test_arrays_and_exact_intervals_give_the_same_fit():
    res = model(DATA).fit()
    arrays = ss.LocationScaleModel(
        DATA["time"], DATA[["x1", "x2"]], status=DATA["status"], scale=DATA[["x1"]]
    )
    assert_same(arrays.fit(), res)
    intervals = DATA.assign(right=DATA["time"].where(DATA["status"] == 1), zero=0.0)
    assert_same(model(intervals, "Interval(time, right) ~ x1 + x2").fit(), res)
    assert_same(model(intervals, "Surv(zero, time, status) ~ x1 + x2").fit(), res)


def test_a_censoring_at_zero_is_in_no_risk_set():
    extra = pd.DataFrame({"x1": [1.0], "x2": [5.0], "time": [0.0], "status": [0]}, index=[-1])
    res = model(pd.concat([extra, DATA])).fit()
    assert_same(res, model(DATA).fit())
    assert (res.residuals("martingale")[-1], res.residuals("error")[-1]) == (0, -np.inf)


def test_other_starting_values_reach_the_same_root():
    res = model(DATA).fit()
    other = model(DATA).fit(start_params=[-1.0, 1.0, -0.5])
    assert_array_less(np.abs(other.params - res.params), 0.1 * res.bse)


def test_a_jump_over_zero_counts_as_a_root():
    # At β = 0 the two arms' times are tied in large groups, so no β has a small score.
    counts = [30, 20, 10, 26, 22, 12]
    data = pd.DataFrame({"time": [1, 2, 3] * 2, "status": 1, "x1": [0, 0, 0, 1, 1, 1]})
    with pytest.warns(UserWarning, match="heavily tied"):
        res = model(data, "Surv(time, status) ~ x1", None, freq_weights=counts).fit()
    assert res.mle_retvals["converged"]
    assert abs(res.params.iloc[0]) < 0.1 * res.bse.iloc[0]


def test_there_is_no_likelihood():
    res = model(DATA).fit()
    for name in ("llf", "llf_full", "aic", "bic"):
        with pytest.raises(AttributeError, match="no likelihood"):
            getattr(res, name)
    with pytest.raises(ValueError, match="no likelihood"):
        res.compare_lr_test(model(DATA, scale=None).fit())
    with pytest.raises(NotImplementedError, match="no likelihood"):
        res.model.loglike(res.params)
    text = res.summary().as_text()
    assert "means earlier events" in text
    assert "likelihood" not in text


def first(column, value):
    return DATA.assign(**{"status": 1, column: np.r_[value, DATA[column][1:]]})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (first("time", 0.0), {}, "event at time zero"),
        (DATA, {"formula": "Interval(time, time + 1) ~ x1"}, "interval-censored"),
        (DATA, {"strata": "x1"}, "one error distribution"),
        (DATA, {"rank_weights": "wilcoxon"}, "rank_weights must be one of"),
        (DATA, {"reference_time": 0}, "reference_time must be"),
        (DATA, {"tau": np.nan}, "tau must be"),
        (DATA, {"tau": -30}, "tau is on the scale of the residuals"),
        (DATA, {"scale": "x1 + I(2 * x1)"}, "collinear"),
        (DATA, {"scale": "I(x1 + 2000)"}, "Centre it"),
        (DATA.eval("x2 = x2 + 1e9"), {}, "'x2' lies far from zero"),
        (DATA.assign(status=DATA.index < 4), {}, "need more than 4 events"),
        (DATA.assign(time=2.0), {}, "not all at one time"),
        (DATA.assign(time=np.exp(DATA["x2"])), {}, "fit the times exactly"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        model(data, **options).fit()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"scale": "x2"}, "'x2' in the scale, the reference time"),
        (DATA, {"formula": "Surv(time, status) ~ x2"}, "reference time"),
        (DATA.head(30), {}, "intervals tend to be too short"),
        (DATA.eval("time = time * 365"), {"rank_weights": "normal"}, "Normal weights suit"),
        (DATA.eval("time = time * 365"), {}, "before nearly all the events.*reference_time="),
        (DATA, {"reference_time": 365}, "after nearly all the events"),
        (DATA.eval("x2 = x2 + 60"), {}, "Centre the covariates"),
    ],
)
def test_doubtful_fits_warn(data, options, message):
    with pytest.warns(UserWarning, match=message):
        res = model(data, **options).fit()
    assert "Warning:" in res.summary().as_text()


def test_a_factor_in_both_equations_gives_no_warning():
    data = DATA.assign(group=list("abc") * 100)
    with warnings.catch_warnings(action="error"):
        res = model(data, "Surv(time, status) ~ group + x2", "group").fit()
    assert "reference time" not in res.summary().as_text()


def test_no_root_is_reported():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = model(DATA).fit(start_params=[2, 2, 0], maxiter=1)
    assert not res.mle_retvals["converged"]
    assert "No root of the estimating equations" in res.summary().as_text()


def test_a_level_without_events_is_named():
    data = DATA.assign(rare=(DATA["status"] == 0) & (DATA.index % 4 == 0))
    with pytest.warns(ConvergenceWarning, match=r"'location.rare\[T.True\]' may be infinite"):
        res = model(data, FORMULA + " + rare").fit()
    rest = model(data[~data["rare"]]).fit()
    assert_array_less(np.abs(res.params[rest.params.index] - rest.params), 0.25 * rest.bse)


def test_a_scale_that_runs_away_is_named():
    data = DATA.assign(time=DATA["time"].where(DATA["x1"] == 0, 1 + 1e-7 * DATA["time"]))
    with pytest.warns(ConvergenceWarning):
        model(data, "Surv(time, status) ~ x1").fit()


ODD_ROWS = st.lists(
    st.tuples(
        st.sampled_from([0.0, 1e-8, 0.5, 1.0, 2.0, 1e9]) | st.floats(0.01, 50),
        st.sampled_from([1, 1, 0]),
        st.sampled_from([0.0, 1.0]),
        st.sampled_from([0.0, 1.0, -1e6]) | st.floats(-3, 3),
    ).filter(lambda row: row[0] > 0 or not row[1]),
    min_size=4,
    max_size=14,
)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    ODD_ROWS, st.sampled_from([None, "x1", "x2"]), st.sampled_from(["logrank", "gehan", "normal"])
)
def test_odd_data_converge_warn_or_are_refused(rows, scale, weights):
    data = pd.DataFrame(rows, columns=["time", "status", "x1", "x2"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res, refusal = (
                model(data, scale=scale, rank_weights=weights).fit(n_boot=5, seed=1),
                None,
            )
        except ValueError as error:
            res, refusal = None, error
        if res is not None:
            survival = res.get_prediction(data, times=[0, 1, 5]).predicted.to_numpy()
            res.quantile_ratio(data, data.head(1))
            res.predict(data, "rmst", [1.0])
    assert not [one for one in caught if issubclass(one.category, RuntimeWarning)]
    if res is None:
        assert type(refusal) is ValueError
        assert len(str(refusal).split()) > 8
        return
    assert np.isfinite(res.params).all()
    assert ((survival >= 0) & (survival <= 1)).all()
    sound = res.mle_retvals["converged"] and np.isfinite(res.bse).all()
    assert sound or any(issubclass(one.category, ConvergenceWarning) for one in caught)
