"""Cox-Aalen transformation models in the designs of Ning (2023), sections 3.4 and 4.5."""

from functools import partial

import numpy as np
import pandas as pd

import statsurv as ss
from validation.study import Study, accuracy, estimates

BETA = {"z1": 0.5, "z2": -0.5}
# The tables at n = 500, in thousandths: bias, SD, mean se and coverage of z1, then of z2. Keys are
# the additive covariate, r, and the share of events that are exact.
TABLE_3_1 = {
    ("binary", 0.0, None): (7, 212, 212, 952, -5, 354, 359, 956),
    ("uniform", 1.0, None): (7, 240, 248, 957, 2, 412, 432, 965),
    ("factor", 0.5, None): (3, 228, 227, 950, -5, 378, 389, 968),
}
TABLES_4 = {
    ("binary", 1.0, 0.5): (-8, 149, 152, 949, 13, 283, 281, 940),
    ("uniform", 0.0, 0.0): (6, 116, 118, 957, 2, 184, 185, 956),
    ("uniform", 1.0, 0.0): (1, 172, 168, 939, 21, 289, 281, 946),
    ("uniform", 1.0, 0.5): (-1, 152, 151, 961, 8, 284, 279, 944),
}
CURVE_DESIGNS = {
    "estimating equations": (("uniform", 1.0, None), 400),
    "binned, half exact": (("uniform", 1.0, 0.5), 200),
    "binned, none exact": (("uniform", 1.0, 0.0), 200),
    "stratified, none exact": (("binary", 1.0, 0.0), 300),
    "the same, with `n_bins=5`": (("binary", 1.0, 0.0, 5), 300),
}
# The hazard, by the number of additive risk factors.
RISKS = {f"{count} of 5 risk factors": 0.02 + 0.12 * count for count in (0, 1, 4)}


def covariates(kind, rng, n):
    drawn = {"z1": rng.integers(0, 2, n), "z2": rng.random(n)}
    if kind == "factor":
        level = rng.integers(0, 3, n)
        return drawn | {"x2": 1.0 * (level == 1), "x3": 1.0 * (level == 2)}
    return drawn | {"x2": rng.random(n) if kind == "uniform" else 1.0 * (rng.random(n) < 0.4)}


def visits(rng, n):
    return (rng.uniform(0, 2.5, (n, 4)) + np.array([0, 0.1, 0.1, 0.1])).cumsum(axis=1).clip(max=5)


def truth(kind, exact, slope=0.1):
    scale = 4 if exact is None else 2
    curves = {"Intercept": lambda t: np.log1p(t / scale), "x2": lambda t: slope * t}
    return curves | {"x3": lambda t: 0.05 * t} if kind == "factor" else curves


def model(rng, kind, r, exact, n_bins=None, additive=None, n=500):
    """Draw a sample: right-censored as in chapter 3 if `exact` is None, else as in chapter 4."""
    additive = additive or truth(kind, exact)
    seen = {"censoring": lambda rng, n: rng.exponential(2, n).clip(max=1)}
    data = ss.simulate.cox_aalen(
        n,
        effects=BETA,
        additive=additive,
        transformation=ss.Logarithmic(r),
        covariates=partial(covariates, kind),
        change=lambda rng, n: {"start": rng.uniform(0, 3, n), "z1": rng.integers(0, 2, n)},
        seed=rng,
        **(seen if exact is None else {"visits": visits, "exact": exact}),
    )
    return ss.CoxAalenModel.from_formula(
        f"{'Surv(time, status)' if exact is None else 'Interval(left, right)'} ~ z1 + z2",
        data,
        additive=" + ".join(list(additive)[1:]),
        transformation=ss.Logarithmic(r),
        subject="id",
        start="start",
        n_bins=n_bins,
    )


def coefficients(design, rng):
    res = model(rng, *design).fit()
    return estimates(res.params, res.bse) if res.mle_retvals["converged"] else None


