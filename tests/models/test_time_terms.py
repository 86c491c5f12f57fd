"""Fits with terms in time: interpolation against the sum over every row and time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.estimation.cox import varying
from statsurv.estimation.npmle import interpolated
from statsurv.estimation.time_terms import risks
from statsurv.inference.curves import hazard_curves

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COX, TERMS = ss.TransformationModel, "x + z + x:np.log(t) + z:t"


def cohort(n=160):
    rng = np.random.default_rng(3)
    x, z = rng.normal(size=(2, n))
    event = 2 * (rng.exponential(size=n) / np.exp(0.5 * x - 0.4 * z)) ** np.exp(-0.2 * x)
    visits = rng.uniform(0.2, 1.2, (n, 4)).cumsum(axis=1)
    status, time = event <= visits[:, -1], np.minimum(event, visits[:, -1])
    left = np.where(visits < event[:, None], visits, 0).max(axis=1)
    right = np.where(visits < event[:, None], np.inf, visits).min(axis=1)
    exact, shares = status & (rng.random(n) < 0.4), rng.random((2, n))
    return pd.DataFrame(
        {"x": x, "z": z, "time": time, "status": 1 * status, "left": left, "right": right}
        | {"low": np.where(exact, time, left), "high": np.where(exact, time, right)}
        | {"cause": status * rng.integers(1, 3, n), "tied": np.ceil(20 * time) / 20}
        | {"entry": time * shares[0] * (shares[1] < 0.5), "age": rng.uniform(1, 60, n)}
        | {"site": rng.choice(list("abc"), n), "w": rng.uniform(0.5, 2, n), "id": np.arange(n)}
    )


DATA = cohort().eval("family = id // 4")
HALVES = DATA.assign(start=0.0, time=DATA["time"] / 2, status=0), DATA.eval("start = time / 2")
LONG = pd.concat([HALVES[0].assign(z=DATA["w"]), HALVES[1]], ignore_index=True)
NEW = DATA.head(12).assign(x=lambda rows: rows["x"].mask(rows["id"] == 3))
PATHS = DATA.head(12).assign(id=np.arange(12) // 2, start=np.arange(12) % 2 * 0.7, site="b")


def both_ways(monkeypatch, call):
    """Run a call with every sum interpolated, however small, and then with none."""
    monkeypatch.setattr(risks, "FEWEST_ROWS", 1)
    monkeypatch.setattr(risks, "FEWEST_CELLS", 1)
    with monkeypatch.context() as patch:
        patch.setattr(varying, "_VaryingExposure", lambda *_: pytest.fail("The sums are exact."))
        patch.setattr(risks, "ExactRisks", None)
        patch.setattr(hazard_curves, "MAX_GRID", 10)  # so that quantiles are found by bisection
        fast = call()
    monkeypatch.setattr(risks, "FEWEST_CELLS", np.inf)
    return fast, call()


def check(monkeypatch, call, rtol):
    for fast, exact in zip(*both_ways(monkeypatch, call), strict=True):
        assert_allclose(fast, exact, rtol=rtol, atol=rtol * np.nanmax(np.abs(exact)))


@pytest.mark.parametrize(
    "terms",
    [
        "x + z + (x + z):np.log(t)",
        "site + site:t",
        "x + x:(t > 2)",
        "x + z + x:bs(t, df=4) + z:np.sqrt(t)",
        "x + np.log(age + t) + x:t",
        "x + I(x * np.log(t)) + site:I((age + t) ** 2 / 1000)",
        "x + np.where(t > 1, x, z)",
    ],
)
def test_forms(monkeypatch, terms):
    def call():
        res = COX.from_formula(f"Surv(time, status) ~ {terms}", DATA, time="t").fit()
        return res.params, res.bse, res.llf, res.concordance(), res.predict(NEW, "cumhaz", [1, 3])

    check(monkeypatch, call, 1e-9)


@pytest.mark.parametrize(
    "terms", ["I(t > w)", "I((t > w) & (t < w + 0.5) & (age > 30))", "abs(t - w)"]
)
def test_a_step_or_kink_at_each_row_s_own_time_stays_exact(monkeypatch, terms):
    monkeypatch.setattr(risks, "FEWEST_CELLS", 1)
    monkeypatch.setattr(risks.skeleton, "interpolate", None)
    assert COX.from_formula(f"Surv(time, status) ~ {terms}", DATA, time="t").fit().bse.all()


MODELS = {
    "efron": (COX, "Surv(tied, status)", DATA, {"ties": "efron", "weights": "w"}),
    "entry": (COX, "Surv(entry, time, status)", DATA, {"strata": "site", "offset": "w"}),
    "rates": (ss.ProportionalRateModel, "Surv(start, time, status)", LONG, {"subject": "id"}),
    "fine-gray": (ss.FineGray, "Surv(time, cause)", DATA, {}),
    "intervals": (COX, "Interval(left, right)", DATA, {"weights": "w"}),
    "some exact": (COX, "Interval(low, high)", DATA, {"transformation": "po", "strata": "site"}),
    "odds": (COX, "Surv(entry, time, status)", DATA, {"transformation": "po"}),
    "long odds": (
        COX,
        "Surv(start, time, status)",
        LONG,
        {"transformation": "po", "subject": "id"},
    ),
    "causes": (ss.CompetingRisksModel, "Surv(time, cause)", DATA, {}),
    "causes in intervals": (ss.CompetingRisksModel, "Interval(left, right, cause)", DATA, {}),
    "frailty": (ss.FrailtyModel, "Surv(time, status)", DATA, {"groups": "family"}),
}


def fit(name, **options):
    model, outcome, data, given = MODELS[name]
    return model.from_formula(f"{outcome} ~ {TERMS}", data, time="t", **given).fit(**options)


@pytest.mark.parametrize("name", MODELS)
def test_models(monkeypatch, name):
    monkeypatch.setattr(interpolated, "LARGEST_DENSE", ((0.0, 1.0), (100, 10)))
    which = {"which": "mean" if name == "rates" else "cif", "times": [0.5, 2]}
    which |= {"cause": 1} if "causes" in name else {}

    def call():
        res = pickle.loads(pickle.dumps(fit(name, cov_type="HC0")))
        curves = res.get_prediction(NEW, **which)
        return res.params, res.bse, res.llf, curves.predicted, curves.se

    check(monkeypatch, call, 2e-6)  # the solvers' own accuracy


@pytest.mark.parametrize("name", ["entry", "odds"])
def test_paths_quantiles_averages_and_checks(monkeypatch, name):
    path = {"subject": "id", "start": "start"}

    def call():
        res = fit(name)
        return (
            res.get_prediction(PATHS, "cif", [0.5, 2], **path).se,
            res.predict(PATHS, "quantile", quantiles=[0.1, 0.5, 0.999], **path),
            res.predict(NEW, "quantile", quantiles=[0.1, 0.5, 0.999]),
            res.standardize({"x": [0, 1]}, [1, 2], "rmst").curves[["estimate", "se"]],
            *(res.residuals(kind) for kind in ("martingale", "score", "schoenfeld")),
            res.check_fit(10, seed=1).table.query("check == 'proportionality'")["statistic"],
        )

    check(monkeypatch, call, 2e-6)


@pytest.mark.parametrize("terms", [TERMS, "site + site:t", "x + x:(t > 1)"])
def test_concordance_counts_every_pair(terms):
    res = COX.from_formula(
        f"Surv(entry, tied, status) ~ {terms}", DATA, time="t", weights="w"
    ).fit()
    x, z, t = DATA[["x", "z", "tied"]].to_numpy().T
    x, z, is_in = x[:, None], z[:, None], [(DATA[["site"]].to_numpy() == one) for one in "bc"]
    columns = {
        TERMS: [x, z, x * np.log(t), z * t],
        "site + site:t": [*is_in, *(one * t for one in is_in)],
        "x + x:(t > 1)": [x, x * (t > 1)],
    }[terms]
    eta = sum(beta * one for beta, one in zip(res.params, columns, strict=True))  # rows × cases
    entry, status, w = (DATA[[one]].to_numpy() for one in ("entry", "status", "w"))
    later = (entry < t) & ((t[:, None] > t) | ((t[:, None] == t) & (status == 0)))
    pairs = later * w * (w * status).T
    wins = (np.sign(eta.diagonal() - eta) + 1) / 2
    assert_allclose(res.concordance(), (pairs * wins).sum() / pairs.sum(), rtol=1e-12)


def test_extreme_risks_fall_back_on_the_exact_sums(monkeypatch):
    data = DATA.assign(known=np.where(DATA["entry"] > 1, 40.0, 0.0))

    def llf(cells):
        monkeypatch.setattr(risks, "FEWEST_CELLS", cells)
        formula = f"Surv(entry, time, status) ~ {TERMS}"
        model = COX.from_formula(formula, data, time="t", offset="known")
        return [model.loglike([slope, 0, 0.3, 0.1]) for slope in (0.5, 200)]

    assert_allclose(llf(1), llf(np.inf), rtol=1e-12)
