"""The exact partial likelihood, against a sum over all subsets and against statsmodels."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.tools.numdiff import approx_fprime

import statsurv as ss

COX = ss.TransformationModel.from_formula


def tied(n=16, seed=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "known"])
    data = data.assign(
        time=rng.integers(2, 6, n), status=rng.random(n) < 0.7, site=np.arange(n) % 2
    )
    return data.assign(
        entry=np.minimum(rng.integers(0, 4, n), data["time"] - 1), n=1 + np.arange(n) % 3
    )


def by_subsets(data, params, options):
    total = 0.0
    for _, rows in data.groupby("site" if "strata" in options else np.zeros(len(data))):
        for time in rows.query("status")["time"].unique():
            entered = rows["entry"] < time if "entry" in options else True
            risk_set = rows[(rows["time"] >= time) & entered]
            b = risk_set["b"] * (np.log(time) if "time" in options else 1)
            eta = (
                params[0] * risk_set["a"]
                + params[1] * b
                + risk_set["known"] * ("offset" in options)
            )
            events = risk_set["status"] & (risk_set["time"] == time)
            total += eta[events].sum() - logsumexp(list(map(sum, combinations(eta, events.sum()))))
    return total


@pytest.mark.parametrize(
    "options", [{}, {"strata": "site", "offset": "known"}, {"entry": "entry"}, {"time": "t"}]
)
@pytest.mark.parametrize("params", [[0.4, -0.7], [60.0, -90.0]])
def test_against_all_subsets(options, params):
    data, terms = tied(), "a + b:np.log(t)" if "time" in options else "a + b"
    model = COX(f"Surv(time, status) ~ {terms}", data, ties="exact", **options)
    assert_allclose(model.loglike(params), by_subsets(data, params, options), rtol=1e-10)
    assert_allclose(
        model.score(params),
        approx_fprime(np.array(params), model.loglike, centered=True),
        rtol=1e-6,
    )
    hessian = approx_fprime(np.array(params), model.score, centered=True)
    assert_allclose(model.hessian(params), hessian, rtol=1e-4, atol=1e-8)


def test_strata_give_conditional_logistic_regression():
    data = tied(300).assign(time=1, site=np.arange(300) // 6)
    res = COX("Surv(time, status) ~ a + b", data, strata="site", ties="exact").fit()
    kept = data[data.groupby("site")["status"].transform("nunique") == 2]
    peer = ConditionalLogit(kept["status"] * 1, kept[["a", "b"]], groups=kept["site"]).fit(
        method="newton"
    )
    assert_allclose([*res.params, res.llf], [*peer.params, peer.llf], rtol=1e-6)
    assert_allclose(res.bse, peer.bse, rtol=1e-4)


def test_counts_repeat_rows_and_hundreds_of_ties_do_not_overflow():
    data = tied(1500)
    counted = COX("Surv(time, status) ~ a", data, freq_weights="n", ties="exact").fit()
    repeated = COX(
        "Surv(time, status) ~ a", data.loc[data.index.repeat(data["n"])], ties="exact"
    ).fit()
    assert_allclose(
        [*counted.params, *counted.bse, counted.llf],
        [*repeated.params, *repeated.bse, repeated.llf],
    )
    assert np.isfinite(counted.get_prediction(data[:2], times=[3]).se).all(axis=None)


def test_what_it_cannot_do():
    data = tied(60)
    model = COX("Surv(time, status) ~ a", data, ties="exact")
    for call in (
        lambda: model.fit(groups=data.index // 2),
        lambda: model.fit(cov_type="bootstrap"),
        lambda: model.fit().residuals("score"),
        lambda: COX("Surv(time, status) ~ a", data, weights="n", ties="exact").fit(),
    ):
        with pytest.raises(ValueError, match="Use ties='efron'"):
            call()
    with pytest.raises(ValueError, match="would take minutes"):
        COX("Surv(time, status) ~ a", data.assign(n=10_000), freq_weights="n", ties="exact").fit()
