"""Frames as real files give them, and the signs that one was misread."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.data.columns import SAS_ZERO
from tests.diagnosed import subjects

DATA = subjects(80).astype({"status": int})
WORDS = DATA.assign(died=np.where(DATA["status"], "Yes", "No"))
EXACT, INTERVAL = "Surv(time, status) ~ x", "Interval(left, right) ~ x"


def fit(data=DATA, formula=EXACT, **options):
    return ss.TransformationModel.from_formula(formula, data, **options).fit()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "options"),
    [(EXACT, {}), (INTERVAL, {}), ("Interval(left, right) ~ 1", {}), (EXACT, {"subject": "id"})],
)
def test_blank_rows_are_dropped_in_silence(formula, options):
    padded = DATA.reindex(range(200))
    assert_allclose(fit(padded, formula, **options).llf, fit(DATA, formula, **options).llf)


def test_blank_rows_are_no_members_of_a_cohort():
    data = DATA.assign(x=DATA["x"].where(DATA["id"] % 3 > 0))
    design = {"sampling": ss.TwoPhase(by="status"), "subject": "id"}
    assert_allclose(fit(data.reindex(range(99)), **design).bse, fit(data, **design).bse)


def test_minus_infinity_opens_an_interval():
    opened = DATA["left"].mask((DATA["left"] == 0) & np.isfinite(DATA["right"]), -np.inf)
    assert np.isinf(opened).any()
    assert_allclose(fit(DATA.assign(left=opened), INTERVAL).llf, fit(DATA, INTERVAL).llf)


@pytest.mark.parametrize("formula", [INTERVAL, "Surv(time, cause != 0) ~ I(arm == 0) + x"])
def test_zeros_from_sas(formula):
    data = DATA.assign(w=DATA["id"] % 4).select_dtypes("number").astype(float)
    found, expected = (fit(one, formula, weights="w") for one in (data.replace(0, SAS_ZERO), data))
    assert found.nobs == expected.nobs
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize(
    ("start", "dtype"), [(10**17, "Int64"), (2**63, "UInt64"), (10**30, object)]
)
def test_long_integer_labels_stay_apart(start, dtype):
    labels = pd.array([None] + [start + i % 3 for i in range(1, 80)], dtype=dtype)
    data, short = DATA.assign(g=labels), DATA.assign(g=np.arange(80) % 3)[1:]
    for formula in (EXACT + " + strata(g)", EXACT + " + C(g)"):
        result, expected = fit(data, formula), fit(short, formula)
        with pytest.warns(UserWarning, match="NaN"):
            predicted = result.predict(data[:4], times=[0.5])
        assert_allclose(predicted[1:], expected.predict(short[:3], times=[0.5]))


def test_long_labels_that_were_read_as_floats_get_a_warning():
    with pytest.warns(UserWarning, match="'g'.*merged"):
        fit(DATA.assign(g=1e17 + 64 * (DATA["id"] % 3)), strata="g")


def test_unused_nested_columns_of_polars():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(DATA[["time", "status", "x"]].to_dict("list"))
    frame = frame.with_columns(a=pl.struct("x", "time"), b=pl.concat_list("x", "time"))
    assert_allclose(fit(frame).params, fit().params)


def test_subset_as_a_slice_of_labels():
    assert_allclose(fit(subset=slice(10, 59)).params, fit(DATA.loc[10:59]).params)


def test_a_copied_model_says_why_it_lacks_a_column():
    model = ss.TransformationModel.from_formula(EXACT, DATA)
    copied = copy.deepcopy(model)
    with pytest.raises(ValueError, match=r"copied or loaded.*groups=data\['id'\]"):
        copied.fit(groups="id")
    assert_allclose(copied.fit(groups=DATA["id"]).bse, model.fit(groups="id").bse)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("died", "== '<its label>'"),
        ("died != 0", "'died' holds text"),
        ("~died.isin([0])", "'died' holds text"),
        ("died.astype(bool)", "any text is True"),
        ("died == 'yes'", "no events.*holds 'Yes'"),
    ],
)
def test_a_status_of_text_is_never_guessed(outcome, message):
    with pytest.raises(ValueError, match=message):
        fit(WORDS, f"Surv(time, {outcome}) ~ x")


@pytest.mark.parametrize(
    ("data", "status", "message"),
    [
        (WORDS.assign(died=WORDS["died"].mask(DATA["id"] < 5, "yes ")), "died == 'Yes'", "'yes '"),
        (WORDS, "died != 'Alive'", "never holds 'Alive'"),
        (DATA.assign(CNSR=1 - DATA["status"]), "CNSR", "CNSR == 0"),
        (DATA.assign(status=DATA["status"].replace(0, np.nan)), "status", "censored.*'status'"),
        (DATA.assign(x=DATA["x"].where(DATA["status"] == 1)), "status", "censored.*'x'"),
        (DATA.assign(x=DATA["x"].where(DATA["id"] % 2 == 0)), "status", "40 of 80 rows.*'x'"),
    ],
)
def test_a_probable_misreading_is_warned_of_and_repeated(data, status, message):
    with pytest.warns(UserWarning, match=message) as caught:
        result = fit(data, f"Surv(time, {status}) ~ x")
    assert str(caught[0].message) in " ".join(str(result.summary()).split())


def test_causes_without_the_censoring_code_get_a_warning():
    data = DATA.assign(cause=DATA["cause"].replace(0, 9))
    with pytest.warns(UserWarning, match="never 0.*censored="):
        ss.FineGray.from_formula("Surv(time, cause) ~ x", data, cause=1).fit()
