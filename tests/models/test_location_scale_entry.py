import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less

import statsurv as ss
from tests.location_scale_direct import late_sample, martingale_terms, model, residuals

DATA = late_sample(400)
NEW = {"x1": 1.0, "x2": 0.0}


@pytest.mark.parametrize("weights", ["logrank", "gehan", "normal"])
def test_a_subject_is_at_risk_only_above_the_residual_of_its_entry(weights):
    w = np.random.default_rng(1).uniform(0.5, 2, len(DATA))
    res = model(DATA, entry="entry", rank_weights=weights, weights=w).fit()
    e, covariates = residuals(DATA, res.params)
    with np.errstate(divide="ignore"):
        entry = residuals(DATA.eval("time = entry"), res.params)[0]
    event = DATA["status"].to_numpy()
    terms = martingale_terms(e, event, w, covariates, 2, weights, entry=entry)
    assert_allclose(res.residuals("score"), terms, atol=1e-9)
    assert_array_less(np.abs(w @ terms), 0.15 * np.sqrt(w**2 @ terms**2))

    watched = (e >= e[:, None]) & (entry < e[:, None])
    jumps = event * w / (watched @ w)
    assert_allclose(res.residuals("martingale"), event - jumps @ watched, atol=1e-9)
    found = res.residual_distribution([-1.0, 0.5], "cumhaz")["estimate"]
    assert_allclose(found, [jumps[e <= -1].sum(), jumps[e <= 0.5].sum()])


def test_recovers_the_truth_where_ignoring_entry_does_not():
    data, truth = late_sample(8000), [0.5, -0.5, 0.6]
    res, naive = model(data, entry="entry").fit(seed=1, n_boot=30), model(data).fit()
    assert_array_less(np.abs(res.params - truth), 3 * res.bse)
    assert (np.abs(naive.params - truth) > 4 * naive.bse).any()
    with warnings.catch_warnings(action="error"):
        found = res.get_prediction(NEW, times=np.exp(-0.5)).summary_frame().iloc[0]
    assert abs(found["estimate"] - np.exp(-1)) < 3 * found["se"]


def test_bootstrap_agrees_with_the_sandwich():
    built = model(late_sample(800), "Surv(entry, time, status) ~ x1 + x2")
    drawn, linear = built.fit(cov_type="bootstrap", n_boot=100, seed=1), built.fit(seed=1)
    assert_allclose(drawn.bse, linear.bse, rtol=0.25)  # 100 replicates are good to 7%
    errors = [res.get_prediction(NEW, times=[0.3, 0.6]).se for res in (drawn, linear)]
    assert_allclose(*errors, rtol=0.3)


def test_counts_offsets_and_the_time_unit():
    rng = np.random.default_rng(2)
    data = DATA.assign(n=rng.integers(1, 4, len(DATA)), known=rng.normal(0, 0.2, len(DATA)))
    res = model(data, entry="entry", freq_weights="n", offset="known").fit()
    rows = data.loc[data.index.repeat(data["n"])].reset_index()
    rows[["entry", "time"]] = rows[["entry", "time"]].mul(365 * np.exp(rows["known"]), axis=0)
    expected = model(rows, entry="entry", reference_time=365).fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)


def test_when_everyone_enters_late_predictions_need_an_entry(tmp_path):
    data = late_sample(6000, earliest=1.0, scale=None, location={"x1": 0.5, "x2": 0.0})
    model(data, scale=None, entry="entry").fit(seed=1).save(tmp_path / "fit.pickle")
    res = pd.read_pickle(tmp_path / "fit.pickle")
    for call in (
        lambda: res.predict(NEW, times=1.5),
        lambda: res.predict(NEW, times=1.5, entry=0.2),
        lambda: res.quantile_ratio(NEW, NEW),
        lambda: res.baseline([1.5]),
        res.residual_distribution,
    ):
        with pytest.warns(UserWarning, match="Everyone enters late"):
            call()
    with warnings.catch_warnings(action="error"):
        found = res.get_prediction(NEW, times=1.5, entry=1.1).summary_frame().iloc[0]
        rate = res.baseline_hazard([2.0], bandwidth=1.0).iloc[0]
    assert abs(found["estimate"] - np.exp(-0.4 * np.exp(0.5))) < 3 * found["se"]
    assert abs(rate["estimate"] - 1) < 3 * rate["se"]


def test_a_scale_needs_many_events_when_everyone_enters_late():
    with pytest.warns(UserWarning, match="Leave out scale="):
        model(late_sample(900, earliest=1.0), entry="entry").fit()


def test_several_rows_of_a_subject_are_refused():
    heart = ss.datasets.load("heart")
    with pytest.raises(ValueError, match="one row for each subject"):
        model(heart, "Surv(start, stop, event) ~ age", None, subject="id")
