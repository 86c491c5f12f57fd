"""Fine-Gray and Ghosh-Lin models with late entry, long data and a Cox model of censoring."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.inference.diagnostics.fitted import Fitted
from statsurv.inference.diagnostics.sums import ResidualSums

TIMES = [0.5, 1.2]


def draw(n, recurrent, late=False, seed=1, digits=12):
    """Status 1 is the event of interest and 2 is death. z changes at time 0.4 for some."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        x, z = i % 2, rng.normal()
        death, end = rng.exponential(size=2) * [2 - x, 1.5 * np.exp(-z)]
        events = rng.exponential(np.exp(-z / 3), 6 if recurrent else 1).cumsum()
        entry = rng.uniform(0, 0.8) * (late and i % 3 > 0)
        entry, last, *events = np.round([entry, min(death, end) + 0.1, *events + 0.1], digits)
        ends = {0.4: 0} | dict.fromkeys(events, 1)
        if recurrent or last < events[0]:
            ends[last] = 2 * (death < end)
        stops = sorted(t for t in ends if entry < t <= (last if recurrent else min(last, *events)))
        for start, stop in zip([entry, *stops], stops, strict=False):
            rows.append((i, start, stop, ends[stop], x, z + (start >= 0.4) * (i % 5 == 0)))
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "status", "x", "z"])
    return data.assign(w=2 + np.sin(data["id"]), site=data["id"] // 2 % 2)


def model(data, recurrent, terms="x + z", **options):
    formula, options = f"Surv(start, stop, status) ~ {terms}", {"subject": "id"} | options
    if recurrent:
        return ss.ProportionalRateModel.from_formula(formula, data, terminal=2, **options)
    return ss.FineGray.from_formula(formula, data, **options)


def test_late_entry_matches_finegray():
    # survival 3.5-3: coxph on the rows of finegray(), whose errors take the weights as known.
    data = ss.datasets.load("mgus2").eval("T = etime + id / 1e4").eval("E = T * (id % 3) * 0.21")
    res = ss.FineGray.from_formula("Surv(T, cause) ~ age + mspike", data, entry="E").fit()
    assert_allclose(res.params, [-0.028170799865, 0.916747904651], rtol=1e-6)
    assert_allclose(res.bse, [0.0057975615824, 0.152933936764], rtol=0.03)


def test_terminal_events_match_recreg():
    # mets 1.3.2, on rows whose ties are broken.
    data = ss.datasets.load("bladder1").query("stop > start")
    data = data.eval("stop = stop + id / 1e3").eval("start = start + id / 1e3 * (start > 0)")
    formula = "Surv(start, stop, status) ~ I(treatment == 'thiotepa') + number"
    res = ss.ProportionalRateModel.from_formula(formula, data, subject="id", terminal=[2, 3]).fit()
    assert_allclose(res.params, [-0.56005578668, 0.18675908551], rtol=1e-6)
    assert_allclose(res.bse, [0.253782907988, 0.056795799576], rtol=0.01)
    assert "Terminal events: 28" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("recurrent", [False, True])
def test_the_null_model_is_the_nonparametric_estimate(recurrent):
    data = draw(150, recurrent, late=True, digits=1)
    jumps = model(data, recurrent, "1").fit().baseline()["estimate"]
    options = {"recurrent": True, "terminal": 2} if recurrent else {}
    curves = ss.survfit("Surv(start, stop, status) ~ 1", data, subject="id", **options)
    last = data["stop"].max()
    ours = jumps.iloc[-1] if recurrent else 1 - np.prod(1 - np.diff(jumps, prepend=0))
    assert_allclose(ours, curves.summary_frame(last, None if recurrent else 1)["estimate"])


def expanded(data, recurrent, effect):
    """Write out a row for each dead subject at each later event, weighted by Cox's model."""
    is_last = ~data["id"].duplicated(keep="last")
    leaves = is_last & (data["status"] != 2 if recurrent else data["status"] == 0)
    risk, (start, stop) = np.exp(data[["x", "z"]] @ effect), data[["start", "stop"]].to_numpy().T
    steps = stop[leaves]
    jumps = 1 / (((start < steps[:, None]) & (steps[:, None] <= stop)) @ risk.to_numpy())
    rows = [data.assign(w=1.0)]
    for time in data.query("status == 1")["stop"]:
        dead = data[(data["status"] == 2) & (stop < time)]
        between = (dead["stop"].to_numpy()[:, None] <= steps) & (steps < time)
        weight = np.exp(-risk[dead.index] * (between @ jumps))
        rows.append(dead.assign(start=time - 1e-8, stop=time, w=weight))
    return pd.concat(rows, ignore_index=True)


@pytest.mark.filterwarnings("ignore:Rows start where")
@pytest.mark.parametrize(("recurrent", "terms"), [(False, "x + z + z:t"), (True, "x + z")])
def test_a_model_of_censoring_gives_cox_on_weighted_rows(recurrent, terms):
    data, time = draw(120, recurrent), {"time": "t"} if ":t" in terms else {}
    is_last = ~data["id"].duplicated(keep="last")
    data["leaves"] = is_last & (data["status"] != 2 if recurrent else data["status"] == 0)
    effect = ss.TransformationModel.from_formula("Surv(start, stop, leaves) ~ x + z", data).fit()
    rows, formula = expanded(data, recurrent, effect.params), "Surv(start, stop, status == 1) ~ "
    cox = ss.TransformationModel.from_formula(formula + terms, rows, weights="w", **time).fit()
    res = model(data, recurrent, terms, censoring="x + z", **time).fit()
    assert_allclose(res.params, cox.params, atol=1e-6)
    assert_allclose(res.baseline(TIMES)["estimate"], cox.baseline(TIMES)["estimate"], rtol=1e-6)


@pytest.mark.parametrize(
    ("recurrent", "late", "options"),
    [
        (False, True, {"strata": "site", "censoring_strata": "x"}),
        (False, False, {"censoring": ["x", "z"], "censoring_strata": "site"}),
        (False, False, {"censoring": "x"}),
        (True, True, {"ties": "efron"}),
        (True, False, {"censoring": "z", "strata": "site", "ties": "efron"}),
    ],
)
def test_the_influence_is_the_derivative_in_the_weights(recurrent, late, options):
    data = draw(200, recurrent, late, digits=1)
    estimate = model(data, recurrent, weights="w", **options).fit()._fit.estimate
    rng, problem = np.random.default_rng(0), estimate.problem
    loadings = rng.random((len(estimate.baselines[0].jumps), 1))
    direction, ends = rng.normal(size=len(problem.weights)), []
    for step in (1e-4, -1e-4):
        again = estimate.resolve(replace(problem, weights=problem.weights + step * direction))
        ends.append([*again.params, *again.baselines[0].jumps @ loadings])
    claimed = np.hstack([estimate.influence(), estimate.baseline_influence(loadings)])
    assert_allclose(direction @ claimed, np.subtract(*ends) / 2e-4, rtol=1e-4)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_counts_order_and_cut_rows_change_nothing(seed, recurrent, late):
    data = draw(120, recurrent, late, seed, digits=1).eval("count = 1 + site")
    options = {} if late else {"censoring": "x + z"}
    counted = model(data, recurrent, freq_weights="count", **options).fit()
    rows = pd.concat([data, data.query("count == 2").eval("id = -1 - id")])
    middle = (rows["start"] + rows["stop"]) / 2
    rows = pd.concat([rows.assign(stop=middle, status=0), rows.assign(start=middle)])
    repeated = model(rows.sample(frac=1, random_state=seed), recurrent, **options).fit()
    assert_allclose(counted.summary_frame(), repeated.summary_frame(), rtol=1e-5)


@pytest.mark.parametrize("kind", [ss.FineGray, ss.MultiStateModel, ss.TransformationModel])
def test_entry_holds_where_covariates_are_given_from_time_zero(kind):
    rows = draw(120, False, late=True)
    rows["status"] = rows["status"].clip(upper=1 if kind is ss.TransformationModel else 2)
    each = rows.groupby("id")
    early = rows.assign(entry=each["start"].transform("first"), time=each["stop"].transform("last"))
    early["last"] = each["status"].transform("last")
    early["start"] = rows["start"].where(rows["id"].duplicated(), 0.0)
    options = {"subject": "id", "start": "start", "entry": "entry"}
    res = kind.from_formula("Surv(time, last) ~ x + z", early, **options).fit()
    expected = kind.from_formula("Surv(start, stop, status) ~ x + z", rows, subject="id").fit()
    assert_allclose(res.summary_frame(), expected.summary_frame(), rtol=1e-6)


@pytest.mark.parametrize(("recurrent", "late"), [(False, True), (True, False)])
def test_the_checks_are_made_of_the_weighted_residuals(recurrent, late):
    data = draw(150, recurrent, late)
    res = model(data, recurrent).fit()
    schoenfeld = res.residuals("schoenfeld")["z"]
    path = schoenfeld.groupby(data["stop"]).sum().cumsum()
    assert_allclose([path.iloc[-1], res.residuals().sum()], 0, atol=1e-7)
    sums = ResidualSums(Fitted(res._fit.estimate), 0)
    clock = sums.grid.ticks.astype(float)
    residual, _ = sums(sums.episodes.x[:, 1], clock, clock[None, 1:])
    assert_allclose(residual.sum(axis=0), path, atol=1e-7)
    assert 0.5 < res.concordance() < 0.7


@pytest.mark.parametrize("slim", [False, True])
@pytest.mark.parametrize(("recurrent", "options"), [(False, {"censoring": "z"}), (True, {})])
def test_saved_results_predict(recurrent, options, slim):
    res, file = model(draw(80, recurrent), recurrent, **options).fit(), io.BytesIO()
    res.save(file, remove_data=slim)
    loaded, new = ss.load(io.BytesIO(file.getvalue())), {"x": 1, "z": 0.0}
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(new, times=TIMES), res.predict(new, times=TIMES))
    if not slim:
        assert_allclose(loaded.baseline(TIMES)["se"], res.baseline(TIMES)["se"])


