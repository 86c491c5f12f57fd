import copy
import io
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from tests.continuous_mark_data import GRID, LONG, VALUES, fit, model, split, trial, waning

DATA = trial()
EVENT = DATA["right"].notna()


@pytest.fixture(scope="module")
def res():
    return fit(DATA)


@pytest.mark.parametrize("penalty", [1e7, 1e10, 1e12])
def test_a_heavy_penalty_costs_no_precision(penalty):
    forward, backward = (fit(data, penalty=penalty) for data in (DATA, DATA[::-1]))
    assert forward.mle_retvals["converged"]
    assert_allclose(forward.params, backward.params, rtol=0, atol=1e-10)


@pytest.fixture(scope="module")
def large():
    return fit(trial(15_000, unmarked=lambda frame: 0.1 + 0.4 * frame["trt"]))


def assert_same_effects(one, other):
    assert_allclose(one.mark_effect(GRID)[VALUES], other.mark_effect(GRID)[VALUES], atol=2e-5)


def assert_recovers(res, term, truth):
    curve = res.mark_effect(GRID, term)
    assert (curve["se"] < 0.12).all()
    assert (abs(curve["estimate"] - truth) < 4 * curve["se"]).all()


def test_recovers_effects_when_marks_are_missing_by_arm(large):
    assert_recovers(large, "trt", waning(GRID))
    assert_recovers(large, "age", 0.3)


def test_recovers_the_effect_of_a_covariate_that_changes():
    # Treatment starts at a random time: treated events are the untreated ones, thinned from then.
    rng = np.random.default_rng(5)
    data = trial(
        15_000, effects={"age": 0.0}, visits=None, censoring=lambda rng, n: 2.0, unmarked=0
    )
    rows = split(data.assign(trt=0), trt=1)
    treated = data["right"] > rows["start"].to_numpy()[len(data) :]
    prevented = treated & (rng.random(len(data)) > np.exp(waning(data["mark"])))
    data.loc[prevented, ["left", "right"]] = 2.0, np.nan
    data["left"], data["right"] = np.floor(2 * data["left"]) / 2, np.ceil(2 * data["right"]) / 2
    assert_recovers(fit(split(data.assign(trt=0), trt=1), "trt", **LONG), "trt", waning(GRID))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(-9, 9), st.sampled_from([-1e4, -1.0, 1e-6, 1e6]))
def test_row_order_and_units_do_not_matter(res, seed, power, unit):
    data = DATA.sample(frac=1, random_state=seed)
    data[["left", "right", "age"]] *= 10.0**power
    moved = fit(data.assign(mark=unit * (data["mark"] + 3), trt=data["trt"] + 1e6))
    curves = moved.mark_effect(unit * (GRID + 3))[VALUES].to_numpy(copy=True)
    curves[3:] *= 10.0**power
    assert_allclose(curves, res.mark_effect(GRID)[VALUES], atol=2e-5)
    marked, exact = DATA["mark"].count(), (DATA["left"] == DATA["right"]).sum()
    assert_allclose(moved.llf + marked * np.log(abs(unit)) + exact * power * np.log(10), res.llf)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_counts_are_repeated_rows(cov_type):
    counts = np.random.default_rng(0).integers(0, 4, len(DATA))
    counted = model(DATA, freq_weights=counts).fit(cov_type=cov_type)
    repeated = model(DATA.loc[DATA.index.repeat(counts)]).fit(cov_type=cov_type)
    assert_same_effects(counted, repeated)
    assert_allclose(counted.aic, repeated.aic)


def test_the_scale_of_sampling_weights_does_not_matter():
    weights = np.random.default_rng(0).uniform(1, 5, len(DATA))
    assert_same_effects(fit(DATA, weights=weights), fit(DATA, weights=1e-6 * weights))
    assert_same_effects(fit(DATA, weights=np.full(len(DATA), 7)), model(DATA).fit(cov_type="HC0"))


