"""The coverage of survfit's confidence intervals, and the size of its tests."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.special import log_ndtr

import statsurv as ss
from validation.study import Study, watch

TIMES, END = (0.2, 0.7, 1.5), 1.5


def cohort(rng: np.random.Generator, n: int, family: int = 1) -> pd.DataFrame:
    """Two arms alike, but for their censoring. The hazard is 1, and 0.6 of it is cause 1."""
    normal = rng.normal(size=n)
    if family > 1:
        normal = (normal + rng.normal(size=n // family).repeat(family)) / np.sqrt(2)
    arm = np.arange(n) // max(family // 2, 1) % 2
    event, end = -log_ndtr(normal), rng.uniform(0.3, 4 - arm)
    cause = np.where(event < end, 1 + (rng.uniform(size=n) > 0.6), 0)
    return pd.DataFrame(
        {"arm": arm, "event": event, "time": np.minimum(event, end), "cause": cause}
        | {"status": cause > 0, "family": np.arange(n) // family, "site": rng.integers(0, 3, n)}
    )


def late(rng: np.random.Generator, n: int) -> pd.DataFrame:
    entry = rng.uniform(size=n) * rng.integers(0, 2, n)
    return cohort(rng, n).assign(entry=entry).query("time > entry")


def sampled(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Those with an early event are taken three times as often."""
    data = cohort(rng, n)
    data["early"] = data["status"] & (data["time"] < 0.5)
    data["w"] = np.where(data["early"], 1 / 0.9, 1 / 0.3)
    return data.assign(taken=rng.uniform(size=n) < 1 / data["w"])


