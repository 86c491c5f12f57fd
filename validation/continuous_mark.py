"""ContinuousMarkModel: the effect curve beside Mao (2016), and the size and power of its tests."""

from functools import partial

import numpy as np
import pandas as pd

import statsurv as ss
from validation.study import Study, accuracy, estimates

MARKS = np.array([0.1, 0.5, 0.7])
N_SIM = 2000
EFFECTS = {
    "Mao's": np.polynomial.Polynomial([0.25, -0.75, 1.0]),
    "zero": np.polynomial.Polynomial([0.0]),
    "constant": np.polynomial.Polynomial([-0.3]),
    "waning": np.polynomial.Polynomial([-0.8, 1.0]),
    "hump": np.polynomial.Polynomial([-0.6, 3.6, -3.6]),
}
# Mao's Table 4.17, with two knots: bias, SD, mean standard error and coverage at each mark.
PUBLISHED = {
    200: [
        (-0.017, 0.254, 0.253, 0.929),
        (0.008, 0.218, 0.222, 0.949),
        (-0.023, 0.234, 0.238, 0.933),
    ],
    500: [
        (-0.012, 0.169, 0.173, 0.943),
        (0.005, 0.143, 0.149, 0.954),
        (-0.015, 0.149, 0.157, 0.949),
    ],
}
TESTS = [(null, kind) for null in ("zero", "constant") for kind in ("wald", "sup")]


def two_visits(rng, effect, n=500):
    """Mao's design: arms coded -1 and 1, and about 45% with an event."""
    return ss.simulate.continuous_mark(
        n,
        effects={"trt": effect},
        incidence=lambda x: 0.3 * np.exp(x),
        covariates=lambda rng, n: {"trt": rng.choice([-1.0, 1.0], n)},
        visits=lambda rng, n: rng.exponential(2.0, (n, 2)).clip(max=1.5).cumsum(axis=1),
        seed=rng,
    )


def trial(rng, effect):
    """Rare events, some seen exactly, and marks that are missing more often under treatment."""
    return ss.simulate.continuous_mark(
        3000,
        effects={"trt": effect},
        incidence=0.1,
        exact=0.2,
        unmarked=lambda frame: 0.1 + 0.2 * frame["trt"],
        seed=rng,
    )


def case_cohort(rng, effect):
    """The trial, with the covariate known for every event and a fifth of the others."""
    data = trial(rng, effect)
    data["case"] = data["right"].notna()
    data["trt"] = data["trt"].where(data["case"] | (rng.random(len(data)) < 0.2))
    return data


def replicate(design, effect, rng, **options):
    formula = "Interval(left, right, mark) ~ trt"
    res = ss.ContinuousMarkModel.from_formula(formula, design(rng, effect), **options).fit()
    if not res.mle_retvals["converged"]:
        return None
    points = res.mark_effect(MARKS).set_index(pd.Index(truth(effect)))
    band = res.mark_effect(simultaneous=True, n_sim=N_SIM, seed=rng)
    found = estimates(points["estimate"], points["se"])
    curve = pd.Series(effect(band["mark"]))
    found["band"] = curve.between(band["ci_lower"], band["ci_upper"]).all()
    for null, kind in TESTS:
        test = res.test_mark_effect("trt", null, kind, n_sim=N_SIM, seed=rng)
        found[f"{null}, {kind}"] = test.pvalue < 0.05
    return found


def truth(effect):
    return {f"β({mark})": effect(mark) for mark in MARKS}


def beside_the_paper(study):
    tables, effect = {}, EFFECTS["Mao's"]
    for n, penalty in [(200, 1.0), (500, 1.0), (500, 0.01)]:
        drawn = study.run(partial(replicate, partial(two_visits, n=n), effect, penalty=penalty))
        table = accuracy(drawn, truth(effect))
        table[[f"paper {name}" for name in table.columns[1:]]] = PUBLISHED[n]
        tables[n, f"{penalty:g}"] = table
    about = f"""Mao (2016), Table 4.17, with two knots; {study.replicates} replicates each. The
        paper has no penalty, and the default is 1. Its formula for the design is not 0 at time 0,
        so we simulate 0.3 exp(β(x) Z + x) (1 - exp(-t))."""
    study.add(
        "Continuous marks: the effect curve", pd.concat(tables, names=["n", "penalty"]), about
    )


def other_effects(study):
    sampled = {"sampling": ss.TwoPhase(by="case")}
    settings = [
        ("two visits", two_visits, "zero", 1000, {}),
        ("two visits", two_visits, "constant", 1000, {}),
        ("two visits", two_visits, "waning", 500, {}),
        ("two visits", two_visits, "hump", 500, {}),
        ("trial", trial, "zero", 1000, {}),
        ("case-cohort", case_cohort, "zero", 1000, sampled),
    ]
    curves, rates = {}, {}
    for name, design, shape, count, options in settings:
        drawn = study.run(partial(replicate, design, EFFECTS[shape], **options), count)
        curves[name, shape] = accuracy(drawn, truth(EFFECTS[shape]))
        rates[name, shape] = {
            "replicates": len(drawn),
            **{f"{null}, {kind}": drawn[f"{null}, {kind}"].mean() for null, kind in TESTS},
            "band coverage": drawn["band"].mean(),
        }
    keys = ["design", "effect"]
    about = """The share of 5% tests that reject, and of 95% simultaneous bands that hold the whole
        curve. A test's size stands where its null is true, and its power elsewhere. "Two visits" is
        Mao's design with 500 subjects. The trial has 3,000 subjects, of whom 9% have an event; a
        fifth of events are seen exactly, and a fifth lack a mark. The case-cohort study measures
        its cases and a fifth of the others. Constant is β = -0.3, waning is x - 0.8, and the hump
        is 3.6 x (1 - x) - 0.6, which has no mean and no trend."""
    table = pd.DataFrame.from_dict(rates, "index").rename_axis(keys)
    study.add("Continuous marks: tests and bands", table, about)
    about = "The effect curve in the same replicates."
    study.add("Continuous marks: other effects and designs", pd.concat(curves, names=keys), about)


if __name__ == "__main__":
    study = Study("continuous_mark", "Continuous marks", replicates=500)
    beside_the_paper(study)
    other_effects(study)
    study.save()
