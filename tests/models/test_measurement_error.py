"""MeasurementErrorCox."""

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
from scipy.special import logsumexp

import statsurv as ss
from statsurv.estimation.measurement_error import predictor
from tests.measurement_error_data import fit, model, study
from validation.measurement_error import published_model

NEW = pd.DataFrame({"w": [0.0, 1.0], "z": [1.0, 0.0]})
CENSORING = pytest.mark.parametrize(
    "seen", [{}, {"visits": 3, "exact": 0.3}], ids=["exact", "mixed"]
)


@pytest.fixture(scope="module")
def data():
    return study()


@pytest.fixture(scope="module")
def res(data):
    return fit(*data)


def by_hand(visits, mixed, history, times):
    """Give each subject's μ and v at these times, NaN before its second visit."""
    basis = np.column_stack([np.ones(len(times)), times])
    centre, spread = basis @ mixed.fe_params, (basis @ mixed.cov_re.to_numpy() * basis).sum(axis=1)
    result = np.full((2, visits["id"].nunique(), len(times)), np.nan)
    for i, (_, own) in enumerate(visits.groupby("id")):
        t, w = own["t"].to_numpy(), own["w"].to_numpy()
        for k in np.flatnonzero(t.searchsorted(times) >= 2):
            used = (t < times[k]) | (history == "all")
            weights = basis[k] @ np.linalg.pinv(np.vander(t[used], 2, increasing=True))
            noise = mixed.scale * weights @ weights
            trust = spread[k] / (spread[k] + noise)
            result[:, i, k] = trust * weights @ w[used] + (1 - trust) * centre[k], trust * noise
    return result


def induced(params, z, mean, variance):
    eta = params[0] * mean + params[0] ** 2 * variance / 2 + params[1] * z.to_numpy()[:, None]
    return np.where(np.isnan(eta), -np.inf, eta)


@pytest.mark.parametrize("history", ["past", "all"])
def test_it_maximizes_the_partial_likelihood_written_out(history):
    subjects, visits = study(70)
    res, time = fit(subjects, visits, history=history), subjects["time"].to_numpy()
    failed = np.flatnonzero(subjects["status"])
    moments = by_hand(visits, res.marker_model, history, time[failed])

    def loglike(params):
        eta = induced(params, subjects["z"], *moments)
        eta[time[:, None] < time[failed]] = -np.inf
        own = eta[failed, np.arange(len(failed))]
        return (own[own > -np.inf] - logsumexp(eta[:, own > -np.inf], axis=0)).sum()

    best, steps = res.params.to_numpy(), 1e-4 * np.eye(2)
    assert_allclose(loglike(best), res.llf)
    assert_allclose([loglike(best + h) - loglike(best - h) for h in steps], 0, atol=1e-8)
    bend = [(2 * loglike(best) - loglike(best + h) - loglike(best - h)) / 1e-8 for h in steps]
    assert_allclose(np.diag(res.model.information(best)), bend, rtol=1e-4)


def test_the_interval_likelihood_is_the_one_written_out():
    subjects, visits = study(70, visits=lambda rng, n: np.tile([1.0, 2.0, 3.0], (n, 1)))
    res, times = fit(subjects, visits), np.array([1.0, 2.0, 3.0])
    eta = induced(
        res.params.to_numpy(), subjects["z"], *by_hand(visits, res.marker_model, "past", times)
    )
    doses = np.exp(eta) * np.diff(res.baseline(times)["estimate"], prepend=0)
    left, right = (subjects[[end]].to_numpy() for end in ("left", "right"))
    before, within = (doses * (times <= left)).sum(axis=1), (doses * (times == right)).sum(axis=1)
    assert_allclose(np.log(-np.expm1(-within[within > 0])).sum() - before.sum(), res.llf)
    assert_allclose(res.model.fit(method="em").params, res.params, atol=1e-3)


@CENSORING
@pytest.mark.parametrize("options", [{}, {"strata": "site", "history": "all"}], ids=["one", "two"])
def test_influence_is_the_derivative_of_both_steps(seen, options):
    subjects, visits = study(100, **seen)
    estimate = fit(subjects, visits, **options)._fit.estimate
    direction = 1e-4 * np.random.default_rng(0).normal(size=len(subjects))
    up, down = (
        model(subjects, visits, weights=1 + h, **options).fit(tol=1e-13)._fit.estimate
        for h in (direction, -direction)
    )
    assert_allclose(direction @ estimate.influence(), (up.params - down.params) / 2, rtol=2e-3)
    ones = np.ones((len(estimate.baselines[0].jumps), 1))
    change = (up.baselines[0].jumps.sum() - down.baselines[0].jumps.sum()) / 2
    assert_allclose(direction @ estimate.baseline_influence(ones), change, rtol=2e-3)


