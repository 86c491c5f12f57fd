"""Paths of penalties, cross-validation and BIC."""

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.models.base.hazard import hazard_problem
from statsurv.models.penalized.folds import read_folds
from tests.penalty_data import TERMS, build, cohort

DATA = cohort().eval("fold = id % 3")
SPREAD = DATA[TERMS].std(ddof=0)
pytestmark = pytest.mark.filterwarnings("ignore:By the end", "ignore:The criterion is still")


@pytest.mark.parametrize("name", ["cox", "interval"])
def test_the_path_holds_the_fit_at_each_alpha(name):
    model = build(name, DATA)
    chosen = model.select_penalty(criterion="bic", n_alphas=8, min_ratio=0.02)
    assert not chosen.path.iloc[0].any()
    assert model.fit_regularized(0.999 * chosen.path.index[0]).params.any()
    for alpha, llf, bic in chosen.table[["alpha", "llf", "bic"]].to_numpy()[1::3]:
        res = model.fit_regularized(alpha)
        assert_allclose(chosen.path.loc[alpha] * SPREAD, res.params * SPREAD, atol=2e-4)
        assert_allclose(llf, res.llf, atol=0.01)
        assert_allclose(bic, -2 * llf + np.log(150) * np.count_nonzero(res.params))
    assert chosen.alpha == chosen.table["alpha"][chosen.table["bic"].idxmin()]
    assert_allclose(chosen.best.params, model.fit_regularized(chosen.alpha).params, atol=1e-6)


@pytest.mark.parametrize("name", ["efron", "odds", "interval", "causes", "fine-gray"])
def test_cross_validation_is_that_of_separate_fits(name):
    options = {"strata": "site", "weights": "w"}
    model, alphas = build(name, DATA, **options), [0.1, 0.02]
    table = model.select_penalty(alphas=alphas, folds="fold", standardize=False).table
    deviance = np.zeros(2)
    for fold in range(3):
        rest = build(name, DATA[DATA["fold"] != fold], **options)
        fits = [rest.fit_regularized(alpha, standardize=False) for alpha in alphas]
        deviance -= [2 * (model.loglike(res.params) - res.llf) for res in fits]
    events = DATA.eval("cause > 0 and time <= 1.5") if name == "causes" else DATA["status"]
    assert_allclose(table["deviance"], deviance / (DATA["w"] @ events), rtol=1e-4)


def test_scad_is_stationary():
    model, alpha = build("cox", DATA), 0.12
    params = model.select_penalty("scad", "bic", alphas=[alpha]).best.params
    size, slope = params * SPREAD, model.score(params) / 150 / SPREAD
    allowed = np.clip((3.7 * alpha - abs(size)) / 2.7, 0, alpha)
    assert (allowed < alpha).any()
    assert_allclose(slope[size != 0], (allowed * np.sign(size))[size != 0], atol=1e-7)
    assert (abs(slope[size == 0]) < alpha).all()


def test_the_adaptive_lasso_is_a_lasso_weighted_by_ridge():
    model = build("fine-gray", DATA)
    chosen = model.select_penalty("adaptive", "bic", alphas=[0.005])
    first = model.fit_regularized(5 / 150, L1_wt=0).params * SPREAD
    expected = model.fit_regularized(0.005 / abs(first)).params
    assert_allclose(chosen.best.params * SPREAD, expected * SPREAD, atol=1e-4)


@pytest.mark.parametrize("penalty", ["adaptive", "scad"])
def test_two_terms_are_found_among_more_than_there_are_subjects(penalty):
    data = cohort(300, 400)
    model = ss.TransformationModel(ss.Surv(data["time"], data["status"]), data.filter(regex="^x"))
    chosen = model.select_penalty(penalty, "bic", n_alphas=20)
    assert list(chosen.best.params.index[chosen.best.params != 0]) == ["x0", "x1"]
    left, right = chosen.plot().axes
    assert {one.get_text() for one in left.get_legend().get_texts()} == {"x0", "x1"}
    assert right.get_ylabel() == "BIC"


def test_an_unpenalized_term_is_in_every_fit():
    model = build("cox", DATA, [*TERMS, "C(site)"])
    path = model.select_penalty(criterion="bic", penalty_factor={"C(site)": 0}, n_alphas=4).path
    alone = build("cox", DATA, ["C(site)"]).fit().params
    assert_allclose(path.iloc[0], alone.reindex(path.columns, fill_value=0), atol=1e-6)


def test_a_seed_fixes_the_choice_whatever_the_workers(capsys):
    model, options = build("cox", DATA), {"seed": 3, "folds": 4, "n_alphas": 10}
    one = model.select_penalty(**options, progress=True)
    assert "Penalties" in capsys.readouterr().err
    with parallel_config(backend="threading"):
        assert model.select_penalty(**options, n_jobs=2).table.equals(one.table)
    sparser, least = (
        model.select_penalty(criterion="cv1se", **options),
        one.table["deviance"].idxmin(),
    )
    within = one.table["deviance"] <= one.table.loc[least, ["deviance", "se"]].sum()
    assert sparser.alpha == one.table["alpha"][within].max() > one.alpha


def test_folds_keep_clusters_whole_and_share_the_events():
    data = DATA.eval("family = id // 4")
    sample = build("cox", data)._estimator.data.sample
    given = sample, hazard_problem(sample), 5
    rng = np.random.default_rng(1)
    folds = np.array(read_folds(*given, "family", rng))
    assert (folds.sum(axis=0) == 1).all()
    assert (data.assign(fold=folds.argmax(axis=0)).groupby("family")["fold"].nunique() == 1).all()
    assert np.ptp(np.array(read_folds(*given, None, rng)) @ data["status"].to_numpy()) <= 1


def test_a_path_that_ends_too_soon_warns():
    with pytest.warns(UserWarning, match="still falling.*min_ratio"):
        best = build("cox", DATA).select_penalty(criterion="bic", min_ratio=0.5, n_alphas=5).best
    assert "still falling" in str(best.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "mcp"}, "penalty must be one of"),
        ({"criterion": "aic"}, "criterion must be one of"),
        ({"folds": 1}, "folds must be a whole number"),
        ({"folds": 100}, "subjects have an event, so some of 100 folds would have none"),
        ({"folds": "status"}, "A fold has no events|every event"),
        ({"folds": "fold", "groups": "site"}, "splits a subject or a cluster"),
        ({"min_ratio": 2}, "min_ratio must lie between 0 and 1"),
        ({"alphas": [0.1, -1]}, "Each of alphas"),
        ({"penalty_factor": 0}, "no penalized term"),
        ({"penalty": "scad", "L1_wt": 0.5}, "not with penalty='scad'"),
        ({"criterion": "bic", "L1_wt": 0}, "Use criterion='cv'"),
    ],
)
def test_bad_searches_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build("cox", DATA).select_penalty(**options)
