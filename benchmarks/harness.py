"""What the benchmarks share.

A benchmark is a module in this folder with a generator ``measure()`` of `Race` and `Figure`
records. ``python -m benchmarks.run NAME`` prints one module's; without a name it runs all of them
and writes ``docs/speed.md``::

    def measure():
        data = speed_data(100_000)
        ours = best(lambda: Model.from_formula(..., data).fit())
        peer = in_r("survival", "coxph(Surv(time, status) ~ x1, d)", "coef(fit)", data)
        yield Race("Cox", len(data), ours, "survival::coxph", peer, same(ours.value.params, peer))
        yield Figure("Cox: time for ten times the rows", f"{growth(speed_data, fit):.1f}×")
"""

import gc
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import statsurv as ss

EFFECTS = {"x1": 0.5, "x2": -0.5, "x3": 0.3, "x4": -0.3, "x5": 0.0}
TERMS = " + ".join(EFFECTS)


class Timed(NamedTuple):
    seconds: float
    value: Any  # what the timed call returned; for R, an array of its answer


class Race(NamedTuple):
    """The same job, done by us and by a peer. `theirs` is None if the peer is not installed."""

    job: str
    rows: int
    ours: Timed
    peer: str
    theirs: Timed | None
    agreement: str  # how near the two answers are


class Figure(NamedTuple):
    """A measure of growth or memory, which has no peer."""

    what: str
    value: str


def speed_data(n: int, exact: float = 0.0, seed: int = 1) -> pd.DataFrame:
    """Five normal covariates and distinct times, seen both ways.

    `left` and `right` come from four visits, with a share `exact` of exact events; `time` and
    `status` are right-censored, and `cause` splits those events in two.
    """
    draw = partial(
        ss.simulate.transformation,
        n,
        effects=EFFECTS,
        covariates=lambda rng, n: {name: rng.normal(size=n) for name in EFFECTS},
        seed=seed,
    )
    data = draw(censoring=lambda rng, n: rng.uniform(0.5, 6, n).clip(max=4))
    visited = draw(visits=lambda rng, n: rng.uniform(0.1, 1.4, (n, 4)).cumsum(axis=1), exact=exact)
    cause = data["status"] * np.random.default_rng([seed, 1]).integers(1, 3, n)
    return data.assign(left=visited["left"], right=visited["right"], cause=cause)


def load_libraries() -> None:
    """Keep imports out of the times, as R's are."""
    ss.TransformationModel.from_formula("Interval(left, right) ~ x1", speed_data(100)).fit()


def best(call: Callable[[], Any], repeats: int = 3) -> Timed:
    """Time the quickest of several calls."""
    return in_turn(call, repeats=repeats)[0]


def in_turn(*calls: Callable[[], Any], repeats: int = 3) -> list[Timed]:
    """Do as `best` does for each, in turns, so that a change in the machine's speed meets all."""
    found = [Timed(np.inf, None)] * len(calls)
    for _ in range(repeats):
        for at, call in enumerate(calls):
            gc.collect()
            start = time.perf_counter()
            value = call()
            found[at] = Timed(min(found[at].seconds, time.perf_counter() - start), value)
    return found


def in_r(
    package: str, call: str, answer: str, data: pd.DataFrame, setup: str = "", repeats: int = 3
) -> Timed | None:
    """Time ``fit <- call`` in R on the frame ``d``, and read back the numbers in `answer`."""
    if shutil.which("Rscript") is None:
        return None
    script = f"""
        if (!suppressMessages(require({package}, quietly = TRUE))) quit(status = 3)
        d <- read.csv("data.csv")
        {setup}
        seconds <- Inf
        for (i in 1:{repeats}) seconds <- min(seconds, system.time(fit <- {call})[["elapsed"]])
        writeLines(format(c(seconds, {answer}), digits = 17), "answer.txt")
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.to_csv(folder / "data.csv", index=False)
        (folder / "peer.R").write_text(script)
        run = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True)
        if run.returncode == 3:
            return None
        if run.returncode:
            raise RuntimeError(f"{package} failed:\n{run.stderr}")
        seconds, *values = np.loadtxt(folder / "answer.txt", ndmin=1)
    return Timed(seconds, np.array(values))


def same(ours: Any, theirs: Timed | None, tolerance: float = 1e-4) -> str:
    """Describe how near two answers are, and raise if they differ."""
    if theirs is None:
        return ""
    gap = np.abs(np.asarray(ours) - theirs.value).max()
    if not gap <= tolerance:
        raise AssertionError(f"The answers differ by {gap:g}: {ours} and {theirs.value}")
    return f"within {gap:.0e}"


def growth(make: Callable[[int], Any], fit: Callable[[Any], Any], n: int = 20_000) -> float:
    """Give the time to fit ten times the rows, over the time to fit `n`."""
    small, large = (best(partial(fit, make(size))).seconds for size in (n, 10 * n))
    return large / small


def peak_memory(code: str) -> str:
    """Give the peak memory of a new Python that runs `code`, its imports and data included."""
    script = (
        "import statsurv as ss\nfrom benchmarks.harness import *\n"
        f"{code}\nfrom benchmarks.harness import _peak_bytes\nprint(_peak_bytes())"
    )
    root = Path(__file__).parents[1]
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    return f"{int(printed.split()[-1]) / 1e6:,.0f} MB"


def _peak_bytes() -> int:
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
