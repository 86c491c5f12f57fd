"""The jackknife, against fits to data from which rows are really removed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss

pytestmark = pytest.mark.filterwarnings("ignore:With only 8 clusters")
EXACT = "Surv(time, status) ~ x1 + x2"


def by_deletion(fit, data, column):
    whole = fit(data).params
    changes = np.array([fit(data[data[column] != one]).params - whole for one in set(data[column])])
    return changes.T @ changes * (1 - 1 / len(changes))


def sample(n=40, **options):
    data = ss.simulate.transformation(n, seed=3, **options)
    return data.assign(id=np.arange(n), family=np.arange(n) % 8)


@pytest.mark.parametrize("unit", ["id", "family"])
@pytest.mark.parametrize(
    ("formula", "design", "transformation"),
    [
        (EXACT, {}, "ph"),
        (EXACT, {}, "po"),
        ("Interval(left, right) ~ x1 + x2", {"visits": 4}, "ph"),
    ],
)
def test_it_equals_deletion(formula, design, transformation, unit):
    def fit(data, **options):
        model = ss.TransformationModel.from_formula(formula, data, transformation=transformation)
        return model.fit(tol=1e-12, **options)

    data = sample(**design)
    res = fit(data, cov_type="jackknife", groups=unit)
    assert_allclose(res.cov_params(), by_deletion(fit, data, unit), rtol=1e-3)
    assert f"jackknife, {data[unit].nunique()} refits" in str(res.summary())


def test_the_selection_model_is_refitted():
    def fit(data, **options):
        design = ss.TwoPhase(selected="selected", by="status")
        return ss.TransformationModel.from_formula(EXACT, data, sampling=design).fit(**options)

    data = sample(60).eval("selected = id % 3 > 0")
    res = fit(data, cov_type="jackknife")
    assert_allclose(res.cov_params(), by_deletion(fit, data, "id"), rtol=1e-3)


def test_the_mixed_model_is_refitted():
    subjects, visits = ss.simulate.measurement_error(80, seed=3)

    def fit(data, **options):
        return ss.MeasurementErrorCox.from_formula(
            "Surv(time, status) ~ z",
            data,
            subject="id",
            measurements=visits[visits["id"].isin(data["id"])],
            marker="w ~ 1",
            time="t",
        ).fit(**options)

    data = subjects.eval("family = id % 8")
    res = fit(data, cov_type="jackknife", groups="family")
    assert_allclose(res.cov_params(), by_deletion(fit, data, "family"), rtol=1e-3)


def test_the_censoring_weights_are_refitted():
    def fit(data, **options):
        return ss.FineGray.from_formula("Surv(time, cause) ~ x1 + x2", data, cause=1).fit(**options)

    data = ss.simulate.competing_risks(120, seed=3).assign(family=np.arange(120) % 8)
    res = fit(data, cov_type="jackknife", groups="family")
    assert_allclose(res.cov_params(), by_deletion(fit, data, "family"), rtol=1e-3)


def test_counted_rows_equal_repeated_rows():
    data = sample(25).eval("count = 1 + id % 3")
    counted = ss.TransformationModel.from_formula(EXACT, data, freq_weights="count")
    repeated = ss.TransformationModel.from_formula(
        EXACT, data.loc[data.index.repeat(data["count"])]
    )
    one, other = (model.fit(cov_type="jackknife").cov_params() for model in (counted, repeated))
    assert_allclose(one, other, rtol=1e-4)


def test_the_first_refits_hold_most_of_the_correction():
    model = ss.TransformationModel.from_formula(EXACT, sample(60))
    none, some, every = (model.fit(cov_type="jackknife", n_boot=k).bse for k in (0, 15, 60))
    assert_allclose(none, model.fit(cov_type="HC0").bse * np.sqrt(59 / 60))
    assert (abs(every - some) < abs(every - none) / 2).all()


@pytest.mark.parametrize("transformation", ["ph", "po"])
def test_a_failed_refit_is_reported(transformation):
    data = sample().sort_values("time", ignore_index=True).assign(status=1)
    data["x1"] = data.index.isin([0, 1, 30]).astype(float)  # without the last, it separates
    model = ss.TransformationModel.from_formula(EXACT, data, transformation=transformation)
    with pytest.warns(ConvergenceWarning, match="without one of its subjects"):
        assert np.isnan(model.fit(cov_type="jackknife").bse["x1"])


@pytest.mark.parametrize("seed", range(3))
def test_a_group_that_rests_on_one_event_has_no_standard_error(seed):
    data = ss.simulate.transformation(40, visits=4, seed=seed)
    failed = data["right"].notna()
    data["x1"] = data.index.isin([*data.index[~failed][:5], data.index[failed][0]]).astype(float)
    model = ss.TransformationModel.from_formula("Interval(left, right) ~ x1 + x2", data)
    with pytest.warns(ConvergenceWarning):
        assert np.isnan(model.fit(cov_type="jackknife", n_boot=8).bse["x1"])
