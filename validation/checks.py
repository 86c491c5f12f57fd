"""Size and power of the supremum tests of `check_fit`."""

from functools import partial

import numpy as np
import pandas as pd

import statsurv as ss
from validation.study import Study

EXACT, INTERVAL = "Surv(time, status) ~ x1 + x2", "Interval(left, right) ~ x1 + x2"
CAUSES = "Surv(time, cause) ~ x1 + x2"
STRONG = {"x1": 1.0, "x2": -1.5}
# Each column of the tables, as a row of check_fit's.
TESTS = {
    "form of x2": ("functional_form", "x2"),
    "link": ("link", ""),
    "transformation": ("transformation", ""),
    "proportionality of x1": ("proportionality", "x1"),
    "omnibus": ("omnibus", ""),
}
MAO = [np.nan, 0.059, 0.062, 0.042, 0.048]


def single(rng, fitted="ph", change=None, **design):
    data = ss.simulate.transformation(300, seed=rng, **design)
    formula = INTERVAL if "left" in data else EXACT
    data = data if change is None else change(data)
    return ss.TransformationModel.from_formula(formula, data, transformation=fitted).fit()


def tied(rng):
    data = ss.simulate.transformation(
        300, censoring=lambda rng, n: rng.integers(4, 17, n) / 4, seed=rng
    )
    data["time"] = np.ceil(4 * data["time"])
    return ss.TransformationModel.from_formula(EXACT, data, ties="efron").fit()


def clustered(rng):
    """Pairs of twins, who share a covariate and have correlated times, sampled by x1."""
    twins = np.arange(400) // 2
    data = pd.DataFrame({"x1": rng.integers(0, 2, 200)[twins], "x2": rng.normal(size=400)})
    shared = rng.standard_exponential(200)[twins]
    dose = np.where(rng.random(400) < 0.7, shared, rng.standard_exponential(400))
    time = 2 * dose / np.exp(0.5 * data["x1"] - 0.5 * data["x2"])
    data = data.assign(time=time.clip(upper=3), status=time < 3, twins=twins, w=1 + data["x1"])
    data = data[(rng.random(200)[twins] * data["w"]) < 1]
    return ss.TransformationModel.from_formula(EXACT, data, weights="w").fit(groups="twins")


def recurrent(rng):
    data = ss.simulate.proportional_rate(
        150, effects={"x1": 0.5, "x2": -0.5}, frailty=0.5, seed=rng
    )
    formula = "Surv(start, stop, event) ~ x1 + x2"
    return ss.ProportionalRateModel.from_formula(formula, data, subject="id").fit()


def draw_causes(rng, n, limits):
    """Mao's design: x1 affects only the first cause, and Λ_k(t) = limit_k (1 - exp(-t))."""
    data = pd.DataFrame({"x1": rng.choice([-1.0, 1.0], n), "x2": rng.uniform(-1, 1, n)})
    risk = np.column_stack([np.exp(0.5 * data["x1"]), np.ones(n)]) * limits
    ever = -np.expm1(-risk)
    cause = (rng.random((n, 1)) > ever.cumsum(axis=1)).sum(axis=1)
    own = np.arange(n), cause.clip(max=1)
    time = -np.log1p(np.log1p(-rng.random(n) * ever[own]) / risk[own])
    return data.assign(time=np.where(cause < 2, time, np.inf), cause=cause + 1)


def competing(rng, model=ss.CompetingRisksModel, n=300, limits=(0.4, 0.4)):
    data, end = (
        draw_causes(rng, n, limits),
        np.minimum(rng.uniform(5, 6, n), rng.exponential(10, n)),
    )
    data = data.assign(
        cause=data["cause"] * (data["time"] < end), time=data["time"].clip(upper=end)
    )
    return model.from_formula(CAUSES, data).fit()


