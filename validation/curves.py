"""Coverage of the intervals for curves, and of that for the transformation's parameter."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

import statsurv as ss
from validation.study import Study

ZERO = pd.DataFrame({"x1": [0.0], "x2": [0.0]})
TIMES = np.array([0.1, 0.5, 1.0, 2.0, 3.0, 3.5])
VISITS = {
    "right-censored": None,
    "irregular visits": lambda rng, n: rng.uniform(0.1, 1.4, (n, 4)).cumsum(axis=1),
    "one visit": lambda rng, n: rng.uniform(0, 4, (n, 1)),
    "yearly visits": lambda rng, n: np.tile([1.0, 2.0, 3.0, 4.0], (n, 1)),
}
# Visits, subjects, the logarithmic parameter, and the share of exact events.
USUAL = (400, 0.0, 0.0)
DESIGNS = [
    ("right-censored", *USUAL),
    ("irregular visits", 100, 0.0, 0.0),
    ("irregular visits", *USUAL),
    ("irregular visits", 3000, 0.0, 0.0),
    ("irregular visits", 400, 1.0, 0.0),
    ("irregular visits", 400, 0.0, 0.2),
    ("one visit", *USUAL),
    ("yearly visits", *USUAL),
]


def model(rng: np.random.Generator, visits: str, n: int, r: float, exact: float) -> Any:
    g = ss.Logarithmic(r)
    data = ss.simulate.transformation(
        n, transformation=g, visits=VISITS[visits], exact=exact, seed=rng
    )
    outcome = "Interval(left, right)" if VISITS[visits] else "Surv(time, status)"
    return ss.TransformationModel.from_formula(f"{outcome} ~ x1 + x2", data, transformation=g)


def truths(r: float) -> pd.Series:
    g, (x2, mass) = ss.Logarithmic(r), hermegauss(40)
    survival = np.exp(-g(TIMES / 2))
    mean = [np.average(np.exp(-g(np.exp(0.5 * (x1 - x2)))), weights=mass) for x1 in (0, 1)]
    others = {
        "median": float(2 * g.inverse(np.log(2))),
        "mean to 2": np.exp(-g((np.arange(1000) + 0.5) / 1000)).mean() * 2,
        "standardized": mean[1],
        "difference": mean[1] - mean[0],
        "hazard(0)": 0.5,
        "hazard(1.5)": 0.5,
    }
    return pd.concat([pd.Series(survival, [f"S({time:g})" for time in TIMES]), pd.Series(others)])


def one_fit(design: tuple[str, int, float, float], rng: np.random.Generator) -> Any:
    result = model(rng, *design).fit()
    if not result.mle_retvals["converged"]:
        return None
    frames = [result.get_prediction(ZERO, "survival", TIMES).summary_frame()]
    if design[1:] == USUAL:
        adjusted = result.standardize({"x1": [0, 1]}, 2.0)
        frames += [
            result.get_prediction(ZERO, "quantile").summary_frame().fillna({"ci_upper": np.inf}),
            result.get_prediction(ZERO, "rmst", 2.0).summary_frame(),
            adjusted.curves[1:],
            adjusted.contrast(),
            result.baseline_hazard([0.0, 1.5]),
        ]
    found = pd.concat(frames)
    truth = truths(design[2])[: len(found)]
    found.index = truth.index
    covered, at_two = truth.between(found["ci_lower"], found["ci_upper"]), found.loc["S(2)"]
    width, error = at_two["ci_upper"] - at_two["ci_lower"], at_two["estimate"] - truth["S(2)"]
    return {**covered, "width": width, "error": error}


def one_choice(rng: np.random.Generator) -> dict[str, float]:
    choice = model(rng, "right-censored", 1000, 1.0, 0.0).select_transformation(
        grid=[0, 0.5, 1, 2, 4, 8]
    )
    lower, upper = choice.conf_int()
    return {"coverage": lower <= 1 and not upper < 1, "open above": np.isnan(upper)}


def label(visits: str, n: int, r: float, exact: float) -> str:
    return (
        f"{visits}, n = {n}" + (", odds" if r else "") + (f", {exact:.0%} exact" if exact else "")
    )


def main() -> None:
    study = Study("curves", "Curves from interval-censored data", replicates=600)
    drawn = {label(*design): study.run(partial(one_fit, design)) for design in DESIGNS}
    table = pd.DataFrame({name: rows.mean() for name, rows in drawn.items()}).T.rename_axis(
        "design"
    )
    rmse = pd.Series({name: np.sqrt(np.mean(rows["error"] ** 2)) for name, rows in drawn.items()})
    study.add(
        "Coverage of 95% intervals for survival",
        table.filter(like="S(").assign(**{"relative width": table["width"] / (3.92 * rmse)}),
        f"""At covariates zero, with Λ(t) = t / 2, a binary and a normal covariate, and follow-up to
        about 4; {study.replicates} replicates of each design. Irregular visits are four, 0.1 to 1.4
        apart; 0.1 and 0.5 lie before the first yearly visit, and 3.5 between two. The relative
        width is that of the interval for S(2), over 3.92 root mean squared errors.""",
    )
    study.add(
        "Coverage of 95% intervals for other curves",
        table[truths(0.0).index[len(TIMES) :]].dropna(),
        """The same fits: the median and the restricted mean at covariates zero; survival at 2,
        standardized to x1 = 1, and its difference from x1 = 0; and the smoothed baseline hazard,
        which is constant, with the bandwidth chosen from the data.""",
    )
    choices = {"right-censored": study.run(one_choice, 100).mean()}
    study.add(
        "The interval for the transformation's parameter",
        pd.DataFrame(choices).T.rename_axis("design"),
        """Proportional odds (r = 1), n = 1,000, 100 replicates. An interval is open above if it
        reaches the end of the grid, r = 8.""",
    )
    study.save()


if __name__ == "__main__":
    main()
