import pickle
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, optimize

import statsurv as ss
from statsurv.models.base.diagnostics import KINDS
from tests.diagnosed import DESIGNS, data_of, fit_design, fit_on, subjects

FORMULA = "Surv(time, status) ~ arm + x"
CHECKS = {"functional_form", "link", "transformation", "proportionality", "omnibus"}


def fit(data, formula=FORMULA, groups=None, **options):
    return ss.TransformationModel.from_formula(formula, data, **options).fit(groups=groups)


def hazard(res, row, time):
    return res.predict(row, which="cumhaz", times=[time]).iloc[0, 0]


def test_residuals_and_concordance_match_r_with_entry_weights_strata_and_ties():
    # coxph(Surv(start, stop, event) ~ age + transplant + strata(surgery), heart, weights = w)
    data = ss.datasets.load("heart").assign(w=lambda d: 1 + d["id"] % 3)
    formula = "Surv(start, stop, event) ~ age + transplant"
    res = fit(data[::-1], formula, strata="surgery", weights="w", ties="efron", subject="id")
    expected = {
        "martingale": [0.90129927, 0.77738811],
        "deviance": [1.6818821, 1.2041074],
        "score": [4.6222568, -0.13416987, 5.9419416, 0.53812493],
        "dfbeta": [0.0014225993, -0.026069603, 0.00025245439, 0.022549595],
        "schoenfeld": [5.1298006, -0.14302858, 7.6372581, 0.72833033],
    }
    for kind, values in expected.items():
        assert_allclose(res.residuals(kind).loc[[1, 3]].to_numpy().ravel(), values, rtol=1e-5)
    assert_allclose(res.concordance(), 0.5489796, rtol=1e-6)


def test_residuals_follow_the_datas_order_and_skip_dropped_rows():
    data = data_of("long cox").sample(frac=1, random_state=0).rename("r{}".format)
    data.iloc[5, data.columns.get_loc("x")] = np.nan
    res, kept = fit_on("long cox", data), data.dropna(subset="x")
    assert res.residuals().index.equals(kept.index)
    assert res.residuals("schoenfeld").index.equals(kept.query("status").index)
    summed = res.residuals("dfbeta").groupby(kept["id"]).sum()
    assert_allclose(res.residuals("dfbeta", collapse=True), summed)


def test_the_martingale_residual_under_proportional_odds():
    data = subjects().head(40)
    res = fit(data, transformation="po")
    expected = [
        row.status - hazard(res, data.iloc[[row.id]], row.time) for row in data.itertuples()
    ]
    assert_allclose(res.residuals(), expected, atol=1e-9)


def test_an_intervals_residuals_are_its_mean_and_its_best_gain():
    data = subjects()
    res = fit(data, "Interval(left, right) ~ arm + x", transformation="po")
    row = data.query("left > 0 and right < 1.2").head(1)
    low, high = (hazard(res, row, row[end].item()) for end in ("left", "right"))

    def chance(factor):
        return np.exp(-factor * low) - np.exp(-factor * high)

    mean = integrate.quad(lambda h: (1 - h) * np.exp(-h), low, high)[0] / chance(1)
    best = optimize.minimize_scalar(lambda a: -chance(a), bounds=(0, 20)).fun
    assert_allclose(res.residuals().loc[row.index], mean)
    assert_allclose(res.residuals("deviance").loc[row.index] ** 2, 2 * np.log(-best / chance(1)))


@pytest.mark.parametrize("design", ["odds", "long odds", "mixed", "causes"])
def test_dfbeta_is_near_the_effect_of_leaving_a_subject_out(design):
    res, data = fit_design(design), data_of(design)
    dfbeta = res.residuals("dfbeta").groupby(data["id"]).sum()
    who = (dfbeta / res.bse).abs().sum(axis=1).sort_values().index[60]
    fewer = data[data["id"] != who]
    if design == "mixed":
        fewer = data.assign(count=data["count"] - (data["id"] == who))
    change = res.params - fit_on(design, fewer).params
    assert np.linalg.norm(dfbeta.loc[who] - change) < 0.2 * np.linalg.norm(change)


