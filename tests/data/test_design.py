import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from statsurv.data.formula.scope import capture
from statsurv.data.source import Source

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.uniform(1, 2, 60),
        "k": RNG.integers(0, 3, 60),
        "g": RNG.choice(["b", "c", "a"], 60).astype(object),
        "ranked": pd.Categorical(RNG.choice(["low", "high"], 60), ["low", "high"]),
        "flag": RNG.random(60) < 0.5,
        "âge (y)": RNG.normal(size=60),
    }
)
FORMULAS = [
    "x + k",
    "g * ranked * x",
    "g:x + flag",
    "g:ranked",
    "C(k) * bs(x, df=4)",
    "C(k, Sum) + C(g, Treatment('c')) + C(ranked, Poly)",
    "C(g, levels=['c', 'b', 'a']):cr(x, df=3, constraints='center')",
    "I(x > 1.5) + np.log(x) + center(x):k",
    "Q('âge (y)') + g.str.upper()",
    "pd.cut(x, [0, 1.5, 2])",
]


def learn(formula, data=DATA):
    return Source(data, capture()).equation(formula, "exog").learn(data)


@pytest.mark.parametrize("formula", FORMULAS)
def test_columns_are_patsys_without_the_intercept(formula):
    expected = patsy.dmatrix(formula, DATA, return_type="dataframe").iloc[:, 1:]
    design, matrix = learn(formula)
    assert design.names == list(expected.columns)
    assert_allclose(matrix, expected)
    assert_allclose(pickle.loads(pickle.dumps(design)).build(DATA.tail(2)), expected.tail(2))


def test_new_rows_may_have_other_types_and_gaps():
    design, matrix = learn("ranked + flag + C(k) + x")
    new = DATA.head(3).astype({"ranked": str, "flag": int, "k": float, "x": "Float64"})
    new.loc[1, "ranked"] = None
    assert_allclose(design.build(new), matrix[:3] * [[1], [np.nan], [1]])


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("g", {"g": ["z"]}, "'z' in 'g' was not seen.*'a', 'b', 'c'"),
        ("np.log(x)", {"x": [-1.0]}, "infinite or undefined"),
        ("x + k", {"x": [1.0], "K ": [1]}, "Did you mean 'K '"),
    ],
)
def test_bad_new_rows_are_named(formula, new, message):
    with pytest.raises(ValueError, match=message):
        learn(formula)[0].build(pd.DataFrame(new))


def test_a_spline_is_extended_beyond_its_knots_with_a_warning():
    # Without inner knots the basis spans the cubics, so it must go on fitting one exactly.
    design, matrix = learn("bs(x, df=3)")
    fitted = np.linalg.lstsq(np.c_[np.ones(60), matrix], DATA["x"] ** 3, rcond=None)[0]
    with pytest.warns(UserWarning, match=r"'bs\(x, df=3\)' lies outside"):
        beyond = design.build(pd.DataFrame({"x": [0.5, 3.0]}))
    assert_allclose(fitted[0] + beyond @ fitted[1:], [0.125, 27])


def test_a_natural_spline_is_straight_beyond_its_knots():
    values = learn("ns(x, df=3)")[0].build(pd.DataFrame({"x": [2.0, 3.0, 4.0]}))
    assert_allclose(values[2] - values[1], values[1] - values[0])


def test_the_levels_of_a_term():
    design = learn("C(g, Treatment('b')) + C(k, Sum) + x + x:flag")[0]
    found = design.factor_levels("C(g, Treatment('b'))")
    assert (found.levels, found.reference) == (["a", "b", "c"], 1)
    assert design.factor_levels("C(k, Sum)").reference is None
    assert design.factor_levels("x") is design.factor_levels("x:flag") is None
    new = pd.DataFrame({"g": ["c", None, "a"]})
    assert design.level_codes("C(g, Treatment('b'))", new).tolist() == [2, -1, 0]


def test_a_column_may_be_named_like_a_function():
    design, _ = learn("C(k) + I(x**2)", DATA.assign(C=1.0, I=2.0))
    assert design.variables == ["k", "x"]


def test_a_lambda_is_not_mistaken_for_a_missing_column():
    assert_allclose(learn("x.apply(lambda v: v**2)")[1][:, 0], DATA["x"] ** 2)


def test_names_and_levels_are_never_run():
    code = "1 / 0"
    data = pd.DataFrame({code: [code, "b", "b", code]})
    assert_allclose(learn(f"Q({code!r})", data)[1].ravel(), [0, 1, 1, 0])


def test_too_many_levels_are_refused_before_allocating():
    with pytest.raises(ValueError, match=r"30,000 levels.*GB.*strata="):
        learn("C(id)", pd.DataFrame({"id": np.arange(30_000)}))


def test_the_copies_that_a_fit_makes_are_counted():
    with pytest.raises(ValueError, match=r"2,000 levels.*working copies"):
        learn("C(g)", pd.DataFrame({"g": np.arange(100_000) % 2000}))
