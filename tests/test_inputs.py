"""Odd input gives every model the same answer, and bad input an error that names the cause."""

import traceback
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from tests.default_integers import imitate
from tests.every_model import MODELS, TIMES, WITH_MARKER, build, clean, clean_fit, fit

pytestmark = pytest.mark.parametrize("model", MODELS)


def each(names, change):
    """Change those of the columns that a frame has."""
    return lambda d: d.assign(**{name: change(d[name]) for name in names if name in d})


def put(names, value):
    """Change the row labelled 7."""
    return each(names, lambda column: column.astype(object).where(column.index != 7, value))


def arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def strided(data):
    arrays = {name: column.to_numpy().repeat(2)[::2] for name, column in data.items()}
    for array in arrays.values():
        array.flags.writeable = False
    return pd.DataFrame(arrays, copy=False)


def recoded(data):
    data = each(["status"], lambda column: column.astype("boolean"))(data)
    data = each(["right"], lambda column: column.fillna(np.inf))(data)
    return data.assign(id=data["id"].map("p{:03}".format), unused=np.nan)


def with_options(model, data, visits, **options):
    """Fit, or give None if the model refuses the option by name."""
    try:
        return fit(model, data, visits, **options)
    except ValueError as error:
        if any(f"does not take {name}=" in str(error) for name in options):
            return None
        raise


def assert_same(result, expected):
    assert result.nobs == expected.nobs
    assert_allclose(result.params, expected.params, atol=1e-4)
    if result.cov_type != "bootstrap":
        assert_allclose(result.bse, expected.bse, rtol=1e-3)


SAME = {
    "shuffled, with one label": lambda d: d.sample(frac=1, random_state=0).set_axis(["a"] * len(d)),
    "two index levels": lambda d: d.set_axis(pd.MultiIndex.from_arrays([d["id"] % 2, d.index * 3])),
    "read-only and strided": strided,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": arrow,
    "polars": lambda d: pytest.importorskip("polars").from_pandas(arrow(d)),
    "objects": lambda d: d.astype(object).where(d.notna(), pd.NA),
    "float32": lambda d: d.astype(np.float32),
    "other codings": recoded,
    "tiny unit": each(TIMES, lambda column: column * 1e-9),
    "timedeltas": each(TIMES, lambda column: pd.to_timedelta(column, unit="D")),
    "rounding noise": each(TIMES, lambda column: column + column.index / 7 - column.index / 7),
    "far from zero": each(["x1"], lambda column: column + 1e9),
}


@pytest.mark.parametrize("change", SAME)
def test_same_answer_as_clean_data(model, change):
    data, visits = map(SAME[change], clean(model))
    before = None if change == "polars" else data.copy()
    result = fit(model, data, visits)
    assert_same(result, clean_fit(model))
    if before is not None:
        assert_frame_equal(data, before)


def test_covariate_units_do_not_matter(model):
    data, visits = clean(model)
    units = {"x1": 1e9, "x2": 1e-9}
    params = fit(model, data.assign(**data[list(units)] * pd.Series(units)), visits).params
    params *= [next((v for k, v in units.items() if k in name), 1) for name in params.index]
    expected = clean_fit(model).params
    if model == "shape-size":  # the shape's coefficients are a direction
        params.iloc[:2] /= np.linalg.norm(params.iloc[:2])
    assert_allclose(params, expected, atol=1e-4)


def test_later_changes_to_the_frame_do_not_reach_the_model(model):
    data, visits = clean(model)
    built = build(model, data, visits)
    data.iloc[:, :] = 1
    visits.iloc[:, :] = 1
    assert_allclose(built.fit(n_boot=3, seed=1).params, clean_fit(model).params)


def test_incomplete_and_weightless_rows_are_dropped_and_arrays_stay_aligned(model):
    data, visits = clean(model)
    weights, gone = 1.0 + data["id"] % 3, data["id"] % 10
    kept = data[gone > 1]
    own = visits[visits["id"].isin(kept["id"])]
    expected = fit(model, kept, own, weights=weights[::-1])  # a Series is matched by its index
    gaps = data.assign(x1=data["x1"].where(gone != 0))
    result = fit(model, gaps, visits, weights=(1e6 * weights * (gone != 1)).to_numpy())
    assert_same(result, expected)
    with pytest.raises(ValueError, match=r"'x1' is missing in \d+ of"):
        build(model, gaps, visits, missing="raise")


