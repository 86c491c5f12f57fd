import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss

FORMULA = "Interval(left, right) ~ x1 + x2"
TRANSFORMATIONS = st.sampled_from(["ph", "po", ss.BoxCox(2)])
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def fit(data, formula=FORMULA, **options):
    return ss.TransformationModel.from_formula(formula, data, **options).fit()


def visited(n=120, seed=0, exact=0.3):
    return ss.simulate.transformation(n, visits=3, exact=exact, seed=seed)


def assert_same(one, other):
    assert_allclose(one.params, other.params, atol=1e-6)
    assert_allclose(one.bse, other.bse, rtol=1e-5)


def test_turnbulls_estimate_by_hand():
    # Mass p lies in (0, 1] and 1 - p in (2, 3]. The likelihood is p (1 - p)², highest at 1/3.
    data = pd.DataFrame({"left": [2, 0, 0, 1], "right": [3, 1, 3, 4]})
    res = fit(data, "Interval(left, right) ~ 1")
    assert_allclose(res.predict(times=[1, 2, 3]).iloc[0], [2 / 3, 2 / 3, 0], atol=1e-7)
    assert_allclose(res.llf, np.log(4 / 27))


def test_one_visit_under_proportional_odds_is_a_two_by_two_table():
    cells = {"x": [0, 0, 1, 1], "left": [0, 1, 0, 1], "right": [1, None, 1, None]}
    data = pd.DataFrame(cells).assign(count=[10, 30, 25, 15])
    res = fit(data, "Interval(left, right) ~ x", transformation="po", freq_weights="count")
    assert_allclose(res.params, np.log(25 * 30 / (15 * 10)))
    assert_allclose(res.bse, np.sqrt((1 / data["count"]).sum()), rtol=1e-6)


def test_breast_cosmesis_matches_icenreg():
    data = ss.datasets.load("bcdeter").query("left != right")
    res = fit(data, "Interval(left, right) ~ chemo")
    assert_allclose([res.params["chemo"], res.llf], [0.923602, -128.71759], atol=1e-5)


@quick
@given(st.integers(0, 999), TRANSFORMATIONS)
def test_order_and_units_do_not_matter(seed, g):
    data = visited(seed=seed)
    changed = data.sample(frac=1, random_state=seed).assign(x2=lambda d: 1e3 * d["x2"] + 1e6)
    changed[["left", "right"]] **= 3
    res, other = fit(data, transformation=g), fit(changed, transformation=g)
    assert_allclose(other.params * [1, 1e3], res.params, atol=1e-6)
    assert_allclose(other.tvalues, res.tvalues, atol=1e-5)
    assert_allclose(other.llf, res.llf)


@quick
@given(st.integers(0, 999), TRANSFORMATIONS, st.sampled_from(["nonrobust", "HC0", "opg"]))
def test_counts_repeat_rows(seed, g, cov_type):
    data = visited(60, seed).assign(count=lambda d: 1 + d.index % 3)
    counted = ss.TransformationModel.from_formula(
        FORMULA, data, transformation=g, freq_weights="count"
    )
    repeated = data.loc[data.index.repeat(data["count"])]
    repeated = ss.TransformationModel.from_formula(FORMULA, repeated, transformation=g)
    assert_same(counted.fit(cov_type=cov_type), repeated.fit(cov_type=cov_type))


@quick
@given(st.integers(0, 999), TRANSFORMATIONS, st.floats(0.1, 3))
def test_splitting_rows_changes_nothing(seed, g, cut):
    data = visited(seed=seed).assign(id=lambda d: d.index, start=0.0)
    long = pd.concat([data, data.assign(start=cut)])
    assert_same(
        fit(long, transformation=g, subject="id", start="start"), fit(data, transformation=g)
    )


def test_strata_that_copy_each_other_double_the_information():
    data = visited()
    later = data.assign(site="b", left=data["left"] * 2, right=data["right"] * 2)
    res, both = fit(data), fit(pd.concat([data.assign(site="a"), later]), strata="site")
    assert_allclose(both.params, res.params, atol=1e-6)
    assert_allclose(both.bse, res.bse / np.sqrt(2), rtol=1e-5)


def test_a_step_in_time_equals_long_data():
    data = visited().assign(id=lambda d: d.index, start=0.0, late=0.0)
    long = pd.concat([data, data.assign(start=1.0, late=data["x2"])])
    expected = fit(long, f"{FORMULA} + late", subject="id", start="start", transformation="po")
    for term in ("x2:I(1.0 * (t > 1))", "I(x2 * (t > 1))"):
        assert_same(fit(data, f"{FORMULA} + {term}", time="t", transformation="po"), expected)


def test_covariances_agree_in_a_large_sample():
    model = ss.TransformationModel.from_formula(FORMULA, visited(4000))
    expected = model.fit().bse
    for cov_type in ("HC0", "opg", "profile"):
        assert_allclose(model.fit(cov_type=cov_type).bse, expected, rtol=0.05)


