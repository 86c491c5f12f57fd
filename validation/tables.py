"""The size of the tests of a fit, and the coverage of profile limits, effects and later curves."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

import statsurv as ss
from statsurv.models.base.statsmodels_bases import unwrap
from validation.study import Study

N, N_SCANNED = 300, 20
GENOTYPES = [f"g{j}" for j in range(N_SCANNED)]
TRUTH = {"x1": 0.5, "x2": -0.5}
EXACT, INTERVAL, CAUSES = "Surv(time, status)", "Interval(left, right)", "Surv(time, cause)"
ENTRY, LATER = 0.75, 2.0
NEW = pd.DataFrame({"x1": [1], "x2": 0.0})
Effects = dict[str, float]


class Design(NamedTuple):
    draw: Callable[..., pd.DataFrame]  # takes `effects` and `seed`
    model: Any
    outcome: str
    options: dict[str, Any] | None = None
    groups: str | None = None  # of `fit`
    survival: Callable[[float], float] | None = None  # from the cumulative hazard before G

    def fit(self, terms: str, data: pd.DataFrame) -> Any:
        model = self.model.from_formula(f"{self.outcome} ~ {terms}", data, **self.options or {})
        return model.fit(groups=self.groups)


def weighted_pairs(effects: Effects, seed: np.random.Generator) -> pd.DataFrame:
    """Both members of a pair share their covariates, and half of the pairs their outcome."""
    draw = partial(ss.simulate.transformation, N // 2, effects=effects, seed=seed)
    first = draw()
    pairs = pd.concat([first, first[::2], draw(covariates=first[list(effects)])[1::2]])
    return pairs.reset_index(names="cluster").assign(w=seed.uniform(0.3, 3, N))


def subdistributions(effects: Effects, seed: np.random.Generator) -> pd.DataFrame:
    each = {1: effects, 2: {name: -value / 2 for name, value in effects.items()}}
    return ss.simulate.competing_risks(N, effects=each, limits=0.25, seed=seed)


def cause_specific(effects: Effects, seed: np.random.Generator) -> pd.DataFrame:
    data = ss.simulate.transformation(N, effects=effects, seed=seed)
    return data.assign(cause=data["status"] * seed.integers(1, 3, N))


def hazards(cumulative: float) -> float:
    return float(np.exp(-cumulative))


def odds(cumulative: float) -> float:
    return 1 / (1 + cumulative)


DRAW, COX = partial(ss.simulate.transformation, N), ss.TransformationModel
DESIGNS = {
    "Cox": Design(DRAW, COX, EXACT, survival=hazards),
    "weighted pairs": Design(weighted_pairs, COX, EXACT, {"weights": "w"}, "cluster", hazards),
    "two-phase": Design(
        partial(ss.simulate.two_phase, N * 3 // 2),
        COX,
        EXACT,
        {"sampling": ss.TwoPhase(selected="selected", by="case")},
        survival=hazards,
    ),
    "odds": Design(
        partial(DRAW, transformation="po"), COX, EXACT, {"transformation": "po"}, survival=odds
    ),
    "four visits": Design(partial(DRAW, visits=4), COX, INTERVAL, survival=hazards),
    "competing risks": Design(subdistributions, ss.CompetingRisksModel, CAUSES),
    "Fine-Gray": Design(subdistributions, ss.FineGray, CAUSES),
    "cause-specific": Design(cause_specific, ss.MultiStateModel, CAUSES),
    "rates": Design(
        partial(ss.simulate.proportional_rate, N, frailty=0.5),
        ss.ProportionalRateModel,
        "Surv(start, stop, event)",
        {"subject": "id"},
    ),
    "gamma frailty": Design(
        partial(ss.simulate.frailty, N // 4, 4, distribution="gamma"),
        ss.FrailtyModel,
        EXACT,
        {"groups": "cluster", "distribution": "gamma"},
    ),
    "Cox-Aalen": Design(DRAW, ss.CoxAalenModel, EXACT, {"additive": "u"}),
    "ranks": Design(DRAW, ss.LocationScaleModel, EXACT),
}


def with_noise(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Add columns without an effect: genotypes, which a cluster shares, and one related to x2."""
    unit = pd.factorize(data.get("id", data.get("cluster", data.index)))[0]
    noise = np.column_stack(
        [rng.binomial(2, 0.3, (len(data), N_SCANNED)), rng.random((len(data), 2))]
    )
    data = data.join(pd.DataFrame(noise[unit], data.index, [*GENOTYPES, "u", "z"]))
    return data.assign(z=3 * data["z"] + data["x2"])


