"""The short cut for simple data gives the sample that the full reading does, or steps aside."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import statsurv as ss
from statsurv.data import columns, reading
from statsurv.data.formula.scope import scope_of
from statsurv.data.inputs import Needs, Options
from statsurv.data.plain import read_plain
from statsurv.data.source import Source

FORMULA = "Surv(time, status) ~ x1 + x2"
DATA = ss.simulate.transformation(40, censoring=lambda rng, n: 1.0, seed=1)
DATA = DATA.astype({"status": np.int64}).set_axis([f"p{i}" for i in range(40)])


def source(data, formula=FORMULA, **names):
    return Source.of_formula(formula, data, scope_of(names))


def assert_same(one, other):
    if isinstance(one, pd.DataFrame):
        pd.testing.assert_frame_equal(one, other)
    elif isinstance(one, np.ndarray | pd.Index):
        assert one.dtype == other.dtype
        assert_array_equal(one, other)
    elif isinstance(one, dict):
        assert list(one) == list(other)
        for key in one:
            assert_same(one[key], other[key])
    elif hasattr(one, "__dataclass_fields__") and not isinstance(one, Source):
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    else:
        assert one is other or one == other


@pytest.mark.parametrize("whole", [[], ["x1"], ["time", "x1", "x2"]])
def test_it_gives_the_same_sample(whole, monkeypatch):
    given = source(DATA.assign(**{name: np.int64(10 * DATA[name]) for name in whole}))
    short = read_plain(given, Options(), Needs())
    monkeypatch.setattr(reading, "read_plain", lambda *given: None)
    assert_same(short, reading.read_sample(given, {"": given.main}, Options(), Needs()))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, value) for name in ("time", "x2") for value in (np.nan, np.inf, columns.SAS_ZERO)),
        *(("status", value) for value in (np.nan, 2, -1, columns.SAS_ZERO)),
        ("time", -1),
    ],
)
def test_it_leaves_odd_values_to_the_full_reading(name, value):
    data = DATA.assign(**{name: np.where(DATA.index == "p7", value, DATA[name])})
    assert read_plain(source(data), Options(), Needs()) is None


def test_it_leaves_all_else_to_the_full_reading():
    sources = [
        source(DATA.assign(status=0)),
        source(DATA.assign(x1=DATA["x1"] > 0)),
        source(DATA.assign(time=np.float32(DATA["time"]))),
        source(DATA.rename(columns={"status": "censored"}), "Surv(time, censored) ~ x1"),
        source(pd.concat([DATA, DATA["x1"]], axis=1)),
        source(DATA, "Surv(time, status) ~ x1:x2"),
        source(DATA, Surv=ss.Interval),
    ]
    assert [read_plain(one, Options(), Needs()) for one in sources] == [None] * len(sources)
    assert read_plain(source(DATA), Options(weights="x1"), Needs()) is None
    assert read_plain(source(DATA), Options(), Needs("cause")) is None