def test_thin_early_risk_sets_are_warned_of_or_refused():
    data = draw(150, False).eval("start = start + 1").eval("stop = stop + 1")
    early = pd.DataFrame({"id": [-1, -2], "start": 0.1, "stop": [0.5, 1.5], "status": [2, 0]})
    data = pd.concat([early.assign(x=0, z=0.0), data])
    with pytest.warns(UserWarning, match=r"before most subjects have entered.*after time 0\.5:"):
        model(data, False).fit()
    with pytest.raises(ValueError, match=r"Everyone at risk at time 0\.5"):
        model(data.query("id != -2"), False)


def test_a_term_that_only_censoring_reads_is_warned_of_and_not_needed_to_predict():
    with pytest.warns(UserWarning, match="censoring= reads 'z'"):
        res = model(draw(80, False), False, "x", censoring="z").fit()
    assert list(res.params.index) == ["x"]
    assert res.predict({"x": 1}, times=TIMES).shape == (1, 2)


@pytest.mark.parametrize(
    ("recurrent", "late", "options", "message"),
    [
        (False, True, {"censoring": "z"}, "followed from time 0.*censoring_strata="),
        (False, False, {"censoring": "z + I(2 * z)"}, "collinear"),
        (False, False, {"censoring": "z:t", "time": "t"}, "cannot use the time variable"),
        (True, False, {"censored": 5}, "one code for the recurrent event"),
    ],
)
def test_bad_models_are_refused(recurrent, late, options, message):
    with pytest.raises(ValueError, match=message):
        model(draw(80, recurrent, late), recurrent, **options).fit()


