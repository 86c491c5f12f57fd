"""ProportionalRateModel against R's coxph with clusters, and against cases solved by hand."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss

FORMULA = "Surv(tstart, tstop, status) ~ ifn + age"
NEW = pd.DataFrame({"ifn": [0, 1], "age": [0, 20]})


@pytest.fixture(scope="module")
def cgd():
    data = ss.datasets.load("cgd")
    return data.assign(ifn=1 * (data["treat"] == "rIFN-g"), w=1 + data["id"] % 3)


def model(data, formula=FORMULA, **options):
    return ss.ProportionalRateModel.from_formula(formula, data, subject="id", **options)


# From survival 3.5-3: coxph(Surv(tstart, tstop, status) ~ ifn + age, cluster = id), and so on.
def test_fit_and_mean_match_coxph(cgd):
    res = model(cgd).fit()
    assert (res.nobs, res.cov_type) == (128, "cluster")
    assert_allclose(res.params, [-1.12218228366, -0.0304674024952], rtol=1e-7)
    assert_allclose(res.bse, [0.309179778148, 0.0144015761548], rtol=1e-7)
    assert_allclose(res.llf, -329.322711483)
    mean = [0.17623915593, 0.646587644248, 1.77650073741]
    assert_allclose(res.predict(NEW, times=[50, 200, 350]).iloc[0], mean, rtol=1e-7)
    assert_allclose(res.baseline([50, 200, 350])["estimate"], mean, rtol=1e-7)


def test_gaps_strata_weights_and_efron_match_coxph(cgd):
    res = model(cgd.query("enum != 2"), strata="sex", weights="w", ties="efron").fit()
    assert_allclose(res.params, [-1.3372413249, -0.038168727147], rtol=1e-7)
    assert_allclose(res.bse, [0.35713696915, 0.018796746396], rtol=1e-7)


def test_the_model_based_covariance_is_andersen_and_gills(cgd):
    res = model(cgd).fit(cov_type="nonrobust")
    assert_allclose(res.bse, [0.261361790939, 0.0131395042073], rtol=1e-7)
    assert "uncorrelated" in str(res.summary())


def test_with_equal_follow_up_the_mean_and_its_error_are_those_of_the_counts():
    data = ss.simulate.proportional_rate(80, frailty=1.0, censoring=lambda _, n: np.ones(n), seed=2)
    counts = data.groupby(["x1", "id"])["event"].sum().groupby("x1")
    res = model(data, "Surv(start, stop, event) ~ x1").fit()
    curve = res.get_prediction(pd.DataFrame({"x1": [0, 1]}), times=[1]).summary_frame()
    assert_allclose(curve["estimate"], counts.mean())
    assert_allclose(curve["se"], counts.sem(ddof=0))
    assert_allclose(res.bse, np.hypot(*counts.sem(ddof=0) / counts.mean()))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["breslow", "efron"]))
def test_counts_order_and_cutting_rows_change_nothing(cgd, seed, ties):
    copies = cgd.loc[cgd.index.repeat(cgd["w"])]
    copies = copies.assign(id=10 * copies["id"] + copies.groupby(level=0).cumcount().to_numpy())
    share = np.random.default_rng(seed).uniform(0.1, 0.9, len(copies))
    cut = copies["tstart"] + share * (copies["tstop"] - copies["tstart"])
    pieces = pd.concat([copies.assign(tstop=cut, status=0), copies.assign(tstart=cut)])
    repeated = model(pieces.sample(frac=1, random_state=seed), ties=ties).fit()
    counted = model(cgd, freq_weights="w", ties=ties).fit()
    assert_allclose(counted.summary_frame(), repeated.summary_frame(), rtol=1e-7)
    curves = (one.get_prediction(NEW, times=[200]).summary_frame() for one in (counted, repeated))
    pd.testing.assert_frame_equal(*curves)


def test_an_effect_in_time_equals_rows_cut_there(cgd):
    early, late = cgd.query("tstart < 150"), cgd.query("tstop > 150")
    early = early.assign(tstop=early["tstop"].clip(upper=150), t=0)
    early["status"] *= cgd["tstop"] <= 150
    cut = pd.concat([early, late.assign(tstart=late["tstart"].clip(lower=150), t=999)])
    formula = f"{FORMULA} + ifn:I(1.0 * (t > 150))"
    in_time = model(cgd, formula, time="t").fit()
    assert_allclose(in_time.summary_frame(), model(cut, formula).fit().summary_frame(), rtol=1e-7)


def test_groups_cluster_more_widely_than_subjects(cgd):
    cox = ss.TransformationModel.from_formula(FORMULA, cgd).fit(groups="center")
    assert_allclose(model(cgd).fit(groups="center").bse, cox.bse)


@pytest.mark.parametrize("slim", [False, True])
def test_saved_results_predict(cgd, slim):
    res, file = model(cgd).fit(), io.BytesIO()
    res.save(file, remove_data=slim)
    loaded = ss.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(NEW, times=[200]), res.predict(NEW, times=[200]))


def test_bad_models_are_refused(cgd):
    with pytest.raises(ValueError, match="needs subject="):
        ss.ProportionalRateModel.from_formula(FORMULA, cgd)
    with pytest.raises(ValueError, match="overlap"):
        model(cgd.assign(tstart=0))
    with pytest.raises(ValueError, match="exact event times"):
        model(cgd.query("enum == 1"), "Interval(tstop, tstop + 1) ~ age")
    with pytest.raises(ValueError, match="does not take transformation="):
        model(cgd, transformation="po")


def test_what_the_fit_cannot_say_is_refused(cgd):
    res = model(cgd).fit()
    for name in ("aic", "bic", "llf_full"):
        with pytest.raises(AttributeError, match="pseudo-likelihood"):
            getattr(res, name)
    with pytest.raises(ValueError, match="pseudo-likelihood"):
        res.compare_lr_test(model(cgd, "Surv(tstart, tstop, status) ~ ifn").fit())
    with pytest.raises(ValueError, match="which"):
        res.predict(NEW, which="survival")


small_rows = st.tuples(st.integers(0, 3), st.integers(0, 3), st.integers(0, 1), st.integers(-1, 1))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(small_rows, min_size=1, max_size=10, unique_by=lambda row: row[:2]))
def test_small_odd_data_are_fitted_warned_of_or_refused(rows):
    data = pd.DataFrame(rows, columns=["id", "start", "event", "x"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = model(data, "Surv(start, start + 1, event) ~ x").fit()
        except ValueError as error:
            assert any(word in str(error) for word in ("events", "constant"))  # noqa: PT017
            return
    assert not any(one.category is RuntimeWarning for one in caught)
    assert caught or (abs(res.params["x"]) < 5 and np.isfinite(res.bse["x"]))
