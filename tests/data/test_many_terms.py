"""Formulas and matrices with more terms than patsy can add up."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import statsurv as ss
from statsurv.data.formula.syntax import parse

SUMMANDS = [*"abcdefgh", ".", "a:b", "c*d", "(e + f)**2", ".:h", "(a + g)", "1", "0"]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from("+++-"), st.sampled_from(SUMMANDS)), max_size=7))
def test_sums_are_read_as_patsy_reads_them(parts):
    formula = " ".join(["y ~ z", *(f"{sign} {term}" for sign, term in parts)])
    terms = patsy.ModelDesc.from_formula(formula.replace(".", "(a + u + v)")).rhs_termlist
    expected = tuple(tuple(one.code for one in term.factors) for term in terms if term.factors)
    assert parse(formula, ("a", "u", "v")).right == expected


@pytest.mark.filterwarnings("error")
def test_a_thousand_columns_are_read_in_any_form():
    x = np.random.default_rng(1).normal(size=(20, 1000))
    frame, time = pd.DataFrame(x).add_prefix("g"), np.arange(1.0, 21)
    data, summed = frame.assign(time=time, id=1), " + ".join(frame)
    models = [ss.TransformationModel(time, one) for one in (x, frame, frame.astype("Float64"))]
    models += [
        ss.TransformationModel.from_formula(f"time ~ {one}", data) for one in (summed, ". - id")
    ]
    assert all(np.array_equal(model.exog, x) for model in models)
    with pytest.raises(ValueError, match="too many terms in brackets"):
        ss.TransformationModel.from_formula(f"time ~ ({summed}):id", data)
