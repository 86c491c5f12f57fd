"""A joint model's predictions from a new subject's own measurements."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.inference.curves import joint
from tests.joint_direct import Direct, fit, study

NEW = pd.DataFrame({"id": ["low", "high", "high"], "z": [0, 1, 1], "alive": [1.0, 1.2, 0.5]})
SEEN = pd.DataFrame(
    {"id": ["high", "low"] * 3, "t": np.repeat([0, 0.5, 1], 2), "w": [1, -1, 1.5, -0.5, 2.5, -1]}
)
ASKED = {"measurements": SEEN, "entry": "alive", "times": [1.5, 2.5]}


@cache
def fitted(visits=None):
    return fit(*study(100, visits=visits))


@pytest.mark.parametrize("visits", [None, 4])
def test_survival_is_the_ratio_of_two_integrals(visits):
    res = fitted(visits)
    direct, expected = Direct(res, nodes=40), []
    for one in NEW.itertuples():
        own = SEEN[(SEEN["id"] == one.id) & (SEEN["t"] <= one.alive)][["t", "w"]].to_numpy()
        logs = [direct.log_survival(direct.x, own, one.z, t) for t in (one.alive, 1.5, 2.5)]
        expected.append(np.exp(np.subtract(logs[1:], logs[0])))
    assert_allclose(res.predict(NEW, **ASKED), expected, atol=1e-4)
    assert_allclose(res.predict(NEW, "cif", **ASKED), 1 - np.array(expected), atol=1e-4)
    assert_allclose(res.predict(NEW, "cumhaz", **ASKED), -np.log(expected), atol=2e-3)


def test_the_errors_are_the_change_under_each_subject_s_weight(monkeypatch):
    """The sandwich sums the squared influence of clusters, and there are three here."""
    monkeypatch.setattr(joint, "MOST_CELLS", 100)
    subjects, visits = study(60)
    subjects["third"] = subjects["id"] % 3
    with pytest.warns(UserWarning, match="clusters"):
        res = fit(subjects, visits, "z + cluster(third)")
    base, changes = res.predict(NEW, **ASKED), []
    for third in range(3):
        weights = 1 + 1e-3 * (subjects["third"] == third)
        changes.append((fit(subjects, visits, weights=weights).predict(NEW, **ASKED) - base) / 1e-3)
    found = res.get_prediction(NEW, **ASKED).summary_frame()["se"]
    assert_allclose(found, np.sqrt(np.square(changes).sum(axis=0)).ravel(), rtol=0.01)


def test_pooling_the_jumps_hardly_changes_the_errors(monkeypatch):
    res, asked = fitted(), ASKED | {"times": [1.3, 1.5, 2.5]}
    monkeypatch.setattr(joint, "MOST_CELLS", 100)
    exact = res.get_prediction(NEW, **asked).summary_frame()["se"]
    monkeypatch.setattr(joint, "MOST_CELLS", 20)
    assert_allclose(res.get_prediction(NEW, **asked).summary_frame()["se"], exact, rtol=0.1)


def test_many_measurements_give_the_curve_of_the_true_marker():
    res, times = fitted(), np.linspace(-5, 1, 20_000)
    seen = pd.DataFrame({"id": 1, "t": times, "w": 0.5})
    known = res.get_prediction({"z": 1, "w": 0.5}, times=[2, 3], entry=1.0).summary_frame()
    found = res.get_prediction({"z": 1, "id": 1}, times=[2, 3], measurements=seen).summary_frame()
    assert_allclose(found, known, atol=2e-3)
    marker = res.predict_marker({"z": 1, "id": 1}, seen, [0, 2])
    assert_allclose(marker["estimate"], 0.5, atol=1e-3)


def test_survival_lowers_the_estimate_of_a_harmful_marker():
    new = NEW.assign(id="high", alive=[1.0, 2.0, 3.0], z=0)
    assert (
        fitted().predict_marker(new, SEEN, [1], entry="alive")["estimate"].is_monotonic_decreasing
    )


def test_quantiles_and_means_follow_the_curve():
    res, asked = fitted(), {"measurements": SEEN, "entry": "alive"}
    curve = res.predict(NEW[1:], **asked)
    median = res.predict(NEW[1:], "quantile", **asked).iloc[:, 0]
    assert_allclose(median, (curve <= 0.5).idxmax(axis=1))
    area = curve.to_numpy()[:, :-1] @ np.diff(curve.columns)
    assert_allclose(res.predict(NEW[1:], "rmst", curve.columns[-1], **asked).iloc[:, 0], area)


def test_a_saved_fit_predicts_without_its_data(tmp_path):
    res = fitted(4)
    for remove_data in (True, False):
        res.save(tmp_path / "fit", remove_data=remove_data)
        again = ss.load(tmp_path / "fit")
        assert_allclose(again.predict(NEW, **ASKED), res.predict(NEW, **ASKED))
    tables = [one.get_prediction(NEW, **ASKED).summary_frame() for one in (again, res)]
    assert_allclose(*tables, rtol=1e-4)


def test_a_subject_without_measurements_is_pointed_out():
    with pytest.warns(UserWarning, match="averaged over all markers"):
        found = fitted().predict({"id": 7, "z": 0}, measurements=SEEN, times=[2])
    direct = Direct(fitted(), nodes=40)
    assert_allclose(found, np.exp(direct.log_survival(direct.x, np.empty((0, 2)), 0, 2)), atol=1e-4)


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        (NEW.drop(columns="id"), {}, "'id'"),
        (NEW, {"measurements": SEEN.drop(columns="w")}, "'w'"),
        (NEW, {"measurements": None}, "'w'"),
        (NEW, {"entry": 99.0}, "beyond the last"),
        (NEW, {"which": "linear", "times": None}, "uncertain"),
    ],
)
def test_bad_requests_are_refused(new, options, message):
    with pytest.raises(ValueError, match=message):
        fitted().predict(new, **ASKED | options)


def test_the_plot_shows_the_measurements_and_the_curve():
    figure = fitted().plot_prediction(NEW[1:], SEEN, [2.0], entry="alive")
    assert [ax.get_title("left") for ax in figure.axes[::2]] == ["Subject high"] * 2
    assert_allclose(figure.axes[2].lines[1].get_xydata(), [[0, 1], [0.5, 1.5]])
    expected = fitted().predict(NEW[1:2], **ASKED | {"times": [2.0]}).iloc[0, 0]
    assert_allclose(figure.axes[1].lines[0].get_xydata(), [[1.2, 1], [2, expected]])


@pytest.mark.parametrize("seed", range(6))
def test_interval_data_have_errors_wherever_the_jumps_are_placed(monkeypatch, seed):
    monkeypatch.setattr(joint, "MOST_CELLS", 15)
    res = fit(*ss.simulate.joint(120, visits=8, exact=0.5, seed=seed))
    table = res.get_prediction(NEW, **ASKED).summary_frame()
    table = table[table["estimate"] < 1]  # as when no event lies between the entry and the time
    assert len(table) >= 3
    assert table["estimate"].between(table["ci_lower"], table["ci_upper"], "neither").all()
