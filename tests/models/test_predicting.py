"""Predictions and their intervals, for exact and right-censored times."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.inference.curves import linearized, standardizing

NUMBERS = ["estimate", "se", "ci_lower", "ci_upper"]
NEW = pd.DataFrame({"x": [0.0, 1.0, 1.0], "z": [0.5, -1.0, 0.0], "site": ["b", "a", "b"], "o": 0.3})
PATHS = NEW.assign(site="a", who=["p", "q", "q"], since=[0.0, 0.0, 0.4])


def fit(formula, data, **options):
    return ss.TransformationModel.from_formula(formula, data, **options).fit()


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.integers(0, 2, n).astype(float), rng.normal(size=n)
    time, end = rng.exponential(size=n) / np.exp(0.5 * x - 0.5 * z), rng.uniform(0.5, 3, n)
    columns = {"x": x, "z": z, "site": rng.choice(["a", "b"], n), "o": rng.normal(size=n) / 4}
    return pd.DataFrame({"time": np.minimum(time, end), "status": time <= end, **columns})


@pytest.fixture(scope="module")
def veteran():
    data = ss.datasets.load("veteran")
    return fit("Surv(time, status) ~ karno", data, strata="celltype", ties="efron")


PATIENTS = pd.DataFrame({"karno": [70, 40], "celltype": ["squamous", "adeno"]})


def test_stratified_curves_match_r(veteran):
    # survfit(coxph(...), newdata, conf.type = "log-log") in survival.
    expected = [
        [0.8945161274, 0.04271652062, 0.772505856150, 0.9529989001],
        [0.7262014251, 0.06999544193, 0.561341403333, 0.8375630027],
        [0.6312380409, 0.11111827045, 0.377609730019, 0.8046560664],
        [0.0593274774, 0.05126838143, 0.005828918233, 0.2120747580],
    ]
    frame = veteran.get_prediction(PATIENTS, times=[20, 90]).summary_frame()
    assert list(frame) == ["row", "time", *NUMBERS]
    assert_allclose(frame[NUMBERS], expected, rtol=1e-5)


def test_quantiles_and_restricted_means_match_r(veteran):
    prediction = veteran.get_prediction(PATIENTS, "quantile", quantiles=[0.25, 0.5, 0.9])
    frame = prediction.summary_frame()
    assert_allclose(frame["estimate"], [82, 228, 587, 12, 35, 84])
    assert_allclose(frame["ci_lower"], [25, 111, 389, 3, 12, 52])
    assert_allclose(frame["ci_upper"], [118, 357, np.nan, 31, 51, 117])
    assert_allclose(veteran.predict(PATIENTS, "rmst", 150)[150], [112.590104, 39.942306], rtol=1e-6)


def test_a_covariate_path_matches_r():
    result = fit(
        "Surv(start, stop, event) ~ age + transplant", ss.datasets.load("heart"), subject="id"
    )
    path = pd.DataFrame({"since": [40, 0], "age": 5, "transplant": [1, 0]})
    frame = result.get_prediction(path, times=[30, 100, 500], start="since").summary_frame()
    assert_allclose(frame["estimate"], [0.7339520911, 0.4203312315, 0.2451460047], rtol=1e-6)
    # By the delta method with numerical derivatives in R. Once the covariates have changed,
    # survfit in survival 3.5.3 gives other errors: 0.0780 and 0.0627.
    assert_allclose(frame["se"], [0.05315528177, 0.06090023681, 0.05469733579], rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + z", {"strata": "site", "offset": "o"}),
        ("x + z + x:t", {"time": "t"}),
        ("x + z", {"transformation": "po", "strata": "site"}),
    ],
)
def test_sandwich_errors_are_the_derivatives_in_the_weights(terms, options):
    data, times, path = sample(20, 1), [0.9, 0.3], {"subject": "who", "start": "since"}
    weights = np.random.default_rng(1).uniform(0.5, 2, len(data))

    def refit(weights):
        model = ss.TransformationModel.from_formula(
            f"Surv(time, status) ~ {terms}", data, weights=weights, **options
        )
        return model.fit(tol=1e-14)

    def everything(result):
        standardized = result.standardize({"x": [0, 1]}, times)
        return pd.concat(
            [
                result.get_prediction(NEW, "cif", times).summary_frame(),
                result.get_prediction(PATHS, "rmst", times, **path).summary_frame(),
                result.get_prediction(PATHS, "cumhaz", times, **path).summary_frame(),
                standardized.curves,
                standardized.contrast(),
                standardized.contrast(kind="ratio"),
                result.standardize({"z": 1.0}, times, "rmst").curves,
                result.baseline(times),
                result.baseline_hazard([0.3, 0.5], bandwidth=0.8),
            ]
        )

    # Three directions stand for the subjects: a cluster's influence is the sum of its members'.
    cluster, step = np.arange(len(data)) % 3, 1e-4
    with pytest.warns(UserWarning, match="3 clusters"):
        reported = everything(refit(weights).model.fit(groups=cluster, tol=1e-14))["se"]
    slopes = [
        np.subtract(
            *(
                everything(refit(weights * (1 + h * (cluster == k))))["estimate"]
                for h in (step, -step)
            )
        )
        for k in range(3)
    ]
    assert_allclose(reported, np.linalg.norm(slopes, axis=0) / (2 * step), rtol=1e-4)


def test_model_based_and_sandwich_errors_agree_under_the_model():
    model = ss.TransformationModel.from_formula(
        "Surv(time, status) ~ x + z", sample(5000), strata="site"
    )
    errors = []
    for result in (model.fit(), model.fit(cov_type="HC0")):
        standardized = result.standardize({"x": [0, 1]}, [0.5, 1.0])
        rmst = result.get_prediction(NEW, "rmst", 1.5).summary_frame()
        errors.append(pd.concat([standardized.curves, standardized.contrast(), rmst])["se"])
    assert_allclose(*errors, rtol=0.05)


@pytest.mark.parametrize(("terms", "options"), [("x + z", {}), ("x + z + z:t", {"time": "t"})])
def test_a_thinned_grid_changes_little(monkeypatch, terms, options):
    result = fit(f"Surv(time, status) ~ {terms}", sample(900), **options)

    def numbers():
        rmst = result.get_prediction(NEW, "rmst", [0.2, 2.0]).summary_frame()
        return pd.concat([rmst, result.get_prediction(NEW, times=[0.2, 2.0]).summary_frame()])

    monkeypatch.setattr(linearized, "EXACT_CELLS", 0)
    thinned = numbers()
    monkeypatch.setattr(linearized, "MAX_GRID", 10_000)
    monkeypatch.setattr(linearized, "MIN_AREA_GRID", 10_000)
    exact = numbers()
    assert_allclose(thinned["estimate"], exact["estimate"], rtol=2e-5)
    assert_allclose(thinned["se"], exact["se"], rtol=1e-3)


@pytest.mark.parametrize("which", ["survival", "rmst"])
def test_pooling_similar_subjects_changes_little(monkeypatch, which):
    data = sample(3000)
    result = fit("Surv(time, status) ~ x + z", data, offset="o", weights=1 + data["x"])
    each = result.standardize({"x": [0, 1]}, [0.2, 2.0], which)
    monkeypatch.setattr(standardizing, "MANY_SUBJECTS", 0)
    pooled = result.standardize({"x": [0, 1]}, [0.2, 2.0], which)
    assert_allclose(pooled.curves["estimate"], each.curves["estimate"], atol=2e-7, rtol=0)
    assert_allclose(pooled.contrast()["se"], each.contrast()["se"], rtol=1e-3)


def test_quantiles_and_their_limits_invert_the_curves():
    data = sample(2000)
    result, path = fit("Surv(time, status) ~ x + z", data), {"subject": "who", "start": "since"}
    times = np.sort(data["time"])
    curves = result.get_prediction(PATHS, "cif", times, **path).summary_frame(0.2)
    found = result.get_prediction(PATHS, "quantile", quantiles=[0.6], **path).summary_frame(0.2)
    for _, row in found.iterrows():
        own = curves[curves["row"] == row["row"]]
        first = {name: own.loc[own[name] >= 0.6, "time"].min() for name in NUMBERS}
        assert row["estimate"] == first["estimate"]
        limits = [first["ci_upper"], first["ci_lower"]]
        assert_allclose([row["ci_lower"], row["ci_upper"]], limits, rtol=0.005)


def test_terms_in_time_agree_with_a_path():
    data = sample(150).rename_axis("id").reset_index()
    early = data.assign(start=0.0, stop=data["time"].clip(upper=0.5), late=0.0)
    early["status"] &= data["time"] <= 0.5
    late = data[data["time"] > 0.5].assign(
        start=0.5, stop=lambda d: d["time"], late=lambda d: d["x"]
    )
    split = fit("Surv(start, stop, status) ~ x + late", pd.concat([early, late]), subject="id")
    timed = fit("Surv(time, status) ~ x + I(x * (t > 0.5))", data, time="t")
    path = pd.DataFrame({"since": [0, 0.5], "x": 1.0, "late": [0.0, 1.0]})
    for which in ("survival", "rmst"):
        expected = split.get_prediction(path, which, [0.3, 1.5], start="since").summary_frame()
        found = timed.get_prediction({"x": 1.0}, which, [0.3, 1.5]).summary_frame()
        assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-6)


def test_many_strata_some_without_events():
    data = sample(600).assign(site=np.arange(600) // 2)
    result = fit("Surv(time, status) ~ z", data, strata="site")
    everyone = result.get_prediction(data, times=[1.0]).summary_frame().set_index("row")
    few = (
        result.get_prediction(data.iloc[[599, 7, 300]], times=[1.0])
        .summary_frame()
        .set_index("row")
    )
    assert_allclose(few, everyone.loc[few.index])
    empty = data.groupby("site")["status"].transform("sum") == 0
    assert empty.any()
    assert (everyone.loc[empty, NUMBERS] == [1, 0, 1, 1]).all(axis=None)
    average = result.standardize({"z": 0.0}, [1.0]).curves["estimate"]
    assert_allclose(average, result.predict(data.assign(z=0.0), times=[1.0]).mean())
    assert result.baseline()["stratum"].nunique() == 300


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.integers(0, 1000),
    st.sampled_from([1e-6, 1.0, 365.25]),
    st.sampled_from(["nonrobust", "HC0"]),
)
def test_counts_order_and_units_do_not_matter(seed, unit, cov_type):
    data = sample(30, seed).assign(count=np.arange(30) % 3 + 1)
    repeated = data.loc[data.index.repeat(data["count"])].sample(frac=1, random_state=seed)
    repeated = repeated.assign(time=repeated["time"] * unit, z=repeated["z"] + 1e4)
    tables = []
    for rows, options, scale, shift in [
        (data, {"freq_weights": "count"}, 1, 0),
        (repeated, {}, unit, 1e4),
    ]:
        model = ss.TransformationModel.from_formula("Surv(time, status) ~ x + z", rows, **options)
        result, new = model.fit(cov_type=cov_type), NEW.assign(z=NEW["z"] + shift)
        rmst = result.get_prediction(new, "rmst", 0.5 * scale).summary_frame()[NUMBERS] / scale
        median = result.get_prediction(new, "quantile").summary_frame()[NUMBERS] / scale
        average = result.standardize({"x": [0, 1]}, 0.5 * scale).curves[NUMBERS]
        tables.append(pd.concat([rmst, median, average]))
    assert_allclose(*tables, rtol=1e-5)


@pytest.mark.parametrize("which", ["survival", "cif", "cumhaz", "rmst", "quantile"])
def test_extreme_and_missing_rows_keep_their_places(which):
    result = fit("Surv(time, status) ~ x + z + x:t", sample(60), time="t")
    new = pd.DataFrame({"x": [0, np.nan, 0, 0], "z": [0, 0, 1e6, -1e6]}, index=list("abcd"))
    with pytest.warns(UserWarning, match="NaN where a needed value is missing"):
        frame = result.get_prediction(new, which).summary_frame().set_index("row")
    assert frame.loc[["b"], NUMBERS].isna().all(axis=None)
    assert_allclose(
        frame.loc[["a"]], result.get_prediction(new[:1], which).summary_frame().iloc[:, 1:]
    )
    if which != "quantile":
        assert frame.drop("b").eval("ci_lower <= estimate <= ci_upper").all()


def test_curves_start_at_zero_and_are_flat_beyond_the_data(veteran):
    curves = veteran.predict(PATIENTS)
    assert (curves.columns[0], curves.columns[-1]) == (0, 999)
    assert (curves[0] == 1).all()
    with pytest.warns(UserWarning, match="beyond the last observed time, 999"):
        assert_allclose(veteran.predict(PATIENTS, times=5000)[5000], curves[999])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exog": PATIENTS.assign(celltype="other")}, "'other'.*not seen"),
        ({"exog": PATIENTS[["celltype"]]}, "karno"),
        ({"which": "mean"}, "counts recurrent events.*one of 'survival'"),
        ({"which": "hazard"}, "which for a TransformationModel"),
        ({"times": [-1]}, "negative"),
        ({"times": [np.nan]}, "finite"),
        ({"which": "quantile", "quantiles": [1.0]}, "between 0 and 1"),
        ({"which": "quantile", "quantiles": "half"}, "between 0 and 1"),
        ({"quantiles": [0.5]}, "conflicts"),
        ({"cause": 1}, "cause= does not apply"),
        ({"tims": [1]}, "keyword"),
        ({"exog": PATIENTS.iloc[np.zeros(10**5, int)], "times": np.linspace(0, 900, 10**5)}, "GB"),
    ],
)
def test_bad_requests(veteran, arguments, message):
    with pytest.raises(ValueError, match=message):
        veteran.get_prediction(**{"exog": PATIENTS} | arguments)


def test_standardizing_over_the_strata_column(veteran):
    data, cells = ss.datasets.load("veteran"), ["large", "adeno"]
    adjusted = veteran.standardize({"celltype": cells}, [60])
    by_hand = [veteran.predict(data.assign(celltype=cell), times=60)[60].mean() for cell in cells]
    assert_allclose(adjusted.curves["estimate"], by_hand)
    assert_allclose(adjusted.contrast("adeno")["estimate"], by_hand[0] - by_hand[1])
    with pytest.raises(ValueError, match="A column to set"):
        veteran.standardize({"trt": [1, 2]})
    with pytest.raises(ValueError, match="reference must be one of"):
        adjusted.contrast("small")
