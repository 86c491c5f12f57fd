"""The summary's ratios and test, the table of a paper, and effects along a column."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import statsurv as ss


@pytest.fixture(scope="module")
def veteran():
    return ss.datasets.load("veteran")


def cox(data, terms, fit=None, **options):
    model = ss.TransformationModel.from_formula(f"Surv(time, status) ~ {terms}", data, **options)
    return model.fit(**fit or {})


def slim(result):
    file = io.BytesIO()
    result.save(file, remove_data=True)
    return ss.load(io.BytesIO(file.getvalue()))


def test_the_summary_names_the_model_and_its_ratios(veteran):
    result = cox(veteran, "karno + age")
    summary, gain = result.summary(xname=["K", "A"]), result.llf - cox(veteran, "1").llf
    assert "Cox Proportional Hazards Model" in str(summary)
    assert f"Likelihood ratio test of all coefficients: chi2(2) = {2 * gain:.2f}" in str(summary)
    heading, first, _ = summary.tables[2].data
    assert (heading[1], first[0]) == ("Hazard ratio", "K")
    expected = np.exp([result.params["karno"], *result.conf_int().loc["karno"]])
    assert_allclose([float(one) for one in first[1:]], expected, atol=1e-4)
    odds = str(cox(veteran, "karno", transformation="po").summary())
    assert "Proportional Odds Model" in odds
    assert "Odds ratio" in odds
    assert "test of all" not in str(cox(veteran, "1").summary())


@pytest.mark.parametrize("options", [{"weights": "age"}, {"fit": {"groups": "age"}}])
def test_the_summary_uses_walds_test_where_the_likelihood_ratio_is_invalid(veteran, options):
    result = cox(veteran, "karno + trt", **options)
    statistic = result.params @ np.linalg.solve(result.cov_params(), result.params)
    assert f"Wald test of all coefficients: chi2(2) = {statistic:.2f}" in str(result.summary())


def test_the_table_counts_each_level_of_the_fitted_rows():
    data = ss.datasets.load("pbc").eval("status = status == 2")
    result = cox(data, "C(stage, Treatment(3)) + I(age/10) + chol")
    table = result.table({"stage": "Stage", "I(age/10)": "Age, per decade"}, alpha=0.1)
    assert table["variable"].tolist() == ["Stage"] * 4 + ["Age, per decade", "chol"]
    assert table["level"].tolist() == ["3", "1", "2", "4", "", ""]
    used = data.dropna(subset=["stage", "chol"])
    counts = used.groupby("stage")["status"].agg(["size", "sum"]).loc[[3, 1, 2, 4]]
    assert_allclose(table[["subjects", "events"]], [*counts.to_numpy(), *[counts.sum()] * 2])
    numbers = table[["ratio", "ci_lower", "ci_upper"]]
    assert_allclose(numbers[:1], [[1, np.nan, np.nan]])
    assert_allclose(numbers[1:], np.exp(np.column_stack([result.params, result.conf_int(0.1)])))
    assert_allclose(table["pvalue"][1:], result.pvalues)


def test_counts_are_repeated_rows(veteran):
    counts = 1 + veteran.index % 3
    weighted = cox(veteran, "celltype + bs(age, df=3)", freq_weights=counts)
    repeated = cox(veteran.loc[veteran.index.repeat(counts)], "celltype + bs(age, df=3)")
    assert_frame_equal(weighted.table(), repeated.table())
    assert_frame_equal(weighted.effect("age"), repeated.effect("age"))


def test_a_subject_counts_at_each_of_its_levels():
    data = ss.datasets.load("heart")
    formula = "Surv(start, stop, event) ~ C(transplant)"
    table = ss.TransformationModel.from_formula(formula, data, subject="id").fit().table()
    expected = data.groupby("transplant").agg({"id": "nunique", "event": "sum"})
    assert_allclose(table[["subjects", "events"]], expected)


@pytest.mark.filterwarnings("ignore:By the end")
def test_each_cause_counts_its_own_events():
    data, formula = ss.datasets.load("mgus2"), "Surv(etime, cause) ~ sex"
    events = pd.crosstab(data["cause"], data["sex"])
    table = ss.CompetingRisksModel.from_formula(formula, data, horizon=None).fit().table()
    assert table["equation"].tolist() == ["cause1"] * 2 + ["cause2"] * 2
    assert_allclose(table["events"], events.loc[[1, 2]].to_numpy().ravel())
    assert_allclose(
        ss.FineGray.from_formula(formula, data, cause=2).fit().table()["events"], events.loc[2]
    )


def test_a_transition_counts_those_who_could_make_it():
    data, formula = ss.simulate.multi_state(100, seed=1), "Surv(start, stop, to) ~ x2"
    table = (
        ss.MultiStateModel.from_formula(formula, data, state="state", subject="id").fit().table()
    )
    ill = data[data["state"] == "ill"]
    assert table["subjects"].tolist() == [100, 100, len(ill)]
    assert table["events"].iloc[-1] == (ill["to"] == "dead").sum()


def test_other_contrasts_have_no_reference(veteran):
    table = cox(veteran, "C(celltype, Sum)").table()
    assert len(table) == 3
    assert table["ci_lower"].notna().all()


def test_a_misspelt_label_warns(veteran):
    with pytest.warns(UserWarning, match="Did you mean 'celltype'"):
        cox(veteran, "celltype").table({"celtype": "Histology", "sex": "Sex"})


def test_an_effect_is_a_contrast_of_the_coefficients(veteran):
    result = cox(veteran, "karno + I(karno**2) + C(trt) + C(trt):karno + age")
    found = result.effect("karno", [40], reference=70)
    assert found["trt"].tolist() == [1, 2]
    for row, treated in zip(found.itertuples(), (0, 1), strict=True):
        weights = {"karno": -30, "I(karno ** 2)": -3300, "C(trt)[T.2]:karno": -30 * treated}
        test = result.t_test([weights.get(name, 0) for name in result.params.index])
        expected = np.exp([*test.effect, *test.conf_int()[0]])
        assert_allclose([row.estimate, row.ci_lower, row.ci_upper], expected)
    by_arm = result.effect("trt", at={"karno": [50]})
    linear = result.predict(pd.DataFrame({"trt": [1, 2], "karno": 50, "age": 60}), "linear")
    assert_allclose(by_arm["estimate"], np.exp(linear - linear[0]))


def test_an_effect_over_time(veteran):
    result = cox(veteran, "karno + karno:np.log(t)", time="t")
    found = result.effect("karno", [70], reference=60, times=[10, 100])
    level, slope = result.params
    assert_allclose(found["estimate"], np.exp(10 * (level + slope * np.log(found["time"]))))
    assert result.plot_effect("karno").axes[0].get_xlabel() == "Time"


def test_tables_outlive_the_data_and_name_no_subject(veteran):
    data = veteran.assign(code=[f"{'AB'[k % 2]}-patient-{k}" for k in veteran.index])
    result = cox(data, "celltype + ns(age, df=2)")
    assert_frame_equal(slim(result).table(), result.table())
    assert_frame_equal(slim(result).effect("age"), result.effect("age"))
    result = cox(data, "code.str[0] + age")
    assert_allclose(result.effect("age", 61, 60)["estimate"], np.exp(result.params["age"]))
    assert b"patient" not in pickle.dumps(slim(result))
    with pytest.raises(ValueError, match="remove_data"):
        slim(result).effect("age")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "karn"}, "Did you mean 'karno'"),
        ({"column": "karno", "times": [1]}, "does not change in time"),
        ({"column": "karno", "at": {"age": 50}}, "with no other"),
        ({"column": "karno", "values": [np.nan]}, "none that is missing"),
        ({"column": "karno", "reference": [1, 2]}, "one value"),
        ({"column": "celltype", "values": ["other"]}, "other"),
    ],
)
def test_bad_requests_for_an_effect(veteran, arguments, message):
    with pytest.raises(ValueError, match=message):
        cox(veteran, "karno + age + celltype").effect(**arguments)


def test_the_forest_plot_shows_the_table_within_the_figure(veteran):
    result = cox(veteran, "celltype + karno")
    labels = {"celltype": "Histological type of the tumour, as read by the central panel ($)"}
    figure = result.plot_coefficients(exp=True, labels=labels)
    figure.canvas.draw()
    texts = [*figure.axes[0].texts, *figure.axes[0].get_yticklabels()]
    row = result.table().iloc[1]
    shown = f"{row.ratio:.2f} ({row.ci_lower:.2f}, {row.ci_upper:.2f})"
    assert {"1 (reference)", shown, "27", "26", "adeno"} <= {
        one.get_text().strip() for one in texts
    }
    boxes = [one.get_window_extent() for one in texts if one.get_text()]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_the_plot_of_an_effect_draws_its_table(veteran):
    result = cox(veteran, "bs(karno, df=3) + celltype")
    ax, table = (
        result.plot_effect("karno", labels={"karno": "Score"}).axes[0],
        result.effect("karno"),
    )
    assert (ax.get_xlabel(), ax.get_yscale()) == ("Score", "log")
    drawn = max(ax.lines, key=lambda line: len(line.get_xdata()))
    assert_allclose(drawn.get_xydata(), table[["karno", "estimate"]])
    assert len(result.plot_effect("celltype").axes[0].collections[0].get_segments()) == 3