def test_what_terminal_events_rule_out_is_refused():
    data, formula = draw(60, True), "Surv(start, stop, status) ~ x"
    with pytest.raises(ValueError, match="cov_type='nonrobust'"):
        model(data, True).fit(cov_type="nonrobust")
    with pytest.raises(ValueError, match="followed on after its terminal event"):
        model(data.assign(status=data["status"].replace({1: 2, 2: 1})), True)
    with pytest.raises(ValueError, match="terminal="):
        ss.ProportionalRateModel.from_formula(formula, data, subject="id")
    with pytest.raises(ValueError, match="go with terminal="):
        ss.ProportionalRateModel.from_formula(formula, data, subject="id", censoring="x")
    with pytest.raises(ValueError, match="Cox model of censoring"):
        model(data, True, censoring="x").fit().check_fit()


@pytest.mark.parametrize(
    ("recurrent", "late", "options"), [(True, True, {}), (False, False, {"censoring": "x"})]
)
def test_penalized_fits_keep_the_weights(recurrent, late, options):
    built = model(draw(120, recurrent, late), recurrent, **options)
    assert_allclose(built.fit_regularized(alpha=1e-9).params, built.fit().params, atol=1e-4)
    assert np.isfinite(built.select_penalty(alphas=[0.1, 0.01], seed=1).table).all(axis=None)