@CENSORING
def test_a_bootstrap_replicate_refits_the_mixed_model(seen):
    subjects, visits = study(100, **seen)
    weights = np.random.default_rng(0).exponential(size=len(subjects))
    replicate = fit(subjects, visits)._fit.estimate.refit(weights)
    assert_allclose(replicate, fit(subjects, visits, weights=weights).params, atol=1e-4)


def test_it_undoes_the_attenuation():
    res = fit(*ss.simulate.measurement_error(3000, seed=1), grid=30)
    assert (abs(res.params - [0.5, -0.5]) < 3 * res.bse).all()
    assert res.bse["w"] < 0.06


def test_a_marker_without_error_or_slope_is_a_plain_covariate():
    subjects, visits = study(mean=[0], cov=[[1]], error=1e-4, schedule=[-2, -1])
    known = subjects.merge(visits.drop_duplicates("id"))
    for ties in ("breslow", "efron"):
        formula = "Surv(np.ceil(4 * time), status) ~ "
        plain = ss.TransformationModel.from_formula(formula + "x + z", known, ties=ties)
        ours, plain = (
            fit(subjects, visits, formula + "z", marker="w ~ 1", ties=ties),
            plain.fit(cov_type="HC0"),
        )
        assert_allclose([ours.params, ours.bse], [plain.params, plain.bse], atol=1e-4)
        curves = [one.get_prediction(NEW.eval("x = w"), times=[4, 8]) for one in (ours, plain)]
        assert_allclose(*(one.summary_frame() for one in curves), atol=1e-4)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1e-9, -3.0, 1e9]), st.sampled_from([1e-6, 365.25]))
def test_order_and_units_do_not_matter(data, res, seed, unit, clock):
    subjects, visits = (frame.sample(frac=1, random_state=seed) for frame in data)
    subjects = subjects.assign(time=clock * subjects["time"], id="p" + subjects["id"].astype(str))
    visits = visits.assign(
        w=unit * (visits["w"] + 1e4), t=clock * visits["t"], id="p" + visits["id"].astype(str)
    )
    other = fit(subjects.astype({"id": "category"}), visits)
    assert_allclose(other.params * [unit, 1], res.params, rtol=1e-5)
    assert_allclose(other.bse * [abs(unit), 1], res.bse, rtol=1e-5)


@CENSORING
def test_counts_are_repeated_subjects(seen):
    subjects, visits = study(80, **seen)
    counts = 1 + subjects["id"] % 3
    copies = subjects.loc[subjects.index.repeat(counts)].assign(copy=range(counts.sum()))
    repeated = fit(copies, visits.merge(copies[["id", "copy"]]), subject="copy")
    counted = fit(subjects, visits, freq_weights=counts)
    assert_allclose([counted.params, counted.bse], [repeated.params, repeated.bse], rtol=1e-4)
    assert_allclose(counted.marker_model.summary(), repeated.marker_model.summary(), rtol=1e-4)
    assert counted._fit.summary.facts == repeated._fit.summary.facts


@CENSORING
def test_cutting_subjects_into_rows_changes_nothing(seen):
    subjects, visits = study(80, **seen)
    cuts = pd.DataFrame(
        {"id": subjects["id"].repeat(3), "at": np.tile([0, 0.1, 1.3], len(subjects))}
    )
    if seen:
        long = fit(ss.to_long(subjects, cuts, subject="id", time="at"), visits, start="start")
    else:
        rows = ss.to_long(subjects, cuts, subject="id", time="at", end="time", status="status")
        long = fit(rows, visits, "Surv(start, stop, status) ~ z")
    whole = fit(subjects, visits)
    assert_allclose([long.params, long.bse], [whole.params, whole.bse], rtol=1e-4)


