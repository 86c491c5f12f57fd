"""The marker's mixed model, against MixedLM and the dense likelihood."""

import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tests.measurement_error_data import fit, study


def dense_loglike(visits, curve, mean, cov, error):
    basis, total = np.asarray(patsy.dmatrix(curve, visits)), 0.0
    for rows in visits.groupby("id").indices.values():
        own = basis[rows]
        spread = own @ cov @ own.T + error * np.eye(len(rows))
        total += multivariate_normal.logpdf(visits["w"].to_numpy()[rows], own @ mean, spread)
    return total


@pytest.mark.parametrize("curve", ["1", "t"])
def test_it_matches_mixedlm(curve):
    subjects, visits = study(80)
    ours = fit(subjects, visits, marker=f"w ~ {curve}").marker_model
    theirs = smf.mixedlm(f"w ~ {curve}", visits, groups="id", re_formula=curve).fit(reml=False)
    assert_allclose(ours.llf, theirs.llf, atol=1e-5)
    assert_allclose(ours.fe_params, theirs.fe_params, atol=1e-3)
    assert_allclose(ours.cov_re, theirs.cov_re, atol=1e-3)
    assert_allclose(ours.scale, theirs.scale, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*singular")
@pytest.mark.parametrize("curve", ["t + I(t**2)", "bs(t, df=4)"])
def test_no_nearby_point_has_a_higher_likelihood(curve):
    subjects, visits = study(60)
    found, rng = fit(subjects, visits, marker=f"w ~ {curve}").marker_model, np.random.default_rng(0)
    mean, cov, r = found.fe_params.to_numpy(), found.cov_re.to_numpy(), len(found.fe_params)
    assert_allclose(dense_loglike(visits, curve, mean, cov, found.scale), found.llf)
    for size in (1e-3, -1e-3):
        shift, turn = rng.normal(size=r), np.eye(r) + size * rng.normal(size=(r, r))
        for nearby in (
            (mean + size * shift, cov, found.scale),
            (mean, turn @ cov @ turn.T, found.scale),
            (mean, cov + abs(size) * np.outer(shift, shift), found.scale),
            (mean, cov, found.scale + size),
        ):
            assert dense_loglike(visits, curve, *nearby) < found.llf


def test_standard_errors_match_the_hand_formula_for_balanced_intercepts():
    # With m measurements each, the mean and the error are averages over subjects.
    subjects, visits = study(100, schedule=[-3, -2, -1, 0])
    table = fit(subjects, visits, marker="w ~ 1").marker_model.summary()
    own = visits.groupby("id")["w"].agg(["mean", "var"])
    for row, values in ((("mean", "Intercept"), own["mean"]), (("variance", "error"), own["var"])):
        assert_allclose(table.loc[row], [values.mean(), values.std(ddof=0) / 10], rtol=1e-6)


def test_each_group_has_its_own_model():
    subjects, visits = study()
    both = fit(subjects, visits, strata="site").marker_model
    alone = fit(subjects, visits, subset=subjects["site"] == "b").marker_model
    assert_allclose(both.summary().loc["b"], alone.summary(), rtol=1e-5)
    assert_allclose(both.cov_re.loc["b"], alone.cov_re, rtol=1e-5)
    assert_allclose(both.scale["b"], alone.scale, rtol=1e-5)
    crossed = fit(subjects, visits, marker_by=["site", "z"]).marker_model
    assert crossed.fe_params.index.names[:2] == crossed.scale.index.names == ["site", "z"]
    pooled = fit(subjects, visits, strata="site", marker_by=False).marker_model
    assert_allclose(pooled.llf, fit(subjects, visits).marker_model.llf)


def test_a_singular_covariance_is_named():
    subjects, visits = study(schedule=[-2, -1, 0])
    # Taking out each subject's slope leaves less spread in slopes than the errors alone give.
    own = visits["w"].to_numpy().reshape(-1, 3)
    level = own - np.outer(own[:, 2] - own[:, 0], [-0.5, 0, 0.5])
    with pytest.warns(ConvergenceWarning, match="singular random-effects covariance"):
        res = fit(subjects, visits.assign(w=level.ravel()))
    assert res.mle_retvals["converged"]
    assert "singular" in str(res.summary())
    assert_allclose(res.marker_model.cov_re.loc["t", "t"], 0, atol=1e-10)
    assert np.isfinite(res.bootstrap(5, seed=1)[2]).all()
