"""The models as statsmodels' own tools see them."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

import statsurv as ss
from tests.every_model import MODELS, clean_fit

FORMULA = "time ~ karno + C(celltype)"


@pytest.fixture(scope="module")
def veteran():
    return ss.datasets.load("veteran")


def cox(data, formula=FORMULA, **options):
    return ss.TransformationModel.from_formula(formula, data, status="status", **options).fit()


@pytest.mark.parametrize("model", MODELS)
def test_types_and_labels(model):
    res = clean_fit(model)
    assert isinstance(res.model, GenericLikelihoodModel)
    assert isinstance(res._results, GenericLikelihoodModelResults)
    assert res.params.index.equals(res.bse.index)
    assert res.params.index.equals(res.cov_params().columns)
    assert res.params.index[0] in str(summary_col([res]))


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_a_phreg_script_gives_the_same_numbers(veteran, ties):
    given = {
        "status": veteran["status"].to_numpy(),
        "strata": veteran["trt"].to_numpy(),
        "ties": ties,
    }
    x = veteran[["karno", "age"]].to_numpy(float)
    theirs, ours = (
        kind(veteran["time"], x, **given).fit() for kind in (PHReg, ss.TransformationModel)
    )
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert_allclose(ours.llf, theirs.llf)


def test_wald_tests_ignore_units(veteran):
    res, scaled = cox(veteran), cox(veteran.eval("karno = karno * 1e9"))
    everything = np.eye(4)
    expected = res.params @ np.linalg.solve(res.cov_params(), res.params)
    assert_allclose([one.wald_test(everything).statistic for one in (res, scaled)], expected)
    terms = res.wald_test_terms().table
    assert terms["df_constraint"].to_dict() == {"C(celltype)": 3, "karno": 1}
    assert_allclose(terms.loc["karno", "statistic"], res.tvalues["karno"] ** 2)
    assert_allclose(terms.loc["C(celltype)", "statistic"], res.joint_test("C(celltype)").statistic)
    with pytest.raises(ValueError, match="Did you mean 'karno'"):
        res.joint_test("karn")


def test_likelihood_ratio_and_criteria(veteran):
    res, smaller = cox(veteran), cox(veteran, "time ~ karno")
    statistic, _, df = res.compare_lr_test(smaller)
    assert (statistic, df) == (2 * (res.llf - smaller.llf), 3)
    assert_allclose([res.aic, res.bic], -2 * res.llf + 4 * np.array([2, np.log(137)]))
    for other, message in [
        (cox(veteran[1:], "time ~ karno"), "different rows"),
        (cox(veteran, "time ~ karno", transformation="po"), "not nested"),
        (cox(veteran, "time ~ karno", weights="age"), "pseudo-likelihood"),
        (res, "must be nested"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.compare_lr_test(other)


def test_multiple_imputation(veteran):
    data = veteran[["time", "status", "karno", "age"]].astype(float)
    data.loc[::9, "age"] = np.nan
    imputed = mice.MICE(
        "Surv(time, status) ~ karno + age", ss.TransformationModel, mice.MICEData(data)
    )
    pooled, whole = imputed.fit(1, 3), cox(veteran, "time ~ karno + age")
    assert_allclose(pooled.params[0], whole.params["karno"], atol=whole.bse["karno"])


def test_names_are_escaped_in_tables(veteran):
    summary = cox(veteran.rename(columns={"karno": "<b>_%"}), 'time ~ Q("<b>_%")').summary()
    assert "<b>" not in summary.as_html()
    assert r"\_\%" in summary.as_latex()


def test_importing_loads_nothing_heavy():
    code = "import statsurv, sys; sys.exit(any(m in sys.modules for m in ('numpy', 'matplotlib')))"
    subprocess.run([sys.executable, "-c", code], check=True)