def rejections(pvalues: Any) -> dict[str, float]:
    return {name: float(p < 0.05) for name, p in dict(pvalues).items() if not np.isnan(p)}


def covers(low: float, high: float, truth: float) -> float:
    return float(low <= truth <= high)


def profile_coverage(res: Any) -> float:
    """The limits hold a value if the test of that value accepts it, which takes one fit."""
    profile = unwrap(res)._fit.profile
    deviances = np.array([profile.deviance([j], value) for j, value in enumerate(TRUTH.values())])
    scale = np.broadcast_to(profile.known.design_effects, len(res.params))[: len(TRUTH)]
    return float(np.mean(deviances / scale <= chdtri(1, 0.05)))


def one(design: Design, rng: np.random.Generator) -> dict[str, float] | None:
    data = with_noise(design.draw(effects=TRUTH, seed=rng), rng)
    res, null = design.fit("x1 + x2", data), design.fit("g0 + g1", data)
    if not (res.mle_retvals["converged"] and null.mle_retvals["converged"]):
        return None
    scan = res.score_test(data[GENOTYPES], joint=False)["pvalue"]
    found = rejections(null.global_tests()["pvalue"].add_prefix("global "))
    found |= rejections({"added columns": res.score_test(data[["z", "g2"]]).pvalue})
    found |= {"scan": (scan < 0.05).mean(), "scan at 0.01": (scan < 0.01).mean()}
    if "global lr" in found:
        found["lr by term"] = (null.lr_test_terms()["pvalue"] < 0.05).mean()
    if design.model in (ss.CoxAalenModel, ss.LocationScaleModel):
        return found
    for transform in ("km", "identity", "log", "rank")[: 4 if design.survival else 1]:
        test = res.test_proportional_hazards(transform)
        found |= rejections({f"PH {transform}": test.table.loc["global", "pvalue"]})
    found["profile"] = profile_coverage(res)
    found["effect in time"] = covers(*test.effects().iloc[50, -2:], TRUTH["x1"])
    if design.survival:
        ratio = design.fit("x1 + bs(x2, df=4)", data).effect("x2", 1, -0.5)
        found["spline effect"] = covers(*ratio.iloc[0, -2:], np.exp(1.5 * TRUTH["x2"]))
        first, last = (design.survival(np.exp(TRUTH["x1"]) * t / 2) for t in (ENTRY, LATER))
        curve = res.get_prediction(NEW, times=[LATER], entry=ENTRY).summary_frame()
        found["survival given entry"] = covers(*curve.iloc[0, -2:], last / first)
    return found


def with_a_marker(rng: np.random.Generator) -> dict[str, float] | None:
    subjects, visits = ss.simulate.measurement_error(N // 2, seed=rng)
    marker = {"subject": "id", "measurements": visits, "marker": "w ~ t", "time": "t"}
    res = ss.MeasurementErrorCox.from_formula(f"{EXACT} ~ z", subjects, **marker).fit()
    if not res.mle_retvals["converged"]:
        return None
    added = res.score_test(rng.normal(size=(len(subjects), 2)))
    in_time = res.test_proportional_hazards().table.loc["global", "pvalue"]
    return rejections({"added columns": added.pvalue, "PH km": in_time})


def main() -> None:
    study = Study("tables", "Tests of a fit, profile limits and effects", replicates=500)
    means = {name: study.run(partial(one, design)).mean() for name, design in DESIGNS.items()}
    means[f"marker, n = {N // 2}"] = study.run(with_a_marker).mean()
    table = pd.DataFrame(means).T
    table = pd.concat([table, table.mean().to_frame("all designs").T]).rename_axis("design")
    about = f"""The share of true hypotheses that are rejected at 0.05, in {study.replicates}
        samples of about {N} subjects. x1 is binary and x2 normal. One of the two added columns is
        correlated with x2, and a scan has {N_SCANNED} genotypes in each sample. A blank is a test
        that the design refuses, or for the marker one that was not measured."""
    study.add(
        "Sizes of the tests of coefficients", table.filter(regex="global|lr|added|scan"), about
    )
    about = "The global test, under each transform of time. A blank was not measured."
    sizes = table.filter(like="PH").dropna(how="all")
    study.add("Size of the test of proportional hazards", sizes, about)
    about = f"""Profile limits are those of x1 and x2. The spline's ratio compares x2 = 1 with -0.5.
        The effect in time is the band of the test's plot, at the median event. Survival is that to
        time {LATER:g}, with `entry={ENTRY}`. A blank was not measured."""
    study.add("Coverage", table.filter(regex="profile|effect|entry").dropna(how="all"), about)
    study.save()


if __name__ == "__main__":
    main()
