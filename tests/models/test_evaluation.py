"""The AUC, the Brier score and calibration."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from tests.every_model import clean, clean_fit

COX = ss.TransformationModel.from_formula
pytestmark = pytest.mark.filterwarnings("ignore:At time .* fewer than")


def by_metric(table, column="estimate"):
    return table.set_index("metric")[column]


def test_a_case_worked_by_hand():
    """One of the four at risk is censored at 2, so those seen later weigh 4/3 each."""
    data = pd.DataFrame(
        {"time": [1, 2, 3, 5, 6], "status": [1, 0, 1, 1, 0], "x1": [2, 0, 0, 1, -1]}
    )
    res = clean_fit("cox")
    data = data.assign(x2=0.0)
    risk = res.predict(data, "cif", [2.5])[2.5].to_numpy()
    data["time"] *= 2.5 / 4
    found, w = by_metric(res.evaluate(data, 2.5)), 4 / 3
    assert_allclose(found["auc"], (2 * w + w * w) / ((1 + w) * 2 * w))
    brier = (1 - risk[0]) ** 2 + w * ((1 - risk[2]) ** 2 + risk[3] ** 2 + risk[4] ** 2)
    incidence = 1 - 4 / 5 * 2 / 3
    assert_allclose(found[["brier", "null_brier"]], [brier / 5, incidence * (1 - incidence)])


@pytest.mark.parametrize(
    ("model", "cause"), [("cox", None), ("competing-risks", 2), ("fine-gray", None)]
)
def test_the_errors_are_the_derivatives_in_the_weights(model, cause):
    res, data = clean_fit(model), clean(model)[0].head(40).round(1).query("time > 0")

    def table(weights):
        return res.evaluate(data, 1.0, cause=cause, weights=weights)

    centre, steps = table(np.ones(len(data))), 1e-6 * np.eye(len(data))
    influence = [(table(1 + step)["estimate"] - centre["estimate"]) / 1e-6 for step in steps]
    assert_allclose(centre["se"], np.linalg.norm(influence, axis=0), rtol=1e-4)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 100))
def test_counts_repeat_rows_in_any_order(seed):
    res, data = clean_fit("cox"), clean("cox")[0]
    counts = np.random.default_rng(seed).integers(1, 4, len(data))
    repeated = data.loc[data.index.repeat(counts)].sample(frac=1, random_state=seed)
    pd.testing.assert_frame_equal(
        res.evaluate(data, [0.5, 1], freq_weights=counts), res.evaluate(repeated, [0.5, 1])
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_intervals_give_the_accuracy_of_the_hidden_times_even_for_a_wrong_model(sign):
    rng = np.random.default_rng(3)
    x, visits = rng.normal(size=3000), rng.uniform(0.2, 1.2, (3000, 4)).cumsum(axis=1)
    time = 2 * rng.exponential(size=3000) / np.exp(x)
    data = pd.DataFrame(
        {"x": x, "time": time, "left": (visits * (visits < time[:, None])).max(axis=1)}
    )
    data["right"] = np.where(visits < time[:, None], np.inf, visits).min(axis=1)
    res = COX("Interval(left, right) ~ x", data.assign(x=sign * x)).fit()
    found = res.evaluate(data, 1.5, n_boot=20)
    hidden = res.evaluate(data, 1.5, outcome="Surv(time)")
    assert (abs(found["estimate"] - hidden["estimate"]) < 3 * found["se"]).all()
    assert (found["se"] > 0.7 * hidden["se"]).all()


@pytest.mark.parametrize("model", ["cox", "odds", "fine-gray"])
def test_calibration_is_the_curve_of_each_group(model):
    res, data = clean_fit(model), clean(model)[0]
    found = res.calibration(data, 1.0, n_groups=2)
    risk = res.predict(data, "cif", [1.0])[1.0]
    data = data.assign(high=risk > risk.quantile(0.5, interpolation="lower"))
    curves = ss.survfit(f"{res.model.formula.split('~')[0]} ~ high", data)
    expected = curves.summary_frame(1.0, 1 if model == "fine-gray" else None, which="cif")
    assert_allclose(found.table[["estimate", "ci_upper"]], expected[["estimate", "ci_upper"]])
    assert_allclose(found.table["predicted"], risk.groupby(data["high"]).mean())
    assert len(found.plot().axes[0].lines) == 2
    assert len(res.plot_accuracy(data, [0.6, 1.0], n_boot=5).axes) == 2


def test_the_outcome_is_read_as_in_the_fit():
    data = clean("cox")[0]
    expected = clean_fit("cox").evaluate(data, 1.0)
    plain = COX("time ~ x1 + x2", data, status="status").fit()
    plain.remove_data()
    pd.testing.assert_frame_equal(plain.evaluate(data, 1.0), expected)
    x = data[["x1", "x2"]].to_numpy()
    arrays = ss.TransformationModel(data["time"].to_numpy(), x, data["status"].to_numpy()).fit()
    found = arrays.evaluate(x, 1.0, outcome=ss.Surv(data["time"], data["status"]))
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(ValueError, match="Pass outcome="):
        arrays.evaluate(x, 1.0)


def test_incomplete_rows_are_counted():
    res, data = clean_fit("cox"), clean("cox")[0]
    with pytest.warns(UserWarning, match="3 of 150 rows"):
        found = res.evaluate(data.assign(x1=data["x1"].mask(data.index < 3)), 1.0)
    pd.testing.assert_frame_equal(found, res.evaluate(data[3:], 1.0))


@pytest.mark.filterwarnings("ignore:Some times lie beyond")
def test_what_cannot_be_judged():
    res, data = clean_fit("cox"), clean("cox")[0]
    for call, message in [
        (lambda: res.evaluate(data, [1, 50]), "Nobody in these data is followed beyond"),
        (lambda: res.evaluate(data, 1, entry=data["time"] / 2), "landmark"),
        (lambda: res.calibration(data, [1, 2]), "one number"),
        (lambda: clean_fit("proportional-rate").evaluate(data, 1), "predicts no risk"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="fewer than 20 subjects"):
        res.evaluate(data, 0.02)


def test_the_null_brier_score_has_limits_where_it_is_flat():
    data = pd.DataFrame({"time": np.arange(1.0, 201), "status": 1, "x": np.sin(np.arange(200))})
    res = ss.TransformationModel.from_formula("Surv(time, status) ~ x", data).fit()
    row = res.evaluate(data, 100.5).set_index("metric").loc["null_brier"]
    assert row["estimate"] == pytest.approx(0.25) == row["ci_upper"]
    assert row["ci_lower"] == pytest.approx(0.25 - 1.96**2 / 800, abs=5e-4)


def test_a_landmark_judges_those_at_risk_by_their_conditional_risks():
    data = ss.simulate.transformation(300, censoring=lambda rng, n: np.full(n, 5.0), seed=3)
    res = ss.TransformationModel.from_formula("Surv(time, status) ~ x1 + x2", data).fit()
    left = data.query("time > 1")
    risk, case = res.predict(left, "cif", [2.0], entry=1.0).iloc[:, 0], left["time"] <= 2
    assert left["status"][case].all()
    found = res.evaluate(data, 2.0, entry=1).set_index("metric")["estimate"]
    assert found["brier"] == pytest.approx(((case - risk) ** 2).mean())
    assert res.calibration(data, 2.0, entry=1).table["subjects"].sum() == len(left)
    with pytest.raises(ValueError, match="must come after entry=2"):
        res.evaluate(data, 2.0, entry=2)


def test_measurements_after_the_landmark_are_not_used():
    subjects, visits = ss.simulate.joint(200, seed=1)
    options = {"subject": "id", "measurements": visits, "marker": "w ~ t", "time": "t"}
    res = ss.JointModel.from_formula("Surv(time, status) ~ z", subjects, **options).fit()
    every, early = (
        res.evaluate(subjects, 2.5, measurements=one, entry=1.0)
        for one in (visits, visits.query("t <= 1"))
    )
    assert_allclose(every["estimate"], early["estimate"])
    with pytest.raises(ValueError, match="give a landmark time"):
        res.evaluate(subjects, 2.5, measurements=visits)


def test_a_landmark_within_an_interval_is_refused():
    data = ss.simulate.transformation(200, visits=4, seed=3)
    res = ss.TransformationModel.from_formula("Interval(left, right) ~ x1", data).fit()
    with pytest.raises(ValueError, match="lies within an interval"):
        res.evaluate(data, 2.0, entry=1.0)
