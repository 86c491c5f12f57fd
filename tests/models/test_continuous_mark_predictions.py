import copy
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, trapezoid

from statsurv.inference import continuous_mark
from tests.continuous_mark_data import fit, model, trial, waning

DATA = trial(800)
NEW = pd.DataFrame({"trt": [0, 1], "age": [0.5, -0.5]}, index=["a", "b"])
PATH = pd.DataFrame({"trt": [0, 1, 1], "age": 0.5, "id": ["a", "a", "b"], "since": [0, 0.7, 0]})
ALONG = {"subject": "id", "start": "since"}
TIMES = [0.5, 2.0]


@pytest.fixture(scope="module")
def res():
    return fit(DATA)


def numerical_se(res, predict):
    """Apply the delta method by moving the coefficients along each axis of their covariance."""
    variance, moved, centre = 0.0, copy.copy(res._results), predict(res)
    for axis in np.linalg.cholesky(res._fit.curves.full_covariance).T:
        estimate = copy.copy(res._fit.estimate)
        estimate.theta = estimate.theta + 1e-6 * axis.reshape(estimate.theta.shape)
        moved._fit = replace(res._fit, estimate=estimate)
        variance += ((predict(moved) - centre) / 1e-6) ** 2
    return np.sqrt(variance)


def test_incidence_in_a_range_of_marks_recovers_the_truth():
    found = fit(trial(15_000)).get_prediction(NEW, times=TIMES, marks=(0.2, 0.6))
    ever = [
        quad(lambda x, row=row: 0.5 * np.exp(waning(x) * row.trt + 0.3 * row.age), 0.2, 0.6)[0]
        for row in NEW.itertuples()
    ]
    assert (found.se < 0.01).all(axis=None)
    error = found.predicted - np.outer(ever, -np.expm1(-np.array(TIMES)))
    assert (error.abs() < 4 * found.se).all(axis=None)


def test_ranges_add_up_and_are_areas_under_mark_incidence(res):
    below, above = (res.predict(NEW, times=2, marks=one) for one in [(-np.inf, 0.4), (0.4, 9)])
    assert_allclose(below + above, 1 - res.predict(NEW, times=2), rtol=1e-6)
    marks = np.linspace(DATA["mark"].min(), 0.4, 60)
    density = res.mark_incidence(NEW, 2, marks)["estimate"].to_numpy().reshape(2, -1)
    assert_allclose(trapezoid(density, marks), below[2], rtol=1e-4)


def test_the_ratio_of_incidences_is_the_effect(res):
    arms = res.mark_incidence(NEW.assign(age=0.0), 1, 0.3)["estimate"]
    assert np.log(arms[1] / arms[0]) == pytest.approx(res.mark_effect(0.3, "trt")["estimate"][0])


@pytest.mark.parametrize(("rows", "options"), [(NEW, {}), (PATH, ALONG)])
def test_kinds_of_curve_agree(res, rows, options):
    grid = np.linspace(0, 2, 401)
    survival = res.predict(rows, times=grid, **options)
    assert_allclose(np.exp(-res.predict(rows, "cumhaz", 2, **options)[2]), survival[2])
    assert_allclose(
        res.predict(rows, "rmst", 2, **options)[2], trapezoid(survival, grid), rtol=1e-5
    )
    quantiles = res.predict(rows, "quantile", quantiles=[0.1, 0.9], **options)
    assert_allclose(
        quantiles[0.1], [np.interp(0.1, 1 - s, grid) for s in survival.values], rtol=1e-3
    )
    assert quantiles[0.9].isna().all()


def test_a_path_adds_up_its_parts(res, monkeypatch):
    monkeypatch.setattr(continuous_mark, "BLOCK", 1)
    off, on = res.predict(PATH[:2], "cif", [0.7, 2]).to_numpy()
    expected = [[off[0], off[0] + on[1] - on[0]], on]
    assert_allclose(res.predict(PATH, "cif", [0.7, 2], **ALONG), expected)