@pytest.mark.parametrize("g", ["ph", "po"])
@pytest.mark.parametrize("exact", [0.0, 0.5])
def test_a_group_without_events_is_named(g, exact):
    data = visited(exact=exact)
    data["spared"] = data["right"].isna() * (data.index % 2)
    with pytest.warns(ConvergenceWarning, match="'spared' may be infinite"):
        res = fit(data, f"{FORMULA} + spared", transformation=g)
    assert_allclose(
        res.params[:2], fit(data.query("spared == 0"), transformation=g).params, atol=1e-4
    )


def test_nearly_collinear_terms_are_not_taken_for_separation():
    data = visited().assign(year=lambda d: 2000 + d["x2"])
    res = fit(data, "Interval(left, right) ~ x1 + year + I(year**2)")
    assert not res._fit.estimate.diverging.any()
    assert_allclose(res.llf, fit(data, f"{FORMULA} + I(x2**2)").llf)


def test_a_covariate_that_no_event_sees_is_refused():
    data = visited()
    data.loc[:3, ["left", "right"]] = 1e-9, np.nan
    with pytest.raises(ValueError, match="'early' cannot be estimated"):
        fit(data.assign(early=1.0 * (data.index < 2)), f"{FORMULA} + early")


def test_many_small_strata_warn_unless_the_baseline_cancels():
    data = visited(400, exact=1.0).assign(pair=lambda d: d.index // 2)
    assert "biased" not in str(fit(data, strata="pair").summary())
    with pytest.warns(UserWarning, match="200 strata .* biased away from 0"):
        fit(data, strata="pair", transformation="po")


def test_too_few_iterations_warn():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = ss.TransformationModel.from_formula(FORMULA, visited()).fit(maxiter=1)
    assert "NO" in str(res.summary())


def test_a_lone_early_entrant_does_not_take_the_curve_to_zero():
    later = visited().assign(entry=1.0).eval("left = left + 1").eval("right = right + 1")
    lone = pd.DataFrame({"x1": [1.0], "x2": 0.0, "entry": 0.2, "left": 0.2, "right": 0.5})
    with pytest.warns(UserWarning, match="nobody is known to have survived time 0.5"):
        res = fit(pd.concat([lone, later]), entry="entry")
    expected = fit(later, entry="entry")
    assert_same(res, expected)
    assert_allclose(res.predict(lone, times=[2.0]), expected.predict(lone, times=[2.0]), rtol=1e-6)


def test_the_first_entrants_do_not_inflate_proportional_odds():
    # With a jump allowed at every entry, these estimates averaged about (0.96, -0.71).
    found = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        times = np.column_stack([rng.random(400), rng.uniform(0, 1.2, (400, 4))]).cumsum(axis=1)
        data = ss.simulate.transformation(
            400, transformation="po", visits=lambda *_, t=times: t, seed=rng
        )
        data = data.assign(entry=times[:, 0]).query("not right <= entry")
        found.append(fit(data, entry="entry", transformation="po").params)
    assert_allclose(np.mean(found, axis=0), [0.5, -0.5], atol=0.13)


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({"ties": "efron"}, "newton", "applies only to exact"),
        ({"transformation": ss.BoxCox(1.5)}, "em", "frailty"),
        ({"transformation": "aft"}, "newton", "must be 'ph', 'po'"),
    ],
)
def test_choices_that_do_not_apply(options, method, message):
    with pytest.raises(ValueError, match=message):
        ss.TransformationModel.from_formula(FORMULA, visited(), **options).fit(method=method)


ROW = st.tuples(
    st.integers(0, 4), st.sampled_from([0, 1, 3, np.inf]), st.integers(-2, 2), st.integers(1, 2)
)


@settings(quick, max_examples=60)
@given(st.lists(ROW, min_size=1, max_size=12), TRANSFORMATIONS, st.sampled_from(["", "s", "k"]))
def test_odd_data_converge_warn_or_raise(rows, g, kind):
    data = pd.DataFrame(rows, columns=["left", "width", "x", "cause"]).eval("right = left + width")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            if kind == "k":
                formula = "Interval(left, right, cause) ~ x"
                res = ss.CompetingRisksModel.from_formula(formula, data, transformation=g).fit()
            else:
                strata = "cause" if kind else None
                res = fit(data, "Interval(left, right) ~ x", transformation=g, strata=strata)
        except ValueError as error:
            own = type(error) is ValueError and str(error).endswith((".", "?", ".)"))
            assert own, error  # noqa: PT017
            return
    assert caught or (res.mle_retvals["converged"] and np.isfinite(res.bse).all())
    str(res.summary())


@pytest.mark.parametrize("visits", [None, 3])
@pytest.mark.parametrize("r", [1, 3])
def test_the_maximum_does_not_depend_on_the_start(visits, r):
    data = ss.simulate.transformation(150, visits=visits, seed=1)
    outcome = "Interval(left, right)" if visits else "Surv(time, status)"
    built = ss.TransformationModel.from_formula(
        f"{outcome} ~ x1 + x2", data, transformation=ss.Logarithmic(r)
    )
    best = built.fit()
    for start in np.random.default_rng(0).normal(0, 4, (10, 2)):
        assert built.fit(start_params=start).llf == pytest.approx(best.llf, abs=1e-6)
