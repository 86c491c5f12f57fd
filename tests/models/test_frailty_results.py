"""The frailty model's curves, resampling, saving and errors."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from statsurv.estimation.frailty.effects import Gamma
from statsurv.inference.curves.frailty import Averaged
from tests.frailty_direct import gamma, normal

FORMULA, TIMES = "Surv(time, status) ~ x1 + x2", [0.4, 2.0]
NEW = pd.DataFrame({"x1": [0.0, 1.0], "x2": [1.5, -0.5], "kind": [1, 0]})
STRUCTURES = [
    {"distribution": "gamma"},
    {"transformation": "po", "re_formula": "1 + x2"},
    {"distribution": "gamma", "loadings": "kind"},
]


def model(data, formula=FORMULA, **options):
    return ss.FrailtyModel.from_formula(formula, data, **{"groups": "cluster", **options})


@pytest.fixture(scope="module")
def data():
    drawn = ss.simulate.frailty(30, 5, variance=1.0, slopes={"x2": 0.5}, seed=3)
    return drawn.assign(kind=drawn.index % 2)


@pytest.fixture(scope="module")
def res(data):
    return model(data).fit()


@pytest.mark.parametrize("options", STRUCTURES)
def test_the_marginal_curve_averages_the_conditional_ones(data, options):
    res = model(data, offset=np.zeros(len(data)), **options).fit()
    table, row = res.variance_components()["estimate"], NEW[:1]
    if "re_formula" in options:
        b, probability = normal([[np.sqrt([1, 1.5] @ res.cov_re.to_numpy() @ [1, 1.5])]], 101)
    else:
        b, probability = gamma(table["variance"], [table.get("loading.1", 1.0)])
    rows = row.loc[[0] * len(b)]
    for which in ("survival", "rmst"):
        given = res.predict(rows, which, TIMES, offset=b[:, 0], marginal=False)
        assert_allclose(res.predict(NEW, which, TIMES, offset=0)[:1], [probability @ given], 1e-5)
    median = res.predict(row, "quantile", offset=0).iloc[0, 0]
    before, after = res.predict(row, times=[median * (1 - 1e-6), median], offset=0).iloc[0]
    assert before > 0.5 >= after


@pytest.mark.parametrize("options", STRUCTURES[:2])
def test_the_errors_of_curves_are_the_derivatives_in_each_cluster_s_weight(data, options):
    data = data[data["cluster"] < 12]

    def fit(weights):
        with pytest.warns(UserWarning, match="only 12 clusters"):
            return model(data, weights=weights, **options).fit(tol=1e-12)

    asked = [{}, {"marginal": False}, {"which": "rmst"}, {"entry": 0.2}]
    fits = [fit(1 + 1e-3 * (data["cluster"] == c)) for c in range(-1, 12)]
    for one in asked:
        here, *moved = (res.predict(NEW, times=TIMES, **one).to_numpy() for res in fits)
        se = np.sqrt(((np.array(moved) - here) ** 2).sum(axis=0)) / 1e-3
        assert_allclose(fits[0].get_prediction(NEW, times=TIMES, **one).se, se, rtol=0.03)


def test_many_totals_are_interpolated_as_few_are_summed():
    averaged = Averaged(ss.Logarithmic(0), Gamma(), np.array([1.5]), np.ones(1))
    totals, closed = np.geomspace(1e-12, 1e6, 3000), ss.Logarithmic(2.25)
    for some in (totals, totals[::100]):
        assert_allclose(averaged(some), closed(some), rtol=1e-6)
        assert_allclose(averaged.derivative(some), closed.derivative(some), rtol=1e-6)
        assert_allclose(averaged.inverse(closed(some)), some, rtol=1e-5)
    assert_allclose(averaged([0, np.inf]), [0, np.inf])


def test_standardizing_averages_the_marginal_curves(data, res):
    curves = res.standardize({"x1": [0, 1]}, times=2).curves
    each = [res.predict(data.assign(x1=value), times=2).mean().iloc[0] for value in (0, 1)]
    assert_allclose(curves["estimate"], each, atol=1e-5)
    assert (curves["se"] > 0).all()


def test_the_mean_count_and_the_residuals_of_recurrences():
    data = ss.datasets.load("cgd")
    res = model(data, "Surv(tstart, tstop, status) ~ age", groups="id").fit()
    hazard = res.predict(data[:2], "cumhaz", 300, marginal=False)
    assert_allclose(res.predict(data[:2], "mean", 300), hazard * np.exp(res.cov_re.iloc[0, 0] / 2))
    # The score of the posterior is 0 on average, so b / variance balances a cluster's residuals.
    summed = res.residuals().groupby(data["id"]).sum()
    assert_allclose(summed * res.cov_re.iloc[0, 0], res.random_effects["estimate"], atol=2e-3)


def test_a_subject_may_change_strata_in_cox_s_model():
    data = ss.datasets.load("cgd").eval("again = enum > 1")
    build = partial(model, data, "Surv(tstart, tstop, status) ~ treat", strata="again")
    joined, rows = build(groups="id", subject="id").fit(), build(groups="id").fit()
    assert_allclose(joined.summary_frame(), rows.summary_frame(), atol=1e-6)
    assert joined.nobs == len(joined.residuals(collapse=True)) == 128
    with pytest.raises(ValueError, match="groups must be the same on all of a subject's rows"):
        build(groups="again", subject="id")


def test_the_covariances_agree(data):
    build = partial(model, data, distribution="gamma")
    res = build().fit()
    for cov_type in ("profile", "HC0", "jackknife", "bootstrap"):
        other = build().fit(cov_type=cov_type, n_boot=20, seed=0)
        assert_allclose(other.bse, res.bse, rtol=0.02 if cov_type == "profile" else 0.4)
    smaller = build("Surv(time, status) ~ x2").fit()
    assert_allclose(res.compare_lr_test(smaller)[0], res.tvalues["x1"] ** 2, rtol=0.15)
    assert_allclose(res.aic, 6 - 2 * res.llf_full)


def test_two_phase_sampling_is_of_clusters():
    data, rng = ss.simulate.frailty(150, 2, seed=1), np.random.default_rng(0)
    data["case"] = data.groupby("cluster")["status"].transform("min")
    data["chosen"] = data["case"].astype(bool) | (rng.random(150) < 0.5)[data["cluster"]]
    data["cluster"], data["x2"] = -data["cluster"], data["x2"].where(data["chosen"])
    res = model(data, sampling=ss.TwoPhase(selected="chosen", by="case")).fit()
    weights = 1 / data.groupby("case")["chosen"].transform("mean")
    known = model(data.assign(w=weights)[data["chosen"]], weights="w").fit()
    assert_allclose(res.params, known.params, atol=1e-6)
    assert (res.bse <= known.bse).all()
    assert_allclose(res.bse, known.bse, rtol=0.1)
    assert res.sampling.summary()["size"].sum() == 150


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(data, tmp_path, remove_data):
    res = model(data, loadings="kind", strata="kind").fit()
    res.save(tmp_path / "fit", remove_data=remove_data)
    loaded = ss.load(tmp_path / "fit")
    assert_allclose(loaded.predict(NEW, times=TIMES), res.predict(NEW, times=TIMES))
    assert_allclose(loaded.variance_components(), res.variance_components(), atol=1e-6)
    assert "loading.1" in str(loaded.summary())
    if remove_data:
        with pytest.raises(ValueError, match="remove_data"):
            loaded.test_frailty()
    else:
        assert_allclose(loaded.random_effects, res.random_effects)


def test_the_plot_has_each_cluster_in_order(res):
    (ax,) = res.plot_random_effects().axes
    ordered = res.random_effects["estimate"].sort_values()
    assert [one.get_text() for one in ax.get_xticklabels()] == list(map(str, ordered.index))
    assert_allclose(ax.lines[-1].get_ydata(), ordered)


def test_rows_that_lack_a_cluster_or_a_random_slope_are_dropped(data):
    data = data.assign(z=data["x2"].mask(data.index == 3), g=data["cluster"].mask(data.index == 9))
    res = model(data, groups="g", re_formula="1 + z").fit()
    assert_allclose(res.params, model(data.dropna(), re_formula="1 + z").fit().params)
    assert len(res.predict(times=1)) == res.nobs == len(data) - 2


def test_rounded_times_give_a_warning_whose_remedy_works():
    data = ss.simulate.frailty(600, distribution="gamma", censoring=lambda rng, n: 4.0, seed=1)
    right = np.ceil(2 * data["time"]) / 2
    with pytest.warns(UserWarning, match="tied.*Interval"):
        tied = model(data.assign(time=right), distribution="gamma").fit()
    seen = data.assign(left=right - data["status"] / 2, right=right.where(data["status"] == 1))
    with warnings.catch_warnings(action="error"):
        exact = model(data, distribution="gamma").fit()
        mended = model(seen, "Interval(left, right) ~ x1 + x2", distribution="gamma").fit()
    assert tied.cov_re.iloc[0, 0] < exact.cov_re.iloc[0, 0] / 2
    assert_allclose(mended.cov_re, exact.cov_re, rtol=0.1)


def test_a_perfect_correlation_is_noted():
    data = ss.simulate.frailty(40, 10, variance=0.0, slopes={"x2": 1.0}, seed=1)
    res = model(data.eval("z = x2 + 2"), re_formula="1 + z").fit()  # b x2 = -2 b + b z
    assert res.variance_components().loc["correlation.z", "estimate"] < -0.999
    assert "'correlation.z' is 1 or -1" in " ".join(str(res.summary()).split())


def test_a_type_that_another_decides_is_named(data):
    first = data.groupby("cluster")["time"].mean()
    later = data.drop_duplicates("cluster").assign(kind=2, status=1, time=first.to_numpy())
    both = pd.concat([data.assign(kind=1), later, later])
    with pytest.warns(ConvergenceWarning) as caught:
        model(both, strata="kind", loadings="kind").fit(maxiter=30)
    assert any("effect on 2 is huge" in str(one.message) for one in caught)


def test_repeated_rows_give_a_warning(data):
    twins = pd.concat([data[:40]] * 3).assign(cluster=lambda d: d.index)
    with pytest.warns(ConvergenceWarning, match="may be infinite|variance .* is huge"):
        model(twins, "Surv(time, status) ~ x1").fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": None}, "needs groups="),
        ({"groups": "one"}, "one value only"),
        ({"groups": "row", "formula": "Surv(time, status) ~ 1"}, "cannot be identified"),
        ({"weights": "row_weight"}, "weights must be the same for all in a cluster"),
        ({"freq_weights": "row_weight"}, "freq_weights must be the same for all in a cluster"),
        ({"subject": "pair", "formula": "Surv(row, row_weight, status) ~ x1"}, "groups must be"),
        ({"distribution": "lognormal"}, "'normal', 'gamma'"),
        ({"distribution": "gamma", "re_formula": "1 + x1"}, "Random slopes are normal"),
        ({"re_formula": "x1 + x2 + kind"}, "1 to 3 random effects"),
        ({"re_formula": "1 + one"}, "cannot be told apart"),
        ({"re_formula": "0 + C(kind)"}, "needs the intercept"),
        ({"re_formula": "1 | cluster"}, "Clusters go in groups="),
        ({"loadings": "one"}, "several types of event"),
        ({"loadings": "status"}, "has no events"),
        ({"sampling": ss.TwoPhase(selected="kind")}, "Whole clusters are selected, so selected"),
        ({"sampling": ss.TwoPhase(by="status", selected="one")}, "Whole clusters.*by="),
        ({"sampling": ss.TwoPhase("x2", selected="one")}, "Whole clusters.*'x2' of the selection"),
        ({"ties": "efron"}, "does not take ties='efron'"),
    ],
)
def test_bad_input_is_named(data, options, message):
    row = np.arange(len(data))
    data = data.assign(one=1, row=row, row_weight=row + 1, pair=row // 2)
    with pytest.raises((ValueError, TypeError), match=message):
        model(data, **options)
