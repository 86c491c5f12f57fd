"""The probabilities of states, against R's riskRegression, matrix products and differences."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.inference.multi_state import errors, product
from tests.multi_state_data import NEW, STATES, fit, histories

LABELS, TIMES = ["well", "ill", "dead"], [0.7, 2.0]


def test_risks_match_risk_regression():
    # predict(CSC(Hist(time, cause) ~ age + male), se = TRUE) and ate().
    data = ss.datasets.load("mgus2").eval("time = etime + id / 1e4")
    data["male"] = 1 * (data["sex"] == "M")
    res = ss.MultiStateModel.from_formula("Surv(time, cause) ~ age + male", data).fit()
    risk = res.get_prediction({"age": [60, 80], "male": [0, 1]}, "cif", [60, 240], cause=1)
    expected = [[0.033143857886, 0.143739194414], [0.031443243421, 0.062728108286]]
    assert_allclose(risk.predicted, expected, rtol=1e-6)
    expected = [[0.0063698327867, 0.02043622744], [0.0059067823393, 0.010051779409]]
    assert_allclose(risk.se, expected, rtol=0.01)  # theirs differentiate exp(-Λ), not the product
    averaged = res.standardize({"male": [0, 1]}, 120, cause=1)
    assert_allclose(averaged.curves["estimate"], [0.069591128417, 0.059025966921], rtol=1e-6)
    assert_allclose(averaged.contrast()["se"], 0.011758469011, rtol=0.01)


def by_matrices(data, res, row, start=0, entry=0.0, absorbing=None):
    """Give the times, and the probabilities after each, from Breslow's sums written out."""
    times, path = np.unique(data["stop"][data["stop"] > entry]), [np.eye(3)[start]]
    begin, stop, state, to = (data[name].to_numpy() for name in ("start", "stop", "state", "to"))
    flows = np.zeros((len(times), 3, 3))
    for a, b in {(0, 1), (0, 2), (1, 0), (1, 2)} - {(absorbing, 0), (absorbing, 2)}:
        beta = res.params.filter(like=f"{LABELS[a]}_to_{LABELS[b]}").to_numpy()
        risk = np.exp((data[["x1", "x2"]] - row[["x1", "x2"]]).to_numpy(float) @ beta)
        inside = (state == LABELS[a]) & (begin < times[:, None]) & (times[:, None] <= stop)
        moved = inside & (stop == times[:, None]) & (to == LABELS[b])
        flows[:, a, b] = moved.sum(axis=1) / np.maximum(inside @ risk, 1e-300)
    for flow in flows / np.maximum(flows.sum(axis=2, keepdims=True), 1):
        path.append(path[-1] @ (np.eye(3) + flow - np.diag(flow.sum(axis=1))))
    return np.append(entry, times), np.array(path)


@pytest.mark.parametrize(("start", "entry"), [(0, None), (1, 0.5)])
def test_probabilities_and_times_in_states_are_products_of_matrices(start, entry):
    data = histories(100, tied=True)
    res, asked = fit(data), {"start_state": LABELS[start], "entry": entry, "times": TIMES}
    times, path = by_matrices(data, res, NEW.iloc[1], start, entry or 0.0)
    widths = [np.diff(np.minimum(times, end), append=end) for end in TIMES]
    at = np.searchsorted(times, TIMES, "right") - 1
    for k, state in enumerate(LABELS):
        assert_allclose(res.predict(NEW, state=state, **asked).iloc[1], path[at, k])
        assert_allclose(res.predict(NEW, "rmst", state=state, **asked).iloc[1], widths @ path[:, k])
    assert_allclose(res.predict(NEW, "survival", **asked).iloc[1], 1 - path[at, 2])


def test_the_incidence_of_a_state_counts_first_visits():
    data = histories(100)
    res = fit(data)
    times, path = by_matrices(data, res, NEW.iloc[0], absorbing=1)
    at = np.searchsorted(times, TIMES, "right") - 1
    assert_allclose(res.predict(NEW, "cif", TIMES, cause="ill").iloc[0], path[at, 1])


def test_the_null_model_is_aalen_johansen():
    data, formula = histories(100, tied=True), "Surv(start, stop, to) ~ 1"
    ours = fit(data, formula).get_prediction(state="ill", times=TIMES).summary_frame()
    theirs = ss.survfit(formula, data, **STATES).summary_frame(TIMES, state="ill")
    assert_allclose(ours.loc[:, "estimate":], theirs.loc[:, "estimate":"ci_upper"])


