"""TwoPhase: Cheng's (2024) Table 4.1, predictions, and the bootstrap beside the analytic errors."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import statsurv as ss
from validation.study import Study, accuracy, estimates, watch

TRUTH = {"x": 0.5, "z": -0.5}
TAU = 5.0
INVERSE_BASELINES = (lambda y: 2 * np.expm1(np.minimum(y, 50)), lambda y: 5 * y)
# For each r and share of exact times, at n = 800: bias, SD and coverage for x, then for z.
PUBLISHED = {
    (0.0, 0.0): ((0.022, 0.123, 0.922), (-0.027, 0.131, 0.910)),
    (0.0, 0.2): ((0.011, 0.115, 0.932), (-0.013, 0.112, 0.934)),
    (0.0, 0.5): ((0.008, 0.110, 0.944), (-0.009, 0.107, 0.944)),
    (0.0, 1.0): ((0.008, 0.099, 0.958), (-0.005, 0.104, 0.932)),
    (0.5, 0.0): ((0.023, 0.156, 0.923), (-0.013, 0.161, 0.928)),
    (0.5, 0.2): ((-0.004, 0.138, 0.952), (-0.004, 0.148, 0.946)),
    (0.5, 0.5): ((0.007, 0.133, 0.965), (0.000, 0.141, 0.950)),
    (0.5, 1.0): ((0.005, 0.135, 0.930), (0.002, 0.138, 0.930)),
    (1.0, 0.0): ((0.025, 0.183, 0.930), (-0.011, 0.184, 0.925)),
    (1.0, 0.2): ((0.011, 0.170, 0.950), (-0.007, 0.173, 0.936)),
    (1.0, 0.5): ((0.005, 0.163, 0.948), (0.007, 0.166, 0.944)),
    (1.0, 1.0): ((0.003, 0.149, 0.964), (-0.003, 0.156, 0.930)),
}
PAPER_COLUMNS = ["paper's bias", "paper's SD", "paper's coverage"]


def examinations(rng, n):
    """One examination, and for four subjects in five a second."""
    first = rng.uniform(0, 0.75 * TAU, n)
    second = np.minimum(first + 0.1 + rng.exponential(TAU / 2, n), TAU)
    return np.column_stack([first, np.where(rng.random(n) < 0.8, second, first)])


def covariates(rng, n):
    shared = rng.random(n)
    return {"x": shared + 2 * rng.random(n), "z": 2 * rng.random(n) - shared}


def cohort(rng, r, exact, probability=(0.3, 0.9)):
    first = rng.binomial(800, 0.5)
    draw = partial(
        ss.simulate.two_phase,
        expensive="x",
        probability=probability,
        effects=TRUTH,
        transformation=ss.Logarithmic(r),
        covariates=covariates,
        visits=examinations,
        exact=exact,
        seed=rng,
    )
    sites = enumerate(zip((first, 800 - first), INVERSE_BASELINES, strict=True))
    parts = [draw(n, inverse_baseline=inverse).assign(site=j) for j, (n, inverse) in sites]
    return pd.concat(parts, ignore_index=True)


def model(data, design, r=0.0):
    return ss.TransformationModel.from_formula(
        "Interval(left, right) ~ x + z",
        data,
        strata="site",
        transformation=ss.Logarithmic(r),
        sampling=design,
    )


def by_case(r, exact, rng):
    res, warned = watch(model(cohort(rng, r, exact), ss.TwoPhase(by="case"), r).fit)
    return estimates(res.params, res.bse, warned) if res.mle_retvals["converged"] else None


def logistic_fit(rng):
    def chance(frame):
        return np.where(frame["case"] == 1, 0.9, expit(-0.3 - frame["z"]))

    return model(cohort(rng, 0.0, 1.0, chance), ss.TwoPhase("z", by="case")).fit()


def with_curve(rng):
    res = logistic_fit(rng)
    new = pd.DataFrame({"x": [1.0], "z": [1.0], "site": [1]})
    at = res.get_prediction(new, times=[2.0]).summary_frame().iloc[0]
    limits = {"survival lower": at["ci_lower"], "survival upper": at["ci_upper"]}
    curve = estimates({"survival": at["estimate"]}, {"survival": at["se"]})
    return estimates(res.params, res.bse) | curve | limits


def both_errors(rng):
    res = logistic_fit(rng)
    return dict(res.bootstrap(200, seed=rng)[1] / res.bse)


def main():
    study, tables = Study("two_phase", "Two-phase sampling", replicates=500), {}
    for (r, exact), published in PUBLISHED.items():
        ours = accuracy(study.run(partial(by_case, r, exact)), TRUTH)
        tables[f"{r:g}", f"{exact:.0%}"] = ours.join(pd.DataFrame(published, TRUTH, PAPER_COLUMNS))
    study.add(
        "Two-phase sampling: Cheng's Table 4.1",
        pd.concat(tables, names=["r", "exact"]).drop(columns="true"),
        f"""Cohorts of 800 in two strata, {study.replicates} for each setting, with x measured on
        90% of the cases and 30% of the others. The coefficients are 0.5 and -0.5. Our standard
        errors are analytic, and the paper's come from the bootstrap.""",
    )
    study.add(
        "Two-phase sampling: a logistic selection model",
        accuracy(study.run(with_curve, 1000), {**TRUTH, "survival": np.exp(-0.4)}),
        """The same cohorts under Cox's model with exact times, where a non-case is selected with
        log odds -0.3 - z. Survival is predicted at time 2, for x = z = 1 in the second stratum.""",
    )
    ratios = study.run(both_errors, 20).agg(["mean", "min", "max"]).T.rename_axis("parameter")
    study.add(
        "Two-phase sampling: bootstrap over analytic standard error",
        ratios,
        "In that design, with 200 bootstrap replicates, whose own noise is 5%.",
    )
    study.save()


if __name__ == "__main__":
    main()