@pytest.mark.parametrize("design", ["cox", "odds", "entry", "long odds", "odds in time", "causes"])
def test_weighted_schoenfeld_residuals_add_up_to_the_score(design):
    schoenfeld = fit_design(design).residuals("schoenfeld")
    weights = data_of(design)["w"] if "weights" in DESIGNS[design][2] else 1.0
    assert_allclose(schoenfeld.T.mul(weights).sum(axis=1), 0, atol=1e-3)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_has_every_diagnostic(design):
    res, data = fit_design(design), data_of(design)
    for kind in ("martingale", "deviance", "score", "dfbeta"):
        residuals = res.residuals(kind)
        assert residuals.index.isin(data.index).all()
        assert np.isfinite(residuals).all(axis=None) or (kind == "deviance" and "causes" in design)
    assert 0.5 < np.mean(res.concordance()) < 0.8
    table = res.check_fit(50, seed=1).table
    assert list(table) == ["check", "term", "cause", "statistic", "pvalue"]
    assert set(table["check"]) == CHECKS
    assert table["pvalue"].between(1 / 51, 1).all()
    assert table.query("check == 'functional_form' and term == 'arm'").empty


def test_one_cause_is_a_part_of_all():
    res = fit_design("causes")
    assert_allclose(res.residuals(cause=2), res.residuals()[2])
    assert list(res.residuals("dfbeta", cause=2)) == ["cause2.arm", "cause2.x"]
    assert res.residuals("schoenfeld", cause=2).index.equals(subjects().query("cause == 2").index)
    assert res.concordance(2) == res.concordance()[2]
    both = res.check_fit(50, seed=1).table.query("cause == 2").reset_index(drop=True)
    assert_frame_equal(res.check_fit(50, seed=1, cause=2).table, both)


def test_cox_statistics_are_the_sums_of_martingale_and_schoenfeld_residuals():
    data = subjects(60)
    res = fit(data)
    statistic = res.check_fit(10).table.set_index(["check", "term"])["statistic"] * np.sqrt(60)
    over_x = res.residuals()[data["x"].argsort()].cumsum()
    assert_allclose(statistic["functional_form", "x"], over_x.abs().max(), rtol=1e-6)
    over_time = res.residuals("schoenfeld")["x"].groupby(data["time"]).sum().cumsum()
    spread = np.sqrt(np.cov(data["x"], aweights=data["status"] - res.residuals(), ddof=0))
    assert_allclose(statistic["proportionality", "x"], over_time.abs().max() / spread, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [(FORMULA, {}), ("Interval(low, high) ~ arm + x", {"transformation": "po"})],
)
def test_checks_ignore_order_units_and_how_repeats_are_written(formula, options):
    data = subjects()

    def table(data, **more):
        return fit(data, formula, **options, **more).check_fit(200, seed=3).table

    def same(one, other):
        assert_allclose(one["statistic"], other["statistic"], rtol=1e-3)
        assert_allclose(one["pvalue"], other["pvalue"], atol=0.011)

    same(table(data[::-1].assign(x=data["x"] * 1e6 + 1e9)), table(data))
    same(table(data.assign(w=1e3), weights="w"), table(data))
    same(table(data.loc[data.index.repeat(data["count"])]), table(data, freq_weights="count"))


def test_copies_in_a_cluster_add_no_evidence():
    data = subjects()
    tripled = fit(pd.concat([data] * 3), groups="id").check_fit(200, seed=1).table
    assert_allclose(tripled["pvalue"], fit(data).check_fit(200, seed=1).table["pvalue"], atol=0.006)


def test_two_phase_checks_are_the_weighted_ones_with_the_designs_variance():
    data = subjects().eval("chance = 0.5 + 0.5 * status").eval("w = 1 / chance")
    data["chosen"] = data["status"] | (data["id"] % 2 == 0)
    design = ss.TwoPhase(selected="chosen", probability="chance")
    sampled, weighted = fit(data, sampling=design), fit(data.query("chosen"), weights="w")
    assert_frame_equal(sampled.residuals("dfbeta"), weighted.residuals("dfbeta"))
    assert_frame_equal(sampled.check_fit(99, seed=1).table, weighted.check_fit(99, seed=1).table)


