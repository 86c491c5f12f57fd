"""Nothing is predicted beyond the horizon of a joint fit of competing causes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss

NEW = pd.DataFrame({"x": 0.0, "site": ["fast", "slow"]})


@pytest.fixture(scope="module")
def data():
    """Nobody is censored, so each site has a horizon of its own."""
    rng, site = np.random.default_rng(0), np.repeat(["fast", "slow"], 200)
    time = rng.exponential(np.where(site == "fast", 1, 5))
    cause, x = rng.integers(1, 3, 400), rng.integers(0, 2, 400)
    return pd.DataFrame({"time": time, "cause": cause, "x": x, "site": site})


def fit(data, **options):
    return ss.CompetingRisksModel.from_formula(
        "Surv(time, cause) ~ x", data, censored=None, **options
    ).fit()


@pytest.fixture(scope="module")
def res(data):
    return fit(data, strata="site")


@pytest.mark.parametrize(
    "options", [{"cause": 1}, {}, {"which": "rmst"}, {"cause": 2, "entry": 0.5}], ids=str
)
def test_each_stratum_ends_at_its_own_horizon(res, options):
    missing = [[False, True, True], [False, False, True]]
    with pytest.warns(UserWarning, match="NaN beyond the horizon.*by stratum") as caught:
        found = res.get_prediction(NEW, times=[1, 6, 99], **options)
    assert len(caught) == 1
    frame = found.summary_frame()[["estimate", "se", "ci_lower", "ci_upper"]]
    assert (frame.isna().to_numpy() == np.reshape(missing, (6, 1))).all()
    with pytest.warns(UserWarning, match="horizon"):
        assert_allclose(res.predict(NEW, times=[1, 6, 99], **options), found.predicted)


def test_baselines_and_averages_end_there_too(res):
    with pytest.warns(UserWarning, match="horizon"):
        baseline = res.baseline([1, 6])
    beyond = (baseline["stratum"] == "fast") & (baseline["time"] == 6)
    assert baseline["ci_upper"].isna().equals(beyond)
    with pytest.warns(UserWarning, match="horizon"):
        means = res.standardize({"x": [0, 1]}, [1, 6], cause=1)
    assert means.contrast()["ci_upper"].isna().tolist() == [False, True]
    with pytest.warns(UserWarning, match="horizon"):
        means = res.standardize({"site": ["slow", "fast"]}, 6, cause=1)
    assert means.curves["se"].isna().tolist() == [False, True]


def test_default_times_and_plots_stop_there_in_silence(res, data):
    with warnings.catch_warnings(action="error"):
        curves = res.predict(NEW, cause=1)
        res.plot(NEW, cause=1)
        res.plot_stacked(NEW)
    # 15 subjects, the root of 200 rounded up, outlive each horizon.
    horizons = data.groupby("site")["time"].apply(lambda times: times.nlargest(16).min())
    assert_allclose(curves.apply(pd.Series.last_valid_index, axis=1), horizons)
    assert curves.columns[-1] == horizons.max()


def test_a_chosen_horizon_holds_up_to_itself(data):
    res = fit(data, horizon=2)
    with warnings.catch_warnings(action="error"):
        assert res.predict(NEW, cause=1, times=2).notna().all(axis=None)
    with pytest.warns(UserWarning, match="horizon, 2"):
        assert res.predict(NEW, cause=1, times=2.001).isna().all(axis=None)


def test_strata_that_fail_late_do_not_mix_with_the_next(data):
    data = data.assign(site=data["site"].map({"slow": "a", "fast": "b"}))
    alone = [fit(one)._fit.estimator.horizons[0] for _, one in data.groupby("site")]
    assert fit(data, strata="site")._fit.estimator.horizons == alone