def test_strata_of_one_row_or_without_events_add_nothing(model):
    data, visits = clean(model)
    idle = data.drop_duplicates("id").head(9).eval("id = id + 1000")
    idle = idle.assign(status=0, cause=0, left=1.0, right=np.nan, mark=np.nan)
    idle["site"] = ["alone", *["idle"] * 8]
    both = pd.concat([data.assign(site="busy"), idle])
    visits = pd.concat([visits, visits.query("id < 9").eval("id = id + 1000")])
    options = {"marker_by": np.zeros(len(both))} if model in WITH_MARKER else {}
    if result := with_options(model, both, visits, strata="site", **options):
        # The strata share the marker's model, Fine and Gray's censoring curve, and additive terms.
        shared = model in (*WITH_MARKER, "fine-gray", "cox-aalen")
        assert_allclose(result.params, clean_fit(model).params, atol=0.05 if shared else 1e-4)
        with pytest.raises(ValueError, match="'elsewhere'"):
            result.predict(data.head(1).assign(site="elsewhere", level=0.0), times=[0.5])


def test_time_zero_is_like_any_time_before_all_others(model):
    data, visits = clean(model)
    if "start" in data:
        pytest.skip("A row on (start, stop] cannot end at 0.")
    first = data.groupby("status").head(1).index

    def fit_at(time):
        moved = data.copy()
        moved.loc[first, ["time", "left"]] = time
        moved.loc[first, "right"] = np.where(data["status"][first], time, np.nan)
        return fit(model, moved, visits.eval("t = t - 0.505"))

    if model == "location-scale":
        with pytest.raises(ValueError, match="log of time"):
            fit_at(0.0)
        return
    assert_allclose(fit_at(0.0).params, fit_at(1e-6).params, atol=1e-3)


def test_names_and_levels_are_data(model):
    data, visits = clean(model)
    level = np.where(data["x2"] > 0, "<b>&$x_1$", "50%")
    data = data.assign(**{"âge (y)": data["x1"], "g": pd.Categorical(level, ["no", *set(level)])})
    result = fit(model, data, visits, "Q('âge (y)') + g + x2")
    assert not result.params.index.str.contains("no").any()
    assert "<b>" not in result.summary().as_html()
    assert "$x_1$" not in result.summary().as_latex()
    with pytest.raises(ValueError, match="'elsewhere'"):
        result.predict(data.head(1).assign(g="elsewhere", level=0.0), times=[0.5])


def test_prediction_keeps_rows_and_refuses_what_it_cannot_do(model):
    result = clean_fit(model)
    new = pd.DataFrame({"x1": [0, np.nan, 0.5], "x2": 0, "arm": 1, "level": 0}, index=list("aab"))
    with pytest.warns(UserWarning, match="NaN"):
        curves = result.predict(new, times=[0.5])
    assert curves.index.equals(new.index)
    assert curves.iloc[:, 0].isna().tolist() == [False, True, False]
    with pytest.warns(UserWarning, match="last"):
        late = result.predict(new.head(1), times=[50, 100])
    assert late.iloc[0, 0] == late.iloc[0, 1]
    with pytest.raises(ValueError, match="'x2'"):
        result.predict(new.drop(columns="x2"), times=[0.5])
    with pytest.raises(ValueError, match="GB"):
        result.predict(new.iloc[np.zeros(30_000, dtype=int)], times=np.linspace(0.1, 0.9, 30_000))


