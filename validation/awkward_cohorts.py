"""Cohorts that are awkward in ordinary ways, and the models that an analyst would fit to them."""

import numpy as np
import pandas as pd

import statsurv as ss
from validation.study import Study

TRAITS = ("late entry", "thin tails", "rare level", "heavy ties", "skewed", "code of 999", "long")
CENSORING = ("exact", "intervals", "mixed", "current status")
MODELS = {"Cox": "ph", "odds": "po", "Box-Cox": ss.BoxCox(0.5), "competing risks": "ph"}


def cohort(rng, n, traits, censoring, transformation="ph", causes=1):
    """Draw ages at an event. Everyone is followed for up to 15 years, from 65 or from entry."""
    x = rng.lognormal(sigma=1.3, size=n) / 2 if "skewed" in traits else rng.normal(size=n)
    z = (rng.random(n) < (0.03 if "rare level" in traits else 0.5)).astype(int)
    z[:2] = 0, 1
    total = rng.exponential(size=n)
    total = np.expm1(total) if transformation == "po" else total
    shape = 4.0 if "thin tails" in traits else 1.5
    age = 20 * (total * np.exp(0.5 * z - 0.5 * x)) ** (1 / shape)
    entry = rng.gamma(2, 4, n).clip(0.1) if "late entry" in traits else np.zeros(n)
    n_visits = 1 if censoring == "current status" else 6
    visits = entry[:, None] + rng.uniform(0, 30 / n_visits, (n, n_visits)).cumsum(axis=1)
    if "heavy ties" in traits:
        age, entry, visits = np.ceil(age), np.floor(entry), np.ceil(visits)
    left = np.maximum(np.where(visits < age[:, None], visits, 0).max(axis=1), entry)
    right = np.where(visits >= age[:, None], visits, np.inf).min(axis=1)
    seen = np.isfinite(right)
    exact = seen & (rng.random(n) < {"exact": 1, "mixed": 0.3}.get(censoring, 0))
    data = pd.DataFrame({"id": np.arange(n), "x": x, "z": z, "entry": entry, "start": entry})
    data["left"], data["right"] = np.where(exact, age, left), np.where(exact, age, right)
    data["cause"] = seen * rng.integers(1, causes + 1, n)
    data = data[age > entry]
    if "code of 999" in traits:
        coded = data["right"].idxmin() if rng.random() < 0.5 else rng.choice(data.index)
        data.loc[coded, "x"] = 999
    if "long" in traits:
        later = data.assign(start=data["entry"] + 3, x=data["x"] + rng.normal(0, 0.3, len(data)))
        data = pd.concat([data, later[later["start"] < later["left"]]], ignore_index=True)
    return data


def draw(rng):
    """Choose a design at random. Give its description, and a function that builds its model."""
    traits = [trait for trait in TRAITS if rng.random() < (0.5 if trait == "late entry" else 0.3)]
    n, censoring = rng.choice([100, 300, 1000]), rng.choice(CENSORING, p=[0.25, 0.4, 0.25, 0.1])
    name = rng.choice(list(MODELS))
    several = name == "competing risks"
    data = cohort(rng, n, traits, censoring, MODELS[name], 1 + several)
    options = {"transformation": MODELS[name]}
    options |= {"entry": "entry"} if "late entry" in traits else {}
    options |= {"subject": "id", "start": "start"} if "long" in traits else {}
    kind = ss.CompetingRisksModel if several else ss.TransformationModel
    formula = f"Interval(left, right{', cause' * several}) ~ x + z"
    design = {"model": name, "censoring": censoring, "n": n, "traits": traits, "data": data}
    return design, lambda: kind.from_formula(formula, data, **options)


def one(rng):
    """Tell how a fit ends. One of a single event is repeated from another start."""
    design, model = draw(rng)
    row = {"model": design["model"], "cohorts": 1}
    try:
        res = model().fit()
    except ValueError:
        return row | {"refused": 1}
    if not res.mle_retvals["converged"]:
        return row | {"warned: not converged": 1}
    if "may be infinite" in " ".join(str(res.summary()).split()):
        return row | {"warned: separation": 1}
    if not np.isfinite(res.bse).all():
        return row | {"warned: no standard error": 1}
    if design["model"] != "competing risks":
        again = model().fit(start_params=[0.0, 1.0])
        row["bettered from another start"] = int(again.llf > res.llf + 1e-3)
    return row | {"converged": 1}


def main():
    study = Study("awkward_cohorts", "Awkward cohorts", replicates=300)
    table = study.run(one).groupby("model").sum().astype(int)
    first = ["cohorts", "converged"]
    study.add(
        "How the fits end",
        table[first + sorted(set(table) - set(first))],
        f"""Cohorts of 100, 300 or 1,000, with exact times, intervals, both, or current status. Half
        have late entry, and each of these is given to 30%: {", ".join(TRAITS[1:-1])}, long data.
        Separation is mostly of a rare level that has no events. A second start is tried for the
        models of one event, and betters a fit if it gains 0.001 in log-likelihood.""",
    )
    study.save()


if __name__ == "__main__":
    main()
