"""MultiStateModel's coefficients and probabilities, against the matrix exponential."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import expm

import statsurv as ss
from validation.study import Study, accuracy, estimates, of_curve

STATES = ["well", "ill", "dead"]
EFFECTS = {
    ("well", "ill"): {"x1": 0.5, "x2": -0.25},
    ("well", "dead"): {"x1": -0.5, "x2": 0.25},
    ("ill", "well"): {"x1": 0.0, "x2": 0.25},
    ("ill", "dead"): {"x1": 0.25, "x2": 0.5},
}
RATE, PATIENT = 0.3, {"x1": 1.0, "x2": 0.5}
COEFFICIENTS = {"well_to_ill.x1": 0.5, "ill_to_dead.x2": 0.5}


def occupied(patient: dict, time: float, start: int = 0, first_visit: bool = False) -> np.ndarray:
    """Give the true probabilities of the states, and then the times spent in them."""
    flow = np.zeros((3, 3))
    for (origin, to), effects in EFFECTS.items():
        hazard = RATE * np.exp(sum(patient[name] * one for name, one in effects.items()))
        flow[STATES.index(origin), STATES.index(to)] = hazard
    flow[1] *= not first_visit
    flow -= np.diag(flow.sum(axis=1))
    return expm(time * np.block([[flow, np.eye(3)], [np.zeros((3, 6))]]))[start]


def truth() -> dict[str, float]:
    x2, shares = np.polynomial.hermite_e.hermegauss(30)
    untreated, treated = (
        np.average([occupied({"x1": x1, "x2": one}, 2.0)[2] for one in x2], weights=shares)
        for x1 in (0, 1)
    )
    return COEFFICIENTS | {
        "ill at 0.25": occupied(PATIENT, 0.25)[1],
        "ill at 3": occupied(PATIENT, 3.0)[1],
        "ever ill by 2": occupied(PATIENT, 2.0, first_visit=True)[1],
        "time ill by 3": occupied(PATIENT, 3.0)[4],
        "dead at 3 if ill at 1": occupied(PATIENT, 2.0, start=1)[2],
        "standardized dead at 2": treated,
        "its difference": treated - untreated,
    }


def one(n: int, late: bool, rng: np.random.Generator) -> dict[str, float]:
    data = ss.simulate.multi_state(n, effects=EFFECTS, rates=RATE, seed=rng)
    if late:
        entry = (rng.uniform(0, 1.5, n) * rng.integers(0, 2, n))[data["id"]]
        data = data.assign(start=np.maximum(data["start"], entry)).query("stop > start")
    formula = "Surv(start, stop, to) ~ x1 + x2"
    res = ss.MultiStateModel.from_formula(formula, data, subject="id", state="state").fit()
    predict = partial(res.get_prediction, PATIENT)
    curves = {
        ("ill at 0.25", "ill at 3"): predict("state", [0.25, 3], state="ill"),
        ("ever ill by 2",): predict("cif", 2, cause="ill"),
        ("time ill by 3",): predict("rmst", 3, state="ill"),
        ("dead at 3 if ill at 1",): predict("state", 3, state="dead", start_state="ill", entry=1),
    }
    tables = {names: curve.summary_frame() for names, curve in curves.items()}
    if not late:  # those who enter late are a selected sample of the covariates
        averaged = res.standardize({"x1": [0, 1]}, 2, state="dead")
        tables[("standardized dead at 2",)] = averaged.curves[1:]
        tables[("its difference",)] = averaged.contrast()
    names = [name for own in tables for name in own]
    return estimates(res.params, res.bse) | of_curve(names, pd.concat(tables.values()))


if __name__ == "__main__":
    study = Study("multi_state", "Multi-state models", replicates=600)
    about = """Illness, recovery and death, each at the hazard 0.3 exp(β′Z), with censoring between
        times 1 and 4. Predictions are for x1 = 1 and x2 = 0.5."""
    study.add("n = 200", accuracy(study.run(partial(one, 200, False)), truth()), about)
    drawn = study.run(partial(one, 600, True))
    known = {name: value for name, value in truth().items() if name in drawn}
    about = "The same, but half of the subjects enter at up to time 1.5, in any living state."
    study.add("n = 600, before delayed entry", accuracy(drawn, known), about)
    study.save()