def test_errors_are_the_derivatives_in_the_weights():
    options = {"strata": "site", "ties": "efron", "offset": "known"}
    data = histories(30, seed=3, tied=True, recovery=False)

    def answers(weights, column="estimate"):
        res = fit(data.assign(w=weights), "Surv(start, stop, to) ~ x2", weights="w", **options)
        late = {"start_state": "ill", "entry": 0.3}
        tables = [
            res.get_prediction(NEW, "state", TIMES, state="ill").summary_frame(),
            res.get_prediction(NEW, "rmst", TIMES, state="dead", **late).summary_frame(),
            res.standardize({"x2": [0, 1]}, TIMES, cause="ill").contrast(),
        ]
        return np.concatenate([table[column] for table in tables])

    whole = answers(data["w"])
    changes = [answers(data["w"] * (1 + 1e-6 * (data["id"] == i))) - whole for i in range(30)]
    assert_allclose(answers(data["w"], "se"), np.linalg.norm(changes, axis=0) / 1e-6, rtol=1e-4)


def test_the_shortcuts_for_many_curves_stay_near_the_exact_answers(monkeypatch):
    data = histories(1500)
    res, new = fit(data), pd.DataFrame({"x1": [0, 1, 1], "x2": [-2.0, 0.0, 2.5]})

    def answers():
        each = [res.get_prediction(new, one, TIMES, state="ill") for one in ("state", "rmst")]
        averaged = res.standardize({"x1": [0, 1]}, TIMES, state="ill").curves
        return pd.concat([*(one.summary_frame() for one in each), averaged])

    exact = answers()
    monkeypatch.setattr(product, "EXACT_CELLS", 0)
    monkeypatch.setattr(product, "FEW_JUMPS", 0)
    for name, value in {"EXACT_CELLS": 0, "TIMES_AT_ONCE": 2, "MOST_DIFFERENTIATED": 500}.items():
        monkeypatch.setattr(errors, name, value)
    near = answers()
    assert (abs(near["estimate"] - exact["estimate"]) < 0.01 * exact["se"]).all()
    assert_allclose(near["se"], exact["se"], rtol=0.01)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-40, 40), st.sampled_from(["breslow", "efron"]))
def test_the_states_add_up_for_any_subject(seed, x2, ties):
    res, new = fit(histories(100, seed, tied=True), ties=ties), {"x1": 1, "x2": x2}
    for which, total in [("state", 1.0), ("rmst", TIMES)]:
        each = [res.get_prediction(new, which, TIMES, state=one).summary_frame() for one in LABELS]
        assert_allclose(sum(one["estimate"] for one in each), total)
        for one in each:
            limits = one[["ci_lower", "estimate", "ci_upper"]].assign(top=total)
            assert (np.diff(limits, prepend=0) >= -1e-12).all()


def test_the_plot_stacks_every_state():
    figure = fit(histories(100)).plot(NEW)
    assert [len(panel.collections) for panel in figure.axes] == [3, 3]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == LABELS


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"which": "state"}, "needs state="),
        ({"state": "il"}, "Did you mean 'ill'"),
        ({"state": "ill", "which": "cif"}, "state= goes with"),
        ({"state": "ill", "start_state": "dead"}, "Nobody leaves"),
        ({"which": "cumhaz"}, "needs cause="),
        ({"state": "ill", "entry": 99}, "beyond the last observed time"),
    ],
)
def test_bad_requests_are_refused(asked, message):
    with pytest.raises(ValueError, match=message):
        fit(histories(80)).predict(NEW, times=TIMES, **asked)


def test_a_curve_that_starts_among_a_handful_is_warned_of():
    data = histories(200, recovery=False).eval("start = start + 1").eval("stop = stop + 1")
    early = pd.DataFrame({"id": [-1], "start": 0.0, "stop": 0.5, "state": "ill", "to": "dead"})
    res = fit(pd.concat([early.assign(x1=0, x2=0.0), data]))
    with pytest.warns(UserWarning, match="only a handful are in the state 'ill'"):
        assert (res.predict(NEW, times=2, start_state="ill") < 0.5).all(axis=None)
    with warnings.catch_warnings(action="error"):
        res.predict(NEW, times=2, start_state="ill", entry=1.5)
        res.predict(NEW, times=2)


def test_a_stratum_in_which_nobody_leaves_a_state_is_warned_of():
    res = fit(histories(80), strata="state")
    with pytest.warns(UserWarning, match="Nobody was seen to leave 'ill'"):
        res.predict(NEW.assign(state="well"), times=1, state="dead")


def test_histories_are_no_outcome_by_which_to_judge_a_risk():
    data = histories(80)
    with pytest.raises(ValueError, match="Pass outcome="):
        fit(data).evaluate(data.drop_duplicates("id"), times=1, cause="ill")