def competing_in_intervals(rng, n=300):
    data, visits = draw_causes(rng, n, (0.4, 0.4)), rng.uniform(0.1, 1.4, (n, 4)).cumsum(axis=1)
    before = visits < data[["time"]].to_numpy()
    data["left"] = np.where(before, visits, 0).max(axis=1)
    data["right"] = np.where(before, np.inf, visits).min(axis=1)
    data["cause"] = data["cause"].where(rng.random(n) > 0.2, -1) * np.isfinite(data["right"])
    formula = "Interval(left, right, cause) ~ x1 + x2"
    return ss.CompetingRisksModel.from_formula(formula, data, unknown=-1).fit()


def uncensored(rng, n=300):
    """No covariate has an effect, and the fit ends at its own horizon."""
    data = pd.DataFrame({"x1": rng.integers(0, 2, n), "x2": rng.normal(size=n)})
    data = data.assign(time=rng.standard_exponential(n), cause=rng.integers(1, 3, n))
    return ss.CompetingRisksModel.from_formula(CAUSES, data).fit()


def crossing(rng, n=300):
    """Weibull times of shape 1 or 1.5, by x1."""
    data = pd.DataFrame({"x1": rng.integers(0, 2, n), "x2": rng.normal(size=n)})
    time = (rng.standard_exponential(n) * np.exp(0.5 * data["x2"])) ** (1 / (1 + data["x1"] / 2))
    data = data.assign(time=time.clip(upper=2), status=time < 2)
    return ss.TransformationModel.from_formula(EXACT, data).fit()


def bend(data):
    return data.assign(x2=np.exp(data["x2"]))


RIGHT = {
    "Cox": single,
    "Cox, 16 distinct times, Efron": tied,
    "Cox, weighted clusters": clustered,
    "proportional odds": partial(single, fitted="po", transformation="po"),
    "Cox, 4 visits": partial(single, visits=4),
    "proportional odds, current status": partial(
        single, fitted="po", transformation="po", visits=1
    ),
    "recurrent events": recurrent,
    "Fine-Gray": partial(competing, model=ss.FineGray),
    "two causes": competing,
    "two causes, 4 visits, 20% unknown": competing_in_intervals,
    "two causes, nobody censored": uncensored,
    "two causes, Mao's design": partial(competing, n=100, limits=(0.1, 0.75)),
}
WRONG = {
    "exp(x2) fitted for x2": partial(single, change=bend),
    "the same, 4 visits": partial(single, change=bend, visits=4),
    "hazards of x1 cross": crossing,
    "Cox fitted to Logarithmic(2)": partial(
        single, effects=STRONG, transformation=ss.Logarithmic(2)
    ),
}


def rejections(fit, rng):
    try:
        res = fit(rng)
        cause = 1 if isinstance(res.model, ss.CompetingRisksModel) else None
        table = res.check_fit(199, rng, cause=cause).table
    except ValueError:  # too few events, or an infinite coefficient
        return None
    rejected = dict(
        zip(zip(table["check"], table["term"], strict=True), table["pvalue"] <= 0.05, strict=True)
    )
    return {name: float(rejected.get(key, np.nan)) for name, key in TESTS.items()}


def rates(study, designs, replicates=None):
    rows = {}
    for name, fit in designs.items():
        rows[name] = study.run(partial(rejections, fit), replicates).mean()
        print(name, rows[name].round(3).tolist(), flush=True)
    return pd.DataFrame(rows).T.rename_axis("design")


def main():
    study = Study("checks", "Model checks", replicates=250)
    size = rates(study, RIGHT)
    size.loc["the same, Mao's own tests"] = MAO
    study.add(
        "Supremum tests: size",
        size,
        """How often each test rejects a true model at the 5% level, in 250 replicates of 199 draws
        (Monte Carlo error 0.014). There are about 300 subjects, 150 with recurrent events; x1 is
        binary and x2 continuous. With two causes the first is checked. Mao's design (2016, section
        2.3) has 100 subjects and about 10 events of that cause.""",
    )
    study.add(
        "Supremum tests: power",
        rates(study, WRONG, 100),
        "How often each test rejects a wrong model, in 100 replicates of 300 subjects.",
    )
    study.save()


if __name__ == "__main__":
    main()
