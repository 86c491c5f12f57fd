"""Curves and tests for exact times. Numbers marked R are from survival 3.5 and cmprsk 2.2."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from tests.default_integers import imitate
from tests.survfit_data import first_events, histories, product_integral, recurrences

pytestmark = pytest.mark.filterwarnings("ignore:Some times", "ignore:The robust standard errors")
NUMBERS = ["estimate", "se", "ci_lower", "ci_upper"]
LUNG, MGUS = ss.datasets.load("lung"), ss.datasets.load("mgus2")
DEATH = "Surv(time, status == 2)"
# Data, the outcome, options, what to ask for, and its place in `product_integral`.
CASES = {
    "survival": (first_events().eval("to = to % 2"), {}, {}, 0),
    "causes": (first_events(), {}, {"cause": 2}, 2),
    "states": (histories(), {"state": "state"}, {"state": 2}, 2),
    "counts": (recurrences(), {"recurrent": True, "terminal": 2}, {}, 1),
}


def fit(case, right="1", data=None, **more):
    own, options, _, _ = CASES[case]
    rows = own if data is None else data
    return ss.survfit(f"Surv(start, stop, to) ~ {right}", rows, subject="id", **options, **more)


def test_kaplan_meier_by_hand():
    data = pd.DataFrame({"t": [4, 1, 2, 2, 3, 0.1 + 0.2, 0.3], "s": [1, 1, 0, 1, 0, 1, 0]})
    table = ss.survfit("Surv(t, s) ~ 1", data).summary_frame()
    survival = np.cumprod([6 / 7, 4 / 5, 3 / 4, 0])
    assert_allclose(table["time"], [0.3, 1, 2, 4])
    assert table["at_risk"].tolist() == [7, 5, 4, 1]
    assert_allclose(table["estimate"], survival)
    greenwood = np.cumsum([1 / 42, 1 / 20, 1 / 12, np.nan])
    assert_allclose(table["se"], survival * np.sqrt(greenwood))
    factor = np.exp(1.959964 * np.sqrt(greenwood) / -np.log(np.maximum(survival, 1e-9)))
    assert_allclose(table["ci_lower"], survival**factor, rtol=1e-6)


def test_lung_as_in_r():
    curves = ss.survfit(f"{DEATH} ~ sex", LUNG)
    assert curves.summary().to_numpy().tolist() == [
        [138, 112, 270, 210, 306],
        [90, 53, 426, 345, 524],
    ]
    assert_allclose(curves.rmst(600)["se"], [16.91224756, 21.42936403])
    assert_allclose([curves.test(rho).statistic for rho in (0, 1)], [10.32674195, 12.71415140])
    complete = ss.survfit(f"{DEATH} ~ sex", LUNG.dropna(subset="ph_ecog"))
    assert_allclose(complete.test(strata="ph_ecog").statistic, 10.79505963)


def test_grays_test_as_in_r():
    curves = ss.survfit("Surv(etime, cause) ~ sex", MGUS)
    assert_allclose(curves.test(cause=1).statistic, 1.194507825)
    any_event = ss.survfit("Surv(etime, cause > 0) ~ sex", MGUS)
    assert_allclose(curves.test().statistic, any_event.test().statistic)
    assert_allclose(curves.quantiles()[NUMBERS], any_event.quantiles()[NUMBERS])


def test_a_curve_that_lies_on_the_level_gives_the_midpoint():
    data = pd.DataFrame({"t": [1, 2, 5, 6, 1, 2, 3, 8], "s": [1] * 6 + [0] * 2, "g": [*"aaaabbbb"]})
    found = ss.survfit("Surv(t, s) ~ g", data).quantiles([0.5, 0.6])
    assert_allclose(found["estimate"], [3.5, 5, 5, np.nan])


@pytest.mark.parametrize("case", CASES)
def test_values_and_errors_by_definition(case):
    """The errors come from central differences in each cluster's weight."""
    data, _, asked, column = CASES[case]
    times, weights = np.arange(56), data["w"].to_numpy()

    def curve(weights):
        values = product_integral(data, weights, times, case == "counts")[:, column]
        return np.append(values, values[:-1].sum())  # the area up to the last time

    nudges = [1e-5 * weights * (data["pair"] == one).to_numpy() for one in data["pair"].unique()]
    se = np.linalg.norm([(curve(weights + h) - curve(weights - h)) / 2e-5 for h in nudges], axis=0)
    curves = fit(case, weights="w", groups="pair")
    found = curves.summary_frame(times, **asked)
    if case != "counts":
        found = pd.concat([found, curves.rmst(55, **asked)])
    assert_allclose(found["estimate"], curve(weights)[: len(found)], atol=1e-12)
    assert_allclose(found["se"], se[: len(found)], atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_counts_are_repeated_rows(case):
    data, _, asked, _ = CASES[case]
    copies = pd.concat(data.assign(id=data["id"] * 3 + k)[data["count"] > k] for k in range(3))
    counted, repeated = fit(case, "arm", freq_weights="count"), fit(case, "arm", copies)
    pd.testing.assert_frame_equal(counted.summary_frame(), repeated.summary_frame())
    pd.testing.assert_frame_equal(counted.summary(), repeated.summary())
    pd.testing.assert_frame_equal(counted.contrast(30, **asked), repeated.contrast(30, **asked))
    if case != "states":
        one, other = (each.test(strata="site", **asked) for each in (counted, repeated))
        assert_allclose(one.statistic, other.statistic)


@pytest.mark.parametrize("case", CASES)
def test_default_integers_of_32_bits(case, monkeypatch):
    expected = fit(case, "arm", weights="w").summary_frame()
    imitate(monkeypatch)
    found = fit(case, "arm", weights="w").summary_frame()
    assert_allclose(found[NUMBERS], expected[NUMBERS])


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 99), unit=st.sampled_from([1e-6, 0.1, 1e7]))
def test_order_units_and_the_scale_of_weights_do_not_matter(case, seed, unit):
    data, _, asked, _ = CASES[case]
    other = data.sample(frac=1, random_state=seed)
    other = other.assign(
        start=other["start"] * unit, stop=other["stop"] * unit, w=other["w"] / unit
    )
    one, two = fit(case, "arm", weights="w"), fit(case, "arm", other, weights="w")
    shown = [*NUMBERS, "at_risk"]
    found = two.summary_frame(np.array([7, 30]) * unit)
    assert_allclose(found[shown], one.summary_frame([7, 30])[shown], atol=1e-9)
    if case != "states":
        assert_allclose(one.test(**asked).statistic, two.test(**asked).statistic)


