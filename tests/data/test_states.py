import numpy as np
import pandas as pd
import patsy
import pytest

from statsurv.data.reading import Options
from statsurv.data.source import Source
from statsurv.data.states import read_histories

ROWS = [
    ("b", 2, 5, "ill", "dead"),
    ("a", 0, 3, "well", "dead"),
    ("b", 0, 2, "well", "ill"),
    ("c", 0, 1, "well", "none"),
    ("c", 1, 4, "well", "ill"),
    ("c", 4, 6, "ill", "none"),
    ("d", 0, 7, "well", "dead"),
]


def frame(*more):
    return pd.DataFrame([*ROWS, *more], columns=["id", "start", "stop", "state", "to"])


def read(data, censored="none", subject="id", outcome="Surv(start, stop, to)"):
    source = Source.of_formula(f"{outcome} ~ 1", data, patsy.EvalEnvironment.capture())
    return read_histories(source, {}, Options(subject=subject), "state", censored)


def test_states_run_from_first_to_absorbing():
    sample, found = read(frame())
    assert found.states.labels == ["well", "ill", "dead"]
    assert found.states.names == ["well_to_ill", "well_to_dead", "ill_to_dead"]
    assert found.states.table().to_numpy().tolist() == [[2, 2], [0, 1]]
    assert found.state.tolist() == [0, 0, 1, 0, 0, 1, 0]
    assert found.transition.tolist() == [1, 0, 2, -1, 0, -1, 1]
    assert sample.count() == 4


def test_other_ways_to_say_that_nothing_happened():
    data, expected = frame(), read(frame())[1].transition.tolist()
    stayed = data["to"] == "none"
    for to, censored in [(np.nan, np.nan), (data["state"], 0)]:
        sample, found = read(data.assign(to=data["to"].mask(stayed, to)), censored)
        assert found.transition.tolist() == expected
        assert sample.follow_up.event.sum() == 5


def test_categories_give_the_order():
    order = pd.CategoricalDtype(["none", "ill", "well", "dead"])
    states = read(frame().astype({"state": order, "to": order}))[1].states
    assert (states.labels, states.initial) == (["ill", "well", "dead"], 1)


def test_after_a_gap_any_state_may_follow():
    assert read(frame(("c", 8, 9, "well", "none")))[1].states.events == [2, 2, 1]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("c", 5, 8, "ill", "none"), r"Subject 'c' has rows that overlap: \(4, 6\] and \(5, 8\]"),
        (("c", 6, 8, "well", "none"), "Subject 'c' jumps from state 'ill' to 'well' at time 6"),
        (("a", 3, 8, "dead", "none"), "Subject 'a' has a row after reaching 'dead', an absorbing"),
        (("a", 5, 8, "well", "none"), "Subject 'a' has a row after reaching 'dead'"),
        (("e", 0, 8, None, "none"), "Subject 'e' has no 'state'"),
        (("e", 0, 8, "well", None), "Subject 'e' has no 'to'.*censored=np.nan"),
    ],
)
def test_a_broken_history_names_the_subject(row, message):
    with pytest.raises(ValueError, match=message):
        read(frame(row))


def test_censoring_is_not_taken_for_a_state():
    with pytest.raises(ValueError, match="but not censored=0"):
        read(frame(), censored=0)


def test_what_histories_need():
    with pytest.raises(ValueError, match="needs subject="):
        read(frame(), subject=None)
    with pytest.raises(ValueError, match="needs exact times"):
        read(frame(), outcome="Interval(start, stop, to)")
