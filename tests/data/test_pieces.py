"""Weights and strata that change within a subject."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsurv as ss

CGD = ss.datasets.load("cgd").assign(
    number=lambda d: d["enum"].clip(upper=3), w=lambda d: 1 + d.index % 4 / 2
)
FORMULA = "Surv(tstart, tstop, status) ~ treat + age"
CHANGING = [{"strata": "number"}, {"weights": "w"}, {"strata": "number", "weights": "w"}]


def rates(data=CGD, **options):
    return ss.ProportionalRateModel.from_formula(FORMULA, data, subject="id", **options)


@pytest.mark.parametrize("options", CHANGING)
def test_it_is_the_fit_of_separate_rows_clustered_by_subject(options):
    expected = ss.TransformationModel.from_formula(FORMULA, CGD, **options).fit(groups="id")
    file = io.BytesIO()
    rates(CGD.sample(frac=1, random_state=0), **options).fit().save(file)
    result = ss.load(io.BytesIO(file.getvalue()))
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], rtol=1e-6)
    assert result.nobs == 128
    assert "Delayed" not in str(result.summary())
    by_subject = expected.residuals("martingale").groupby(CGD["id"]).sum()
    assert_allclose(result.residuals("martingale", collapse=True), by_subject, atol=1e-6)


def test_larger_clusters_hold_whole_subjects():
    expected = ss.TransformationModel.from_formula(FORMULA, CGD, weights="w")
    pairs = CGD["id"] // 2
    assert_allclose(rates(weights="w").fit(groups=pairs).bse, expected.fit(groups=pairs).bse)
    with pytest.raises(ValueError, match="groups must be the same"):
        rates(weights="w").fit(groups=np.arange(len(CGD)))


def test_what_needs_whole_subjects_is_refused():
    with pytest.raises(ValueError, match=r"freq_weights.*varies"):
        rates(freq_weights="number")
    with pytest.raises(ValueError, match="weights or strata change"):
        rates(weights="w").fit().standardize({"age": [10]}, times=[100])