def weighted(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return sampled(rng, n).query("taken")


def visited(rng: np.random.Generator, n: int, family: int = 1, exact: float = 0.0) -> pd.DataFrame:
    data = cohort(rng, n, family)
    visits = np.c_[np.zeros(n), rng.uniform(0.05, 0.9, (n, 4)).cumsum(axis=1), np.full(n, np.inf)]
    before = (visits < data["event"].to_numpy()[:, None]).sum(axis=1)
    left, right = visits[np.arange(n), before - 1], visits[np.arange(n), before]
    seen = (rng.uniform(size=n) < exact) & np.isfinite(right)
    left, right = (np.where(seen, data["event"], end) for end in (left, right))
    cause = np.isfinite(right) * (1 + (rng.uniform(size=n) > 0.6))
    return data.assign(left=left, right=right, cause=cause)


def illness(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Cause 1 is an illness, after which death has the hazard 0.5."""
    data = cohort(rng, n).assign(id=np.arange(n), start=0.0, state="well")
    data["to"] = np.array(["none", "ill", "dead"])[data["cause"]]
    ill = data[data["cause"] == 1]
    death, end = rng.exponential(2, len(ill)), rng.uniform(0.1, 3, len(ill))
    ill = ill.assign(start=ill["time"], time=ill["time"] + np.minimum(death, end), state="ill")
    return pd.concat([data, ill.assign(to=np.where(death < end, "dead", "none"))])


def recurring(rng: np.random.Generator, n: int, hazard: float) -> pd.DataFrame:
    """Events at the mean rate 2, with a gamma frailty of variance 0.5, until death."""
    arm = np.arange(n) % 2
    death, end = rng.exponential(1 / max(hazard, 1e-12), n), rng.uniform(0.3, 4 - arm)
    last = np.minimum(death, end)
    who = np.repeat(np.arange(n), rng.poisson(rng.gamma(2, 1, n) * last))
    events = pd.DataFrame({"id": who, "time": rng.uniform(0, last[who]), "kind": 1})
    exits = pd.DataFrame({"id": np.arange(n), "time": last, "kind": 2 * (death < end)})
    data = pd.concat([events, exits], ignore_index=True).sort_values(["id", "time"])
    start = data.groupby("id")["time"].shift(fill_value=0.0)
    return data.assign(start=start, arm=data["id"] % 2, site=data["id"] % 3)


def survival(t: float) -> float:
    return np.exp(-t)


def incidence(t: float) -> float:
    return 0.6 * -np.expm1(-t)


@dataclass
class Design:
    draw: Callable[[np.random.Generator], pd.DataFrame]
    outcome: str
    truth: Callable[[float], float] = survival
    options: dict = field(default_factory=dict)
    asked: dict = field(default_factory=dict)  # the cause or state
    replicates: int = 600

    def one(self, rng: np.random.Generator) -> dict[str, float]:
        """Say which intervals cover and which tests reject, unless the fit warns."""
        data, asked, counts = self.draw(rng), self.asked, "recurrent" in self.options
        curves, warned = watch(partial(ss.survfit, f"{self.outcome} ~ arm", data, **self.options))
        if warned:
            return {"warned": 1.0}
        found = {"warned": 0.0}
        values = covers(curves.summary_frame(TIMES, **asked), [self.truth(t) for t in TIMES])
        found |= {f"t = {t}": value for t, value in zip(TIMES, values, strict=True)}
        (found["difference"],) = covers(curves.contrast(0.7, **asked), [0.0])
        if not counts:
            (found["rmst"],) = covers(curves.rmst(END, **asked), [quad(self.truth, 0, END)[0]])
            (found["its difference"],) = covers(curves.contrast(END, "rmst", **asked), [0.0])
        if not (counts or "state" in asked):
            share, true = (0.25, -np.log(1 - 0.25 / 0.6)) if asked else (0.5, np.log(2))
            (found["quantile"],) = covers(curves.quantiles(share, **asked), [true])
        if "state" not in asked:
            found["test"] = float(curves.test(**asked).pvalue < 0.05)
            found["test, other"] = float(curves.test(1 - counts, "site", **asked).pvalue < 0.05)
        return found


def covers(frame: pd.DataFrame, truth: list[float]) -> np.ndarray:
    """Judge the first arm's intervals. A quantile's limit that is not reached is beyond all times.

    An interval without width, of which the user is warned, is left out.
    """
    lower, upper = (frame[name].to_numpy()[: len(truth)] for name in ("ci_lower", "ci_upper"))
    return np.where(lower == upper, np.nan, (lower <= truth) & ~(upper < truth))


def designs() -> dict[str, Design]:
    one, two, rows = "Surv(time, status)", "Surv(time, cause)", "Surv(start, time, kind)"
    first, each = {"cause": 1}, {"subject": "id", "recurrent": True}
    phases = {"sampling": ss.TwoPhase(selected="taken", by="early")}
    clustered, interval = {"groups": "family"}, "Interval(left, right)"
    return {
        "Kaplan-Meier, 25 an arm": Design(partial(cohort, n=50), one),
        "Kaplan-Meier, 100 an arm": Design(partial(cohort, n=200), one),
        "delayed entry": Design(partial(late, n=200), one, options={"entry": "entry"}),
        "weights": Design(partial(weighted, n=300), one, options={"weights": "w"}),
        "40 clusters of 4": Design(partial(cohort, n=160, family=4), one, options=clustered),
        "two-phase": Design(partial(sampled, n=300), one, options=phases),
        "causes, 50 an arm": Design(partial(cohort, n=100), two, incidence, {}, first),
        "causes, delayed entry": Design(
            partial(late, n=200), two, incidence, {"entry": "entry"}, first
        ),
        "causes, weights": Design(
            partial(weighted, n=300), two, incidence, {"weights": "w"}, first
        ),
        "illness and death": Design(
            partial(illness, n=200),
            "Surv(start, time, to)",
            lambda t: 1.2 * (np.exp(-t / 2) - np.exp(-t)),
            {"subject": "id", "state": "state", "censored": "none"},
            {"state": "ill"},
        ),
        "mean count, 50 an arm": Design(
            partial(recurring, n=100, hazard=0), rows, lambda t: 2 * t, each
        ),
        "mean count with deaths": Design(
            partial(recurring, n=100, hazard=0.5),
            rows,
            lambda t: -4 * np.expm1(-t / 2),
            each | {"terminal": 2},
        ),
        "Turnbull, 100 an arm": Design(partial(visited, n=200), interval, replicates=300),
        "Turnbull, half exact": Design(
            partial(visited, n=200, exact=0.5), interval, replicates=300
        ),
        "Turnbull, 50 clusters of 4": Design(
            partial(visited, n=200, family=4), interval, options=clustered, replicates=300
        ),
        "causes in intervals": Design(
            partial(visited, n=200), "Interval(left, right, cause)", incidence, {}, first, 300
        ),
    }


def main() -> None:
    study = Study("survfit", "Curves without a model", replicates=600)
    drawn = {name: study.run(one.one, one.replicates) for name, one in designs().items()}
    table = pd.DataFrame({name: one.mean() for name, one in drawn.items()}).T.rename_axis("design")
    study.add(
        "Coverage of 95% confidence intervals",
        table.drop(columns=["test", "test, other"]),
        """Two arms have the same hazard of 1 and different censoring. The columns are the first
        arm's curve at three times, its restricted mean to 1.5 and its median (with causes, the time
        to an incidence of 0.25), and the differences between the arms at 0.7 and in restricted
        means. `warned` is the share of fits that warned; those are left out, as are intervals
        before the first event, which warn.
        There are 600 replicates, and 300 with intervals, so the Monte Carlo error is 0.009
        and 0.013.""",
    )
    sizes = table[["test", "test, other"]].dropna()
    study.add(
        "Size of the tests at 5%",
        sizes.set_axis(["test()", "with strata and rho = 1"], axis=1),
        "The same replicates. Recurrent events have strata, but no rho.",
    )
    study.save()


if __name__ == "__main__":
    main()