@pytest.mark.parametrize("case", CASES)
def test_each_group_is_its_own_fit(case):
    data = CASES[case][0]
    together = fit(case, "arm").summary_frame().query("arm == 1")
    assert_allclose(together[NUMBERS], fit(case, subset=data["arm"] == 1).summary_frame()[NUMBERS])


def test_robust_errors_are_greenwoods_for_equal_weights():
    plain = ss.survfit(f"{DEATH} ~ sex", LUNG)
    robust = ss.survfit(f"{DEATH} ~ sex", LUNG, weights=np.full(len(LUNG), 3.0))
    pd.testing.assert_frame_equal(plain.summary_frame(), robust.summary_frame())
    pd.testing.assert_frame_equal(plain.rmst([100, 700]), robust.rmst([100, 700]))


def test_robust_tests_as_in_r():
    """They are coxph's robust score tests, with Breslow's ties."""
    cgd = ss.datasets.load("cgd")
    counts = ss.survfit("Surv(tstart, tstop, status) ~ treat", cgd, subject="id", recurrent=True)
    assert_allclose(counts.test().statistic, 10.2372013)
    rows = ss.survfit("Surv(tstart, tstop, status) ~ treat", cgd, groups="id")
    assert_allclose(rows.test().statistic, 10.2372013)


@pytest.mark.parametrize(("case", "rho"), [("causes", 0), ("causes", 1), ("counts", 0)])
def test_the_robust_variance_of_a_score_is_near_its_jackknife(case, rho):
    data = (first_events if case == "causes" else recurrences)(300, seed=1)
    data["tenth"], asked = data["id"] // 10, CASES[case][2]

    def score(rows, **more):
        return fit(case, "arm", rows, **more).test(rho, "site", **asked)

    whole = score(data, groups="tenth")
    left = [score(data[data["tenth"] != k]).table["score"].iloc[0] for k in range(30)]
    variance = whole.table["score"].iloc[0] ** 2 / whole.statistic
    assert_allclose(variance, 29 * np.var(left), rtol=0.15)


