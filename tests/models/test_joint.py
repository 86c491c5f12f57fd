"""JointModel, against a brute-force likelihood and against itself under equivalent input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from statsurv.estimation.random_effects import likelihood
from tests import measurement_error_data
from tests.joint_direct import Direct, fit, line, model, study


def late(rng, n):
    return rng.uniform(0, 1, n) * (rng.random(n) < 0.6)


def bent(times):
    return np.column_stack([line(times), np.maximum(np.asarray(times) - 1, 0)])


CURVED = {"mean": [0, 0.2, 0.1], "cov": np.diag([1, 0.2, 0.05]), "error": 0.3}
CASES = {
    "exact": ({}, {}, line),
    "intervals": ({"visits": 4}, {}, line),
    "partly exact": ({"visits": 4, "exact": 0.5}, {}, line),
    "delayed entry": ({"entry": late}, {"entry": "entry"}, line),
    "a level": ({}, {"marker": "w ~ 1"}, lambda times: line(times)[:, :1]),
    "a knot": (CURVED, {"marker": "w ~ t + np.maximum(t - 1, 0)"}, bent),
}


@pytest.mark.parametrize("case", CASES)
def test_it_maximizes_the_brute_force_likelihood(case):
    design, options, basis = CASES[case]
    data = study(**design)
    res = fit(*data, **options)
    direct = Direct(res, basis, nodes=12 if basis is bent else 24)
    assert_allclose(direct.loglikes(direct.x, *data).sum(), res.llf, atol=2e-3)
    for step in 1e-4 * np.random.default_rng(0).normal(size=(2, len(direct.x))):
        up, down = (direct.loglikes(direct.x + one, *data).sum() for one in (step, -step))
        assert abs(up - down) / 2e-4 < 0.02


def test_the_errors_are_those_of_the_brute_force_likelihood():
    """Each subject's score is differenced, and the Hessian along the columns of the covariance."""
    subjects, visits = study(60, visits=4, exact=0.3)
    subjects["entry"] = subjects["left"] * (subjects["id"] % 3 == 0) / 2
    subjects["weight"] = 1.0
    res = fit(subjects, visits, entry="entry")
    direct, h = Direct(res, nodes=16), 0.02
    # Raising one subject's weight moves the fit by the inverse Hessian times its score.
    moved = fit(
        subjects.assign(weight=1 + h * (subjects["id"] == 3)),
        visits,
        entry="entry",
        weights="weight",
    )
    assert_allclose(Direct(moved).times, direct.times)
    step = Direct(moved).x - direct.x
    up, here, down = (direct.loglikes(direct.x + k * step, subjects, visits) for k in (1, 0, -1))
    assert_allclose((2 * here - up - down).sum(), h * (up - down)[3] / 2, rtol=0.02)
    assert_allclose(res.model.score_obs(res.params)[3] @ res.cov_params(), step[:2] / h, rtol=0.02)
    steps = 0.05 * np.diag(res.bse)
    hessian = [
        res.model.score(res.params - one) - res.model.score(res.params + one) for one in steps
    ]
    assert_allclose(
        hessian / (2 * steps.diagonal()[:, None]), np.linalg.inv(res.cov_params()), rtol=5e-3
    )


def test_bilirubin_agrees_with_r():
    """JM 1.5-2, whose baseline is piecewise constant: jointModel(method = "piecewise-PH-aGH")."""
    visits = ss.datasets.load("pbcseq").eval("t = day / 365.25")
    subjects = visits.drop_duplicates("id").eval("years = futime / 365.25")
    res = fit(subjects, visits, "Surv(years, status == 2) ~ age", marker="np.log(bili) ~ t")
    assert (abs(res.params - [1.3400, 0.06110]) < 0.2 * res.bse).all()
    assert_allclose(res.bse, [0.1008, 0.00873], rtol=0.02)
    assert_allclose(res.marker_model.fe_params, [0.4925, 0.1849], atol=1e-3)
    assert_allclose(res.marker_model.cov_re, [[1.0023, 0.0778], [0.0778, 0.0323]], rtol=0.01)
    assert_allclose(res.marker_model.scale, 0.3473**2, rtol=1e-3)


def test_without_an_effect_it_is_a_mixed_model_and_a_cox_model():
    subjects, visits = study()
    cox = ss.TransformationModel.from_formula("Surv(time, status) ~ z", subjects).fit()
    mixed = measurement_error_data.model(subjects, visits).fit().marker_model
    expected = cox.llf_full + mixed.llf
    assert_allclose(model(subjects, visits).loglike([0, cox.params["z"]]), expected, atol=1e-6)


def test_without_an_error_it_is_a_cox_model_on_the_true_marker():
    subjects, visits = study(error=1e-3, schedule=[-1.0, -0.5, 0.0])
    true = visits.pivot(index="id", columns="t", values="x")
    subjects = subjects.assign(a=true[0.0], b=true[0.0] - true[-1.0])
    cox = ss.TransformationModel.from_formula(
        "Surv(time, status) ~ I(a + b * t) + z", subjects, time="t"
    ).fit()
    res = fit(subjects, visits)
    assert_allclose([res.params, res.bse], [cox.params, cox.bse], atol=3e-3)


