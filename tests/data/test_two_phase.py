"""TwoPhase, as models use it."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss

COX = "Surv(time, status) ~ x1 + x2"
LOGISTIC = ss.TwoPhase("x2", by="case")
NEW = pd.DataFrame({"x1": [1.0], "x2": [0.5]})


@pytest.fixture(scope="module")
def cohort():
    return ss.simulate.two_phase(300, probability=(0.4, 0.8), seed=1)


def fit(data, design=LOGISTIC, formula=COX, fitting=None, **options):
    model = ss.TransformationModel.from_formula(formula, data, sampling=design, **options)
    return model.fit(**fitting or {})


def assert_same(one, other, rtol=1e-6):
    assert_allclose([one.params, one.bse], [other.params, other.bse], rtol=rtol)


def test_wilms_tumour_matches_the_survey_package():
    data = ss.datasets.load("nwtco").eval("years = age / 12")
    design = ss.TwoPhase(selected=data["in_subcohort"] | data["rel"], by=["rel", "instit"])
    res = fit(data, design, "Surv(edrel, rel) ~ C(stage) + years + I(histol - 1)")
    # svycoxph on twophase(strata = list(NULL, ~interaction(rel, instit))), with Breslow's rule.
    assert_allclose(res.params, [0.6926824, 0.6397631, 1.3028258, 0.0448153, 1.4976198], atol=1e-5)
    assert_allclose(res.bse, [0.162704, 0.166677, 0.188890, 0.023026, 0.132697], rtol=0.02)
    table = res.sampling.summary()
    assert table.loc[(0, 2)].tolist() == pytest.approx([250, 46, 46 / 250, 250 / 46, 250 / 46])
    assert "1,154 of 4,028" in str(res.summary())


def test_known_probabilities_are_plain_weights(cohort):
    chosen = cohort.query("selected == 1")
    weighted = fit(chosen, None, weights=1 / chosen["probability"])
    assert_same(fit(cohort, ss.TwoPhase(probability="probability")), weighted)
    only_theirs = cohort["probability"].where(cohort["selected"] == 1)
    assert_same(fit(cohort, ss.TwoPhase(probability=only_theirs)), weighted)


def test_a_saturated_selection_model_is_the_cell_fractions(cohort):
    cells = ss.TwoPhase(selected="selected", by="case")
    assert_same(fit(cohort, ss.TwoPhase("C(case)")), fit(cohort, cells))


@pytest.mark.parametrize(
    ("formula", "seen", "options"),
    [
        (COX, {}, {}),
        (COX + " + x1:t", {}, {"time": "t", "weights": np.arange(1.0, 41)}),
        ("Interval(left, right) ~ x1 + x2", {"visits": 2, "exact": 0.7}, {"transformation": "po"}),
    ],
    ids=["cox", "weighted, in time", "intervals"],
)
def test_the_covariance_is_the_infinitesimal_jackknife(formula, seen, options):
    data = ss.simulate.two_phase(40, probability=(0.6, 0.8), seed=2, **seen)
    res, slopes = fit(data, formula=formula, **options), []
    selection, estimate = res._fit.units.selection, res._fit.estimate
    for step in 1e-2 * np.eye(40):
        up, down = (
            estimate.refit(
                estimate.problem.weights
                * (u * selection.probability / selection.fit(u))[selection.selected]
            )
            for u in (1 + step, 1 - step)
        )
        slopes.append((up - down) / 2e-2)
    assert_allclose(res.bse, np.linalg.norm(slopes, axis=0), rtol=2e-3)


def test_the_bootstrap_agrees(cohort):
    res = fit(cohort)
    assert_allclose(res.bootstrap(400, seed=1)[1], res.bse, rtol=0.1)


def test_curves_allow_for_the_design():
    # Without censoring, cells by the event's time give back the whole cohort's share with an event.
    data = ss.simulate.two_phase(1000, censoring=lambda rng, n: 1.0, probability=(0.2, 0.5), seed=1)
    share, formula = data["case"].mean(), "Surv(time, status) ~ 1"
    res = fit(data, ss.TwoPhase(selected="selected", by="case"), formula)
    found = res.get_prediction(which="cif", times=[1.0]).summary_frame().iloc[0]
    assert_allclose(
        found[["estimate", "se"]], [share, (share * (1 - share) / 1000) ** 0.5], rtol=0.01
    )


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1e-9, 1.0, 1e9]))
def test_order_labels_and_units_do_not_matter(cohort, seed, unit):
    other = cohort.assign(u=unit * (cohort["x2"] + 2000), id=cohort.index.astype(str))
    other = other.sample(frac=1, random_state=seed).set_axis(np.arange(300) // 2)
    other["case"] = other["case"].map({0: "no", 1: "yes"}).astype("category")
    assert_same(fit(other, ss.TwoPhase("u", by="case"), subject="id"), fit(cohort))


def test_counts_are_repeated_subjects_and_zero_is_none(cohort):
    counts = cohort.index.to_numpy() % 3
    counted, repeated = (
        fit(cohort, freq_weights=counts),
        fit(cohort.loc[cohort.index.repeat(counts)]),
    )
    assert_same(counted, repeated)
    pd.testing.assert_frame_equal(counted.sampling.summary(), repeated.sampling.summary())


def test_a_subject_with_several_rows_is_sampled_once(cohort):
    data, cuts = cohort.reset_index(names="id"), pd.DataFrame({"id": range(300), "at": 0.5})
    long = ss.to_long(data, cuts, subject="id", time="at", end="time", status="status")
    formula = "Surv(start, stop, status) ~ x1 + x2"
    assert_same(fit(long[::-1], formula=formula, subject="id"), fit(cohort))
    with pytest.raises(ValueError, match="cell must be the same on all of a subject's rows"):
        fit(long, ss.TwoPhase(by="status"), formula, subject="id")


def test_clusters_of_copies_are_the_subjects_themselves(cohort):
    doubled = pd.concat([cohort, cohort]).reset_index(names="family")
    assert_same(fit(doubled, fitting={"groups": "family"}), fit(cohort))


def test_saved_results_keep_the_design(cohort):
    res = fit(cohort)
    for remove in (True, False):
        file = io.BytesIO()
        res.save(file, remove_data=remove)
        again = ss.load(io.BytesIO(file.getvalue()))
        assert again.sampling.summary().equals(res.sampling.summary())
    assert_allclose(*(one.get_prediction(NEW, times=[1]).se for one in (again, res)))


@pytest.mark.parametrize(
    ("changes", "design", "message"),
    [
        (
            {"s": lambda d: d["selected"] * d["case"]},
            {"selected": "s", "by": "case"},
            "0 of 'case'",
        ),
        ({"s": 1}, {"selected": "s"}, "'x1' is missing"),
        ({"s": 2}, {"selected": "s"}, "0 or 1"),
        ({"s": 0}, {"selected": "s", "probability": "probability"}, "Nobody is selected"),
        ({"p": 0.0}, {"probability": "p"}, r"\(0, 1\]"),
        ({"p": 30.0}, {"probability": "p"}, r"\(0, 1\]"),
        ({"p": np.nan}, {"probability": "p"}, r"\(0, 1\]"),
        ({}, {"by": "x1"}, "'x1' for the whole cohort"),
        ({}, {"formula": "x1"}, "'x1' for the whole cohort"),
        ({}, {"formula": "x2", "probability": "probability"}, "conflicts"),
        ({}, {"by": "cases"}, "'cases'"),
    ],
)
def test_impossible_designs_are_named(cohort, changes, design, message):
    with pytest.raises(ValueError, match=message):
        fit(cohort.assign(**changes), ss.TwoPhase(**design))


def test_doubtful_designs_warn(cohort):
    lonely = (cohort["selected"] == 0) | (cohort.index == cohort["selected"].idxmax())
    for data, design, message in [
        (cohort.dropna(), {"by": "case"}, "Every subject is selected"),
        (cohort, {"probability": np.ones(300)}, "probability of 1 but are not selected"),
        (cohort, {"probability": np.full(300, 0.001)}, "extreme"),
        (cohort, {"by": lonely & (lonely.cumsum() < 8)}, "One subject stands for all"),
        (cohort, {"formula": "selected"}, "no probability of selection"),
    ]:
        with pytest.warns(UserWarning, match=message):
            res = fit(data, ss.TwoPhase(**design))
        assert "Warning" in str(res.summary())


def test_likelihood_based_inference_is_refused(cohort):
    res = fit(cohort)
    with pytest.raises(ValueError, match="pseudo-likelihood"):
        res.compare_lr_test(fit(cohort, formula="Surv(time, status) ~ x1"))
    with pytest.raises(ValueError, match="ignores the design"):
        res.model.fit(cov_type="nonrobust")


def test_the_selection_model_is_a_logistic_regression_in_each_cell(cohort):
    import statsmodels.formula.api as smf

    data = cohort.assign(chosen=cohort["x1"].notna() * 1, far=cohort["x2"] * 10 + 2000)
    table = fit(data, ss.TwoPhase("far + case", by="case")).sampling.coefficients()
    for case, cell in data.groupby("case"):
        expected = smf.logit("chosen ~ far", cell).fit(disp=0)
        found = table.loc[case].loc["far", ["coef", "se", "pvalue"]]
        assert_allclose(
            found, [v["far"] for v in (expected.params, expected.bse, expected.pvalues)], rtol=1e-5
        )
        assert table.loc[case].loc["case"].isna().all()


def test_a_design_that_ignores_how_cases_were_selected_gets_a_warning(cohort):
    with pytest.warns(UserWarning, match="selection depends on the outcome.*by="):
        fit(cohort, ss.TwoPhase())
