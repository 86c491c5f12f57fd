"""MultiStateModel's fits, against R's survival and against a Cox model for each transition."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from tests.multi_state_data import FORMULA, NEW, STATES, fit, histories, mgus2_states


def test_illness_and_death_match_coxph():
    # survival 3.5-3: coxph(Surv(start, stop, to) ~ age + male, id = id, istate = state).
    model = ss.MultiStateModel.from_formula(
        "Surv(start, stop, to) ~ age + male", mgus2_states(), **STATES
    )
    res = model.fit(cov_type="HC0")
    coef = [0.013042494336, -0.025071839393, 0.064549262017, 0.391672541409, 0.040993489405]
    se = [0.0066756466174, 0.1893334103556, 0.00367279833, 0.0658212020058, 0.0135795789491]
    assert_allclose(res.params, [*coef, 0.068280565127], rtol=1e-6)
    assert_allclose(res.bse, [*se, 0.2266566050792], rtol=1e-6)
    assert_allclose(res.llf, -6414.8185385, rtol=1e-9)
    assert res.transitions.to_numpy().tolist() == [[115, 860], [0, 103]]
    assert res.nobs == 1384
    text = str(res.summary())
    assert text.index("From ill") < text.index("std err") < text.index("Hazard ratio")
    assert_allclose(res.global_tests().loc["lr", "statistic"], 2 * (6613.3489375 - 6414.8185385))
    ill = res.predict({"age": 70, "male": 1}, state="ill", times=[60, 240])
    assert_allclose(ill.iloc[0], [0.017338035032, 0.0054228737751], rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x1 + x2", {"ties": "efron", "strata": "site"}),
        ("x1 + x2", {"weights": "w", "offset": "known"}),
        ("x1 + x2 + x2:t", {"time": "t"}),
    ],
)
def test_each_transition_is_a_cox_model(terms, options):
    data = histories(150, tied=True)
    res, total = fit(data, f"Surv(start, stop, to) ~ {terms}", **options), 0.0
    for origin, target in [("well", "ill"), ("well", "dead"), ("ill", "dead"), ("ill", "well")]:
        rows, name = data[data["state"] == origin], f"{origin}_to_{target}"
        formula = f"Surv(start, stop, to == '{target}') ~ {terms}"
        cox = ss.ProportionalRateModel.from_formula(formula, rows, subject="id", **options)
        cox = cox.fit(cov_type="HC0" if "weights" in options else "nonrobust")
        own = res.summary_frame().filter(like=name, axis=0)
        assert_allclose(own[["coef", "se"]], cox.summary_frame()[["coef", "se"]], rtol=1e-6)
        for kind in ("martingale", "schoenfeld"):
            theirs = cox.residuals(kind)
            assert_allclose(res.residuals(kind, cause=name).loc[theirs.index], theirs, atol=1e-7)
        ours = res.predict(data[:2], "cumhaz", [1, 2], cause=name)
        assert_allclose(ours, cox.predict(data[:2], times=[1, 2]), rtol=1e-6)
        assert_allclose(res.concordance(cause=name), cox.concordance())
        total += cox.llf
    assert_allclose(res.llf, total)


def test_the_checks_of_a_transition_are_those_of_its_cox_model():
    data = histories(150, recovery=False)
    ours = fit(data).check_fit(n_sim=50, seed=1, cause="ill_to_dead").table
    formula, ill = "Surv(start, stop, to == 'dead') ~ x1 + x2", data.query("state == 'ill'")
    cox = ss.TransformationModel.from_formula(formula, ill, subject="id").fit()
    theirs = cox.check_fit(n_sim=50, seed=1).table
    ours, theirs = (one.query("check == 'proportionality'") for one in (ours, theirs))
    assert_allclose(ours["statistic"] * np.sqrt(150 / len(ill)), theirs["statistic"], rtol=1e-6)
    assert_allclose(ours["pvalue"], theirs["pvalue"], atol=0.05)


def test_a_transition_may_have_its_own_terms_which_other_states_lack():
    data = histories(200, recovery=False)
    data["onset"] = data["start"].where(data["state"] == "ill")
    res = fit(data, formulas={("ill", "dead"): "onset", "well_to_dead": "1"})
    assert list(res.params.index) == ["well_to_ill.x1", "well_to_ill.x2", "ill_to_dead.onset"]
    formula, ill = "Surv(start, stop, to == 'dead') ~ onset", data.query("state == 'ill'")
    assert_allclose(res.params[-1:], ss.TransformationModel.from_formula(formula, ill).fit().params)
    assert_allclose(res.params[:2], fit(data).params[:2])
    with pytest.raises(ValueError, match="'onset' is known in some states only"):
        res.standardize({"x1": [0, 1]}, 1.0, state="ill")


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_counts_order_and_cut_rows_change_nothing(seed):
    data = histories(120, seed, tied=True)
    counted = fit(data, freq_weights="count")
    rows = pd.concat([data, data.query("count == 2").eval("id = -1 - id")])
    middle = (rows["start"] + rows["stop"]) / 2
    rows = pd.concat([rows.assign(stop=middle, to=rows["state"]), rows.assign(start=middle)])
    repeated = fit(rows.sample(frac=1, random_state=seed))
    assert_allclose(counted.summary_frame(), repeated.summary_frame(), rtol=1e-6)
    ours, theirs = (
        one.get_prediction(NEW, state="ill", times=[1, 2]) for one in (counted, repeated)
    )
    assert_allclose([ours.predicted, ours.se], [theirs.predicted, theirs.se], rtol=1e-6)


@pytest.mark.parametrize("slim", [False, True])
def test_saved_results_predict(slim):
    res, file = fit(histories(100, tied=True), ties="efron"), io.BytesIO()
    res.save(file, remove_data=slim)
    loaded, asked = ss.load(io.BytesIO(file.getvalue())), {"state": "ill", "times": [1, 2]}
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(NEW, **asked), res.predict(NEW, **asked))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ((0.5, 3.0, "ill", "dead"), "Subject 999 has rows that overlap"),
        ((1.0, 3.0, "well", "dead"), "Subject 999 jumps from state 'ill' to 'well'"),
        ((1.0, 3.0, None, "dead"), "Subject 999 has no 'state'"),
    ],
)
def test_a_broken_history_names_its_subject(last, message):
    rows = pd.DataFrame([(0, 1, "well", "ill"), last], columns=["start", "stop", "state", "to"])
    with pytest.raises(ValueError, match=message):
        fit(pd.concat([histories(80), rows.assign(id=999, x1=0, x2=0)]))


def test_a_row_after_death_names_its_subject():
    data = histories(80)
    ghost = data.query("to == 'dead'")[:1].eval("start = stop").assign(stop=9, state="dead")
    with pytest.raises(ValueError, match=f"Subject {ghost['id'].item()} has a row after.*'dead'"):
        fit(pd.concat([data, ghost]))


def test_a_state_may_be_numbered_zero():
    data, numbers = histories(80), {"well": 0, "ill": 1, "dead": 2}
    numbered = data.assign(state=data["state"].map(numbers), to=data["to"].map(numbers))
    with pytest.raises(ValueError, match="If 0 is a state"):
        fit(numbered)
    assert_allclose(fit(numbered, censored=None).params, fit(data).params)


def test_a_rare_transition_is_named():
    data = histories(80, recovery=False)
    deaths = data.query("state == 'ill' and to == 'dead'").index
    with pytest.raises(ValueError, match="'ill_to_dead' has too few events, 1"):
        fit(data.drop(deaths[1:]))
    with pytest.warns(UserWarning, match="'ill_to_dead' has too few events, 5"):
        fit(data.drop(deaths[5:]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Interval(start, stop, to) ~ x1", {}, "CompetingRisksModel"),
        (FORMULA, {"subject": None}, "needs subject="),
        (FORMULA, {"formulas": {"well_to_il": "x1"}}, "Did you mean 'well_to_ill'"),
        (FORMULA + " + I(state == 'ill')", {}, "constant among those at risk of that transition"),
    ],
)
def test_bad_models_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(histories(80), formula, **options)