def test_splitting_rows_changes_nothing(res):
    assert_same_effects(fit(split(DATA), **LONG), res)


def test_arrays_factors_and_marks_on_censored_rows(res):
    outcome = ss.Interval(*DATA[["left", "right", "mark"]].to_numpy().T)
    assert_same_effects(ss.ContinuousMarkModel(outcome, DATA[["trt", "age"]]).fit(), res)
    untidy = DATA.assign(mark=DATA["mark"].astype(object).where(EVENT, "none"))
    other = fit(untidy, "C(trt) + age")
    assert_same_effects(other, res)
    assert f"ignored; {(~EVENT).sum()} had one" in str(other.summary())


def test_an_offset_shifts_a_constant_effect():
    # A shift of the effect leaves the penalty as it is, so only the coefficients move.
    shifted, plain = fit(DATA, offset=0.4 * DATA["age"]), fit(DATA)
    assert_allclose(shifted.params - plain.params, [0] * 6 + [-0.4] * 6, atol=1e-4)


def test_covariances_agree_when_the_model_holds():
    built = model(trial(1000), "trt")
    se = built.fit().mark_effect(GRID)["se"]
    assert_allclose(built.fit(cov_type="HC0").mark_effect(GRID)["se"], se, rtol=0.1)
    drawn = built.fit(cov_type="bootstrap", n_boot=100, seed=1)
    assert drawn.mle_retvals["n_boot_failed"] == 0
    assert_allclose(drawn.mark_effect(GRID)["se"], se, rtol=0.25)  # SD 0.07


def test_clusters_of_copies_add_no_information():
    once = model(DATA, penalty=0.5).fit(cov_type="HC0")
    twice = model(pd.concat([DATA, DATA]).reset_index()).fit(groups="index")
    assert_allclose(twice.joint_test("trt").statistic, once.joint_test("trt").statistic, rtol=0.02)


def test_two_phase_sampling_recovers_the_cohort():
    data = trial(15_000).assign(case=lambda d: d["right"].notna())
    data["age"] = data["age"].where(data["case"] | (data.index % 4 == 0))
    sampled = fit(data, sampling=ss.TwoPhase(by="case"))
    assert sampled.cov_type == "HC0"
    assert_recovers(sampled, "trt", waning(GRID))
    assert_recovers(sampled, "age", 0.3)


def test_profile_likelihood(res):
    assert res.model.loglike(res.params) == pytest.approx(res.llf, abs=1e-4)
    assert np.abs(res.model.score(res.params) * res.bse).max() < 1e-3
    assert_allclose(-res.model.hessian(res.params) @ res.cov_params(), np.eye(12), atol=1e-3)
    assert_allclose(res.model.fit(start_params=res.params + 0.3).params, res.params, atol=1e-4)


def test_effective_df_runs_from_straight_lines_to_every_coefficient():
    stiff, free = (fit(trial(3000), mark_df=4, time_df=4, penalty=p) for p in (1e7, 0))
    assert stiff.effective_df == pytest.approx(2 * 2 + 4, abs=0.01)
    assert free.effective_df == len(free.params) + 16
    assert stiff.aic == pytest.approx(-2 * stiff.llf + 16, abs=0.02)
    statistic, _, df = free.compare_lr_test(
        fit(trial(3000), "trt", mark_df=4, time_df=4, penalty=0)
    )
    assert df == 4
    assert statistic == pytest.approx(free.joint_test("age").statistic, rel=0.1)
    with pytest.raises(ValueError, match="penalty=0"):
        stiff.compare_lr_test(free)


def test_one_visit_for_everyone_gives_the_share_with_an_event():
    data = DATA.assign(left=np.where(EVENT, 0, 2.0), right=np.where(EVENT, 2.0, np.nan))
    null = fit(data, "1")
    # The barrier counts as one more censored subject.
    assert null.predict(which="cif", times=2).iloc[0, 0] == pytest.approx(EVENT.sum() / 501)
    assert "Continuous Mark" in str(null.summary())
    with pytest.raises(ValueError, match="no covariates"):
        null.mark_effect()