ENDS = ["time", "left"]
REFUSED = {
    "no rows": (lambda d: d.head(0), "no rows"),
    "no events": (lambda d: d.assign(status=0, cause=0, right=np.nan, mark=np.nan), "no events"),
    "negative time": (put(ENDS, -1.0), r"negative.*'(time|left)'.*1 of \d+ rows \(index 7\)"),
    "infinite time": (put(ENDS, np.inf), "'(time|left)' is infinite"),
    "censored time as text": (put(ENDS, ">60"), "'(time|left)' holds text such as '>60'"),
    "decimal commas": (each(ENDS, lambda c: c.astype(str).str.replace(".", ",")), "decimal="),
    "dates": (each(ENDS, lambda c: pd.Timestamp("2020") + pd.to_timedelta(c, "D")), "dates"),
    "numbers read as text": (lambda d: put(["x1"], "n/a")(d.astype({"x1": str})), "'x1'.*'n/a'"),
    "identifier as covariate": (lambda d: d.assign(x1=d.index.map("p{}".format)), "identifier"),
    "infinite covariate": (put(["x2"], np.inf), r"'x2' is infinite.*index 7"),
    "covariate out of range": (each(["x2"], lambda c: c * 1e200), "'x2' is too large"),
    "constant covariate": (lambda d: d.assign(x2=3.0), "'x2' is constant"),
    "collinear covariates": (lambda d: d.eval("x2 = 2 * x1 + 1"), "'x2' is collinear with 'x1'"),
    "empty covariate": (lambda d: d.assign(x2=np.nan), "missing value in 'x2'"),
    "misspelt column": (lambda d: d.rename(columns={"x2": "X2"}), "Did you mean 'X2'"),
    "column twice": (lambda d: pd.concat([d, d["x2"]], axis=1), "2 columns named 'x2'"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_bad_data_get_an_error_that_names_the_cause(model, fault):
    (change, message), (data, visits) = REFUSED[fault], clean(model)
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, change(data), visits)


def test_bad_options_are_refused(model):
    data, visits = clean(model)
    with pytest.raises(TypeError, match=r"no option 'wieghts'.*'weights'"):
        build(model, data, visits, wieghts="x1")
    with pytest.raises(ValueError, match="weights cannot be negative"):
        build(model, data, visits, weights="x1")
    with pytest.raises(ValueError, match="'drop', 'raise'"):
        build(model, data, visits, missing="none")
    built = build(model, data, visits)
    with pytest.raises(TypeError, match="cov_typ"):
        built.fit(cov_typ="HC0")
    with pytest.raises(ValueError, match="nonrobust"):
        built.fit(cov_type="nonrobust", groups=data["id"] % 30)


def test_a_fit_cut_short_warns_and_its_summary_repeats_it(model):
    with pytest.warns(Warning, match="did not converge"):
        result = build(model, *clean(model)).fit(maxiter=1, n_boot=0 if "shape" in model else 3)
    assert "did not converge" in " ".join(str(result.summary()).split())


def test_separation_is_named(model):
    data, visits = clean(model)
    never = data.groupby("id")["status"].transform("sum") == 0
    data, terms = data.assign(protected=never * 1.0), "x1 + x2 + protected"
    if model == "shape-size":  # a shape is learnt from the events alone
        with pytest.raises(ValueError, match="protected"):
            fit(model, data, visits, terms)
        return
    with pytest.warns(Warning, match="protected"):
        result = fit(model, data, visits, terms)
    assert "protected" in str(result.summary()).partition("Warning")[2]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10_000),
    n=st.integers(3, 40),
    odd=st.sets(st.sampled_from(["tied", "binary", "outlier", "weighted"])),
)
def test_small_odd_data_are_fitted_warned_of_or_refused(model, seed, n, odd):
    data, visits = clean(model)
    kept = np.random.default_rng(seed).choice(data["id"].unique(), n, replace=False)
    data, visits = data[data["id"].isin(kept)].copy(), visits[visits["id"].isin(kept)]
    if "tied" in odd and "start" not in data:
        data = each(["time", "left", "right"], np.ceil)(data)
    if "binary" in odd:
        data["x1"] = data["x1"] > 0
    if "outlier" in odd:
        data.loc[data["id"] == kept[0], "x2"] = 40.0
    options = {"weights": np.exp(3 * np.sin(data["id"]))} if "weighted" in odd else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fit(model, data, visits, **options)
        except ValueError as error:
            refusal = traceback.extract_tb(error.__traceback__)[-1]
        else:
            assert caught or (np.isfinite(result.bse).all() and result.mle_retvals["converged"])
            assert "x2" in str(result.summary())
            refusal = None
    assert refusal is None or ("statsurv" in refusal.filename and "raise" in refusal.line)
    assert not [one for one in caught if one.category is RuntimeWarning]


def test_default_integers_of_32_bits(model, monkeypatch):
    expected = clean_fit(model)
    imitate(monkeypatch)
    result = fit(model, *clean(model))
    assert_same(result, expected)
    result.conf_int()
    result.predict(clean(model)[0].head(2).assign(level=0.0), times=[0.5])