def test_a_wrong_form_and_a_wrong_transformation_are_found():
    data = ss.simulate.transformation(
        1500, effects={"x1": 1, "x2": 1.5}, transformation="po", visits=4, seed=1
    )

    def pvalues(terms, transformation):
        res = fit(data, f"Interval(left, right) ~ {terms}", transformation=transformation)
        return res.check_fit(500, seed=1).table.groupby("check")["pvalue"].min()

    assert pvalues("x1 + x2", "po").min() > 0.01
    assert pvalues("x1 + np.exp(x2)", "po")["functional_form"] < 0.01
    assert pvalues("x1 + x2", "ph")["transformation"] < 0.01


def test_a_saturated_model_has_no_form_or_link_to_check():
    res = fit(subjects(), "Surv(day, status) ~ site + I(site**2)", ties="efron")
    assert not {"functional_form", "link"} & set(res.check_fit(20).table["check"])


def test_plots_show_the_observed_path_among_twenty():
    checks = fit_design("causes").check_fit(50, seed=1)
    (ax,) = checks.plot("proportionality", term="x", cause=2).axes
    assert len(ax.lines) == 22
    assert "cause 2" in ax.get_title("left")
    statistic = checks.table.set_index(["check", "term", "cause"])["statistic"].to_dict()
    assert np.abs(ax.lines[20].get_ydata()).max() == statistic["proportionality", "x", 2]
    with pytest.raises(ValueError, match="term must be one of 'x'"):
        checks.plot("functional_form", term="arm")


@pytest.mark.parametrize(
    ("design", "call", "message"),
    [
        ("cox", lambda res: res.residuals("pearson"), "'martingale'"),
        ("cox", lambda res: res.residuals(cause=1), "several causes"),
        ("cox", lambda res: res.check_fit(0), "n_sim"),
        ("long cox", lambda res: res.residuals("schoenfeld", collapse=True), "collapse"),
        ("intervals", lambda res: res.residuals("schoenfeld"), "exact event times"),
        ("causes", lambda res: res.concordance(3), "1, 2"),
    ],
)
def test_bad_requests_are_named(design, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit_design(design))


def test_fits_that_cannot_be_checked_say_why():
    data = subjects()
    with pytest.raises(ValueError, match="no covariates"):
        fit(data, "Surv(time, status) ~ 1").check_fit()
    with pytest.warns(Warning, match="infinite"):
        separated = fit(data.assign(arm=data["status"] * 1.0))
    with pytest.raises(ValueError, match="finite coefficients"):
        separated.check_fit()
    with pytest.raises(ValueError, match="earlier horizon="):
        fit_on("causes in intervals", data.query("status")).check_fit()
    with pytest.warns(UserWarning, match="only 12 clusters"):
        fit(data, groups=data["id"] % 12).check_fit(10)


def test_diagnostics_survive_saving_but_not_the_removal_of_data():
    res = pickle.loads(pickle.dumps(fit_design("mixed")))
    assert_allclose(res.residuals(), fit_design("mixed").residuals())
    res.remove_data()
    for method in (res.residuals, res.concordance, res.check_fit):
        with pytest.raises(ValueError, match="remove_data"):
            method()


ROW = st.tuples(*(st.integers(0, most) for most in (4, 2, 2, 3, 1)))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(ROW, min_size=5, max_size=16), st.sampled_from(["ph", "po"]), st.booleans())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_small_odd_data_give_finite_numbers_or_a_reason(rows, transformation, intervals):
    data = pd.DataFrame(rows, columns=["left", "width", "status", "x", "site"])
    data["right"] = (data["left"] + data["width"] * intervals).where(data["status"] > 0)
    try:
        res = fit(data, "Interval(left, right) ~ x", strata="site", transformation=transformation)
    except ValueError:
        reject()
    assume(res.mle_retvals["converged"] and abs(res.params.item()) < 5)
    for call in (
        lambda: res.check_fit(20, seed=1).table[["statistic", "pvalue"]],
        res.concordance,
        *(partial(res.residuals, kind) for kind in KINDS),
    ):
        try:
            is_sound = np.isfinite(np.asarray(call())).all()
        except ValueError as error:
            is_sound = re.search("nothing to check|no pair|need exact|need a fit", str(error))
        assert is_sound
