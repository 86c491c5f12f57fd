"""The shared figures show the numbers that the tables hold."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import statsurv as ss

NEW = pd.DataFrame({"chemo": [0, 1]})


@pytest.fixture(scope="module")
def result():
    data = ss.datasets.load("bcdeter")
    return ss.TransformationModel.from_formula("Interval(left, right) ~ chemo", data).fit()


@pytest.fixture
def ax():
    return Figure().subplots()


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_and_bands(result, ax):
    assert result.plot(NEW, "cif", [30, 10, 20], ax=ax) is ax.figure
    table = result.get_prediction(NEW[1:], "cif", [10, 20, 30]).summary_frame()
    assert_allclose(ax.lines[1].get_xydata(), table[["time", "estimate"]])
    assert ax.lines[1].get_drawstyle() == "steps-post"
    band = ax.collections[1].get_paths()[0]
    assert band.contains_point((19.9, table["ci_upper"][0] - 0.001))
    assert not band.contains_point((19.9, table["ci_upper"][0] + 0.001))
    assert (ax.get_legend().get_title().get_text(), labels(ax)) == ("chemo", ["0", "1"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time", "Cumulative incidence")


def test_a_band_without_an_upper_limit_reaches_the_top(result, ax):
    result.plot(NEW[:1], "cumhaz", ax=ax)
    assert np.isinf(result.get_prediction(NEW[:1], "cumhaz", 55).summary_frame()["ci_upper"][0])
    assert ax.collections[0].get_paths()[0].contains_point((55, 0.999 * ax.get_ylim()[1]))


def test_a_band_reaches_zero_wherever_the_curve_may_have(result, ax):
    result.plot(NEW[:1], ax=ax)
    assert ax.collections[0].get_paths()[0].contains_point((50, 0.001))


def test_names_are_never_read_as_mathematics(result, ax):
    result.plot(NEW.set_axis(["$5 or $^", "_b"]), alpha=None, ax=ax).savefig(io.BytesIO())
    assert len(labels(ax)) == 2
    assert not ax.collections


def test_the_forest_plot(result, ax):
    result.plot_coefficients(exp=True, ax=ax)
    row = result.summary_frame(exp=True).iloc[0]
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], row[["ci_lower", "ci_upper"]])
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Hazard ratio (95% CI)")


def test_standardized_curves(result, ax):
    adjusted = result.standardize({"chemo": [0, 1]}, [10, 20])
    adjusted.plot(ax=ax)
    assert_allclose(np.ravel([line.get_ydata() for line in ax.lines]), adjusted.curves["estimate"])


def test_too_many_curves_are_refused(result):
    with pytest.raises(ValueError, match="95 curves"):
        result.plot()