def test_efficacy_and_bands(res):
    effect, efficacy = res.mark_effect(GRID, "trt"), res.efficacy("trt", GRID)
    assert list(efficacy) == ["term", "mark", *VALUES]
    assert_allclose(
        1 - efficacy[["estimate", "ci_lower"]], np.exp(effect[["estimate", "ci_upper"]])
    )
    band = res.mark_effect(GRID, "trt", simultaneous=True)
    critical = (band["ci_upper"] - band["estimate"]) / band["se"]
    assert critical.between(2.4, 3.55).all()  # Scheffé's value for 6 coefficients is 3.55
    alone = res.mark_effect(0.5, "trt", simultaneous=True)
    assert_allclose(alone[VALUES], band[VALUES][1:2])
    with pytest.warns(UserWarning, match="observed marks range"):
        outside = res.efficacy("trt", [-1, 0.5], simultaneous=True)
    assert outside[VALUES].isna().sum(axis=1).tolist() == [4, 0]


@pytest.mark.parametrize("kind", ["wald", "sup"])
def test_tests_tell_a_constant_effect_from_a_varying_one(large, kind):
    assert large.test_mark_effect("age", "zero", kind).pvalue < 0.001
    assert large.test_mark_effect("age", "constant", kind).pvalue > 0.01
    assert large.test_mark_effect("trt", "constant", kind).pvalue < 0.001


def test_a_factor_is_tested_as_a_whole_or_by_level():
    res = fit(trial(1500).assign(site=list("abc") * 500), "site + trt")
    assert res.test_mark_effect("site").df_denom == 12
    assert res.test_mark_effect("site[T.c]", "constant").df_denom == 5
    assert list(res.efficacy("site", 0.5)["term"]) == ["site[T.b]", "site[T.c]"]
    by_level = [res.test_mark_effect(f"site[T.{s}]", kind="sup").statistic for s in "bc"]
    assert res.test_mark_effect("site", kind="sup").statistic == pytest.approx(max(by_level))
    wald = res.test_mark_effect("site").pvalue
    assert res.joint_test("site").pvalue == pytest.approx(wald)
    assert res.wald_test_terms().table.loc["site", "pvalue"] == pytest.approx(wald)


def test_summary_leads_with_the_tests(res):
    for text in (str(res.summary()), str(res.summary2()), res.summary().as_html()):
        assert 0 < text.index("trt: constant effect") < text.index("trt at mark")
        assert "basis1" not in text
    line = next(one for one in str(res.summary()).splitlines() if "missing a mark" in one)
    assert line.split()[-1] == str((EVENT & DATA["mark"].isna()).sum())


def test_plots(res):
    figure = res.plot_efficacy("trt", GRID)
    assert_allclose(figure.axes[0].lines[0].get_ydata(), res.efficacy("trt", GRID)["estimate"])
    assert [ax.get_title() for ax in res.plot_mark_effect().axes] == ["trt", "age"]
    assert res.plot_coefficients(exp=True).axes[0].get_yscale() == "log"
    plt.close("all")


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_saving(cov_type):
    res, file, new = model(DATA).fit(cov_type=cov_type), io.BytesIO(), DATA.head(2)
    res.save(file, remove_data=True)
    larger = model(trial(2000)).fit(cov_type=cov_type)
    larger.remove_data()
    assert len(pickle.dumps(larger)) < 1.02 * len(file.getvalue())
    for other in (
        ss.load(io.BytesIO(file.getvalue())),
        pickle.loads(pickle.dumps(res)),
        copy.deepcopy(res),
    ):
        assert str(other.summary()) == str(res.summary())
        ours, theirs = (one.get_prediction(new, times=1, marks=(0, 0.5)) for one in (res, other))
        assert_allclose(theirs.se, ours.se)


