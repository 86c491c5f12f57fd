"""Formulas as people type them: each means what it would in R, or is refused with a remedy."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import statsurv as ss

LUNG = ss.datasets.load("lung").rename(columns=lambda name: name.replace("_", "."))
CUTOFF = 60


def cohort(n=150):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"x": rng.normal(size=n), "age": rng.integers(41, 80, n)})
    data["z"], data["arm"] = rng.integers(0, 2, n), rng.choice(["old", "new"], n)
    data["site"] = rng.choice(["north", "south", "west"], n)
    data["stage"] = pd.Categorical(rng.choice(["I", "III"], n), ["I", "II", "III"], ordered=True)
    data["dose"] = np.where(data["z"], rng.uniform(1, 5, n), np.nan)
    data["entered"] = pd.Timestamp("2015") + pd.to_timedelta(rng.integers(0, 900, n), unit="D")
    data["days"] = rng.integers(10, 400, n)
    data["waited"] = pd.to_timedelta(data["days"], unit="D")
    data["listed"] = data["entered"] - data["waited"]
    data["time"], data["status"] = rng.exponential(5, n), rng.binomial(1, 0.7, n)
    return data.set_axis(rng.permutation(n))


D = cohort()


def model(terms, data=D, **options):
    formula = terms if " ~ " in terms else f"Surv(time, status) ~ {terms}"
    return ss.TransformationModel.from_formula(formula, data, **options)


def reloaded(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    return ss.load(io.BytesIO(file.getvalue()))


def doubled(values):
    return 2 * values


def filled(values):
    return values.fillna(0)


def is_high(values):
    return np.where(values > 3, 1.0, 0.0)


def winsorized(values):
    return values.clip(upper=values.quantile(0.98))


def in_years(duration):
    return duration.dt.days / 365


# Rows, partial log-likelihood and sorted coefficients of coxph(..., ties="breslow") in R.
FROM_R = {
    "ns(age, df=4) + sex": (228, -741.64367, [-0.51676, 0.6049, 0.63178, 0.95072, 2.4909]),
    "ns(age, knots=c(55, 65), Boundary.knots=c(45, 75))": (
        228,
        -746.722583,
        [-0.054654, 0.44108, 1.0992],
    ),
    "bs(age, df=5) + bs(wt.loss, degree=1, knots=10)": (
        214,
        -676.046409,
        [0.082639, 0.10323, 1.1446, 1.6488, 1.9405, 2.3237, 3.3883],
    ),
    "poly(age, 3)": (228, -746.353994, [0.10379, 2.4925, 2.9494]),
    "poly(age, 2, raw=TRUE)": (228, -747.900855, [-0.031029, 0.0004059]),
    "age + I(age^2) + sqrt(ph.karno) + log10(meal.cal) + exp(-age / 50)": (
        181,
        -573.629651,
        [-535.22, -7.0937, -0.19053, 0.032023, 0.1151],
    ),
    "as.factor(sex) + relevel(factor(ph.ecog), ref='1')": (
        227,
        -729.982768,
        [-0.5443, -0.41783, 0.52797, 1.6319],
    ),
    "relevel(factor(ph.ecog), 3)": (227, -735.499684, [-0.91469, -0.54621, 1.2942]),
    "factor(sex, levels=2:1, labels=c('f', 'm'))": (228, -744.818183, [0.5304]),
    "ifelse(wt.loss > 0, wt.loss, 0) + pmin(age, 70) + pmax(ph.karno, pat.karno, na.rm=TRUE)": (
        214,
        -673.054916,
        [-0.026499, -0.0049184, 0.012814],
    ),
    "ifelse(is.na(meal.cal), 0, meal.cal) + is.na(meal.cal)": (
        228,
        -749.284237,
        [-0.33893, -0.00011133],
    ),
    "I(age > 60 & sex == 1) + I(ph.karno < 80 | wt.loss > 10)": (
        217,
        -689.689116,
        [0.31401, 0.50584],
    ),
    "I(!(age %in% 50:60)) + I(sex %in% c(1))": (228, -744.625912, [0.10295, 0.52797]),
    "I((age > 60) + (sex == 1) + (ph.karno < 80))": (227, -737.790932, [0.32637]),
    "(age + sex + ph.karno)^2": (
        227,
        -730.967237,
        [-0.078566, -0.076551, -0.029143, -0.029119, 0.0015525, 3.7113],
    ),
    "cut(age, c(0, 55, 65, Inf)) + cut(ph.karno, 3)": (
        227,
        -739.792369,
        [-0.47857, -0.080836, 0.016128, 0.21969],
    ),
    "cut(age, quantile(age), include.lowest=TRUE)": (
        228,
        -748.162658,
        [0.045591, 0.081281, 0.3902],
    ),
    "age + strata(sex, ph.ecog)": (227, -465.990531, [0.0084223]),
    "age + strata(sex) + strata(ph.karno > 80)": (227, -526.351991, [0.012268]),
    "age * strata(sex)": (228, -641.935972, [-0.0083727, 0.019048]),
    "sex + offset(log(age)) + offset(ph.karno / 100)": (227, -742.919878, [-0.50685]),
}


@pytest.mark.parametrize("terms", FROM_R)
def test_formulas_mean_what_they_do_in_r(terms):
    nobs, llf, params = FROM_R[terms]
    result = model(f"Surv(time=time, event=status == 2) ~ {terms}", LUNG).fit()
    assert result.nobs == nobs
    assert_allclose(result.llf, llf, atol=1e-5)
    assert_allclose(np.sort(result.params), params, rtol=1e-3)


def test_cluster_gives_the_standard_errors_of_r():
    clustered = model("Surv(time, status == 2) ~ age + sex + cluster(inst)", LUNG)
    assert_allclose(clustered.fit().bse, [0.007304808, 0.1279592], rtol=1e-5)
    with pytest.raises(ValueError, match="conflicts with cluster"):
        clustered.fit(groups="age")


def test_a_dot_stands_for_the_columns_that_nothing_else_uses():
    data = D[["time", "status", "x", "arm", "site", "age"]].rename(columns={"x": "x (mg)"})
    assert model(". + strata(site)", data, weights="age").exog_names == ["arm[T.old]", "x (mg)"]


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(left, right, type='interval2')",
        "Surv(time=first, time2=right, event=code, type='interval')",
    ],
)
def test_intervals_as_r_writes_them(outcome):
    code = np.arange(len(D)) % 4
    data = D.assign(code=code, first=D["time"], left=D["time"].where(code != 2))
    data["right"] = np.choose(code, [np.nan, D["time"], D["time"], D["time"] + 1])
    expected = model("Interval(left, right) ~ x", data).fit().llf
    assert_allclose(model(f"{outcome} ~ x", data).fit().llf, expected)


def test_left_censoring_as_r_writes_it():
    data = D.assign(left=D["time"] * D["status"])
    expected = model("Interval(left, time) ~ x", data).fit().llf
    assert_allclose(model("Surv(time, status, type='left') ~ x", data).fit().llf, expected)


DAYS, DOSE = D["days"], D["dose"]
ROW_BY_ROW = {
    "I(x > x.median())": D["x"] > D["x"].median(),
    "I((x - np.mean(x)) / x.std())": stats.zscore(D["x"], ddof=1),
    "x.clip(*np.percentile(x, [5, 95]))": D["x"].clip(*np.percentile(D["x"], [5, 95])),
    "x.clip(upper=x.quantile(0.9))": D["x"].clip(upper=D["x"].quantile(0.9)),
    "I(x - x[z == 0].mean())": D["x"] - D["x"][D["z"] == 0].mean(),
    "site.map(x.groupby(site).mean())": D.groupby("site")["x"].transform("mean"),
    "pd.cut(age, 3, labels=False)": pd.cut(D["age"], 3, labels=False),
    "pd.qcut(x, 4).cat.codes": pd.qcut(D["x"], 4, labels=False),
    "np.digitize(x, np.quantile(x, [0.5]))": D["x"] > D["x"].median(),
    "site.astype('category').cat.codes": D["site"].astype("category").cat.codes,
    "as.numeric(factor(site))": D["site"].astype("category").cat.codes + 1,
    "stage.cat.codes": 2 * (D["stage"] == "III"),
    "I(stage >= 'II')": D["stage"] == "III",
    "I(entered - listed)": DAYS,
    "log(entered - listed)": np.log(DAYS),
    "I((entered - listed).dt.days)": DAYS,
    "I((listed - entered).abs().dt.days / 7)": DAYS / 7,
    "I(waited / np.timedelta64(1, 'W'))": DAYS / 7,
    "I(waited > 100)": DAYS > 100,
    "I(waited > pd.Timedelta(days=100))": DAYS > 100,
    "I(listed + 100 < entered)": DAYS > 100,
    "in_years(waited)": DAYS / 365,
    "difftime(entered, listed, units='weeks')": DAYS / 7,
    "I(entered - entered.min())": (D["entered"] - D["entered"].min()).dt.days,
    "entered.dt.year": D["entered"].dt.year,
    "doubled(D.age)": 2 * D["age"],
    "D$age": D["age"],
    "I(age > CUTOFF)": D["age"] > 60,
    "I(50 < age <= 60)": D["age"].between(51, 60),
    "I((days * 1000)**4)": (DAYS * 1000.0) ** 4,
    "I(site in ['north', 'west'])": D["site"] != "south",
    "I(site.str[0] == 'n')": D["site"] == "north",
    # Gaps that the formula fills.
    "dose.fillna(dose.mean())": DOSE.fillna(DOSE.mean()),
    "log(dose).fillna(0)": np.log(DOSE).fillna(0),
    "center(dose).fillna(0)": (DOSE - DOSE.mean()).fillna(0),
    "dose.combine_first(x)": DOSE.fillna(D["x"]),
    "dose.where(z == 1, 0)": DOSE.fillna(0),
    "dose.mask(dose.isna(), 0)": DOSE.fillna(0),
    "np.where(z == 1, dose, 0)": DOSE.fillna(0),
    "np.select([z == 0, dose > 3], [0, 2], 1)": D["z"] + (DOSE > 3),
    "np.fmax(dose, 0)": DOSE.fillna(0),
    "dose.add(x, fill_value=0)": DOSE.fillna(0) + D["x"],
    "I(dose.notna() & (dose > 3))": DOSE > 3,
    "filled(dose)": DOSE.fillna(0),
    # Gaps that it hides or makes.
    "I(dose > 3)": (DOSE > 3).where(DOSE.notna()),
    "ifelse(dose > 3, 1, 0)": (DOSE > 3).where(DOSE.notna()),
    "is_high(dose)": (DOSE > 3).where(DOSE.notna()),
    "dose.astype(int)": np.floor(DOSE),
    "I(dose - np.median(dose))": DOSE - DOSE.median(),
    "age.where(age < age.quantile(0.9))": D["age"].where(D["age"] < D["age"].quantile(0.9)),
    "ifelse(age == 50, NA, age)": D["age"].where(D["age"] != 50),
}
WHOLE_COLUMN = {
    "x.rank()": D["x"].rank(),
    "stats.zscore(dose)": (DOSE - DOSE.mean()) / DOSE.std(ddof=0),
    "I(x - x.groupby(site).transform('mean'))": D["x"] - D.groupby("site")["x"].transform("mean"),
    "x.groupby(site).shift()": D.groupby("site")["x"].shift(),
    "x.groupby(site).rolling(2).mean()": (D["x"] + D.groupby("site")["x"].shift()) / 2,
    "z.cumsum()": D["z"].cumsum(),
    "x.ffill()": D["x"],
    "winsorized(x)": winsorized(D["x"]),
    "pd.factorize(site)[0]": pd.Series(pd.factorize(D["site"])[0], D.index),
    "pd.get_dummies(arm, drop_first=True)": D["arm"] == "old",
}


@pytest.mark.filterwarnings("ignore:.*rows are dropped")
@pytest.mark.parametrize("term", ROW_BY_ROW | WHOLE_COLUMN)
def test_a_term_has_the_value_that_pandas_gives_it(term):
    expected = pd.Series((ROW_BY_ROW | WHOLE_COLUMN)[term], D.index).dropna().astype(float)
    assert_allclose(model(term).exog[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("term", WHOLE_COLUMN)
@pytest.mark.filterwarnings("ignore:.*rows are dropped")
def test_a_term_that_reads_other_rows_predicts_only_for_the_fitted_ones(term):
    result = model(f"age + {term}").fit()
    assert len(result.predict(times=[3])) == result.nobs
    with pytest.raises(ValueError, match="depends on the other rows") as refusal:
        reloaded(result).predict(D.head(5), times=[3])
    assert term in str(refusal.value)


WIDE = ["site", "C(age > 60, Sum)", "bs(x - x.mean(), df=4)", "ns(log(age), 3)", "cr(days, df=4)"]
WIDE += ["poly(age, 2)", "cut(age, 3)", "pd.qcut(x, 3)", "relevel(site, 'west')", "scale(x)"]
SPECIAL = ["strata(site)", "strata(age > median(age))", "offset((x - mean(x)) / 4)"]
CONVERSIONS = [
    lambda new: new,
    lambda new: new.convert_dtypes(),
    lambda new: new.astype({"entered": "M8[s]", "waited": "m8[ms]", "age": float}),
    lambda new: new.astype({"stage": object, "listed": str, "site": "category"}),
]


@settings(max_examples=50, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    terms=st.lists(st.sampled_from([*ROW_BY_ROW, *WIDE]), min_size=1, max_size=2, unique=True),
    crossed=st.sampled_from(["", " + z:x", " + arm * x"]),
    special=st.lists(st.sampled_from(SPECIAL), max_size=2, unique=True),
    rows=st.lists(st.integers(0, len(D) - 1), min_size=1, max_size=4),
    convert=st.sampled_from(CONVERSIONS),
)
def test_predicting_a_few_rows_is_predicting_all_and_selecting(
    terms, crossed, special, rows, convert
):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = model(" + ".join([*terms, *special]) + crossed).fit()
        except ValueError as error:
            if "collinear" in str(error) or "constant" in str(error):
                return
            raise
        expected = result.predict(D, times=[3]).iloc[rows]
        for one in (result, reloaded(result, remove_data=True)):
            assert_allclose(one.predict(convert(D.iloc[rows]), times=[3]), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("terms", "same", "options"),
    [
        (
            "site * log(t)",
            "site + (I(1.0 * (site == 'south')) + I(1.0 * (site == 'west'))):log(t)",
            {},
        ),
        ("arm + arm:cut(t, c(0, 2, Inf))", "arm + I(1.0 * (arm == 'old') * (t > 2))", {}),
        ("x + x:cr(t, df=3)", "x + x:cr(t, df=2, constraints='center')", {}),
        ("arm * site", "I(1.0 * (arm == 'old')):site", {"strata": "site"}),
        ("arm:strata(site)", "I(1.0 * (arm == 'old')):site + strata(site)", {}),
        ("x * I(site == 'west')", "x:I(site == 'west')", {"strata": D["site"].to_numpy()}),
        ("arm * bs(age, df=4, include_intercept=True)", "arm * bs(age, df=3)", {}),
    ],
)
def test_columns_that_the_baseline_absorbs_are_left_out(terms, same, options):
    options = {"time": "t", **options} if "(t" in terms else options
    result, expected = (model(one, **options).fit() for one in (terms, same))
    assert len(result.params) == len(expected.params)
    assert_allclose(result.llf, expected.llf)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + age^2", r"I\(age\*\*2\)"),
        ("I((x > 0) ^ (z == 1))", "!="),
        ("age / 10", r"inside I\(\)"),
        ("x + tt(x)", "time='t'"),
        ("pspline(age)", r"ns\("),
        ("x + frailty.gaussian(site)", "FrailtyModel"),
        ("x + (1 | site)", "FrailtyModel"),
        ("x:offset(z)", "term of its own"),
        ("logg(age)", "Did you mean 'log'"),
        ("ph.ecog", "needs the column 'ph.ecog'"),
        ("log(age", "not closed"),
        ("relevel(z, 1)", r"factor\(x\)"),
        ("I(z == '1')", "holds numbers"),
        ("I(arm == 1)", "holds text"),
        ("log(x)", "undefined"),
        ("I(entered)", "holds dates"),
        ("x.head(5)", "one value for each"),
        ("site + strata(site)", "constant within the strata"),
        ("arm + I(arm == 'new')", "collinear"),
    ],
)
def test_what_cannot_be_read_is_refused_with_a_remedy(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(terms).fit()


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("age + x**2", {}, r"I\(x\*\*2\)"),
        ("pd.cut(age, [45, 60, 80])", {}, "has no value in"),
        ("np.where(dose > 3, 1, 0)", {}, "condition.*unknown where 'dose'"),
        ("I(t > dose)", {"time": "t"}, "never"),
    ],
)
def test_what_was_probably_not_meant_gets_a_warning(terms, options, message):
    with pytest.warns(UserWarning, match=message):
        model(terms, **options).fit()


def test_names_come_from_the_data_then_from_the_user_then_from_us():
    def strata(values):
        return values

    name, log, outside = "class", 3.0, D["x"].to_numpy()  # noqa: F841
    data = D.assign(**{"class": D["z"], "x.1": D["days"], "name": 0.0})
    formula = "Surv(time, status) ~ strata(age) + Q(name) + log(x.1) + I(log * outside)"
    found = ss.TransformationModel.from_formula(formula, data).exog
    assert_allclose(found, np.c_[D["age"], D["z"], np.log(D["days"]), 3 * D["x"]])


@pytest.mark.parametrize("term", ["I(age - data.age.mean())", "data.age", "ages(age, data)"])
def test_a_saved_file_holds_no_column_that_the_formula_did_not_use(term):
    data, file = D.assign(note="PRIVATE"), io.BytesIO()
    ages = lambda age, frame: age - frame["age"].min()  # noqa: E731, F841
    ss.TransformationModel.from_formula(f"Surv(time, status) ~ {term}", data).fit().save(file)
    assert b"PRIVATE" not in file.getvalue()


def test_standardizing_recomputes_strata_and_offsets():
    result = model("x + age + offset(x / 2) + strata(age > 60)").fit()
    for name, value in (("x", 1.0), ("age", 70)):
        expected = result.predict(D.assign(**{name: value}), times=[3]).mean()
        assert_allclose(result.standardize({name: value}, times=[3]).curves["estimate"], expected)
    with pytest.raises(ValueError, match=r"x\.rank\(\)"):
        model("x + x.rank()").fit().standardize({"x": 0}, times=[3])
