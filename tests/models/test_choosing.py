import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from statsurv.inference.profile import Profile
from statsurv.models.transformation.fit import TransformationEstimator
from tests import every_model

DROP = chi2.ppf(0.95, 1) / 2


def model(**options):
    data = ss.datasets.load("veteran")
    return ss.TransformationModel.from_formula(
        "Surv(time, status) ~ karno + celltype", data, **options
    )


@pytest.mark.parametrize(
    ("family", "make"), [("logarithmic", ss.Logarithmic), ("boxcox", ss.BoxCox)]
)
def test_the_table_holds_separate_fits(family, make):
    original = model()
    choice = original.select_transformation(family, [1, 0, 0.5, 2], cov_type="HC0")
    expected = [model(transformation=make(value)).fit().llf_full for value in (0, 0.5, 1, 2)]
    assert list(choice.table) == ["parameter", "llf"]
    assert_allclose(choice.table["llf"], expected, atol=1e-6)
    assert choice.best.llf_full == pytest.approx(max(expected))
    assert choice.best.cov_type == "HC0"
    assert original.transformation == ss.Logarithmic(0)


def test_the_interval_is_where_the_likelihood_has_dropped():
    top = model().select_transformation().table["llf"].max()
    limits = model().select_transformation(grid=[0, 1.2, 4]).conf_int()
    heights = [model(transformation=ss.Logarithmic(r)).fit().llf_full for r in limits]
    assert_allclose(heights, top - DROP, atol=0.02)


def test_the_ends_of_the_grid():
    with pytest.warns(UserWarning, match="end of the grid"):
        choice = model().select_transformation(grid=[0, 0.01, 0.02])
    with pytest.warns(UserWarning, match="beyond the grid"):
        assert_allclose(choice.conf_int(), [0, np.nan])


def test_a_profile_maximizes_over_the_other_parameters():
    precision = np.linalg.inv([[0.04, 0.03], [0.03, 0.09]])

    def loglike(point):
        away = np.subtract(point, [1.0, 1.5])
        return -away @ precision @ away / 2

    profile = Profile(loglike, np.arange(61) / 20, 2)
    profile.curve(0)
    assert profile.best() == (1.0, 1.5)
    assert_allclose(profile.interval(0, DROP), [1 - 0.392, 1 + 0.392], atol=0.005)
    assert_allclose(profile.interval(1, DROP), [1.5 - 0.588, 1.5 + 0.588], atol=0.005)


@pytest.mark.filterwarnings("ignore:.*the grid")
def test_each_cause_has_its_own_parameter():
    data, grid = every_model.clean("competing-risks"), [0.0, 1.0, 3.0]
    choice = every_model.build("competing-risks", *data).select_transformation(grid=grid)
    chosen = [[{1: ss.Logarithmic(a), 2: ss.Logarithmic(b)} for b in grid] for a in grid]
    llf = np.array(
        [
            [every_model.fit("competing-risks", *data, transformation=g).llf_full for g in row]
            for row in chosen
        ]
    )
    assert_allclose(choice.table["llf"], [*llf.max(axis=1), *llf.max(axis=0)], atol=1e-5)
    assert choice.best.llf_full == pytest.approx(llf.max())
    assert choice.conf_int().index.tolist() == [1, 2]


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(ValueError, match="efron"):
        model(ties="efron").select_transformation()
    with pytest.raises(ValueError, match="pseudo-likelihood"):
        model(weights="age").select_transformation(grid=[0, 1]).conf_int()
    with pytest.raises(ValueError, match="clusters"):
        model().select_transformation(grid=[0, 1], groups="age").conf_int()
    rows = pd.DataFrame({"id": [1, 1, 2], "a": [0, 2, 0], "b": [1, 3, 4], "event": [0, 1, 1]})
    gaps = ss.TransformationModel.from_formula("Surv(a, b, event) ~ 1", rows, subject="id")
    with pytest.raises(ValueError, match="gaps"):
        gaps.select_transformation()


@pytest.mark.parametrize(
    "bad", [{"family": "log"}, {"grid": [1]}, {"grid": [0, -1]}, {"grid": "ab"}]
)
def test_bad_options(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        model().select_transformation(**bad)


def test_fits_that_do_not_converge_are_reported(monkeypatch):
    solve = TransformationEstimator.solve

    def fail_at_one(self, settings):
        estimate = solve(self, settings)
        estimate.converged = self.transformation.parameter != 1
        return estimate

    monkeypatch.setattr(TransformationEstimator, "solve", fail_at_one)
    with pytest.warns(ConvergenceWarning, match="did not converge at 1.0"):
        choice = model().select_transformation(grid=[0, 0.5, 1, 4])
    assert choice.table["llf"].isna().tolist() == [False, False, True, False]
    assert choice.conf_int()[1] > 1