REFUSED = {
    "No event has a mark": lambda: fit(DATA.assign(mark=np.nan)),
    "3 distinct.*CompetingRisksModel": lambda: fit(DATA.assign(mark=(2 * DATA["mark"]).round())),
    "text.*CompetingRisksModel": lambda: fit(DATA.assign(mark="a")),
    "mark must be finite": lambda: fit(DATA.assign(mark=DATA["mark"].fillna(np.inf))),
    "Too few events": lambda: fit(DATA.head(20)),
    "knots are tied": lambda: fit(DATA.assign(mark=DATA["mark"].clip(0.6))),
    "Every time is 0": lambda: fit(DATA.assign(left=0.0, right=0 * DATA["right"])),
    "mark_df": lambda: fit(DATA, mark_df=3),
    "time_df": lambda: fit(DATA, time_df=5.5),
    "penalty": lambda: fit(DATA, penalty=-1),
    "unit of the mark": lambda: fit(DATA, transformation="po"),
    "strata=": lambda: fit(DATA, strata="trt"),
    "entry=": lambda: fit(DATA, entry="left"),
    "overflows": lambda: fit(DATA, offset=1e4 * DATA["age"]),
    "no term 'agee'. Did you mean": lambda: fit(DATA).efficacy("agee"),
    "'wald', 'sup'": lambda: fit(DATA).test_mark_effect("trt", kind="score"),
    "finite numbers": lambda: fit(DATA).mark_effect([np.nan]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_errors_name_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


WARNED = {
    "Only .* events have a mark": lambda: fit(DATA.head(100)),
    "of the marks equal 0.27": lambda: fit(DATA.assign(mark=DATA["mark"].clip(0.27)), mark_df=4),
    "skewed or have outliers": lambda: fit(
        DATA.assign(mark=DATA["mark"].mask(DATA["mark"] > 0.98, 99))
    ),
    "safe.* may be infinite": lambda: fit(DATA.assign(safe=~EVENT & (DATA["age"] > 0)), "safe"),
    "incidence exceeds": lambda: fit(DATA[EVENT]),
}


@pytest.mark.parametrize("message", WARNED)
def test_warnings_name_the_cause_and_reach_the_summary(message):
    with pytest.warns(Warning, match=message):
        res = WARNED[message]()
    assert res.mle_retvals["converged"]
    assert "Warning: " in str(res.summary())


def test_a_fit_that_stops_short_says_so():
    with pytest.warns(ConvergenceWarning, match="did not converge in 2"):
        model(DATA).fit(maxiter=2)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 10_000), st.integers(10, 40), st.integers(1, 6), st.sampled_from([0.01, 1, 1e4])
)
def test_small_odd_data_converge_warn_or_raise(seed, n, n_times, penalty):
    rng = np.random.default_rng(seed)
    left, right = np.sort(rng.integers(0, n_times + 1, (2, n)), axis=0).astype(float)
    right[rng.random(n) < rng.random() / 2] = np.nan
    mark = np.where(rng.random(n) < 0.1, np.nan, rng.standard_t(rng.integers(1, 9), n))
    data = pd.DataFrame({"left": left, "right": right, "mark": mark, "x": rng.geometric(0.7, n)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = model(data, "x", mark_df=4, penalty=penalty).fit(maxiter=60)
        except ValueError as error:
            assert any(word in str(error) for word in ("mark", "constant", "time"))  # noqa: PT017
            return
        alarmed = any(one.category is ConvergenceWarning for one in caught)
        assert alarmed or (res.mle_retvals["converged"] and np.isfinite(res.bse).all())
        assert "x: zero effect" in str(res.summary())
        res.get_prediction(data.head(2), "cif", [1]).summary_frame()
    assert not [one for one in caught if one.category is RuntimeWarning]
