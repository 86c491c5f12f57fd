"""The simulation study of Burke, Eriksson and Pipper (2019), section 4.1."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

import statsurv as ss
from validation.study import Study, accuracy, estimates, watch

DRAWS = 100
TREATED, CONTROL = {"x1": 1.0, "x2": 1.0}, {"x1": 0.0, "x2": 1.0}
TRUTH = {
    "location.x1": 1.0,
    "location.x2": 1.0,
    "scale.x1": 1.0,
    "A": np.log(2),
    "S": 0.5,
    "r": np.exp(-1),
}
LATE = (0.5, 0.8, 0.9)
FORMULA = "Surv(time, status) ~ x1 + x2"
# The replicates, by the kind of entry, the subjects and the scale coefficient.
ENTRY_DESIGNS = {
    ("early", 400, 0.3): 300,
    ("by age", 500, 0.0): 300,
    ("by age", 400, 0.3): 100,
    ("by age", 2000, 0.3): 200,
}
# By subjects, weights, tau and share censored: the paper's SDs and coverages, ordered as TRUTH.
# It gives no SD for S or r.
PAPER = {
    (100, "logrank", 2, 0.2): ((0.099, 0.189, 0.174, 0.168), (948, 940, 941, 945, 946, 951)),
    (100, "logrank", 2, 0.5): ((0.127, 0.216, 0.208, 0.219), (942, 933, 946, 953, 953, 955)),
    (100, "logrank", None, 0.2): ((0.100, 0.189, 0.175, 0.165), (943, 936, 934, 943, 945, 953)),
    (100, "logrank", None, 0.5): ((0.126, 0.215, 0.215, 0.230), (945, 931, 937, 951, 953, 954)),
    (100, "normal", 2, 0.2): ((0.097, 0.178, 0.176, 0.164), (944, 931, 918, 944, 943, 948)),
    (100, "normal", 2, 0.5): ((0.120, 0.201, 0.215, 0.217), (948, 937, 932, 948, 955, 959)),
    (100, "normal", None, 0.2): ((0.098, 0.179, 0.171, 0.165), (943, 934, 932, 942, 944, 946)),
    (100, "normal", None, 0.5): ((0.124, 0.207, 0.224, 0.223), (941, 926, 920, 945, 944, 953)),
    (500, "gehan", None, 0.2): ((0.044, 0.079, 0.078, 0.071), (949, 950, 946, 950, 951, 951)),
}


def censoring_location(share: float) -> float:
    """Find the mean of the normal log censoring time that censors this share of subjects."""
    x1, x2 = np.meshgrid([0.0, 1.0], (np.arange(200) + 0.5) / 200)
    spread = np.sqrt(1 + np.exp(-2 * x1))
    return brentq(lambda mean: ndtr((-x1 - x2 - mean) / spread).mean() - share, -10, 10)


def one(
    rng: np.random.Generator, n: int, censoring: float, few: bool = False, **options: Any
) -> dict[str, float] | None:
    """Fit one sample, and estimate all that the paper does."""
    data = ss.simulate.location_scale(
        n,
        location={"x1": 1.0, "x2": 1.0},
        scale={"x1": 1.0},
        covariates=lambda rng, n: {"x1": rng.integers(0, 2, n), "x2": rng.random(n)},
        censoring=lambda rng, n: rng.lognormal(censoring, size=n),
        seed=rng,
    )
    model = ss.LocationScaleModel.from_formula(FORMULA, data, scale="x1", **options)
    res, warned = watch(partial(model.fit, n_boot=DRAWS, seed=rng))
    if not res.mle_retvals["converged"]:
        return None
    curves = {
        "A": res.residual_distribution(0.0, "cumhaz"),
        "S": res.get_prediction(TREATED, times=np.exp(-2)).summary_frame(),
        "r": res.quantile_ratio(TREATED, CONTROL, 0.5),
    }
    found = estimates(res.params, res.bse, warned if few else None)
    for name, table in curves.items():
        found |= interval(name, table, warned if few else None)
    return found


def interval(name: str, table: pd.DataFrame, warned: bool | None) -> dict[str, float]:
    row = table.iloc[0]
    limits = {f"{name} lower": row["ci_lower"], f"{name} upper": row["ci_upper"]}
    return estimates({name: row["estimate"]}, {name: row["se"]}, warned) | limits


def late_quantiles(rng: np.random.Generator) -> dict[str, float]:
    data = ss.simulate.location_scale(int(rng.integers(80, 240)), error="logistic", seed=rng)
    res = ss.LocationScaleModel.from_formula(FORMULA, data).fit(n_boot=DRAWS, seed=rng)
    found = {}
    for p in LATE:
        ask = partial(res.get_prediction, {"x1": 1, "x2": 0}, "quantile", quantiles=p)
        prediction, warned = watch(ask)
        found |= interval(f"quantile {p}", prediction.summary_frame(), warned)
    return found


def late_entry(
    rng: np.random.Generator, n: int, on_age: bool, scale: float
) -> dict[str, float] | None:
    """Follow the first n who survive to their entry. Give the errors of the estimates."""
    drawn = 4 * n
    if on_age:  # Gompertz's law, with ages in units of 80 years
        location, entry = {"x1": 0.06, "x2": -0.04}, rng.uniform(0.75, 1.0, drawn)
        end, span = entry + rng.uniform(0.04, 0.15, drawn), np.array([0.9, 1.0])
        cumhaz, inverse = (lambda t: np.expm1(7.6 * t) / 3000), (lambda h: np.log1p(3000 * h) / 7.6)
    else:
        location, entry = {"x1": 0.5, "x2": -0.5}, rng.uniform(0.0, 1.0, drawn)
        end, span = entry + rng.uniform(0.5, 4.0, drawn), np.array([0.5, 1.0])
        cumhaz, inverse = np.square, np.sqrt
    data = ss.simulate.location_scale(
        drawn,
        location=location,
        scale={"x1": scale},
        error=lambda rng, n: np.log(inverse(rng.exponential(size=n))),
        censoring=lambda rng, n: end,
        seed=rng,
    )
    data = data.assign(entry=entry).query("time > entry").head(n)
    options = {"scale": "x1"} if scale else {}
    model = ss.LocationScaleModel.from_formula(FORMULA, data, entry="entry", **options)
    res, warned = watch(partial(model.fit, n_boot=DRAWS // 2, seed=rng))
    if not res.mle_retvals["converged"]:
        return None
    truth = [*location.values(), scale][: len(res.params)]
    found = estimates(res.params - truth, res.bse, warned)
    table = res.get_prediction({"x1": 0, "x2": 0}, times=span[1], entry=span[0]).summary_frame()
    table[["estimate", "ci_lower", "ci_upper"]] -= np.exp(-np.diff(cumhaz(span))[0])
    return found | interval("S", table, warned)


def beyond_the_paper(study: Study) -> None:
    drawn = study.run(partial(one, n=50, censoring=censoring_location(0.5), few=True), 300)
    table = summarize(drawn.dropna(subset="r se"), TRUTH)
    about = "300 replicates, less those that gave r no interval."
    study.add("Few events: 50 subjects, half censored, log-rank weights", table, about)

    drawn = study.run(late_quantiles, 300)
    truth = {f"quantile {p}": np.exp(-0.5) * p / (1 - p) for p in LATE}
    parts = [summarize(drawn.dropna(subset=f"{k} se"), {k: true}) for k, true in truth.items()]
    about = """Log-logistic times without scale terms, and 80 to 240 subjects. 300 replicates; each
        row leaves out those that gave it no interval."""
    study.add("Late quantiles", pd.concat(parts), about)

    tables = {}
    for (entry, n, scale), count in ENTRY_DESIGNS.items():
        drawn = study.run(partial(late_entry, n=n, on_age=entry == "by age", scale=scale), count)
        errors = {name: 0.0 for name in drawn if " " not in name}
        tables[entry, n, count] = summarize(drawn, errors).drop(columns="true")
    about = """Early entry is uniform from time 0, with Weibull times. By age, everyone
        enters between 60 and 80 and is followed for 3 to 12 years, with Gompertz's hazard. S is
        survival from a later entry. A scale coefficient is 0.3."""
    study.add("Delayed entry", pd.concat(tables, names=["entry", "subjects", "replicates"]), about)


def summarize(drawn: pd.DataFrame, truth: dict[str, float]) -> pd.DataFrame:
    """Use medians for the bias and the standard error, as the paper does."""
    table = accuracy(drawn, truth)
    table["bias"] = drawn[list(truth)].median() - table["true"]
    table["mean se"] = drawn[[f"{name} se" for name in truth]].median().to_numpy()
    return table.rename(columns={"bias": "median bias", "mean se": "median se"})


def beside_paper(study: Study, keys: list[Any]) -> pd.DataFrame:
    """Run the paper's scenarios."""
    tables = {}
    for n, weights, tau, share in keys:
        censoring = censoring_location(share)
        drawn = study.run(partial(one, n=n, censoring=censoring, rank_weights=weights, tau=tau))
        sd, per_mille = PAPER[n, weights, tau, share]
        tables[str(tau or "none"), f"{share:.0%}"] = summarize(drawn, TRUTH).assign(
            **{"paper SD": [*sd, np.nan, np.nan], "paper coverage": np.array(per_mille) / 1000}
        )
    return pd.concat(tables, names=["tau", "censored"]).drop(columns="true")


def main() -> None:
    study = Study("location_scale", "Location and scale", replicates=1000)
    design = f"""
        log T = −x1 − x2 + exp(−x1) e, with x1 binary, x2 uniform, e standard normal and log-normal
        censoring, so every coefficient is 1. A = 0.693 is the cumulative hazard of e at 0. S = 0.5
        is survival at the median for x1 = x2 = 1, and r = 0.368 the ratio of that median to the
        one for x1 = 0. Each scenario has {study.replicates:,} replicates, with {DRAWS} draws for
        A, S and r. The paper's have 5,000, and a median bias of at most 0.016.
    """
    for title, n, weights, about in [
        ("Table 1, log-rank weights", 100, "logrank", design),
        ("Table 1, normal weights", 100, "normal", ""),
        ("Tables 4 and 7, Gehan weights", 500, "gehan", ""),
    ]:
        keys = [key for key in PAPER if key[:2] == (n, weights)]
        study.add(f"{title}, {n} subjects", beside_paper(study, keys), about)
    beyond_the_paper(study)
    study.save()


if __name__ == "__main__":
    main()