def test_arrays_offset_and_the_marker_alone(data, res):
    subjects, visits = data
    options = {"subject": subjects["id"], "measurements": visits, "marker": "w ~ t", "time": "t"}
    outcome = ss.Surv(subjects["time"], subjects["status"])
    assert_allclose(ss.MeasurementErrorCox(outcome, subjects[["z"]], **options).fit().bse, res.bse)
    alone = fit(subjects, visits, "1", offset=res.params["z"] * subjects["z"])
    assert_allclose(alone.params, res.params[["w"]], rtol=1e-6)
    assert res.compare_lr_test(fit(subjects, visits, "1"))[2] == 1
    with pytest.raises(ValueError, match="not nested"):
        res.compare_lr_test(fit(subjects, visits, "1", history="all"))


def test_subjects_with_too_few_visits_are_counted(data):
    subjects, visits = data
    # The first keeps one visit, measured twice, and the second has no usable measurement.
    first, second = subjects.query("time > 2")["id"][:2]
    own = visits[visits["id"] == first].iloc[[0, 0]]
    fewer = pd.concat([visits[visits["id"] != first], own])
    fewer = fewer.assign(w=fewer["w"].where(fewer["id"] != second))
    facts = dict(fit(subjects, fewer)._fit.summary.facts)
    assert facts["Never at risk"] == (visits.groupby("id").size() < 2).sum() + 1
    assert facts["Rows dropped (missing)"] == 1
    assert facts["Measurements missing"] == (visits["id"] == second).sum()
    with pytest.raises(ValueError, match="'w' of measurements is missing"):
        fit(subjects, fewer, missing="raise")


def test_the_measured_subjects_are_the_second_phase(data):
    subjects, visits = data
    chosen = (subjects["status"] == 1) | (subjects["id"] % 3 == 0)
    some = visits[visits["id"].isin(subjects["id"][chosen])]
    sampled = fit(subjects, some, sampling=ss.TwoPhase(by="status"))
    weights = 1 / chosen.groupby(subjects["status"]).transform("mean")
    assert_allclose(sampled.params, fit(subjects[chosen], some, weights=weights).params)
    named = fit(subjects, visits, sampling=ss.TwoPhase(selected=chosen, by="status"))
    assert_allclose(named.bse, sampled.bse)
    with pytest.raises(ValueError, match="'w' is missing"):
        fit(subjects, some, sampling=ss.TwoPhase(selected=subjects["id"] >= 0))


@CENSORING
def test_a_grid_pools_event_times_and_changes_little(seen):
    subjects, visits = study(400, **seen)
    fine, coarse = fit(subjects, visits), fit(subjects, visits, grid=40)
    assert len(coarse.baseline()) < 50
    assert (abs(coarse.params - fine.params) < 0.2 * fine.bse).all()


@pytest.mark.filterwarnings("ignore:.*singular")
def test_a_spline_is_held_flat_and_ignores_terms_that_the_past_cannot_show():
    subjects, visits = study(schedule=np.arange(0, 2.1, 0.2))
    res = fit(subjects, visits, marker="w ~ bs(t, knots=[1], degree=1)")
    assert "held flat" in str(res.summary())
    who = subjects.query("time > 3")["id"].iloc[0]
    flat = res.trajectories([2.5, 3.0], who)["estimate"]
    assert flat[0] == flat[1]
    # Before the knot the spline is a line, although its last term has not been seen.
    own = visits.query("id == @who and t < 0.9")
    weights = np.array([1, 0.9]) @ np.linalg.pinv(np.vander(own["t"], 2, increasing=True))
    basis, mixed = np.array([1, 0.9, 0]), res.marker_model
    precision = 1 / (basis @ mixed.cov_re @ basis) + 1 / (mixed.scale * weights @ weights)
    assert_allclose(res.trajectories(0.9, who)["se"], precision**-0.5, rtol=1e-6)


@pytest.mark.parametrize("history", ["past", "all"])
def test_trajectories(data, res, history):
    times = np.array([2.0, 0.7, 1.0])
    found = res.trajectories(times, history=history)
    assert list(found)[:4] == ["subject", "time", "estimate", "se"]
    mean, variance = by_hand(data[1], res.marker_model, history, times).reshape(2, -1)
    known = ~np.isnan(mean)
    assert_allclose(found["estimate"][known], mean[known], atol=1e-6)
    assert_allclose(found["se"][known] ** 2, variance[known], atol=1e-6)