def test_a_contrast_allows_for_clusters_that_span_the_groups():
    data = first_events().eval("to = to % 2")
    twins = pd.concat([data.assign(arm=0), data.assign(arm=1)])
    paired = ss.survfit("Surv(stop, to) ~ arm", twins, groups="id").contrast([20, 40], "rmst")
    assert_allclose(paired[["estimate", "se"]], 0, atol=1e-6)


def test_a_ratio_against_another_reference():
    curves = ss.survfit(f"{DEATH} ~ sex", LUNG)
    each, found = curves.summary_frame(365), curves.contrast(365, reference=2, kind="ratio")
    ratio = each["estimate"][0] / each["estimate"][1]
    spread = np.hypot(*(each["se"] / each["estimate"]))
    assert found["sex"].tolist() == [1]
    assert_allclose(found[["estimate", "se"]], [[ratio, ratio * spread]])
    at_the_edge = curves.contrast(365, reference=2, kind="ratio", alpha=found["pvalue"][0])
    assert_allclose(at_the_edge["ci_upper"], 1)


def test_a_two_phase_sample_that_holds_every_case():
    """Without censoring the estimate is then the cohort's share of cases, with its error."""
    rng = np.random.default_rng(0)
    time = rng.exponential(size=900)
    data = pd.DataFrame({"time": np.minimum(time, 0.3), "case": time < 0.3})
    data["measured"] = data["case"] | (rng.uniform(size=900) < 0.2)
    design = ss.TwoPhase(selected="measured", by="case")
    sampled = ss.survfit("Surv(time, case) ~ 1", data, sampling=design)
    whole = ss.survfit("Surv(time, case) ~ 1", data)
    assert_allclose(sampled.summary_frame(0.2)[NUMBERS], whole.summary_frame(0.2)[NUMBERS])
    assert_allclose(sampled.rmst(0.3)[NUMBERS], whole.rmst(0.3)[NUMBERS])
    assert_allclose(sampled.summary_frame()["se"], whole.summary_frame()["se"], rtol=0.002)


def test_the_right_side_names_groups():
    data = LUNG.assign(sex=pd.Categorical(LUNG["sex"], [2, 7, 1]))
    assert ss.survfit(f"{DEATH} ~ sex", data).summary().index.tolist() == [2, 1]
    assert ss.survfit(f"{DEATH} ~ C(sex, levels=[2, 1])", LUNG).quantiles()["sex"].tolist() == [
        2,
        1,
    ]
    crossed = ss.survfit(f"{DEATH} ~ sex + I(wt_loss > 5)", LUNG)
    counts = LUNG.dropna(subset="wt_loss").groupby(["sex", LUNG["wt_loss"] > 5]).size()
    assert crossed.summary()["subjects"].tolist() == counts.tolist()
    assert "Rows dropped for missing values: 14" in str(crossed)
    cut = ss.survfit(f"{DEATH} ~ pd.qcut(age, 3)", LUNG).summary()
    assert cut.index.tolist() == pd.qcut(LUNG["age"], 3).cat.categories.tolist()


def test_a_group_without_events_or_never_at_risk():
    data = pd.DataFrame({"t": [0.5, 1, 2, 3, 4, 5], "s": [0, 1, 1, 1, 0, 0], "g": [*"abbccd"]})
    curves = ss.survfit("Surv(t, s) ~ g", data)
    assert curves.summary_frame(0.5)["estimate"].tolist() == [1] * 4
    assert curves.summary_frame()["g"].tolist() == [*"bbc"]
    assert curves.test().df == 2


def test_start_time_mends_a_thin_start():
    data = ss.datasets.load("channing").query("age > ageentry")
    formula = "Surv(ageentry, age, death) ~ gender"
    with pytest.warns(
        UserWarning, match="fewer than 5 have entered for 'gender = 1'.*start_time=781"
    ):
        ss.survfit(formula, data)
    later = data.query("age > 816").assign(ageentry=lambda d: d["ageentry"].clip(lower=816))
    found, expected = ss.survfit(formula, data, start_time=816), ss.survfit(formula, later)
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())
    pd.testing.assert_frame_equal(found.summary(), expected.summary())


