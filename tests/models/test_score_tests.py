"""Global tests, tests by term, and score tests for added columns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from tests.every_model import clean, clean_fit, fit

COX = ss.TransformationModel.from_formula
VETERAN = ss.datasets.load("veteran")
KARNO = "Surv(time, status) ~ karno"
pytestmark = pytest.mark.filterwarnings("ignore:By the end")


def test_global_and_term_tests_match_r():
    formula = "Surv(time, status) ~ celltype + karno"
    result = COX(formula, VETERAN, strata="trt", ties="efron").fit()
    overall, by_term = result.global_tests(), result.lr_test_terms()
    assert_allclose(overall["statistic"], [57.0055, 56.64128, 60.22332], rtol=1e-6)
    assert_allclose(by_term["statistic"], [16.89804, 34.33438], rtol=1e-6)
    assert [*overall["df"], *by_term["df"]] == [4, 4, 4, 3, 1]


def test_robust_global_tests_match_r():
    rats = ss.datasets.load("rats").eval("w = 1 + litter % 3 / 2")
    model = COX("Surv(time, status) ~ rx + male", rats, weights="w", ties="efron")
    result = model.fit(groups="litter")
    table = result.global_tests()
    assert_allclose(table["statistic"], [np.nan, 18.01043, 21.95563], rtol=1e-6)
    assert "sampling weights" in table.attrs["notes"]["lr"]
    with pytest.raises(ValueError, match="sampling weights"):
        result.lr_test_terms()


def test_the_score_test_with_exact_ties_matches_r():
    result = COX(KARNO, VETERAN, ties="exact").fit()
    assert_allclose(result.score_test("age").statistic, 0.06424532, rtol=1e-5)


def test_terms_are_dropped_on_the_same_rows():
    data, outcome = ss.datasets.load("pbc"), "Surv(time, status == 2)"
    result = COX(f"{outcome} ~ age + chol", data, transformation="po").fit()
    fewer = COX(f"{outcome} ~ age", data.dropna(subset="chol"), transformation="po").fit()
    expected = 2 * (result.llf - fewer.llf)
    assert_allclose(result.lr_test_terms().loc["chol", "statistic"], expected, rtol=1e-6)


def _frailty(data, **options):
    formula = "Surv(time, status) ~ x1"
    return ss.FrailtyModel.from_formula(formula, data, groups="cluster", **options).fit()


@pytest.mark.parametrize("model", ["cox", "odds", "frailty"])
def test_the_score_test_is_the_slope_and_curvature_of_the_profile_likelihood(model):
    if model == "frailty":
        data, refit = ss.simulate.frailty(60, 4, distribution="gamma", seed=1), _frailty
        options = {"distribution": "gamma"}
    else:
        (data, visits), options = clean(model), {}

        def refit(data, **options):
            return fit(model, data, visits, "x1", **options)

    step = 0.003
    low, result, high = (refit(data, offset=k * step * data["x2"], **options) for k in (-1, 0, 1))
    score, information = (high.llf - low.llf) / 2, 2 * result.llf - high.llf - low.llf
    z = result.score_test("x2", joint=False).loc["x2", "z"]
    assert_allclose(z, score / np.sqrt(information), rtol=1e-3)
    assert_allclose(result.score_test("x2").statistic, z**2)


@pytest.mark.parametrize(
    "model",
    [
        "competing-risks",
        "multi-state",
        "fine-gray",
        "cox-aalen",
        "measurement-error",
    ],
)
def test_a_weak_effect_has_nearly_walds_statistic(model):
    data, visits = clean(model)
    data["noise"] = np.random.default_rng(0).normal(size=len(data))
    larger, z = (
        fit(model, data, visits, "x1 + x2 + noise"),
        clean_fit(model).score_test(data["noise"], False)["z"],
    )
    assert_allclose(z, larger.tvalues.filter(like="noise"), atol=0.15)


def test_log_rank_equations_give_coxs_robust_score_test():
    data, formula = ss.simulate.transformation(100, seed=1), "Surv(time, status) ~ x1 + x2"
    ranks = ss.LocationScaleModel.from_formula(formula, data, rank_weights="logrank").fit()
    expected = COX(formula, data).fit(cov_type="HC0").global_tests().loc["score"]
    assert_allclose(ranks.global_tests().loc["score"], expected, rtol=1e-6)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.sampled_from(["breslow", "efron"]),
    st.sampled_from([None, "surgery"]),
    st.sampled_from([None, "count"]),
    st.sampled_from([None, "id"]),
)
def test_the_scan_gives_each_columns_own_test(ties, strata, counts, groups):
    data = ss.datasets.load("heart").eval("count = 1 + id % 3")
    options = {"ties": ties, "strata": strata, "freq_weights": counts}
    result = COX("Surv(start, stop, event) ~ transplant + age", data, **options).fit(groups=groups)
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 35))) + 1e4
    z = result.score_test(x, joint=False)["z"]
    assert_allclose(
        z[[0, 34]] ** 2, [result.score_test(x[j]).statistic for j in (0, 34)], rtol=1e-6
    )


def test_counts_are_repeated_rows():
    counts, columns = 1 + VETERAN.index % 3, ["age", "celltype"]
    rows = VETERAN.loc[VETERAN.index.repeat(counts)].reset_index(drop=True)
    for cov_type in ("nonrobust", "HC0"):
        counted = COX(KARNO, VETERAN, freq_weights=counts, ties="efron").fit(cov_type=cov_type)
        repeated = COX(KARNO, rows, ties="efron").fit(cov_type=cov_type)
        assert_allclose(counted.score_test(columns, False), repeated.score_test(columns, False))


def test_a_column_beside_terms_in_time():
    result = COX(f"{KARNO} + karno:np.log(t)", VETERAN, time="t").fit()
    larger = COX(f"{KARNO} + karno:np.log(t) + age", VETERAN, time="t")
    score, hessian = (one([*result.params, 0]) for one in (larger.score, larger.hessian))
    assert_allclose(result.score_test("age").statistic, -score @ np.linalg.solve(hessian, score))


def test_rows_are_matched_by_label_or_position():
    data = ss.datasets.load("pbc").set_index("id")
    result = COX("Surv(time, status == 2) ~ chol", data).fit()
    expected, used = result.score_test("age").statistic, data["age"][data["chol"].notna()]
    for x in (data["age"][::-1], data["age"].to_numpy(), used[::-1], used.to_numpy(), ["age"]):
        assert_allclose(result.score_test(x).statistic, expected)
    mixed = data[["age"]].assign(old=data["age"] > 50, years=data["age"].astype(int))
    assert_allclose(result.score_test(mixed, False), result.score_test(mixed * 1.0, False))


def test_long_data_take_a_row_for_each_subject():
    data = ss.datasets.load("heart")
    result = COX("Surv(start, stop, event) ~ transplant", data, subject="id").fit()
    subjects = data.groupby("id")[["age"]].first()[::-1]
    assert_allclose(result.score_test(subjects).statistic, result.score_test("age").statistic)


@pytest.mark.parametrize("options", [{}, {"weights": "age"}, {"transformation": "po"}])
def test_columns_without_information_are_named(options):
    result = COX(KARNO, VETERAN, strata="trt", **options).fit()
    x = VETERAN[["age", "trt"]].assign(same=0.1, twice=2 * VETERAN["karno"], again=VETERAN["age"])
    with pytest.warns(UserWarning, match="NaN for 'trt', 'same', 'twice'"):
        z = result.score_test(x, joint=False)["z"]
    assert_allclose(z[["age", "again"]] ** 2, result.score_test("age").statistic, rtol=1e-5)
    for name in x.columns[1:]:
        with pytest.raises(ValueError, match=f"'{name}' of X cannot be tested"):
            result.score_test(x[["age", name]])


def test_a_rare_column_warns():
    rare = pd.DataFrame({"common": VETERAN.index % 3, "rare": VETERAN.index % 40 == 0})
    with pytest.warns(UserWarning, match="1 of 2 columns are too rare.*'rare'"):
        COX(KARNO, VETERAN).fit().score_test(rare, joint=False)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (VETERAN["age"].where(VETERAN.index != 5), "'age' of X is missing.*index 5"),
        (np.ones((137, 2, 2)), "matrix of rows by columns"),
        (np.arange(10.0), "137"),
        ([], "no columns"),
        ("agee", "agee"),
        (np.random.default_rng(0).random((137, 130)), "joint=False"),
    ],
)
def test_bad_columns(x, message):
    with pytest.raises(ValueError, match=message):
        COX(KARNO, VETERAN).fit().score_test(x)


def test_the_tests_need_data_and_coefficients():
    result = COX(KARNO, VETERAN).fit()
    result.remove_data()
    for call in (
        result.global_tests,
        result.test_proportional_hazards,
        lambda: result.score_test("age"),
    ):
        with pytest.raises(ValueError, match="remove_data"):
            call()
    null = COX("Surv(time, status) ~ 1", VETERAN).fit()
    for call in (null.global_tests, null.lr_test_terms, null.test_proportional_hazards):
        with pytest.raises(ValueError, match="no coefficients"):
            call()
    expected = COX(KARNO, VETERAN).fit().global_tests().loc["score", "statistic"]
    assert_allclose(null.score_test("karno").statistic, expected)