def test_the_plot_shows_each_subjects_measurements(data, res):
    figure = res.plot_trajectories([5, 2])
    assert [ax.get_title() for ax in figure.axes] == ["Subject 5", "Subject 2"]
    assert_allclose(figure.axes[1].lines[1].get_xydata(), data[1].query("id == 2")[["t", "w"]])
    plt.close(figure)
    with pytest.raises(ValueError, match="999"):
        res.plot_trajectories([5, 999])


def test_predictions_follow_a_marker_path(data):
    subjects, visits = data
    res = fit(subjects, visits.assign(raw=np.exp(visits["w"])), marker="np.log(raw) ~ t")
    path = pd.DataFrame({"raw": np.exp([0.0, 2.0]), "z": 0.0, "start": [0.0, 1.0]})
    early, late = res.baseline([1, 2])["estimate"]
    expected = early + (late - early) * np.exp(2 * res.params["np.log(raw)"])
    assert_allclose(res.predict(path, "cumhaz", [2], start="start"), [[expected]])
    assert len(res.standardize({"raw": [1, 2]}, times=[1]).contrast()) == 1
    for call in (res.predict, lambda: res.standardize({"z": [0, 1]}), lambda: res.predict(NEW)):
        with pytest.raises(ValueError, match="'raw'"):
            call()


def test_the_smoothed_baseline_finds_a_constant_hazard():
    res = fit(*study(2000), grid=50)
    rate = res.baseline_hazard([1.0, 2.0], bandwidth=0.8)
    assert (abs(rate["estimate"] - 0.25) < 3 * rate["se"]).all()


def test_diagnostics_skip_those_never_at_risk(data, res):
    residuals = res.residuals()
    assert_allclose(residuals.sum(), 0, atol=1e-8)
    assert (residuals[data[1].groupby("id").size().to_numpy() < 2] == 0).all()
    assert 0.55 < res.concordance() < 0.8
    assert res.check_fit(50, seed=1).table["pvalue"].between(0, 1).all()


def test_saving(res):
    expected, file = res.get_prediction(NEW, times=[1]).summary_frame(), io.BytesIO()
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.get_prediction(NEW, times=[1]).summary_frame(), expected)
    assert_allclose(again.trajectories([1]), res.trajectories([1]))
    res.save(file, remove_data=True)
    assert len(file.getvalue()) < 10_000
    slim = ss.load(io.BytesIO(file.getvalue()))
    assert str(slim.summary()) == str(res.summary())
    assert_allclose(slim.predict(NEW, times=[1])[1], expected["estimate"])
    assert slim.marker_model.summary().equals(res.marker_model.summary())
    with pytest.raises(ValueError, match="remove_data"):
        slim.trajectories()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda v: v.assign(id=v["id"].replace(5, 9999)), {}, "9999"),
        (lambda v: v.assign(id=v["id"].astype(str)), {}, "one type in both"),
        (lambda v: v.drop(columns="id"), {}, "subject column 'id'"),
        (lambda v: v.iloc[:0], {}, "no complete rows"),
        (lambda v: v.assign(w=v["w"].where(v.index != 3, np.inf)), {}, "'w' is infinite"),
        (lambda v: v.assign(w=np.where(v["w"] > 0, "high", "low")), {}, "column of numbers"),
        (lambda v: v.assign(w=v["x"]), {}, "show no error"),
        (lambda v: v.assign(w=0.1), {}, "show no error"),
        (
            lambda v: v.assign(w=v["w"] - v.groupby("id")["w"].transform("mean")),
            {"marker": "w ~ 1"},
            "singular, and zero",
        ),
        (lambda v: v.assign(t=1.1), {}, "'t' of marker= is constant"),
        (lambda v: v.assign(t=v["t"] + 100), {}, "one clock"),
        (lambda v: v.groupby("id").head(2), {}, "no subject has more than 2"),
        (None, {"marker_by": "id"}, "for 'id' = 0.*marker_by=False"),
        (None, {"marker": "w ~ t + x"}, "marker_by"),
        (None, {"marker": "w ~ 0 + t"}, "intercept"),
        (None, {"marker": "ww ~ t"}, "'ww'"),
        (None, {"marker": "w ~ t + I(2 * t)"}, "collinear"),
        (None, {"time": "day"}, "time column 'day'"),
        (None, {"terms": "z + w"}, "cannot use 'w'"),
        (None, {"terms": "z + z:t"}, "cannot use the time 't'"),
        (None, {"history": "future"}, "'past', 'all'"),
        (None, {"grid": 0.5}, "grid"),
        (None, {"transformation": "po"}, "Cox's model only"),
    ],
)
def test_bad_input_is_named(data, change, options, message):
    subjects, visits = data
    with pytest.raises(ValueError, match=message):
        fit(subjects.assign(w=subjects["id"] % 7), change(visits) if change else visits, **options)