def beside(study, paper):
    tables = {}
    for design, figures in paper.items():
        table = accuracy(study.run(partial(coefficients, design)), BETA).drop(columns="true")
        table[[f"paper's {name}" for name in table]] = np.reshape(figures, (2, 4)) / 1000
        kind, r, exact = design
        tables[(kind, f"{r:g}") if exact is None else (kind, f"{r:g}", f"{exact:.0%}")] = table
    return pd.concat(tables, names=["x2", "r"] if exact is None else ["x2", "r", "exact"])


def curves(design, rng):
    """Record which intervals hold the truth, and whether the test of a constant rate accepts it."""
    kind, r, exact, *_ = design
    res = model(rng, *design).fit(seed=rng)
    if not res.mle_retvals["converged"]:
        return None
    true, time = truth(kind, exact), 0.5 if exact is None else 2.0

    def holds(table, value):
        return ((table["ci_lower"] <= value) & (value <= table["ci_upper"])).all()

    band = res.cumulative_coefficients(terms="x2", simultaneous=True, n_sim=1000)
    total = np.exp(0.5 - 0.25) * (true["Intercept"](time) + true["x2"](time))
    new = {"z1": 1.0, "z2": 0.5, "x2": 1.0}
    return {
        "A₁": holds(res.baseline(time), true["Intercept"](time)),
        "A₂": holds(res.cumulative_coefficients(time, terms="x2"), true["x2"](time)),
        "band of A₂": holds(band, true["x2"](band["time"])),
        "rate of A₂": holds(res.coefficient_rates(time, terms="x2"), 0.1),
        "survival": holds(
            res.get_prediction(new, times=time).summary_frame(), np.exp(-ss.Logarithmic(r)(total))
        ),
        "test of a constant rate": res.test_additive(1000).loc["x2", "constant_pvalue"] >= 0.05,
    }


def pvalues(design, rng):
    kind, _, exact = design
    res = model(rng, *design, additive=truth(kind, exact, slope=0.0)).fit()
    table = res.test_additive(n_sim=1000).loc["x2"]
    return {"no effect": table["no_effect_pvalue"], "constant rate": table["constant_pvalue"]}


def chosen(rng):
    """Choose r by the binned likelihood, and by the likelihood at the equations' solution."""
    data = ss.simulate.cox_aalen(
        2000, additive={"Intercept": 0.1, "x": 1.0}, transformation="po", seed=rng
    )
    build = partial(
        ss.CoxAalenModel.from_formula, "Surv(time, status) ~ z1 + z2", data, additive="x"
    )
    grid = np.arange(6) / 2
    at_solution = [build(transformation=ss.Logarithmic(r)).fit().llf_full for r in grid]
    return {
        "binned likelihood": build().select_transformation(grid=grid).best.model.transformation.r,
        "likelihood at the equations' solution": grid[np.argmax(at_solution)],
    }


def low_risk(rng):
    """Predict the risk by time 2 under Aalen's model, where noise makes some curves fall."""
    data = pd.DataFrame(rng.integers(0, 2, (800, 5)), columns=list("abcde"))
    time = rng.exponential(1 / (0.02 + 0.12 * data.sum(axis=1)))
    data = data.assign(time=np.minimum(time, 3), status=time < 3)
    res = ss.CoxAalenModel.from_formula("Surv(time, status) ~ 1", data, additive="a+b+c+d+e").fit()
    new, found = pd.DataFrame(np.tri(6, 5, -1), columns=list("abcde")).iloc[[0, 1, 4]], {}
    table = res.get_prediction(new, "cif", times=2).summary_frame()
    for name, row in zip(RISKS, table.itertuples(), strict=True):
        found |= estimates({name: row.estimate}, {name: row.se})
        found |= {f"{name} lower": row.ci_lower, f"{name} upper": row.ci_upper}
    return found


