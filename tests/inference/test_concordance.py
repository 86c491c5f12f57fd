import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.inference.diagnostics.concordance import concordance
from tests.diagnosed import subjects

SMALL = st.integers(0, 3)
ROW = st.tuples(st.integers(1, 5), st.sampled_from([0, 1, 2, np.inf]), SMALL, SMALL, st.booleans())


def share(known, lead, weights=1.0):
    """`known[i, j]` says that i failed before j, and `lead[i, j]` how much higher its risk is."""
    weights = known * np.multiply.outer(weights, weights)
    return (weights * (np.sign(lead) + 1) / 2).sum() / weights.sum()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(ROW, min_size=4, max_size=25))
def test_pairs_are_those_whose_order_is_known(rows):
    left, width, risk, weight, stratum = np.array(rows, dtype=float).T
    right, entry, weight = left + width, np.minimum(weight, left - 1), weight + 0.5
    known = np.where(width == 0, right[:, None] < left, right[:, None] <= left)
    known &= (stratum[:, None] == stratum) & (entry < right[:, None])
    assume(known.any())
    model = ss.TransformationModel(ss.Interval(left, right), strata=stratum, entry=entry)
    found = concordance(model._estimator.data.sample.follow_up, weight, risk)
    assert_allclose(found, share(known, risk[:, None] - risk, weight))


@pytest.mark.parametrize("model", ["FineGray", "CompetingRisksModel"])
def test_another_cause_comes_after_every_case(model):
    data = subjects()
    options = {} if model == "FineGray" else {"horizon": None}
    res = getattr(ss, model).from_formula("Surv(time, cause) ~ x", data, **options).fit()
    time, cause, risk = data[["time", "cause", "x"]].to_numpy().T
    known = (cause == 1)[:, None] & ((time[:, None] < time) | (cause == 2))
    expected = share(known, (risk[:, None] - risk) * res.params.iloc[0])
    assert_allclose(np.ravel(res.concordance())[0], expected)


def test_terms_in_time_are_compared_at_the_earlier_event():
    data = subjects()
    formula = "Surv(time, status) ~ arm + site:t"
    res = ss.TransformationModel.from_formula(formula, data, time="t").fit()
    time, status, arm, site = data[["time", "status", "arm", "site"]].to_numpy(dtype=float).T
    lead = res.params["arm"] * (arm[:, None] - arm)
    lead += res.params["site:t"] * (site[:, None] - site) * time[:, None]
    assert_allclose(res.concordance(), share((status == 1)[:, None] & (time[:, None] < time), lead))


def test_without_a_comparable_pair_there_is_no_answer():
    data = pd.DataFrame({"time": [1, 1, 1], "status": 1})
    with pytest.raises(ValueError, match="no pair"):
        ss.TransformationModel.from_formula("Surv(time, status) ~ 1", data).fit().concordance()
