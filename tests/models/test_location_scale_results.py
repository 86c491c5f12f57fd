import io
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import stats

import statsurv as ss
from statsurv.inference.location_scale import curves as location_scale_curves
from statsurv.inference.location_scale import draws as drawing
from tests.location_scale_direct import cumulative_hazard, model, residuals, sample

DATA = sample(censoring=12)
NEW = pd.DataFrame({"x1": [1.0, 0.0], "x2": [0.3, -0.5]}, index=["a", "b"])
TIMES = np.array([0.2, 0.5, 1.0])


@pytest.fixture(scope="module")
def res():
    return model(DATA).fit(seed=1)


def direct_cumhaz(res, at):
    e = residuals(DATA, res.params)[0]
    return cumulative_hazard(e, DATA["status"].to_numpy(), np.ones(len(e)), at)


def test_curves_read_the_residuals_distribution(res):
    at = np.column_stack([residuals(NEW.assign(time=t), res.params)[0] for t in TIMES])
    cumhaz = direct_cumhaz(res, at)
    for which, expected in [
        ("cumhaz", cumhaz),
        ("survival", np.exp(-cumhaz)),
        ("cif", -np.expm1(-cumhaz)),
    ]:
        assert_allclose(res.predict(NEW, which, TIMES), expected)
        assert_allclose(res.get_prediction(NEW, which, TIMES).predicted, expected)
    assert (res.predict(NEW, times=0) == 1).all(axis=None)
    assert_allclose(res.predict(NEW, "linear"), NEW @ res.params.to_numpy()[:2])
    assert_allclose(res.baseline(TIMES)["estimate"], direct_cumhaz(res, np.log(TIMES)))
    table = res.residual_distribution([-1, 0.5], "cumhaz")
    assert_allclose(table["estimate"], direct_cumhaz(res, [-1, 0.5]))


def test_quantiles_invert_the_curve(res):
    for label, time in res.predict(NEW, "quantile", quantiles=0.3)[0.3].items():
        before, after = res.predict(NEW.loc[[label]], "cif", [time * (1 - 1e-7), time]).iloc[0]
        assert before < 0.3 <= after


def test_restricted_mean_is_the_area_under_the_curve(res):
    grid = (np.arange(20_000) + 0.5) / 10_000
    area = res.predict(NEW, times=grid).sum(axis=1) / 10_000
    assert_allclose(res.predict(NEW, "rmst", [0, 2]), np.column_stack([[0, 0], area]), atol=1e-4)


def test_null_model_has_the_nelson_aalen_variance():
    res = model(DATA, "Surv(time, status) ~ 1", None).fit(n_boot=1500, seed=1)
    time, event = DATA["time"].to_numpy(), DATA["status"].to_numpy()
    at_risk, times = (time >= time[:, None]).sum(axis=1), np.sort(time[event == 1])[[40, 150]]
    table = res.baseline(times)
    assert_allclose(table["estimate"], (time <= times[:, None]) @ (event / at_risk))
    aalen = np.sqrt((time <= times[:, None]) @ (event / at_risk**2))
    assert_allclose(table["se"], aalen, rtol=0.07)  # 1,500 draws are good to 2%


def test_without_scale_the_ratio_is_that_of_the_coefficient():
    res = model(DATA, scale=None).fit(n_boot=1500, seed=1)
    table = res.quantile_ratio({"x1": 1, "x2": 0}, {"x1": 0, "x2": 0}, [0.2, 0.7])
    assert_allclose(table["estimate"], np.exp(-res.params.iloc[0]))
    assert_allclose(table["se"] / table["estimate"], res.bse.iloc[0], rtol=0.07)


def test_ratio_pairs_rows_and_marks_missing_ones(res):
    quantiles = res.predict(NEW, "quantile", quantiles=[0.2, 0.8]).to_numpy()
    table = res.quantile_ratio(NEW, NEW[::-1], [0.2, 0.8])
    assert list(table["row"]) == ["a", "a", "b", "b"]
    assert_allclose(table["estimate"], (quantiles / quantiles[::-1]).ravel())
    with pytest.warns(UserWarning, match="missing"):
        table = res.quantile_ratio(NEW, NEW.assign(x2=[0, np.nan]))
    assert list(table["estimate"].isna()) == list(table["ci_upper"].isna()) == [False, True]
    with pytest.raises(ValueError, match="exog0 must have one row"):
        res.quantile_ratio(NEW, DATA.head(3))
    with pytest.raises(ValueError, match="between 0 and 1"):
        res.quantile_ratio(NEW, NEW, 1.0)


def test_what_the_data_do_not_identify_is_named():
    res = model(sample(censoring=0.4)).fit(seed=1)
    with pytest.warns(UserWarning, match="quantile 0.999 is beyond what the data identify"):
        table = res.get_prediction(NEW, "quantile", quantiles=[0.1, 0.999]).summary_frame()
    assert list(table["estimate"].isna()) == list(table["se"].isna()) == [False, True] * 2
    with pytest.warns(UserWarning, match="held flat"):
        curve = res.predict(NEW, times=[50, 99])
    assert curve.nunique(axis=1).eq(1).all()
    with pytest.warns(UserWarning, match="past the largest residual"):
        res.predict({"x1": 0, "x2": -9}, times=0.3)


