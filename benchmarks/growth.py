"""How time and memory grow with the rows, for every model with each option and method.

``python -m benchmarks.growth [SCALE [PATTERN]]`` prints each job whose name matches, at SCALE
times the usual sizes. A job that a model refuses is left out; docs/support.md lists those.
"""

import gc
import re
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import statsurv as ss
from benchmarks.harness import EFFECTS, Figure, load_libraries, speed_data

LIMIT = 13.0
LONG = 0.25  # seconds, beyond which a job is timed once
BLOCK = 2 * 10**7  # bytes: less counts as this, since work is done in blocks of about that size
TIMES, TERMS = [0.5, 1.0, 2.0], "x1 + x2 + x3"
EXACT, CAUSES, INTERVAL = "Surv(time, status)", "Surv(time, cause)", "Interval(left, right)"
RECURRENT = "Surv(start, time, status)"
MARKER = {"subject": "id", "marker": "level ~ t", "time": "t"}
LOG_TIME = f"{TERMS} + x1:np.log(t)"


def with_columns(data: pd.DataFrame) -> pd.DataFrame:
    """Add what the options read. Strata and clusters keep their size, or their number."""
    rng, who = np.random.default_rng(2), data["id"].to_numpy()
    share, weight, age = rng.random((3, who.max() + 1))[:, who]
    first = np.minimum(data["time"], data.get("left", np.inf))
    return data.assign(
        arm=who % 2,
        site=who % 5,
        block=who // 50,
        family=who // 5,
        level=data["x4"],
        known=0.2 * weight,
        weight=0.5 + weight,
        count=1 + who % 3,
        age=20 + 60 * age,
        late=first * (2 * share - 1.1).clip(0),
        selected=share < 0.7,
        begin=0.0,
    )


@cache
def subjects(n: int, exact: float = 0.0) -> pd.DataFrame:
    data = with_columns(speed_data(n, exact).assign(id=np.arange(n)))
    seen, rng = np.isfinite(data["right"]), np.random.default_rng(3)
    return data.assign(
        seen_cause=seen * rng.integers(1, 3, n),
        day=np.ceil(data["time"] * 100) / 100,
    )


@cache
def marked(n: int) -> pd.DataFrame:
    """Marks drawn at random would take the incidence to 1, which that model cannot fit."""
    covariates = subjects(n)[list(EFFECTS)]
    data = ss.simulate.continuous_mark(n, effects={"x1": 0.3}, covariates=covariates, seed=1)
    return with_columns(data.assign(id=np.arange(n), time=data["right"].fillna(data["left"])))


