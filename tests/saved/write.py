"""Save results of every model in the current format, with what they should answer when opened.

    python -m tests.saved.write

Run it after raising ``FORMAT_VERSION``. The folders of released formats must never change.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import statsurv as ss
from statsurv.models.saving import FORMAT_VERSION
from tests import every_model

FOLDER = Path(__file__).parent
NEW = pd.DataFrame({"x1": [0.5, -0.3], "x2": [-0.5, 0.2], "arm": [1, 0], "level": [0.0, 1.0]})
NEW = NEW.assign(site=["a", "b"], known=0.05)
TIMES = [0.5, 1.0]


def variant(model, terms="x1 + x2", outcome=None, fit=None, **options):
    data, visits = every_model.clean(model)
    number = data["id"]
    data = data.assign(site=np.array(["a", "b"])[number % 2], known=0.1 * np.sin(number))
    data = data.assign(
        count=1 + number % 2, family=number // 3, selected=number % 5 > 0, late=0.004
    )
    if "left" in data:
        data = data.assign(left=data["left"].clip(lower=0.005), last=5.0)
    name, usual, needed = every_model.MODELS[model]
    needed = needed | ({"measurements": visits} if model in every_model.WITH_MARKER else {})
    formula = f"{outcome or usual} ~ {terms}"
    built = getattr(ss, name).from_formula(formula, data, **needed | options)
    return built.fit(**{"seed": 1, "n_boot": 10} | (fit or {}))


def from_arrays():
    data = every_model.clean("cox")[0]
    return ss.TransformationModel(data["time"], data[["x1", "x2"]], data["status"]).fit()


def penalized():
    data, visits = every_model.clean("odds")
    return every_model.build("odds", data, visits).select_penalty(n_alphas=5, seed=1).best


def curves(outcome, model="cox", **options):
    return ss.survfit(f"{outcome} ~ arm", every_model.clean(model)[0], **options)


def illness_and_death():
    data = ss.simulate.multi_state(150, seed=1)
    formula = "Surv(start, stop, to) ~ x1 + x2"
    return ss.MultiStateModel.from_formula(formula, data, subject="id", state="state").fit()


def terminal():
    data = every_model.clean("proportional-rate")[0]
    data["status"] += 2 * ((data["status"] == 0) & (data["id"] % 3 == 0))
    formula = f"{every_model.RECURRENT} ~ x1 + x2"
    return ss.ProportionalRateModel.from_formula(formula, data, subject="id", terminal=2).fit()


INTERVAL, CAUSES = every_model.INTERVAL, "Interval(left, right, cause)"
CASES = {name: partial(every_model.clean_fit, name) for name in every_model.MODELS} | {
    "arrays": from_arrays,
    "splines": partial(
        variant, "cox", "bs(x1, df=3) + center(x2) + C(arm)", strata="site", offset="known"
    ),
    "in-time": partial(variant, "cox", "x1 + x2:np.log(t)", time="t", ties="efron"),
    "clusters": partial(variant, "cox", weights="count", fit={"groups": "family"}),
    "two-phase": partial(variant, "odds", sampling=ss.TwoPhase("arm", selected="selected")),
    "bootstrap": partial(variant, "odds", freq_weights="count", fit={"cov_type": "bootstrap"}),
    "late-entry": partial(variant, "odds", entry="late", transformation=ss.BoxCox(0.5)),
    "competing-risks-intervals": partial(
        variant, "competing-risks", outcome=CAUSES, formulas={2: "x2"}
    ),
    "competing-risks-reduced": partial(
        variant, "competing-risks", outcome=CAUSES, reduced="last", cause=1
    ),
    "fine-gray-strata": partial(variant, "fine-gray", censoring_strata="site", cause=2),
    "cox-aalen-binned": partial(variant, "cox-aalen", n_bins=3),
    "cox-aalen-stratified": partial(variant, "cox-aalen", outcome=INTERVAL),
    "measurement-error-groups": partial(variant, "measurement-error", marker_by="site", grid=20),
    "location-scale-scale": partial(variant, "location-scale", scale="x1", reference_time=1.0),
    "shape-size-monotone": partial(variant, "shape-size", size_link="monotone"),
    "as-typed": partial(variant, "cox", "I(x1 > x1.median()) + ns(x2, 2) + strata(site)"),
    "exact-ties": partial(variant, "cox", ties="exact"),
    "firth": partial(variant, "cox", fit={"firth": True}),
    "penalized": penalized,
    "fine-gray-late-entry": partial(variant, "fine-gray", entry="late"),
    "fine-gray-censoring": partial(variant, "fine-gray", censoring="x1"),
    "frailty-gamma": partial(variant, "frailty", outcome=INTERVAL, distribution="gamma"),
    "frailty-slope": partial(variant, "frailty", re_formula="1 + x1"),
    "frailty-loadings": partial(variant, "frailty", strata="site", loadings="site"),
    "joint-intervals": partial(variant, "joint", outcome=INTERVAL),
    "illness-and-death": illness_and_death,
    "terminal": terminal,
    "kaplan-meier": partial(curves, every_model.EXACT),
    "aalen-johansen": partial(curves, "Surv(time, cause)"),
    "turnbull": partial(curves, INTERVAL),
    "mean-count": partial(
        curves, every_model.RECURRENT, "proportional-rate", subject="id", recurrent=True
    ),
}


def answers(result, has_data):
    """Give what a result must still say in every later release."""
    if not hasattr(result, "params"):
        table = result.summary_frame(TIMES)[["estimate", "se", "at_risk"]]
        return {"curves": table.to_numpy().tolist()}
    if any(word in str(result.summary()) for word in ("Nonzero terms", "Firth")):  # no Wald tests
        found = {"params": result.params, "curves": result.predict(NEW, times=TIMES)}
        return {name: values.to_numpy().tolist() for name, values in found.items()}
    found = {"params": result.params, "bse": result.bse, "curves": result.predict(NEW, times=TIMES)}
    found["test"] = result.joint_test("x1").pvalue if "x1" in result.params else np.nan
    found["llf"] = getattr(result, "llf", np.nan)
    if has_data:
        found["errors"] = result.get_prediction(NEW, times=TIMES).se
        found["refit"] = result.model.fit(n_boot=2, seed=1).params
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def write(folder):
    folder.mkdir(exist_ok=True)
    expected = {}
    for case, fit in CASES.items():
        result = fit()
        result.save(folder / f"{case}.pickle")
        if hasattr(result, "params"):
            result.save(folder / f"{case}-without-data.pickle", remove_data=True)
        expected[case] = answers(result, has_data=True)
    lines = (f" {json.dumps(case)}: {json.dumps(found)}" for case, found in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    write(FOLDER / f"format-{FORMAT_VERSION}")