def test_standardized_curves_average_the_predictions():
    weights = np.random.default_rng(1).uniform(0.5, 2, len(DATA))
    res = model(DATA, weights=weights).fit(seed=1)
    for which in ("survival", "rmst"):
        curves = res.standardize({"x1": [0, 1]}, TIMES, which).curves
        each = [weights @ res.predict(DATA.assign(x1=x), which, TIMES) for x in (0, 1)]
        assert_allclose(curves["estimate"], np.ravel(each) / weights.sum())
    # With every covariate set, the average is one prediction.
    curves = res.standardize({"x1": 1, "x2": 0.3}, TIMES, "cumhaz").curves
    assert_allclose(curves["se"], res.get_prediction(NEW, "cumhaz", TIMES).se.loc["a"])


def test_batches_do_not_change_the_draws(monkeypatch):
    def tables(fit):
        return fit.get_prediction(NEW, "rmst", TIMES).se, fit.standardize({"x1": 1}, TIMES).curves

    whole = tables(model(DATA).fit(n_boot=12, seed=1))
    monkeypatch.setattr(drawing, "BLOCK_CELLS", 200)
    monkeypatch.setattr(location_scale_curves, "KEPT_CELLS", 0)
    for found, expected in zip(tables(model(DATA).fit(n_boot=12, seed=1)), whole, strict=True):
        pd.testing.assert_frame_equal(found, expected)


def test_curves_follow_the_truth():
    res = model(sample(6000, censoring=12)).fit(n_boot=60, seed=1)
    table = res.residual_distribution([-2, -1, 0, 1])
    assert_array_less(
        np.abs(table["estimate"] - stats.gumbel_l.sf([-2, -1, 0, 1])), 4 * table["se"]
    )
    # Extreme-value errors make the baseline exponential, with rate 1.
    for bandwidth in (None, 0.5):
        rate = res.baseline_hazard([0, 0.5, 2], bandwidth)
        assert_array_less(np.abs(rate["estimate"] - 1), 4 * rate["se"])
        assert_array_less(rate["se"], 0.15)
    with pytest.warns(UserWarning, match="NaN after"):
        assert res.baseline_hazard(50)["estimate"].isna().all()


def test_residuals_keep_the_order_of_the_data():
    data = DATA.sample(frac=1, random_state=1)
    res = model(data).fit()
    e = residuals(data, res.params)[0]
    martingale = data["status"] - direct_cumhaz(res, e + 1e-12)
    pd.testing.assert_series_equal(res.residuals(), martingale, check_names=False)
    assert_allclose(res.residuals("error"), e, atol=1e-12)
    gain = -2 * (martingale + np.log(1 - martingale).where(data["status"] == 1, 0))
    assert_allclose(res.residuals("deviance"), np.sign(martingale) * np.sqrt(gain), atol=1e-7)
    dfbeta = res.residuals("dfbeta")
    assert_allclose(dfbeta.T @ dfbeta, res.cov_params())
    with pytest.raises(ValueError, match="proportional hazards"):
        res.residuals("schoenfeld")


def test_concordance_ranks_by_the_median(res):
    median = res.predict(DATA, "quantile")[0.5].to_numpy()
    time = DATA["time"].to_numpy()
    known = (time[:, None] < time) & (DATA["status"].to_numpy()[:, None] == 1)
    assert_allclose(res.concordance(), (median[:, None] < median)[known].mean())


def test_plots_show_the_tables(res):
    line = res.plot_quantile_ratio(NEW.iloc[:1], NEW.iloc[1:], [0.2, 0.6]).axes[0].lines[0]
    ratio = res.quantile_ratio(NEW.iloc[:1], NEW.iloc[1:], [0.2, 0.6])
    assert_allclose(line.get_ydata(), ratio["estimate"])
    line = res.plot_residuals().axes[0].lines[0]
    assert_allclose(line.get_ydata(), res.residual_distribution()["estimate"])
    lines = res.plot_residuals("x1", "cumhaz").axes[0].lines
    e, event = res.residuals("error").to_numpy(), DATA["status"].to_numpy()
    for line, rows in zip(lines, [DATA["x1"] == 0, DATA["x1"] == 1], strict=True):
        at = np.asarray(line.get_xdata()) + 1e-12
        assert_allclose(
            line.get_ydata(), cumulative_hazard(e[rows], event[rows], np.ones(rows.sum()), at)
        )
    assert len(res.plot_residuals(DATA["x2"] ** 2).axes[0].lines) == 3
    plt.close("all")


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_predict_the_same(res, remove_data):
    expected, file = res.get_prediction(NEW, times=TIMES), io.BytesIO()
    res.save(file, remove_data=remove_data)
    loaded = ss.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.predict(NEW, times=TIMES), expected.predicted)
    assert loaded.summary().as_text() == res.summary().as_text()
    if remove_data:
        assert DATA["x2"].to_numpy()[:1].tobytes() not in file.getvalue()
        with pytest.raises(ValueError, match="remove_data"):
            loaded.quantile_ratio(NEW, NEW)
    else:
        pd.testing.assert_frame_equal(loaded.get_prediction(NEW, times=TIMES).se, expected.se)


def test_the_interval_of_a_quantile_with_few_events_beyond_it_gets_a_warning():
    res, new = model(sample(100, censoring=1e6)).fit(seed=1, n_boot=20), {"x1": 1, "x2": 0}
    for quantile in (0.02, 0.97):
        with pytest.warns(UserWarning, match=f"beyond the quantile {quantile}"):
            res.get_prediction(new, "quantile", quantiles=[0.5, quantile])
    with warnings.catch_warnings(action="error"):
        res.quantile_ratio(new, new, [0.1, 0.9])
        res.predict(new, "quantile", quantiles=0.97)
