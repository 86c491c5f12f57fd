"""Each model, with each option and results method, works or says why not, as the manual shows."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statsurv as ss
from tests.every_model import MODELS, RECURRENT, WITH_MARKER, build, clean, clean_fit

PAGE = Path(__file__).parents[1] / "docs" / "support.md"
NEW = pd.DataFrame({"x1": [0.0, 0.5], "x2": 0.2, "arm": [0, 1], "level": 0.0})
TIMES = [0.5, 1.0]


def refit(model, terms="x1 + x2", fit=None, long=False, **options):
    data, visits = clean(model)
    data = data.assign(
        site=data["id"] % 3, count=1 + data["id"] % 2, known=0.1 * np.sin(data["id"])
    )
    data = data.assign(family=data["id"] % 30, selected=data["id"] % 5 > 0, late=0.004, begin=0.0)
    data["left"] = data.get("left", data["time"]).clip(lower=0.005)
    if long:
        data = pd.concat([data, data.assign(begin=0.5, x1=-data["x1"])])
        options |= {} if "subject" in MODELS[model][2] else {"subject": "id"}
    return build(model, data, visits, terms, **options).fit(n_boot=3, seed=1, **fit or {}).bse


def option(**options):
    return lambda model: refit(model, **options)


def method(call):
    return lambda model: call(clean_fit(model))


def curve(which, **more):
    def predicted(model):
        has_causes = model in ("competing-risks", "multi-state")
        cause = {"cause": 1} if has_causes and which not in ("survival", "rmst") else {}
        res, asked = clean_fit(model), {"which": which, **more, **cause}
        return res.predict(NEW, **asked), res.get_prediction(NEW, **asked).summary_frame()["se"]

    return predicted


def judged(call):
    def measured(model):
        cause = {"cause": 1} if model in ("competing-risks", "multi-state") else {}
        return call(clean_fit(model), clean(model)[0].assign(level=0.0), **cause)["estimate"]

    return measured


def in_time(model):
    return refit(model, "x1 + x2 + x2:t", **{} if model in WITH_MARKER else {"time": "t"})


def changing(model):
    if MODELS[model][1] != RECURRENT:
        return refit(model, long=True, start="begin")
    data, visits = clean(model)
    return build(model, data.eval("x1 = x1 + start"), visits).fit(n_boot=3).bse


def entering(model):
    if MODELS[model][1] != RECURRENT:
        return refit(model, entry="late")
    data, visits = clean(model)
    return build(model, data.eval("start = start + 1e-5 * (start == 0)"), visits).fit(n_boot=3).bse


def nested(model):
    data, visits = clean(model)
    return clean_fit(model).compare_lr_test(build(model, data, visits, "x1").fit(n_boot=3))


def standardized(model):
    values = {"level" if model in WITH_MARKER else "x1": [0, 1]}
    return clean_fit(model).standardize(values, TIMES).contrast()["se"]


def saved(res):
    again = pickle.loads(pickle.dumps(res))
    again.remove_data()
    return len(str(again.summary())), again.predict(NEW, times=TIMES)


FEATURES = {
    "transformation=": lambda m: refit(m, **{} if m == "odds" else {"transformation": "po"}),
    'ties="efron"': option(ties="efron"),
    'ties="exact"': option(ties="exact"),
    "strata=": option(strata="site"),
    "offset=": option(offset="known"),
    "delayed entry": entering,
    "weights=": option(weights="count"),
    "freq_weights=": option(freq_weights="count"),
    "covariates that change": changing,
    "time=": in_time,
    "sampling=": option(sampling=ss.TwoPhase(selected="selected")),
    'method="em"': option(fit={"method": "em"}),
    "groups=": option(fit={"groups": "family"}),
    **{
        f'cov_type="{kind}"': option(fit={"cov_type": kind})
        for kind in ("nonrobust", "HC0", "opg", "profile", "jackknife", "bootstrap")
    },
    "firth=True": option(fit={"firth": True}),
    "fit_regularized": method(lambda res: res.model.fit_regularized(0.01).params),
    "select_penalty": method(
        lambda res: res.model.select_penalty(criterion="bic", n_alphas=3).best.params
    ),
    "summary_frame": method(lambda res: res.summary_frame(exp=True)),
    "joint_test": method(lambda res: res.joint_test("x1").pvalue),
    "llf": method(lambda res: res.llf),
    "aic": method(lambda res: res.aic),
    "compare_lr_test": nested,
    "global_tests": method(lambda res: res.global_tests().loc["wald"]),
    "lr_test_terms": method(lambda res: res.lr_test_terms()),
    "score_test": lambda m: clean_fit(m).score_test(np.sin(clean(m)[0][["id"]])).pvalue,
    "test_proportional_hazards": method(lambda res: res.test_proportional_hazards().table),
    'conf_int(method="profile")': method(lambda res: res.conf_int(method="profile")),
    "table": method(lambda res: res.table()["ratio"]),
    "effect": method(lambda res: res.effect("x1", [0.0, 1.0])["estimate"]),
    **{
        f'which="{which}"': curve(which, times=TIMES)
        for which in ("survival", "cif", "cumhaz", "rmst", "mean")
    },
    'which="quantile"': curve("quantile", quantiles=[0.1]),
    'which="linear"': curve("linear"),
    "predict(entry=)": curve("cif", times=TIMES, entry=0.25),
    "standardize": standardized,
    "baseline": method(lambda res: res.baseline(TIMES)["estimate"]),
    "baseline_hazard": method(lambda res: res.baseline_hazard(TIMES)["estimate"]),
    "residuals": method(lambda res: res.residuals()),
    "check_fit": method(lambda res: res.check_fit(n_sim=20, seed=1).table["pvalue"]),
    "concordance": method(lambda res: res.concordance()),
    "evaluate": judged(lambda res, data, **cause: res.evaluate(data, 1.0, n_boot=3, **cause)),
    "calibration": judged(lambda res, data, **cause: res.calibration(data, 1.0, **cause).table),
    "select_transformation": method(
        lambda res: res.model.select_transformation(grid=[0, 1]).table["llf"]
    ),
    "plot": method(lambda res: len(res.plot(NEW).axes)),
    "plot_coefficients": method(lambda res: len(res.plot_coefficients().axes)),
    "save and remove_data": method(saved),
}


def documented():
    """Read the page's table, whose columns are the models in order."""
    lines = [line for line in PAGE.read_text(encoding="utf-8").splitlines() if line.startswith("|")]
    rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]
    return {row[0]: dict(zip(MODELS, row[1:], strict=True)) for row in rows if row[0] in FEATURES}


def attempt(feature, model):
    """Give None if it works, or else the reason why not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            found = FEATURES[feature](model)
        except (ValueError, NotImplementedError, AttributeError) as error:
            return str(error)
    for part in found if isinstance(found, tuple) else [found]:
        assert np.isfinite(np.asarray(part, dtype=float)).all()
    return None


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("feature", FEATURES)
def test_it_works_or_says_why(feature, model):
    reason = attempt(feature, model)
    assert documented()[feature][model] == ("yes" if reason is None else "–"), reason
    assert reason is None or (reason.endswith((".", "?")) and len(reason.split()) > 5)