@cache
def recurrences(n: int) -> pd.DataFrame:
    def draw(rng, n):
        return {name: rng.normal(size=n) for name in EFFECTS}

    rows = ss.simulate.shape_size(n // 4, shape=EFFECTS, size=EFFECTS, covariates=draw, seed=1)
    return with_columns(rows.rename(columns={"stop": "time", "event": "status"}))


def measurements(data: pd.DataFrame) -> pd.DataFrame:
    """Give each subject a linear marker, seen with error at up to four visits."""
    rng, first = np.random.default_rng(4), data.drop_duplicates("id")
    visits = first.loc[first.index.repeat(4), ["id", "x4", "x5", "time"]].reset_index(drop=True)
    t = np.tile([0, 0.5, 1, 2], len(first)) * rng.uniform(0.8, 1.2, len(visits))
    level = visits["x4"] + 0.3 * visits["x5"] * t + rng.normal(0, 0.5, len(t))
    return visits.assign(t=t, level=level).query("t <= time")[["id", "t", "level"]]


@dataclass(frozen=True)
class Model:
    """A way to fit, and the smaller of the two sizes."""

    name: str
    outcome: str
    rows: int = 2000
    options: dict[str, Any] = field(default_factory=dict)
    terms: str = TERMS
    make: Callable[[int], pd.DataFrame] = subjects
    asked: dict[str, Any] = field(default_factory=dict)  # of each curve

    def prepare(
        self, n: int, terms: str | None = None, fit: dict[str, Any] | None = None, **more: Any
    ) -> Callable[[], Any]:
        """Make the data, and give the call that builds and fits the model."""
        data, options = self.make(n), self.options | more
        if "start" in more:  # two rows for each subject
            later = data.assign(begin=data["time"] / 2, x3=data["x5"])
            data, options = pd.concat([data, later]), options | {"subject": "id"}
        if "marker" in options:
            options["measurements"] = measurements(data)
        build = partial(getattr(ss, self.name).from_formula, data=data, **options)
        formula = f"{self.outcome} ~ {terms or self.terms}"
        return lambda: build(formula).fit(n_boot=4, seed=1, **fit or {})


COX, IN_TIME, ONE = "TransformationModel", {"time": "t"}, {"cause": 1}
MODELS = {
    "Cox": Model(COX, EXACT, 5000),
    "Cox, Efron's rule": Model(COX, "Surv(day, status)", 2000, {"ties": "efron"}),
    "Cox, terms in time": Model(COX, EXACT, 1000, IN_TIME, LOG_TIME),
    "proportional odds": Model(COX, EXACT, 1000, {"transformation": "po"}),
    "intervals": Model(COX, INTERVAL),
    "intervals, terms in time": Model(COX, INTERVAL, 1000, IN_TIME, LOG_TIME),
    "intervals and exact times": Model(COX, INTERVAL, 1000, make=partial(subjects, exact=0.3)),
    "competing risks": Model("CompetingRisksModel", CAUSES, 500, asked=ONE),
    "competing risks in intervals": Model(
        "CompetingRisksModel", "Interval(left, right, seen_cause)", 500, asked=ONE
    ),
    "Fine-Gray": Model("FineGray", CAUSES),
    "multi-state": Model("MultiStateModel", CAUSES, 1000, asked=ONE),
    "Cox-Aalen": Model("CoxAalenModel", EXACT, 1000, {"additive": "arm"}),
    "Cox-Aalen, intervals": Model("CoxAalenModel", INTERVAL, 500, {"additive": "arm"}),
    "frailty": Model("FrailtyModel", EXACT, 500, {"groups": "family"}),
    "marker": Model("MeasurementErrorCox", EXACT, 300, MARKER),
    "joint model": Model("JointModel", EXACT, 200, MARKER),
    "continuous mark": Model(
        "ContinuousMarkModel", "Interval(left, right, mark)", 500, make=marked
    ),
    "location-scale": Model("LocationScaleModel", EXACT, 500),
    "rates": Model("ProportionalRateModel", RECURRENT, 2000, {"subject": "id"}, make=recurrences),
    "shape-size": Model("ShapeSizeModel", RECURRENT, 400, {"subject": "id"}, make=recurrences),
}

OPTIONS: dict[str, dict[str, Any]] = {
    "fit": {},
    "five strata": {"strata": "site"},
    "strata of 50": {"strata": "block"},
    "entry": {"entry": "late"},
    "offset and weights": {"offset": "known", "weights": "weight"},
    "freq_weights": {"freq_weights": "count"},
    "long data": {"start": "begin"},
    "two-phase": {"sampling": ss.TwoPhase(selected="selected")},
    "x:np.log(t)": {"terms": LOG_TIME, **IN_TIME},
    "clusters": {"fit": {"groups": "family"}},
    **{kind: {"fit": {"cov_type": kind}} for kind in ("HC0", "opg", "profile", "bootstrap")},
    "jackknife over five clusters": {"fit": {"cov_type": "jackknife", "groups": "site"}},
}
FORMS = [  # for the models that have terms in time
    "(x1 + x2 + x3):np.log(t)",
    "C(site) + C(site):t",
    "x1:(t > 2)",
    "x1:bs(t, df=4)",
    "x1:np.log(t) + x2:t + x3:(t > 1)",
    "np.log(age + t)",
]


def _curves(which: str, errors: bool, **more: Any) -> Callable[..., Any]:
    def call(res, data, asked):
        asked = {"times": TIMES} | ({} if which == "rmst" else asked) | more
        if errors:
            return res.get_prediction(data, which, **asked).summary_frame()
        return res.predict(data, which, **asked)

    return call


QUARTILE = {"times": None, "quantiles": 0.25}
METHODS: dict[str, Callable[[Any, pd.DataFrame, dict[str, Any]], Any]] = {
    "summary": lambda res, *_: str(res.summary()),
    **{f"predict {one}": _curves(one, False) for one in ("cif", "mean", "rmst")},
    "predict quantile": _curves("quantile", False, **QUARTILE),
    **{f"get_prediction {one}": _curves(one, True) for one in ("cif", "mean")},
    "get_prediction 2% of rows, own entry": lambda res, data, asked: res.get_prediction(
        data[::50], "cif", [4.0], entry="late", **asked
    ).summary_frame(),
    **{
        f"get_prediction {which}, ten rows": lambda res, data, asked, call=call: call(
            res, data.head(10), asked
        )
        for which, call in [
            ("rmst", _curves("rmst", True)),
            ("quantile", _curves("quantile", True, **QUARTILE)),
            ("whole curves", _curves("cif", True, times=None)),
        ]
    },
    "standardize": lambda res, _, asked: res.standardize(
        {"x1": [0, 1]}, TIMES, "cif" if asked else None, **asked
    ).contrast(),
    "baseline": lambda res, *_: res.baseline(),
    "baseline_hazard": lambda res, *_: res.baseline_hazard(),
    **{
        f"residuals {kind}": lambda res, *_, kind=kind: res.residuals(kind)
        for kind in ("deviance", "schoenfeld", "dfbeta")
    },
    "check_fit": lambda res, *_: res.check_fit(20, seed=1),
    "concordance": lambda res, *_: res.concordance(),
    "evaluate": lambda res, data, asked: res.evaluate(data, TIMES, n_boot=4, **asked),
    "calibration": lambda res, data, asked: res.calibration(data, 1.0, **asked),
    "profile limits": lambda res, *_: res.conf_int(method="profile"),
    "global_tests": lambda res, *_: res.global_tests(),
    "score_test": lambda res, data, _: res.score_test(data[["x4", "x5"]]),
    "test_proportional_hazards": lambda res, *_: res.test_proportional_hazards(),
    "table": lambda res, *_: res.table(),
    "fit_regularized": lambda res, *_: res.model.fit_regularized(0.01),
    "test_additive": lambda res, *_: res.test_additive(20),
    "random_effects": lambda res, *_: res.random_effects,
}
CURVES = {
    "Kaplan-Meier": (EXACT, {}),
    "Kaplan-Meier with entry and clusters": (EXACT, {"entry": "late", "groups": "family"}),
    "Aalen-Johansen with weights": (CAUSES, {"weights": "weight"}),
    "Turnbull": (INTERVAL, {}),
    "causes in intervals": ("Interval(left, right, seen_cause)", {}),
}


class Job(NamedTuple):
    model: str
    name: str
    rows: int
    prepare: Callable[[int], Callable[[], Any]]  # which is not timed


def jobs() -> Iterator[Job]:
    for label, model in MODELS.items():
        has_time = "time" in model.options
        for name, options in OPTIONS.items():
            if not (has_time and "time" in options):
                yield Job(label, name, model.rows, partial(model.prepare, **options))
        for form in FORMS if model.terms == LOG_TIME else ():
            yield Job(label, form, model.rows, partial(model.prepare, terms=f"{TERMS} + {form}"))
        fits = cache(lambda n, model=model: model.prepare(n)())
        for name, method in METHODS.items():
            yield Job(label, name, model.rows, partial(_on_results, model, fits, method))
    for name, (outcome, options) in CURVES.items():
        yield Job("survfit", name, 2000, partial(_survfit, outcome, options))


def _on_results(model: Model, fits: Callable[[int], Any], method: Any, n: int) -> Callable[[], Any]:
    return partial(method, fits(n), model.make(n), model.asked)


def _survfit(outcome: str, options: dict[str, Any], n: int) -> Callable[[], Any]:
    data, asked = subjects(n), ONE if "cause" in outcome else {}

    def call():
        curves = ss.survfit(f"{outcome} ~ arm", data, **options)
        return curves.summary_frame(**asked), curves.test(**asked), curves.rmst(2.0, **asked)

    return call


class Growth(NamedTuple):
    job: Job
    seconds: float  # at the larger size
    time: float
    megabytes: float
    memory: float

    def __str__(self) -> str:
        return (
            f"{self.job.model}, {self.job.name}: {self.time:.1f}× to {self.seconds:.3f} s; "
            f"{self.memory:.1f}× to {self.megabytes:.0f} MB"
        )


def grow(job: Job, scale: float) -> Growth | str:
    """Time both sizes in turns, by the processor's clock. Give the reason if the model refuses."""
    try:
        small = job.prepare(int(scale * job.rows))
        memory = [_peak(small)]
        large, start = job.prepare(10 * int(scale * job.rows)), time.process_time()
        memory.append(_peak(large))
    except (ValueError, NotImplementedError, AttributeError) as refusal:
        return str(refusal)
    seconds = [[_seconds(small), _seconds(large)]]
    # A ratio near the limit is measured again, since noise only ever adds time.
    while len(seconds) < 3 and time.process_time() - start < 10:
        low, high = np.min(seconds, axis=0)
        if high < 0.75 * LIMIT * low and (len(seconds) > 1 or high > LONG / 10):
            break
        seconds.append([_seconds(small), _seconds(large)])
    low, high = np.min(seconds, axis=0)
    return Growth(job, high, high / low, memory[1] / 1e6, memory[1] / memory[0])


def _seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    call()
    return max(time.process_time() - start, 1e-4)


def _peak(call: Callable[[], Any]) -> int:
    gc.collect(1)
    tracemalloc.start()
    try:
        call()
        return max(tracemalloc.get_traced_memory()[1], BLOCK)
    finally:
        tracemalloc.stop()


def run(scale: float = 1.0, pattern: str = "") -> Iterator[tuple[Job, Growth | str]]:
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for job in jobs():
            if re.search(pattern, f"{job.model}, {job.name}"):
                yield job, grow(job, scale)


def measure() -> Iterator[Figure]:
    by_model: dict[str, list[Growth]] = {}
    for job, found in run():
        if isinstance(found, Growth):
            by_model.setdefault(job.model, []).append(found)
    for label, found in by_model.items():
        slowest, largest = max(found, key=lambda one: one.time), max(one.memory for one in found)
        over = [f"{one.job.name} {one.time:.0f}×" for one in found if one.time > LIMIT]
        yield Figure(
            f"Ten times {slowest.job.rows:,} rows, {len(found)} options and methods: {label}",
            f"time: median {np.median([one.time for one in found]):.1f}×, "
            + (f"but {', '.join(over)}" if over else f"at most {slowest.time:.1f}×")
            + f"; memory: at most {largest:.1f}×",
        )


if __name__ == "__main__":
    load_libraries()
    for one, outcome in run(float(sys.argv[1]) if sys.argv[1:] else 1.0, *sys.argv[2:]):
        is_refused = isinstance(outcome, str)
        print(f"{one.model}, {one.name}: refused. {outcome}" if is_refused else outcome, flush=True)