def test_model_based_covariances_are_refused(res):
    with pytest.raises(ValueError, match="mixed model as known"):
        res.model.fit(cov_type="nonrobust")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.integers(3, 25),
    st.sampled_from(["1", "t", "t + I(t**2)"]),
    st.sampled_from(["past", "all"]),
    st.booleans(),
)
def test_small_odd_studies_fit_warn_or_refuse(seed, n, curve, history, bracketed):
    rng = np.random.default_rng(seed)
    left = rng.integers(0, 5, n)
    right = np.where(rng.random(n) < 0.6, left + bracketed * rng.integers(0, 3, n), np.nan)
    subjects = pd.DataFrame({"id": range(n), "left": left, "right": right, "z": rng.normal(size=n)})
    who = rng.integers(0, n, 5 * n)
    values = (rng.normal(size=n)[who] * rng.integers(0, 3) + rng.normal(size=5 * n)).round()
    visits = pd.DataFrame({"id": who, "t": rng.integers(-2, 4, 5 * n), "w": values})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            res = model(subjects, visits, marker=f"w ~ {curve}", history=history).fit(maxiter=20)
        except ValueError as error:
            refusal = error
        else:
            assert caught or (res.mle_retvals["converged"] and np.isfinite(res.bse).all())
            return
    assert type(refusal) is ValueError
    assert str(refusal).endswith((".", ")"))


@pytest.mark.parametrize(
    ("design", "said"),
    [
        ({"effect": 1.5, "baseline": lambda t: t / 2}, "too small.*JointModel"),
        ({"visits": 2}, "too large.*JointModel"),
    ],
)
def test_a_poor_approximation_is_warned_of(design, said):
    with pytest.warns(UserWarning, match=said):
        found = model(*ss.simulate.measurement_error(2000, **design, seed=1)).fit()
    assert "JointModel" in str(found.summary())


def test_a_good_approximation_is_not():
    with warnings.catch_warnings(action="error"):
        model(*ss.simulate.measurement_error(1000, seed=1)).fit()


def test_leaving_out_many_events_is_warned_of():
    subjects, visits = ss.simulate.measurement_error(400, schedule=[0.0, 1.5, 2.0], seed=1)
    with pytest.warns(UserWarning, match=r"leaves out \d+% of the events. JointModel"):
        model(subjects, visits).fit()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seen", [{}, {"visits": 3}, {"visits": 3, "exact": 0.5}], ids=str)
@pytest.mark.parametrize(
    "options",
    [{}, {"strata": "z"}, {"marker": "w ~ bs(t, df=2, degree=1)", "history": "all"}],
    ids=str,
)
def test_interpolated_sums_give_the_exact_fit(monkeypatch, seen, options):
    subjects, visits = ss.simulate.measurement_error(300, effect=1.0, **seen, seed=2)
    outcome = "Interval(left, right)" if seen else "Surv(time, status)"
    given = {"subject": "id", "measurements": visits, "marker": "w ~ t", "time": "t"} | options
    subjects["u"], found = np.sin(subjects["id"]), []
    for fewest in (np.inf, 0):
        monkeypatch.setattr(predictor, "FEWEST_TIMES", fewest)
        res = ss.MeasurementErrorCox.from_formula(f"{outcome} ~ u", subjects, **given).fit()
        hessian = res.model.hessian(res.params).ravel()
        found.append([*res.params, *res.bse, res.llf, *hessian, *res.residuals()])
    assert_allclose(*found, rtol=1e-6, atol=1e-7)


def test_a_sandwich_of_a_few_subjects_is_warned_of():
    built = published_model(0.25, 0.2, np.random.default_rng(1))
    with pytest.warns(UserWarning, match=r"effective \d+ subjects.*jackknife"):
        built.fit()
    with warnings.catch_warnings(action="error"):
        built.fit(cov_type="jackknife", n_boot=2)