def rejections(design, rng):
    table = model(rng, *design).fit().check_fit(n_sim=200, seed=rng).table
    return (table["pvalue"] < 0.05).groupby(table["check"]).mean().to_dict()


def coin_toss(rng):
    data = ss.simulate.transformation(400, effects={"x": 0.5}, seed=rng)
    build = partial(ss.CoxAalenModel.from_formula, "Surv(time, status) ~ x", n_bins=4)
    data["coin"] = rng.integers(0, 2, len(data))
    rise = build(data, additive="coin").fit().aic - build(data, additive="1").fit().aic
    return {"mean rise": rise, "share lowered": rise < 0}


def low_risk_and_checks(study):
    truth = {name: -np.expm1(-2 * hazard) for name, hazard in RISKS.items()}
    about = "Risk by time 2 under Aalen's model with five binary terms, n = 800. 400 replicates."
    study.add("Additive predictions", accuracy(study.run(low_risk, 400), truth), about)
    levels = {
        name: study.run(partial(rejections, design), 200).mean()
        for name, (design, _) in list(CURVE_DESIGNS.items())[:2]
    }
    study.add(
        "Cox-Aalen: level of check_fit at 5%",
        pd.DataFrame(levels).T.rename_axis("estimator"),
        "The designs above with r = 1, averaged over the terms. 200 replicates.",
    )
    study.add(
        "AIC, when a coin toss is added as an additive term",
        study.run(coin_toss, 100).mean().to_frame().T,
        """Four bins, n = 400, 100 replicates. With four idle parameters, AIC should rise by 4 on
        average, and fall in a share of 0.092.""",
    )


def cover_curves(study):
    covered = {
        name: {"replicates": str(count), **study.run(partial(curves, design), count).mean()}
        for name, (design, count) in CURVE_DESIGNS.items()
    }
    study.add(
        "Cox-Aalen: coverage of 95% intervals for curves",
        pd.DataFrame(covered).T.rename_axis("estimator"),
        """The designs above with r = 1, at t = 0.5 (right-censored) or t = 2. The band is
        simultaneous, from 10% to 90% of the events. Survival is at the edge of the range of x2.
        The last column is the share of tests at 5% that accept a true hypothesis. The stratified
        NPMLE has the default 200 bootstrap replicates.""",
    )


def main():
    study = Study("cox_aalen", "Cox-Aalen models", replicates=500)
    about = (
        "n = 500, {}. z1 changes once during follow-up. The paper has 1,000 replicates of each, "
        f"and we have {study.replicates}."
    )
    study.add(
        "Cox-Aalen: right-censored data (Ning, Table 3.1)",
        beside(study, TABLE_3_1),
        about.format("with 75-85% censored, by the estimating equations and their sandwich"),
    )
    study.add(
        "Cox-Aalen: partly interval-censored data (Ning, Tables 4.1 and 4.2)",
        beside(study, TABLES_4),
        about.format(
            "by the stratified NPMLE (binary) or the binned likelihood (uniform), with standard "
            "errors from the information where the paper's are from the bootstrap"
        ),
    )

    low_risk_and_checks(study)
    rejected = {}
    for name, (design, _) in list(CURVE_DESIGNS.items())[:3]:
        rejected[name] = (study.run(partial(pvalues, design), 300) < 0.05).mean()
    study.add(
        "Cox-Aalen: level of the 5% tests of an additive term",
        pd.DataFrame(rejected).T.rename_axis("estimator"),
        "The designs above, but x2 has no effect. 300 replicates.",
    )
    study.add(
        "Cox-Aalen: choosing the transformation",
        study.run(chosen, 20).agg(["mean", "std"]).T.rename_axis("criterion"),
        """The chosen r, from 0 to 2.5 in steps of 0.5, when the truth is 1 and a continuous
        covariate has a strong additive effect. 20 right-censored samples of 2,000.
        `select_transformation` uses the first criterion, and the paper the second.""",
    )
    cover_curves(study)
    study.save()


if __name__ == "__main__":
    main()
