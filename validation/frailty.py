"""Bias and coverage of the frailty model: coefficients, variances and curves."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import statsurv as ss
from validation.study import Study, accuracy, watch

EFFECTS = {"x1": 0.5, "x2": -0.5}
ZERO, TIME = pd.DataFrame({"x1": [0.0], "x2": [0.0]}), 2.0  # the baseline is then 1


@dataclass(frozen=True)
class Design:
    """x1 is binary and belongs to the cluster, and x2 is normal and belongs to the member."""

    clusters: int
    size: int
    variance: float = 0.5
    distribution: str = "normal"
    transformation: str = "ph"
    visits: int | None = None
    slope: float = 0.0
    truncated: bool = False
    weighted: bool = False
    replicates: int | None = None
    fit: dict[str, Any] = field(default_factory=dict)

    @property
    def truth(self) -> dict[str, float]:
        p = (np.arange(100_000) + 0.5) / 100_000
        if self.distribution == "gamma":
            frailty = stats.gamma.ppf(p, 1 / self.variance, scale=self.variance)
        else:
            frailty = np.exp(np.sqrt(self.variance) * stats.norm.ppf(p))
        g = ss.Logarithmic(float(self.transformation == "po"))
        curves = {"marginal S": np.exp(-g(frailty)).mean(), "S at b = 0": float(np.exp(-g(1.0)))}
        slope = {"variance.x2": self.slope} if self.slope else {}
        return {**EFFECTS, "variance": self.variance, **slope, **curves}

    def model(self, rng: np.random.Generator) -> ss.FrailtyModel:
        def covariates(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
            return {"x1": np.arange(n) // self.size % 2 * 1.0, "x2": rng.normal(size=n)}

        shared = {"distribution": self.distribution, "transformation": self.transformation}
        data = ss.simulate.frailty(
            self.clusters,
            self.size,
            variance=self.variance,
            slopes={"x2": self.slope},
            covariates=covariates,
            visits=self.visits,
            seed=rng,
            **shared,
        )
        options: dict[str, Any] = {"re_formula": "1 + x2"} if self.slope else {}
        if self.truncated:
            data["entry"] = rng.uniform(-0.5, 0.9, self.clusters).clip(0)[data["cluster"]]
            data = data[(data["time"] > data["entry"]).groupby(data["cluster"]).transform("all")]
            options["entry"] = "entry"
        if self.weighted:
            data["case"] = data.groupby("cluster")["status"].transform("min")
            drawn = (rng.random(self.clusters) < 0.4)[data["cluster"]]
            data["chosen"] = drawn | (data["case"] == 1)
            options["sampling"] = ss.TwoPhase(selected="chosen", by="case")
        outcome = "Interval(left, right)" if self.visits else "Surv(time, status)"
        formula = f"{outcome} ~ x1 + x2"
        return ss.FrailtyModel.from_formula(formula, data, groups="cluster", **shared, **options)


MANY = {
    "200 pairs, gamma": Design(200, 2, distribution="gamma"),
    "200 pairs, four visits": Design(200, 2, visits=4),
    "100 of 4, odds, variance 2": Design(100, 4, 2.0, transformation="po"),
    "100 of 4, variance 0": Design(100, 4, 0.0),
    "40 of 25, gamma": Design(40, 25, distribution="gamma"),
    "60 of 10, random slope": Design(60, 10, slope=0.25, replicates=150),
    "400 pairs, truncated, gamma": Design(400, 2, distribution="gamma", truncated=True),
    "400 pairs, two-phase, gamma": Design(400, 2, distribution="gamma", weighted=True),
}
REMEDY = {"cov_type": "jackknife", "use_t": True}
FEW = {
    "10 of 30, gamma": Design(10, 30, distribution="gamma"),
    "the same, jackknife and t": Design(10, 30, distribution="gamma", fit=REMEDY, replicates=150),
    "20 of 15": Design(20, 15),
}


def one(design: Design, rng: np.random.Generator) -> dict[str, float] | None:
    res, warned = watch(lambda: design.model(rng).fit(**design.fit))
    if not res.mle_retvals["converged"]:
        return None
    tables = [res.summary_frame().rename(columns={"coef": "estimate"}), res.variance_components()]
    for name, marginal in (("marginal S", True), ("S at b = 0", False)):
        curve = res.get_prediction(ZERO, times=TIME, marginal=marginal).summary_frame()
        tables.append(curve.set_axis([name]))
    found = {"warned": float(warned)}
    if not design.variance:
        found["rejected"] = float(res.test_frailty().pvalue < 0.05)
    suffixes = {"estimate": "", "se": " se", "ci_lower": " lower", "ci_upper": " upper"}
    for name, row in pd.concat(tables).iterrows():
        found |= {f"{name}{suffix}": row[column] for column, suffix in suffixes.items()}
    return found


def section(study: Study, title: str, designs: dict[str, Design], about: str) -> None:
    drawn = {name: study.run(partial(one, d), d.replicates) for name, d in designs.items()}
    tables = {
        name: accuracy(rows, designs[name].truth).assign(warned=rows["warned"].mean())
        for name, rows in drawn.items()
    }
    for rows in drawn.values():
        if "rejected" in rows:
            about += f" At variance 0 the 5% test of it rejects in {rows['rejected'].mean():.3f}."
    study.add(title, pd.concat(tables, names=["design"]), about)


def main() -> None:
    study = Study("frailty", "Frailty models", replicates=250)
    about = """x1 is binary and belongs to the cluster; x2 is normal and belongs to the member.
        Effects are normal, hazards proportional and times right-censored, unless the design says
        otherwise. S is the survival at time 2 for covariates of 0. `warned` is the share of fits
        with a warning. There are 250 replicates, and 150 of the random slope."""
    section(study, "Many clusters", MANY, about)
    about = "The default fit warns, and names the remedy, of which there are 150 replicates."
    section(study, "Few clusters", FEW, about)
    study.save()


if __name__ == "__main__":
    main()
