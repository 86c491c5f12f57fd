"""Mao (2016), Tables 2.1 to 2.3, 3.13 and 3.14: the joint NPMLE, Fine-Gray, and reduced data."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statsurv as ss
from validation.study import Study, accuracy, estimates

N = 500
ADVISED = ", advised horizon"
# The dissertation's bias, SD and coverage at that size.
TABLE_2_1 = {
    0.75: {"joint": (-0.001, 0.162, 0.945), "Fine-Gray": (-0.003, 0.162, 0.953)},
    1.1: {"joint": (-0.008, 0.161, 0.942), "Fine-Gray": (0.001, 0.169, 0.958)},
    1.5: {"joint": (0.006, 0.161, 0.958), "Fine-Gray": (0.005, 0.174, 0.948)},
}
TABLE_2_2 = {
    (0.0, 0.0, 0.5): {"z1": (-0.005, 0.164, 0.957), "z2": (0.001, 0.288, 0.944)},
    (0.5, 0.0, 0.0): {"z1": (-0.004, 0.165, 0.945), "z2": (-0.002, 0.291, 0.954)},
    (0.5, 0.5, 0.5): {"z1": (0.003, 0.166, 0.949), "z2": (0.004, 0.295, 0.945)},
    (1.0, 0.5, 0.5): {"z1": (0.001, 0.178, 0.954), "z2": (-0.004, 0.301, 0.951)},
}
TABLE_2_3 = {
    1: {"joint": (-0.003, 0.161, np.nan), "Fine-Gray": (-0.114, 0.161, np.nan)},
    2: {"joint": (-0.001, 0.155, np.nan), "Fine-Gray": (-0.227, 0.163, np.nan)},
}
TABLE_3_13 = {
    0.0: {
        "z1": (-0.005, 0.184, 0.953),
        "z2": (-0.006, 0.419, 0.952),
        "z1, reduced": (-0.011, 0.197, 0.953),
        "z2, reduced": (0.002, 0.439, 0.958),
    },
    0.5: {"z1": (0.001, 0.197, 0.947), "z2": (-0.005, 0.426, 0.950)},
    1.0: {"z1": (-0.002, 0.192, 0.946), "z2": (-0.001, 0.434, 0.955)},
}
TABLE_3_14 = {
    0.0: {"z1": (0.000, 0.206, 0.951), "z2": (-0.001, 0.448, 0.950)},
    0.5: {"z1": (0.004, 0.212, 0.948), "z2": (-0.005, 0.449, 0.954)},
    1.0: {"z1": (0.002, 0.209, 0.954), "z2": (0.002, 0.457, 0.957)},
}
VISITED_EFFECTS = np.array([[0.25, -0.25], [-0.25, 0.25]])


def right_censored(
    rng: np.random.Generator, limit: float, r: float, first: tuple[float, float], dependence: float
) -> pd.DataFrame:
    z = pd.DataFrame({"z1": rng.choice([-1.0, 1.0], N), "z2": rng.uniform(-1, 1, N)})
    rate, earliest = (np.exp(dependence * z["z1"]), 3) if dependence else (0.1, 5)
    ends = np.minimum(rng.uniform(earliest, 6, N), rng.exponential(size=N) / rate)
    return ss.simulate.competing_risks(
        N,
        effects={1: dict(zip(z, first, strict=True)), 2: {"z1": 0.5, "z2": 0.5}},
        limits={1: 0.1, 2: limit},
        transformation=ss.Logarithmic(r),
        covariates=z,
        censoring=lambda rng, n: ends,
        seed=rng,
    )


def visited(rng: np.random.Generator, r: float, unknown: float) -> pd.DataFrame:
    """Two visits, whose spacing depends on z2. z1 is drawn again at a random time."""
    z1, z2, switch = rng.integers(0, 2, (2, N)), rng.random(N), rng.uniform(0, 3, N)
    visits = (rng.exponential(size=(2, N)) / np.exp(0.5 * z2 - 0.5)).clip(max=1.5).cumsum(axis=0)
    risk = np.exp(VISITED_EFFECTS[:, :1, None] * z1 + VISITED_EFFECTS[:, 1:, None] * z2)
    early, whole = (-0.2 * np.expm1(-t) for t in (np.minimum(visits, switch), visits))
    sums = risk[:, :1] * early + risk[:, 1:] * (whole - early)
    chances = np.diff(-np.expm1(-ss.Logarithmic(r)(sums)), axis=1, prepend=0).reshape(4, N)
    cause, visit = np.divmod((rng.random(N) > chances.cumsum(axis=0)).sum(axis=0), 2)
    failed = cause < 2
    first = pd.DataFrame(
        {
            "id": np.arange(N),
            "left": np.where(failed, visit * visits[0], visits[1]),
            "right": np.where(failed, np.choose(visit, visits), np.nan),
            "cause": failed * np.where(rng.random(N) < unknown, -1, cause + 1),
            "last": visits[1],
            "z2": z2,
        }
    )
    rows = first.assign(start=0.0, z1=z1[0]), first.assign(start=switch, z1=z1[1])
    return pd.concat(rows, ignore_index=True)


def collect(fits: dict[str, tuple[Any, str]]) -> dict[str, float] | None:
    """A fit fails if it does not converge, or a coefficient runs to infinity."""
    for res, _ in fits.values():
        if not res.mle_retvals["converged"] or res._fit.estimate.diverging.any():
            return None
    values = {label: res.params[name] for label, (res, name) in fits.items()}
    return estimates(values, {label: res.bse[name] for label, (res, name) in fits.items()})


def as_advised(res: Any, model: Any) -> Any:
    """Refit with the horizon that the summary advises, if it advises one."""
    advice = re.search(r"horizon=([\d.]+),", str(res.summary()))
    return model(horizon=float(advice[1])).fit() if advice else res


def beside_fine_gray(limit: float, dependence: float, rng: np.random.Generator) -> Any:
    data = right_censored(rng, limit, 0.0, (0.0, 0.0), dependence)
    given = ss.Surv(data["time"], data["cause"]), data[["z1", "z2"]]
    model = partial(ss.CompetingRisksModel, *given)
    fits = {"joint": (model().fit(), "cause1.z1"), "Fine-Gray": (ss.FineGray(*given).fit(), "z1")}
    if limit > 0.75:
        fits["joint" + ADVISED] = as_advised(fits["joint"][0], model), "cause1.z1"
    return collect(fits)


def transformed(r: float, first: tuple[float, float], rng: np.random.Generator) -> Any:
    data = right_censored(rng, 0.75, r, first, 0.0)
    outcome, g = ss.Surv(data["time"], data["cause"]), ss.Logarithmic(r)
    model = partial(ss.CompetingRisksModel, outcome, data[["z1", "z2"]], transformation=g)
    fits = {"": model().fit()}
    if not r:
        fits[ADVISED] = as_advised(fits[""], model)
    return collect({z + k: (res, f"cause1.{z}") for k, res in fits.items() for z in ("z1", "z2")})


def between_visits(r: float, unknown: float, rng: np.random.Generator) -> Any:
    data = visited(rng, r, unknown)
    model = partial(
        ss.CompetingRisksModel,
        ss.Interval(data["left"], data["right"], data["cause"]),
        data[["z1", "z2"]],
        subject=data["id"],
        start=data["start"],
        transformation=ss.Logarithmic(r),
    )
    fits = {"": model(unknown=-1).fit()}
    if not (r or unknown):
        fits[", reduced"] = model(reduced=data["last"], cause=1).fit()
    return collect({z + k: (res, f"cause1.{z}") for k, res in fits.items() for z in ("z1", "z2")})


def beside(drawn: pd.DataFrame, paper: dict[str, Any], truth: dict[str, float]) -> pd.DataFrame:
    paper = paper | {name + ADVISED: row for name, row in paper.items() if name + ADVISED in drawn}
    table = accuracy(drawn, {name: truth.get(name[:2], 0.0) for name in paper})
    table[["paper's bias", "paper's SD", "paper's coverage"]] = list(paper.values())
    return table


def main() -> None:
    study = Study("competing_risks", "Competing risks", replicates=1000)

    def add(title: str, key: str, tables: dict[Any, pd.DataFrame], about: str) -> None:
        table = pd.concat({str(k): one for k, one in tables.items()}, names=[key])
        study.add(f"{title}, n = {N}", table, about)

    add(
        "Mao's Table 2.1: the joint fit and Fine-Gray",
        "ρ₂",
        {
            limit: beside(study.run(partial(beside_fine_gray, limit, 0.0)), paper, {})
            for limit, paper in TABLE_2_1.items()
        },
        """The coefficient of z1 for cause 1. ρ₂ scales cause 2, and leaves 50%, 40% and 25%
        censored. With ρ₂ above 0.75 the design's incidences sum to more than 1 for some
        subjects, so cause 2's is scaled down and the joint model does not hold. Its summary
        then advises a horizon, which the rows so marked follow.""",
    )
    add(
        "Mao's Table 2.2: transformations",
        "r, β₁₁, β₁₂",
        {
            ", ".join(f"{one:g}" for one in (r, *first)): beside(
                study.run(partial(transformed, r, first)), paper, {"z1": first[0], "z2": first[1]}
            )
            for (r, *first), paper in TABLE_2_2.items()
        },
        "Cause 1's coefficients. With r = 0 the design's incidences again pass 1 for a few.",
    )
    add(
        "Mao's Table 2.3: censoring that depends on z1",
        "η",
        {
            eta: beside(study.run(partial(beside_fine_gray, 0.75, eta)), paper, {})
            for eta, paper in TABLE_2_3.items()
        },
        """Censoring has the rate exp(η z1), which breaks Fine and Gray's assumption. At η = 2 it
        leaves about three events of cause 1 with z1 = 1, so the printed SDs cannot hold for this
        design, and a replicate without one fails: it has no finite estimate, and its fit warns.""",
    )
    truth = dict(zip(("z1", "z2"), VISITED_EFFECTS[0], strict=True))
    for title, unknown, papers in (("3.13", 0.0, TABLE_3_13), ("3.14", 0.3, TABLE_3_14)):
        add(
            f"Mao's Table {title}: two visits, {unknown:.0%} of causes unknown",
            "r",
            {
                r: beside(study.run(partial(between_visits, r, unknown)), paper, truth)
                for r, paper in papers.items()
            },
            "Cause 1's coefficients. z1 changes during follow-up.",
        )
    study.save()


if __name__ == "__main__":
    main()