def test_a_variance_of_zero_is_a_converged_fit():
    """Each subject's errors are symmetric in time, so that all have one slope."""
    subjects, visits = study(cov=np.diag([1.0, 0.0]), schedule=[-1.0, 0.0, 1.0])
    subjects = subjects[subjects["time"] > 1]
    visits = visits[visits["id"].isin(subjects["id"])]
    error = visits.eval("w - x").groupby([visits["id"], visits["t"].abs()]).transform("first")
    visits = visits.assign(w=visits["x"] + error)
    res, level = (
        fit(subjects, visits),
        fit(subjects, visits.eval("w = w - 0.2 * t"), marker="w ~ 1"),
    )
    assert res.mle_retvals["converged"]
    assert "singular" in str(res.summary())
    assert res.marker_model.cov_re.loc["t", "t"] < 1e-3
    assert_allclose([res.params, res.bse], [level.params, level.bse], atol=0.01)


def test_order_and_units_do_not_matter():
    subjects, visits = study(visits=4, exact=0.5)
    res = fit(subjects, visits)
    days = subjects.assign(left=365 * subjects["left"], right=365 * subjects["right"])[::-1]
    changed = visits.eval("w = 5000 - 100 * w").eval("t = 365 * t").sample(frac=1, random_state=0)
    again = fit(days, changed)
    assert_allclose(again.params * [-100, 1], res.params, atol=1e-4)
    assert_allclose(again.bse * [100, 1], res.bse, rtol=1e-3)


def test_counts_repeat_subjects():
    subjects, visits = study(60, entry=late)
    subjects["count"] = 1 + subjects["id"] % 2
    twice = subjects["id"][subjects["count"] == 2]
    repeated = (
        pd.concat([one, one[one["id"].isin(twice)].eval("id = id + 100")])
        for one in (subjects, visits)
    )
    counted = fit(subjects, visits, freq_weights="count", entry="entry")
    res = fit(*repeated, entry="entry")
    assert_allclose([counted.params, counted.bse], [res.params, res.bse], atol=1e-4)
    assert_allclose(counted.marker_model.summary(), res.marker_model.summary(), atol=1e-4)


def test_split_rows_an_offset_and_either_form_of_entry_change_nothing():
    subjects, visits = study(entry=late)
    res = fit(subjects, visits, entry="entry")
    middle = subjects.eval("(entry + time) / 2")
    rows = pd.concat([subjects.assign(time=middle, status=0), subjects.assign(entry=middle)])
    split = fit(rows.eval("known = 2 * z"), visits, "Surv(entry, time, status) ~ z", offset="known")
    assert_allclose([split.params + np.array([0, 2]), split.bse], [res.params, res.bse], atol=1e-4)
    assert_allclose(split.residuals(collapse=True), res.residuals(), atol=1e-3)
    assert abs(res.residuals().sum()) < 1e-4


def test_a_gap_is_time_without_hazard():
    subjects, visits = study()
    first = subjects.assign(start=0.0)
    cut = first["time"] > 1.5
    early, later = first[cut].assign(time=0.5, status=0), first[cut].assign(start=1.0)
    rows, formula = pd.concat([first[~cut], early, later]), "Surv(start, time, status) ~ z"
    hidden = early.assign(start=0.5, time=1.0, known=-30.0)
    filled = pd.concat([rows.assign(known=0.0), hidden])
    expected = fit(filled, visits, formula, offset="known").params
    assert_allclose(fit(rows, visits, formula).params, expected, atol=1e-4)


def test_strata_with_their_own_mixed_models_add_up():
    subjects, visits = study(120, visits=4, exact=0.5)
    res = fit(subjects, visits, strata="site")
    parts = [
        model(one, visits[visits["id"].isin(one["id"])]) for _, one in subjects.groupby("site")
    ]
    assert_allclose(sum(one.loglike(res.params) for one in parts), res.llf, atol=1e-3)
    information = sum(one.information(res.params) for one in parts)
    assert_allclose(np.linalg.inv(information), res.cov_params(), rtol=2e-3)
    assert list(res.marker_model.scale.index) == ["a", "b"]


def test_inaccurate_integrals_are_reported(monkeypatch):
    for name in ("ACCURACY", "TOLERABLE"):
        monkeypatch.setattr(likelihood, name, 0.0)
    with pytest.warns(ConvergenceWarning, match="not accurate"):
        fit(*study(40), marker="w ~ 1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": "past"}, "history='past'"),
        ({"ties": "efron"}, "ties='efron'"),
        ({"transformation": "po"}, "transformation="),
        ({"terms": "z + w"}, "cannot use 'w'"),
        ({"marker": "w ~ bs(t, df=8)"}, "9 random terms"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        model(*study(schedule=np.arange(0, 4, 0.2)), **options)
