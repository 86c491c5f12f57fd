"""Coverage of the transformation model's coefficients, under each kind of observation."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statsurv as ss
from validation.study import Study, accuracy, estimates

N = 400
TRUTH = {"x1": 0.5, "x2": -0.5}
# The transformation, the number of visits, the share of exact events, and the latest entry.
DESIGNS = {
    "right-censored, odds": ("po", None, 0.0, 0.0),
    "current status, hazards": ("ph", 1, 0.0, 0.0),
    "four visits, hazards": ("ph", 4, 0.0, 0.0),
    "four visits, odds": ("po", 4, 0.0, 0.0),
    "half exact, Box-Cox 2": (ss.BoxCox(2), 4, 0.5, 0.0),
    "four visits, delayed entry, odds": ("po", 4, 0.0, 1.0),
}


def one(g: Any, visits: int | None, exact: float, latest: float, rng: np.random.Generator) -> Any:
    entry = latest * rng.random(N)
    if latest:
        times = entry[:, None] + rng.uniform(0, 1.2, (N, 4)).cumsum(axis=1)
        schedule: Any = lambda rng, n: np.column_stack([entry, times])  # noqa: E731
    else:
        schedule = visits
    data = ss.simulate.transformation(N, transformation=g, visits=schedule, exact=exact, seed=rng)
    if visits is None:
        outcome = ss.Surv(data["time"], data["status"])
    else:
        data = data[~(data["right"] <= entry)]
        outcome = ss.Interval(data["left"], data["right"])
    model = ss.TransformationModel(
        outcome, data[list(TRUTH)], entry=entry[data.index] if latest else None, transformation=g
    )
    res = model.fit()
    return estimates(res.params, res.bse) if res.mle_retvals["converged"] else None


def main() -> None:
    study = Study("transformation", "Transformation models", replicates=1000)
    tables = {name: accuracy(study.run(partial(one, *d)), TRUTH) for name, d in DESIGNS.items()}
    about = "x1 is binary and x2 normal. The standard errors are the default ones."
    study.add(f"Coefficients, n = {N}", pd.concat(tables, names=["design"]), about)
    study.save()


if __name__ == "__main__":
    main()
