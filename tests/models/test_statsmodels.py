"""The models as statsmodels' own tools see them."""

import csv
import io
import pickle
import pydoc
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ValueWarning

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


def test_inherited_covariances_follow_the_design(veteran):
    counted = cox(veteran.assign(n=3), freq_weights="n")
    repeated = cox(veteran.loc[veteran.index.repeat(3)])
    assert_allclose([counted.bsejac, counted.bsejhj], [repeated.bsejac, repeated.bsejhj])
    clustered = counted.model.fit(groups=veteran.index // 2)
    assert_allclose(clustered.bsejhj, clustered.bse)
    with pytest.raises(ValueError, match="ignores sampling weights and clusters"):
        clustered.bsejac  # noqa: B018


def test_inherited_members_work(veteran):
    res = cox(veteran)
    assert_allclose(res.model.nloglike(res.params), -res.llf)
    assert (res.endog.shape, res.exog.shape) == ((137,), (137, 4))
    test = res.wald_test("karno = 0", invcov=[[4 / res.bse["karno"] ** 2]], df_constraints=2)
    assert_allclose([test.statistic, test.df_denom], [4 * res.tvalues["karno"] ** 2, 2])
    assert_allclose(res.bootstrap(4, rng=1)[2], res.bootstrap(4, seed=1, store=False)[2])
    assert res.bootstrap_results.shape == (4, 4)
    with pytest.warns(ValueWarning, match="1 of 2 are tested"):
        res.wald_test("karno = 0, karno = 1")


def test_coefficients_can_be_renamed(veteran):
    res = cox(veteran)
    res.model.exog_names[-1] = "Performance"
    for one in (res, pickle.loads(pickle.dumps(res))):
        assert one.params.index[-1] == one.summary_frame().index[-1] == "Performance"
        assert_allclose(one.t_test("Performance = 0").tvalue, one.tvalues.iloc[-1])


def test_few_clusters_get_t_quantiles(veteran):
    model, clinic = cox(veteran).model, veteran.index % 12
    with pytest.warns(UserWarning, match="cov_type='jackknife', use_t=True"):
        model.fit(groups=clinic)
    res = model.fit(groups=clinic, cov_type="jackknife", use_t=True)
    assert_allclose(res.conf_int()[1] - res.params, stats.t.ppf(0.975, 11) * res.bse)
    assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.tvalues), 11))
    assert_allclose(res.wald_test_terms().table.loc["karno", "pvalue"], res.pvalues["karno"])
    assert "P>|t|" in str(res.summary())


@pytest.mark.parametrize("layout", ["summary", "summary2"])
def test_edits_to_a_summary_are_shown_and_escaped(veteran, layout):
    summary = getattr(cox(veteran), layout)()
    if layout == "summary":
        summary.add_extra_txt(["p < 5%"])
        summary.tables[1][1][0].data = "Renamed"
    else:
        summary.add_text("p < 5%")
        summary.tables[1] = summary.tables[1].rename(index={"karno": "Renamed"})
    for text, note in [
        (summary.as_text(), "p < 5%"),
        (summary.as_html(), "p &lt; 5%"),
        (summary.as_latex(), r"p \textless{} 5\%"),
    ]:
        assert note in text
        assert "Renamed" in text


def test_names_stay_text_in_csv(veteran):
    names = ["=1+1", 'a, "b"']
    x = veteran[["karno", "age"]].set_axis(names, axis=1)
    summary = ss.TransformationModel(veteran["time"], x, veteran["status"]).fit().summary()
    table = list(csv.reader(io.StringIO(summary.as_csv())))
    assert {"'=1+1", 'a, "b"'} <= {row[0] for row in table if row}
    assert [float(row[1]) < 0 for row in table if row[:1] == ["'=1+1"]] == [True, False]


def test_a_column_stands_for_its_main_effects(veteran):
    res = cox(veteran, "time ~ karno + I(karno**2) + C(celltype, Sum) + age:C(celltype, Sum)")
    assert res.joint_test("celltype").df_denom == 3
    assert res.joint_test("karno").df_denom == 1  # a term of that very name comes first


@pytest.mark.parametrize("model", MODELS)
def test_help_and_completion_show_the_methods(model):
    res = clean_fit(model)
    assert "predict(self, exog" in pydoc.render_doc(res, renderer=pydoc.plaintext)
    assert {"predict", "params", "summary"} <= set(dir(res))
