"""What ShapeSizeModel makes of bad and odd input."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from tests.shape_size_cases import DATA, LINKS, fit, simulate
from tests.shape_size_direct import model

LATER = DATA["start"] > 0
ACTIVE = DATA.groupby("id")["event"].transform("any")
REFUSED = {
    "overlap": DATA.assign(start=DATA["start"] / 2),
    "gap": DATA.assign(start=np.where(LATER, (DATA["start"] + DATA["stop"]) / 2, 0.0)),
    "from time 0": DATA.assign(start=DATA["start"] + 1, stop=DATA["stop"] + 1),
    "'x1' changes": DATA.assign(x1=DATA["x1"] + LATER),
    "no events": DATA.assign(event=0),
    "too few events": DATA.assign(event=DATA["event"] * (DATA["id"] < 8)),
    "one time": DATA[~LATER].assign(stop=1.0),
    "collinear": DATA.assign(x2=2 * DATA["x1"]),
    "x3.*constant among": DATA.assign(x3=0.1 + ~ACTIVE * (DATA["id"] % 2)),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_data_are_named(words):
    with pytest.raises(ValueError, match=words):
        fit(REFUSED[words])


@pytest.mark.parametrize(
    "option",
    [
        {"size_link": "log"},
        {"objective": "partial"},
        {"bandwidth": 0},
        {"bandwidth": 1e-9},
        {"strata": "event"},
        {"offset": "x1"},
        {"entry": "start"},
        {"time": "t"},
        {"ties": "efron"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        model(DATA, **option)


def test_other_outcomes_and_covariances_are_refused():
    build = ss.ShapeSizeModel.from_formula
    with pytest.raises(ValueError, match="subject="):
        build("Surv(start, stop, event) ~ x1", DATA)
    with pytest.raises(ValueError, match="exact event times"):
        build("Interval(start, stop) ~ x1", DATA[~LATER], subject="id")
    with pytest.raises(ValueError, match="needs a covariate"):
        build("Surv(start, stop, event) ~ 1", DATA, subject="id")
    with pytest.raises(ValueError, match="bootstrap"):
        model(DATA).fit(cov_type="HC0")


DOUBTFUL = {
    "No covariate is continuous": lambda: DATA.round({"x1": 0, "x2": 0}),
    "The SD of 'x1'": lambda: DATA.eval("x1 = 100 * x1"),
    "leaves at its last one": lambda: DATA[(DATA["event"] == 1) | ~ACTIVE],
    "no evidence that the shape": lambda: simulate(150, 6, shape={}),
    "no evidence that the size": lambda: simulate(150, 6, size={}),
    "subjects left before": lambda: simulate(300, 6, dropout=3.0),
}


@pytest.mark.parametrize("words", DOUBTFUL)
def test_doubts_are_warned_of_and_repeated_in_the_summary(words):
    with warnings.catch_warnings(record=True, action="always") as caught:
        res = fit(DOUBTFUL[words](), size_link="monotone")
    assert any(words in str(one.message) for one in caught)
    assert words in " ".join(str(res.summary()).split())


def test_an_index_stuck_on_a_binary_covariate_is_not_reported_as_certain():
    formula = "Surv(tstart, tstop, status) ~ treat + I(age / 10)"
    built = ss.ShapeSizeModel.from_formula(formula, ss.datasets.load("cgd"), subject="id")
    with pytest.warns(UserWarning, match="no evidence|do not overlap"):
        res = built.fit(n_boot=20, seed=1)
    assert_allclose(res.params.iloc[:2], [-1, 0], atol=1e-3)
    assert res.bse["shape.I(age / 10)"] > 0.1
    assert "groups that do not overlap" in " ".join(str(res.summary()).split())


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(8, 40),
    ticks=st.sampled_from([1, 2, 5, 10**6]),
    tail=st.sampled_from([0, 1, 5]),
    link=st.sampled_from(LINKS),
    bandwidth=st.sampled_from([0.01, 1, 1000]),
    spread=st.sampled_from([0, 1, 8]),
)
def test_odd_data_fit_warn_or_are_refused(seed, n, ticks, tail, link, bandwidth, spread):
    rng = np.random.default_rng(seed)
    data = ss.simulate.proportional_rate(n, frailty=rng.exponential(), seed=rng)
    data[["start", "stop"]] = np.ceil(ticks * data[["start", "stop"]])
    data["x2"] = np.sign(data["x2"]) * np.abs(data["x2"]) ** tail
    data["w"] = rng.lognormal(0, spread, n)[data["id"]]
    options = {"size_link": link, "bandwidth": bandwidth, "weights": "w"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            res = fit(data.query("stop > start"), 2, **options)
        except ValueError as error:
            refusal = str(error)
        else:
            assert np.isfinite(res.params).all()
            assert (res.predict(times=res._fit.summary.last_time / 2) >= 0).all(axis=None)
            return
    assert any(words in refusal for words in ("events", "constant", "collinear"))