def test_groups_and_weights_may_change_within_a_subject():
    heart = ss.datasets.load("heart").assign(w=lambda d: 1 + d["transplant"] / 2)
    formula = "Surv(start, stop, event) ~ "
    rows, joined = (ss.survfit(formula + "transplant", heart, subject=one) for one in (None, "id"))
    pd.testing.assert_frame_equal(rows.summary_frame(), joined.summary_frame())
    assert rows.test().statistic == joined.test().statistic
    assert joined.summary()["subjects"].tolist() == [103, 69]
    rows, joined = (
        ss.survfit(formula + "1", heart, weights="w", **{one: "id"})
        for one in ("groups", "subject")
    )
    pd.testing.assert_frame_equal(rows.summary_frame(), joined.summary_frame())
    assert joined.summary()["subjects"].tolist() == [103]


def test_warnings():
    with pytest.warns(UserWarning, match="censor"):
        ss.survfit("Surv(time, status) ~ sex", LUNG)
    with pytest.warns(UserWarning, match="as few as .* clusters"):
        ss.survfit(f"{DEATH} ~ sex", LUNG.dropna(subset="inst"), groups="inst")
    curves = ss.survfit(f"{DEATH} ~ sex", LUNG)
    with pytest.warns(UserWarning, match="last observed time, 965 for 'sex = 2'"):
        curves.rmst(1000)
    with pytest.warns(UserWarning, match="before the first event for 'sex = 1'"):
        curves.summary_frame(6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.survfit(f"{DEATH} ~ time", LUNG), "Cut a continuous variable"),
        (lambda: ss.survfit(f"{DEATH} ~ 1", LUNG, strata="sex"), r"test\(strata="),
        (lambda: ss.survfit(f"{DEATH} ~ sex + strata(inst)", LUNG), "ambiguous"),
        (lambda: ss.survfit(f"{DEATH} ~ 1", LUNG, id="inst"), "Did you mean 'subject'"),
        (lambda: ss.survfit(f"{DEATH} ~ 1", LUNG, terminal=2), "add recurrent=True"),
        (lambda: ss.survfit(f"{DEATH} ~ 1", LUNG, recurrent=True), "subject= to join"),
        (lambda: ss.survfit(f"{DEATH} ~ sex", LUNG, start_time=1000), "Nobody is at risk for"),
        (lambda: ss.survfit(f"{DEATH} ~ 1", LUNG).test(), "compares groups"),
        (lambda: ss.survfit(f"{DEATH} ~ sex", LUNG).test(strata="sex"), "cannot be compared"),
        (lambda: ss.survfit(f"{DEATH} ~ sex", LUNG).test(strata="inst"), "strata is missing"),
        (lambda: fit("causes", data=recurrences()), "pass recurrent=True"),
        (lambda: fit("counts", data=histories()), "one code for the recurrent event"),
        (lambda: fit("counts", data=first_events().eval("to = to % 2")), "terminal= must be"),
        (lambda: fit("causes").summary_frame(cause=3), "no events of cause 3"),
        (lambda: fit("states").summary_frame(state=7), "one of the states"),
        (lambda: fit("states", "arm").test(), "no log-rank test"),
        (lambda: fit("counts").quantiles(), "first event"),
        (lambda: fit("counts", "arm").test(rho=1), "does not apply"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("case", CASES)
def test_saved_curves_load_without_unused_columns(case):
    data = CASES[case][0].assign(name="confidential")
    curves, file = fit(case, "arm", data, weights="w"), io.BytesIO()
    expected = curves.summary_frame()
    curves.save(file)
    assert b"confidential" not in file.getvalue()
    for loaded in ss.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(curves)):
        pd.testing.assert_frame_equal(loaded.summary_frame(), expected)
        assert str(loaded) == str(curves)
    if case != "states":
        assert loaded.test(strata=data["site"]).statistic == curves.test(strata="site").statistic
        with pytest.raises(ValueError, match="Pass the values"):
            loaded.test(strata="site")
