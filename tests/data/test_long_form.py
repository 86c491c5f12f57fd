import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import statsurv as ss

SUBJECTS = pd.DataFrame({"id": ["b", "a"], "days": [90, 40], "died": [1, 0]}, index=[7, 7])
VISITS = pd.DataFrame(
    {"id": list("abbab"), "day": [40, 30, 0, 0, 60], "cd4": [7, 3, 5, 8, np.nan]}, index=[0] * 5
)
OUTCOME = {"end": "days", "status": "died"}


def merge(subjects=SUBJECTS, visits=VISITS, **options):
    return ss.to_long(subjects, visits, **{"subject": "id", "time": "day", **options})


def rows(long, *names):
    return long[list(names)].to_numpy().tolist()


def test_counting_rows_carry_values_forward_and_end_with_the_status():
    assert rows(merge(**OUTCOME), "id", "start", "stop", "died", "cd4") == [
        ["b", 0, 30, 0, 5],
        ["b", 30, 60, 0, 3],
        ["b", 60, 90, 1, 3],
        ["a", 0, 40, 0, 8],  # the visit on the last day cannot explain that day
    ]


def test_without_an_end_the_outcome_is_repeated():
    long = merge()
    assert "stop" not in long
    assert rows(long, "start", "died") == [[0, 1], [30, 1], [60, 1], [0, 0], [40, 0]]


def test_the_frames_are_not_changed():
    subjects, visits = SUBJECTS.copy(), VISITS.copy()
    merge(subjects, visits, **OUTCOME)
    assert_frame_equal(subjects, SUBJECTS)
    assert_frame_equal(visits, VISITS)


def test_the_last_visit_before_entry_holds_at_entry():
    long = merge(SUBJECTS.assign(joined=[45, 0]), entry="joined", **OUTCOME)
    assert rows(long, "start", "stop", "cd4") == [[45, 60, 3], [60, 90, 3], [0, 40, 8]]
    screened = merge(visits=VISITS.assign(day=VISITS["day"] - 35), **OUTCOME)
    assert rows(screened, "start", "cd4") == [[0, 3], [25, 3], [0, 8], [5, 7]]


def test_nothing_is_carried_backwards():
    with pytest.warns(UserWarning, match="2 subjects.*'cd4'"):
        long = merge(visits=VISITS.query("day == 30"), **OUTCOME)
    assert_allclose(long[["start", "cd4"]], [[0, np.nan], [30, 3], [0, np.nan]])


def test_a_column_of_both_frames_starts_at_the_subjects_value():
    long = merge(SUBJECTS.assign(cd4=[1, 2]), VISITS.query("day == 30"), **OUTCOME)
    assert rows(long, "start", "cd4") == [[0, 1], [30, 3], [0, 2]]


@pytest.mark.parametrize(
    ("died", "censored", "expected"),
    [
        ([True, False], 0, [False, False, True, False]),
        (["dead", "alive"], "alive", ["alive", "alive", "dead", "alive"]),
        (pd.Categorical(["x", "y"]), "none", ["none", "none", "x", "y"]),
        ([2, 1], 1, [1, 1, 2, 1]),
    ],
)
def test_any_coding_of_the_status(died, censored, expected):
    long = merge(SUBJECTS.assign(died=died), censored=censored, **OUTCOME)
    assert long["died"].tolist() == expected


def test_timedeltas_and_clashing_time_names():
    subjects = SUBJECTS.assign(day=pd.to_timedelta([90, 40], unit="D"))
    visits = VISITS.assign(day=pd.to_timedelta(VISITS["day"].to_numpy(), unit="D"))
    long = merge(subjects, visits, end="day", status="died")
    assert rows(long, "start", "stop") == rows(merge(**OUTCOME), "start", "stop")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subjects": SUBJECTS.assign(id="a")}, "one row for each subject"),
        ({"subjects": SUBJECTS.assign(id=[1, 2])}, "No visit belongs"),
        ({"subjects": SUBJECTS.assign(days=[0, 4])}, "must end after"),
        ({"subjects": SUBJECTS.assign(days=[np.nan, 4])}, "'days' is missing"),
        ({"subjects": SUBJECTS.assign(start=1)}, "already has one"),
        ({"subjects": SUBJECTS.assign(died=["y", "n"])}, "censored="),
        ({"subjects": SUBJECTS.head(0)}, "no rows"),
        ({"visits": VISITS.assign(day=1)}, "two visits at the same"),
        ({"visits": VISITS.assign(day=np.nan)}, "finite time"),
        ({"visits": VISITS.assign(day=pd.Timestamp("2020"))}, "dates"),
        ({"visits": VISITS.assign(id=None)}, "'id' of visits is missing"),
        ({"time": "dya"}, "Did you mean 'day'"),
        ({"status": None}, "both end= and status="),
    ],
)
def test_faults_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        merge(**{**OUTCOME, **change})


def test_doubtful_input_warns():
    with pytest.warns(UserWarning, match="left out.*2 of 5 rows"):
        merge(SUBJECTS.head(1))
    with pytest.warns(UserWarning, match="censored=1"):
        merge(SUBJECTS.assign(died=[2, 1]), **OUTCOME)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.dictionaries(st.tuples(st.sampled_from("ab"), st.integers(-9, 99)), st.integers(0, 9)))
def test_each_day_has_the_latest_earlier_measurement(measured):
    measured = {("a", -10): -1, ("b", -10): -1, **measured}
    visits = pd.DataFrame([(*key, v) for key, v in measured.items()], columns=["id", "day", "cd4"])
    long = merge(visits=visits, **OUTCOME)
    for who, days in zip(SUBJECTS["id"], SUBJECTS["days"], strict=True):
        own = long[long["id"] == who]
        daily = np.repeat(own["cd4"], (own["stop"] - own["start"]).astype(int))
        latest = [max(k for k in measured if k[0] == who and k[1] <= day) for day in range(days)]
        assert daily.tolist() == [measured[key] for key in latest]
