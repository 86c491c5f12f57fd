"""What the one gate for data accepts and refuses. tests/test_inputs.py runs it on every model."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from tests.diagnosed import long_form, subjects

DATA = subjects(60).astype({"status": int})
LONG = long_form(DATA, end="time", status="status")
SPREAD = long_form(DATA)
EXACT, INTERVAL = "Surv(time, status) ~ x", "Interval(left, right) ~ x"
COUNTING = "Surv(start, stop, status) ~ x"
BY_SUBJECT = {"subject": "id"}
BY_START = {"subject": "id", "start": "start"}


def model(data=DATA, formula=EXACT, **options):
    return ss.TransformationModel.from_formula(formula, data, **options)


def coefficient(*arguments, **options):
    return model(*arguments, **options).fit().params.item()


def put(data, row, **values):
    return data.assign(**{k: data[k].where(data.index != row, v) for k, v in values.items()})


def test_every_way_to_give_the_outcome_agrees():
    time, status, x = (DATA[name] for name in ("time", "status", "x"))
    models = [
        model(formula="time ~ x", status="status"),
        model(formula="time ~ x", status=status[::-1]),
        model(formula="Surv(time / 7, status + 1 == 2) ~ x"),
        model(DATA.assign(zero=0), "Surv(zero, time, status) ~ x"),
        model(DATA.assign(end=time.where(status == 1)), "Interval(time, end) ~ x"),
        model(DATA.to_dict("list")),
        model(DATA.to_records()),
        ss.TransformationModel(time.tolist(), x.to_numpy(), status=status.tolist()),
        ss.TransformationModel(ss.Surv(time[::-1], status), DATA[["x"]]),
    ]
    assert_allclose([one.fit().params.item() for one in models], coefficient())


def test_a_time_alone_means_all_events():
    assert coefficient(formula="time ~ x") == coefficient(DATA.assign(status=1))


@pytest.mark.parametrize(
    "convert",
    [
        lambda c: c.map(Decimal),
        lambda c: c.astype(np.uint8),
        lambda c: c.astype("category"),
        lambda c: c.astype(pd.SparseDtype(float)),
        lambda c: c.map(datetime.timedelta).astype(object),
        lambda c: pd.to_timedelta(c, unit="D").astype("timedelta64[s]"),
        lambda c: pd.to_timedelta(c, unit="D").astype("duration[us][pyarrow]"),
    ],
)
def test_times_of_any_type(convert):
    pytest.importorskip("pyarrow")
    seen = model(DATA.assign(time=convert(DATA["day"])))._estimator.data.sample.follow_up
    assert_allclose(seen.times[seen.stop], DATA["day"])


def test_times_that_differ_by_rounding_are_tied():
    seen = ss.TransformationModel([0.1 + 0.2, 0.3, 0.3 + 1e-8])._estimator.data.sample.follow_up
    assert seen.stop.tolist() == [1, 1, 2]


@pytest.mark.parametrize("formula", [INTERVAL, "Surv(time, status) ~ x"])
def test_whole_numbers_get_the_same_ticks_as_other_times(formula):
    names = ["time", "left", "right", "entry"]
    days = DATA.assign(**np.ceil(DATA[names] * 20)).eval("entry = entry * (entry < left)")
    whole = model(days, formula, entry="entry")._estimator.data.sample.follow_up
    thirds = model(
        days.assign(**days[names] / 3), formula, entry="entry"
    )._estimator.data.sample.follow_up
    assert_allclose(whole.times, 3 * thirds.times)
    for name in ("entry", "left", "right"):
        assert getattr(whole, name).tolist() == getattr(thirds, name).tolist()


def test_time_zero_and_the_moment_of_entry():
    # At 0 the first three rows are at risk, and at 1 the fourth is not yet. With r = exp(beta)
    # the partial likelihood is r / (2r + 1) × 1 / 1 × 1 / (r + 1), which peaks at r² = 1/2.
    data = pd.DataFrame(
        [(0, 0, 1, 1), (0, 0, 0, 1), (0, 1, 1, 0), (1, 3, 0, 1), (1, 2, 1, 0)],
        columns=["entry", "time", "status", "x"],
    )
    with pytest.raises(ValueError, match="enter before"):
        model(put(data, 4, entry=2), entry="entry")
    assert_allclose(coefficient(data, entry="entry"), -np.log(2) / 2)


def test_a_missing_right_end_is_censoring_and_other_gaps_are_counted():
    data = put(DATA.assign(right=DATA["right"].replace(np.inf, np.nan)), 3, x=np.nan)
    assert model(data, INTERVAL).nobs == 59
    assert model(put(DATA, 3, status=np.nan), "Surv(time, status == 1) ~ x").nobs == 59
    assert model(data, "Surv(time, status) ~ I(x > 0)").nobs == 59
    assert model(data, "Surv(time, status) ~ x.fillna(0)").nobs == 60


def test_nan_in_an_arrow_column_is_missing():
    pa = pytest.importorskip("pyarrow")
    x = pd.arrays.ArrowExtensionArray(pa.array(put(DATA, 3, x=np.nan)["x"].to_numpy()))
    assert model(DATA.assign(x=x)).nobs == 59


def test_polars_labels_durations_and_nulls():
    pl = pytest.importorskip("polars")
    plain = DATA[["day", "status", "x"]].assign(g=np.array(["b", "a", "c"])[DATA["site"]])
    frame = pl.DataFrame(plain.to_dict("list")).with_columns(
        pl.duration(days=pl.col("day")).alias("day"),
        pl.col("g").cast(pl.Enum(["unused", "a", "b", "c"])),
        pl.when(pl.col("x") < 1).then(pl.col("status") == 1).alias("status"),
    )
    formula = "Surv(day, status) ~ x + g"
    expected = model(plain.query("x < 1"), formula).fit().params
    pd.testing.assert_series_equal(model(frame, formula).fit().params, expected)
    with pytest.raises(TypeError, match="LazyFrame"):
        model(frame.lazy(), formula)


def test_subset_and_crossed_strata():
    chosen = DATA["id"] > 9
    expected = coefficient(DATA[chosen].eval("cell = 2 * site + arm"), strata="cell")
    for subset in (chosen, chosen.to_numpy(), DATA.index[chosen]):
        assert_allclose(coefficient(strata=["site", "arm"], subset=subset), expected)


def test_a_gap_in_long_data_drops_the_subject_unless_the_model_allows_gaps():
    who = LONG["id"][LONG["id"].duplicated()].iloc[0]
    data = LONG.assign(x=LONG["x"].where((LONG["id"] != who) | (LONG["start"] > 0)))
    assert model(data, COUNTING, subject="id").nobs == 60
    assert model(data, COUNTING, subject="id", transformation="po").nobs == 59


ODDS = {**BY_SUBJECT, "transformation": "po"}
SECOND = LONG.index[LONG["id"].duplicated()][0]


@pytest.mark.parametrize(
    ("data", "formula", "options", "message"),
    [
        (DATA.eval("status = status + 1"), EXACT, {}, r"Surv\(time, status == 2\)"),
        (DATA.eval("status = cause"), EXACT, {}, "CompetingRisksModel"),
        (put(DATA, 59, status=66), EXACT, {}, r"holds 66 in 1 of 60.*Correct those rows"),
        (put(DATA.assign(w=np.nan), 3, x=np.nan), EXACT + " + w", {}, r"missing value in 'w'\."),
        (DATA.assign(status="dead"), EXACT, {}, "status == 'dead'"),
        (put(DATA, 3, left=9, right=1), INTERVAL, {}, r"'left' > 'right' in 1 of 60.*index 3"),
        (put(DATA, 3, left=np.nan, right=np.nan), INTERVAL, {}, "at least one end"),
        (put(DATA, 3, entry=9), EXACT, {"entry": "entry"}, "enter before.*index 3"),
        (put(LONG, 0, stop=0), COUNTING, {}, "stop must come after start"),
        (LONG.assign(start=0), COUNTING, BY_SUBJECT, "overlap"),
        (LONG.assign(status=1), COUNTING, BY_SUBJECT, "ProportionalRateModel"),
        (put(LONG, SECOND, site=7), COUNTING, {**ODDS, "strata": "site"}, "stratum.*varies"),
        (put(LONG, SECOND, w=0), COUNTING, {**ODDS, "weights": "w"}, "weights.*varies"),
        (SPREAD.eval("left = left * (1 - start)"), INTERVAL, BY_START, "outcome.*varies"),
        (SPREAD.eval("start = start + 0.1"), INTERVAL, BY_START, "first start"),
        (SPREAD, INTERVAL, {"start": "start"}, "needs subject="),
        (LONG, COUNTING, {"entry": "entry"}, "conflicts"),
        (DATA, EXACT, {"status": "status"}, "conflicts"),
        (DATA, EXACT, {"freq_weights": "w"}, "whole numbers"),
        (DATA, EXACT, {"weights": np.ones(3)}, "3 values, but the data have 60"),
        (DATA, EXACT, {"weights": DATA["w"].rename(str)}, "index of weights"),
        (DATA, EXACT, {"weights": np.zeros(60)}, "weights of zero"),
        (DATA, EXACT, {"subset": np.zeros(60, dtype=bool)}, "no rows in subset="),
        (DATA, EXACT + " + site", {"strata": "site"}, "'site' is constant within the strata"),
        (DATA.eval("y = x + site"), EXACT + " + y", {"strata": "site"}, "'y' is collinear with"),
        (DATA.assign(g="a"), EXACT + " + g", {}, "'g' is constant"),
        (DATA.assign(x=DATA["x"] * 1e-200), EXACT, {}, "too small"),
        (DATA.assign(x=DATA["x"] * 1j), EXACT, {}, "complex"),
        (DATA.assign(x=pd.date_range("2020", periods=60)), EXACT, {}, "holds dates"),
        (DATA.assign(x=[f"2020-01-{10 + i % 9}" for i in range(60)]), EXACT, {}, "holds text"),
        (DATA.astype({"time": str}), "Surv(time / 7, status) ~ x", {}, "Cannot compute.*'time' is"),
        (DATA.set_index("id"), EXACT + " + id", {}, "reset_index"),
        (DATA, EXACT + " + type", {}, "needs the column 'type'"),
        (DATA, "Surv(io, status) ~ x", {}, "needs the column 'io'"),
        (DATA, EXACT + " + my age", {}, "Q\\("),
        (DATA, "~ x", {}, "one outcome"),
        (DATA, EXACT + " + t", {"time": "t"}, "time alone"),
        (DATA, EXACT, {"time": "t"}, "no term"),
        (pd.read_csv(io.StringIO("time;status;x\n1;1;0")), EXACT, {}, "sep="),
        (DATA.rename(columns={"x": "\ufeffX "}), EXACT, {}, "Did you mean"),
        (DATA.to_numpy(), EXACT, {}, "must be a DataFrame"),
    ],
)
def test_faults_are_named(data, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(data, formula, **options).fit()


@pytest.mark.parametrize(
    ("label", "message"), [("A ", "holds both"), ("a.", "holds both"), ("", "means missing")]
)
def test_labels_that_look_like_slips_warn(label, message):
    data = put(DATA.assign(g=np.array(["a", "b"])[DATA["id"] % 2]), 9, g=label)
    with pytest.warns(UserWarning, match=message):
        model(data, EXACT + " + g")
    with pytest.warns(UserWarning, match=message):
        model(data, strata="g")


def test_long_data_without_subject_warns_unless_the_model_is_coxs():
    with pytest.warns(UserWarning, match="subject="):
        model(LONG, COUNTING, transformation="po").fit()
    assert_allclose(coefficient(LONG, COUNTING), coefficient(LONG, COUNTING, subject="id"))


CELL = st.sampled_from([0, 0, 1, 1, 1, 2, 2, 3, 0.5, 1e-300, 1e300, np.nan, None, np.inf, -1, "1"])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 59), st.sampled_from(list(LONG)), CELL), max_size=12),
    st.sampled_from([(COUNTING, BY_SUBJECT), (INTERVAL, BY_START), (EXACT, {"entry": "entry"})]),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_cells_give_a_sound_sample_or_a_sentence(cells, design):
    data = (SPREAD if design[0] == INTERVAL else LONG).astype(object)
    for row, name, value in cells:
        data.loc[row, name] = value
    try:
        sample = model(
            data, design[0], strata="site", weights="w", **design[1]
        )._estimator.data.sample
    except (ValueError, TypeError) as error:
        message = str(error)
    else:
        seen, message = sample.follow_up, "Fine."
        assert (seen.start <= seen.stop).all()
        assert (seen.entry <= seen.left).all()
        assert (seen.left <= seen.right).all()
        assert np.isfinite(sample.exog[""]).all()
        assert (sample.weights > 0).all()
    assert message.rstrip(")").endswith(".")