@pytest.mark.parametrize(
    "asked",
    [
        {"which": "survival", "times": TIMES},
        {"which": "cumhaz", "times": TIMES},
        {"which": "rmst", "times": TIMES},
        {"which": "quantile", "quantiles": 0.1},
        {"times": TIMES, "marks": (0.1, 0.4)},
    ],
)
def test_standard_errors_match_finite_differences(res, asked):
    expected = numerical_se(res, lambda moved: moved.predict(PATH, **asked, **ALONG))
    assert_allclose(res.get_prediction(PATH, **asked, **ALONG).se, expected, rtol=1e-4)


def test_standard_errors_of_mark_incidence(res):
    expected = numerical_se(res, lambda moved: moved.mark_incidence(NEW, 2, 0.3)["estimate"])
    assert_allclose(res.mark_incidence(NEW, 2, 0.3)["se"], expected, rtol=1e-4)


def test_standardized_curves_match_the_infinitesimal_jackknife():
    # A penalty this heavy leaves straight lines, with nothing to allow for smoothing bias.
    data, groups = DATA.assign(w=1.0), DATA.index % 12

    def standardized(weights, **options):
        res = model(data.assign(w=weights), weights="w", penalty=1e7).fit(**options)
        return res.standardize({"trt": [0, 1]}, 2, marks=(0, 0.5))

    found = standardized(1.0, groups=groups)
    moved = [standardized(1 + 1e-3 * (groups == g)).curves["estimate"] for g in range(12)]
    slopes = (np.array(moved) - found.curves["estimate"].to_numpy()) / 1e-3
    assert_allclose(found.curves["se"], np.linalg.norm(slopes, axis=0), rtol=1e-3)
    assert_allclose(found.contrast()["se"], np.linalg.norm(np.diff(slopes)), rtol=1e-3)


def test_standardized_curves_are_means(res):
    found = res.standardize({"trt": 1}, TIMES, "rmst").curves
    assert_allclose(found["estimate"], res.predict(DATA.assign(trt=1), "rmst", TIMES).mean())


def test_incidence_is_clipped_flat_or_missing_with_a_warning(res):
    with pytest.warns(UserWarning, match="passes 1 for 1 of 2"):
        clipped = res.get_prediction(NEW.assign(age=[9, 0]), "cif", 3)
    assert clipped.predicted[3]["a"] == 1
    assert list(clipped.se[3].isna()) == [True, False]
    with pytest.warns(UserWarning, match="passes 1"):
        area = res.predict(NEW.assign(age=9), "rmst", [2, 3]).loc["a"]
    assert area[2] == area[3] > 0
    with pytest.warns(UserWarning, match="held flat"):
        assert_allclose(*res.predict(NEW, times=[10, 20]).T.to_numpy())
    with pytest.warns(UserWarning, match="missing"):
        assert list(res.mark_incidence(NEW.assign(age=[np.nan, 0]), 1, 0.5)["se"].isna()) == [1, 0]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"marks": 0.5}, "must be a range"),
        ({"marks": (0.6, 0.2)}, "must be a range"),
        ({"marks": (2, 3)}, "outside the observed range"),
        ({"marks": (0, 1), "which": "survival"}, "conflicts"),
        ({"which": "linear"}, "mark_effect"),
    ],
)
def test_refusals(res, asked, message):
    with pytest.raises(ValueError, match=message):
        res.predict(NEW, **asked)


def test_plots_show_what_was_asked(res):
    line = res.plot(NEW, times=TIMES, marks=(0, 0.5)).axes[0].lines[0]
    assert_allclose(line.get_ydata(), res.predict(NEW, times=TIMES, marks=(0, 0.5)).loc["a"])
    line = res.plot_mark_incidence(NEW, 2, [0.2, 0.6]).axes[0].lines[1]
    assert_allclose(line.get_ydata(), res.mark_incidence(NEW[1:], 2, [0.2, 0.6])["estimate"])
    plt.close("all")
