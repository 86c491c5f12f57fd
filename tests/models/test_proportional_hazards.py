"""The test that effects are constant in time."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.inference.score_tests import EfficientScore
from statsurv.models.base.statsmodels_bases import unwrap
from tests.every_model import MARKER, clean

COX = ss.TransformationModel.from_formula
VETERAN = ss.datasets.load("veteran")
FORMULA = "Surv(time, status) ~ celltype + karno"
# From cox.zph in R's survival 3.5: each term, and then the global test.
FROM_R = {
    "strata": {
        "km": [11.40877, 14.11386, 20.77107],
        "identity": [14.36127, 5.976518, 17.13587],
        "log": [11.1726, 10.40469, 18.92918],
        "rank": [11.5894, 14.76875, 21.32563],
    },
    "weights": {
        "km": [12.86742, 13.04017, 21.45363],
        "identity": [17.51505, 6.895744, 20.1943],
        "log": [11.26093, 10.8425, 19.89392],
        "rank": [12.95309, 13.59728, 21.82688],
    },
    "long": {
        "km": [0.3935295, 0.7783555, 1.509261],
        "identity": [0.01881837, 1.798026, 2.158521],
        "log": [0.2907388, 0.3623229, 0.8249216],
        "rank": [0.4165023, 0.7557189, 1.420017],
    },
}
pytestmark = pytest.mark.filterwarnings("ignore:By the end", "ignore:.*weights as counts")


@pytest.mark.parametrize("case", FROM_R)
def test_it_is_rs_cox_zph(case):
    model = {
        "strata": COX(FORMULA, VETERAN, strata="trt", ties="efron"),
        "weights": COX(FORMULA, VETERAN, weights=VETERAN["age"] / 60, ties="efron"),
        "long": COX("Surv(start, stop, event) ~ transplant + age", ss.datasets.load("heart")),
    }[case]
    result = model.fit(cov_type="nonrobust")
    for transform, expected in FROM_R[case].items():
        assert_allclose(
            result.test_proportional_hazards(transform).table["statistic"], expected, rtol=1e-5
        )


def _data():
    exact = ss.simulate.frailty(40, 3, seed=2)
    seen = ss.simulate.frailty(40, 3, visits=4, exact=0.3, seed=2)
    data = exact.assign(left=seen["left"], right=seen["right"], w=1 + exact["cluster"] % 3 / 2)
    kind = 1 + data.index % 2
    data = data.assign(cause=data["status"] * kind, kind=kind * np.isfinite(data["right"]))
    return data.assign(entry=data["left"] * (data.index % 3) / 4, tied=np.ceil(4 * data["time"]))


EXACT, INTERVAL, CAUSES = "Surv(time, status)", "Interval(left, right)", "Surv(time, cause)"
CASES = {
    "efron": ("TransformationModel", "Surv(tied, status)", {"ties": "efron"}),
    "odds": ("TransformationModel", EXACT, {"transformation": "po"}),
    "intervals": ("TransformationModel", INTERVAL, {"strata": "w"}),
    "entry": ("TransformationModel", INTERVAL, {"transformation": "po", "entry": "entry"}),
    "causes": ("CompetingRisksModel", CAUSES, {}),
    "causes in intervals": ("CompetingRisksModel", "Interval(left, right, kind)", {}),
    "fine-gray": ("FineGray", CAUSES, {}),
    "multi-state": ("MultiStateModel", CAUSES, {}),
    "gamma": ("FrailtyModel", EXACT, {"groups": "cluster", "distribution": "gamma"}),
    "normal": ("FrailtyModel", INTERVAL, {"groups": "cluster", "transformation": "po"}),
}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("case", CASES)
def test_it_is_the_score_test_in_the_model_with_terms_in_time(case, weights):
    (name, outcome, options), data = CASES[case], _data()
    build = getattr(ss, name).from_formula
    result = build(f"{outcome} ~ x1 + x2", data, weights=weights, **options).fit()
    test = result.test_proportional_hazards("identity")
    g = "np.clip(t, {!r}, {!r})".format(*test._scale.span)
    formula = f"{outcome} ~ x1 + x2 + x1:{g} + x2:{g}"
    larger, fit = build(formula, data, time="t", weights=weights, **options), unwrap(result)._fit
    params = result.params.reindex(larger.exog_names)
    added, own = np.flatnonzero(params.isna()), np.flatnonzero(params.notna())
    scores = larger._estimator.scores(params.fillna(0).to_numpy())
    expected = EfficientScore(scores, added, own, fit.units, fit.is_robust)
    assert_allclose(
        test.table["statistic"],
        [*expected.each(np.arange(len(added))[:, None]).ravel() ** 2, expected.joint()[0]],
        rtol=2e-3,
        atol=1e-5,
    )


@pytest.mark.parametrize("outcome", [EXACT, INTERVAL])
def test_a_markers_test_allows_for_its_mixed_model(outcome):
    data, visits = (one.query("id < 50") for one in clean("measurement-error"))
    build = partial(ss.MeasurementErrorCox.from_formula, measurements=visits, **MARKER)

    def scores(weight):
        weights = np.where(data.index == 7, weight, 1.0)
        estimate = unwrap(build(f"{outcome} ~ x1", data, weights=weights).fit())._fit.estimate
        return estimate.time_scores(lambda t: np.column_stack([np.ones(len(t)), 1 + t.clip(0, 3)]))

    low, middle, high = map(scores, (0.98, 1.0, 1.02))
    (own, added), information = np.split(middle.terms()[7], 2), middle.information
    left = added - information[2:, :2] @ np.linalg.solve(information[:2, :2], own)
    assert_allclose(left, (high.score - low.score)[2:] / 0.04, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("transform", ["km", "rank"])
def test_counts_are_repeated_rows(transform):
    counts = 1 + VETERAN.index % 3
    counted = COX(FORMULA, VETERAN, freq_weights=counts, ties="efron").fit()
    repeated = COX(FORMULA, VETERAN.loc[VETERAN.index.repeat(counts)], ties="efron").fit()
    assert_allclose(
        *(one.test_proportional_hazards(transform).table for one in (counted, repeated))
    )


@pytest.mark.parametrize("name", ["CompetingRisksModel", "MultiStateModel"])
def test_a_cause_may_have_no_terms(name):
    result = getattr(ss, name).from_formula(f"{CAUSES} ~ x1", _data(), formulas={1: "1"}).fit()
    table = result.test_proportional_hazards().table
    assert table.index.tolist() == ["cause2.x1", "global"]
    assert table["pvalue"].between(0, 1).all()


def test_the_plot_follows_an_effect_that_fades():
    rng = np.random.default_rng(1)
    x, (first, second) = rng.integers(0, 2, 4000), rng.exponential(size=(2, 4000))
    early = first / np.exp(0.7 * x)
    data = pd.DataFrame({"x": x, "time": np.where(early < 0.5, early, 0.5 + second)})
    test = COX("time ~ x", data).fit().test_proportional_hazards()
    curve = test.effects()
    assert test.table.loc["x", "pvalue"] < 1e-10
    assert_allclose(np.interp([0.15, 2], curve["time"], curve["estimate"]), [0.7, 0], atol=0.15)
    (ax,) = test.plot().axes
    assert any(np.array_equal(line.get_ydata(), curve["estimate"]) for line in ax.lines)


def test_the_plot_has_a_panel_for_each_coefficient():
    test = COX(FORMULA, VETERAN).fit().test_proportional_hazards()
    assert [len(test.plot(terms).axes) for terms in (None, "celltype", ["karno"])] == [4, 3, 1]
    with pytest.raises(ValueError, match="Did you mean 'karno'"):
        test.plot("karn")


def test_what_cannot_be_tested():
    for data, options, transform, message in [
        (VETERAN, {}, "sqrt", "transform"),
        (VETERAN, {"ties": "exact"}, "km", "ties='efron'"),
        (VETERAN.eval("time = time - 1"), {}, "log", "time 0"),
        (VETERAN.assign(status=VETERAN["time"] == 8), {}, "km", "one time"),
    ]:
        result = COX("Surv(time, status) ~ karno", data, **options).fit()
        with pytest.raises(ValueError, match=message):
            result.test_proportional_hazards(transform)
    with pytest.warns(Warning, match="infinite"):
        result = COX("Surv(time, status) ~ safe", VETERAN.eval("safe = 1 - status")).fit()
    with pytest.raises(ValueError, match="may be infinite"):
        result.test_proportional_hazards()
