"""Reading the labels of competing causes."""

import numpy as np
import pandas as pd
import pytest

import statsurv as ss
from statsurv.data.causes import CENSORED, read_causes
from statsurv.data.reading import Needs, Options, read_sample
from statsurv.data.source import Source
from statsurv.estimation.hazard import UNKNOWN


def read(labels, censored=0, unknown=None, right=None, **options):
    time = 1.0 + np.arange(len(labels))
    outcome = ss.Surv(time, labels) if right is None else ss.Interval(time, right, labels)
    source = Source.of_arrays(outcome, None)
    sample = read_sample(source, {"": source.main}, Options(**options), Needs("cause", censored))
    return read_causes(sample, censored, unknown)


@pytest.mark.parametrize("dtype", [int, float, "Int64", "category", object])
def test_numbers_of_any_type(dtype):
    causes, codes = read(pd.Series([2, 0, 1, -1, 2]).astype(dtype), unknown=-1)
    assert codes.tolist() == [1, CENSORED, 0, UNKNOWN, 1]
    assert (causes.prefixes, causes.events, causes.n_unknown) == (["cause1", "cause2"], [1, 2], 1)
    assert causes.find(2.0) == 1


def test_categories_keep_their_order_and_lose_those_without_events():
    labels = pd.Categorical(["death", "alive", "relapse"], ["alive", "relapse", "other", "death"])
    causes, codes = read(labels, censored="alive")
    assert (causes.prefixes, codes.tolist()) == (["relapse", "death"], [1, CENSORED, 0])
    with pytest.raises(ValueError, match="no events of cause 'other'"):
        causes.find("other")
    with pytest.raises(ValueError, match="Did you mean 'relapse'"):
        causes.find("relapsed")


def test_nan_may_mean_unknown_or_censored():
    labels = [1, np.nan, 2]
    assert read(labels, unknown=np.nan)[1].tolist() == [0, UNKNOWN, 1]
    assert read(labels, censored=np.nan)[1].tolist() == [0, CENSORED, 1]


def test_an_interval_without_a_right_end_is_censored_whatever_its_label():
    causes, codes = read([1, 7, np.nan, 2], right=[2, np.nan, np.nan, 9])
    assert (causes.labels, codes.tolist()) == ([1, 2], [0, CENSORED, CENSORED, 1])


def test_data_without_censoring():
    assert read([1, 2])[0].labels == [1, 2]
    assert read(["b", "a"], censored=None)[0].labels == ["a", "b"]


def test_events_are_counted_with_their_frequencies():
    causes, _ = read([1, 2, 0], freq_weights=[3, 1, 5])
    assert causes.facts == [("Cause 1", 3), ("Cause 2", 1)]
    causes.require_events(0, 3)
    with pytest.raises(ValueError, match="cause 2 has too few events"):
        causes.require_events(1, 2)


def test_a_single_cause_is_named():
    with pytest.raises(ValueError, match="single cause 1"):
        read([1, 0, 1])[0].require_several()


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ([1, np.nan, 0], {}, "lacks the cause.*index 1.*unknown="),
        ([1, 0], {"right": [2, 3]}, "label for no event, but the interval has a right end"),
        (["alive", "dead"], {}, "not censored=0"),
        (["alive", "dead"], {"censored": "Alive"}, "not censored='Alive'"),
        ([1, 2, 0], {"censored": 9}, "not censored=9"),
        ([1, 0], {"unknown": 0}, "must differ"),
        ([-1, 0], {"unknown": -1}, "cause of no event"),
        ([0.3, 1.7, 0], {}, "whole numbers or names"),
        (["a", "-", "unknown"], {"censored": "-", "unknown": "Unknown"}, "Did you mean 'unknown'"),
    ],
)
def test_bad_labels_are_refused(labels, options, message):
    with pytest.raises(ValueError, match=message):
        read(labels, **options)
