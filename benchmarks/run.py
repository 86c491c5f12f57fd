"""Run the benchmarks that are named, or all of them, which also rewrites docs/speed.md."""

import os
import platform
import sys
import warnings
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from benchmarks.harness import Figure, Race, load_libraries
from validation.study import markdown

PAGE = Path(__file__).parents[1] / "docs" / "speed.md"
MARK = "<!-- make benchmark writes what follows -->"


def race_row(race: Race) -> dict[str, str]:
    """Describe a race. A ratio under 1 says that the peer wins."""
    row = {"job": race.job, "rows": f"{race.rows:,}", "statsurv": _seconds(race.ours.seconds)}
    row |= {"peer": race.peer, "its time": "not measured", "ratio": "", "answers": race.agreement}
    if race.theirs is not None:
        ratio = race.theirs.seconds / race.ours.seconds
        shown = f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:#.2g}×"
        row["ratio"] = f"**{shown}**" if ratio >= 1 else f"{shown}: the peer wins"
        row["its time"] = _seconds(race.theirs.seconds)
    return row


def _seconds(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def machine() -> str:
    """Name the hardware and the libraries."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    libraries = ", ".join(f"{one} {version(one)}" for one in ("numpy", "pandas", "statsmodels"))
    return (
        f"Measured on {os.cpu_count()} cores of {names[0] if names else platform.machine()}, with "
        f"Python {platform.python_version()}, {libraries}."
    )


def main(names: list[str]) -> None:
    """Print each record as it comes."""
    every = {path.stem for path in Path(__file__).parent.glob("*.py")} - {"harness", "run"}
    races, figures = [], []
    load_libraries()
    # Causes drawn at random break the joint model, and are timed as its hard case.
    warnings.filterwarnings("ignore", "By the end the fitted incidences|The joint fit disagrees")
    warnings.filterwarnings("ignore", "So many event times are tied")
    warnings.filterwarnings("ignore", ".*JointModel takes the same arguments")
    for name in names or sorted(every, key=lambda one: (one != "transformation", one)):
        for record in import_module(f"benchmarks.{name}").measure():
            if isinstance(record, Figure):
                figures.append(record)
                print(": ".join(record), flush=True)
            else:
                races.append(race_row(record))
                print(" | ".join(races[-1].values()), flush=True)
    if not names:
        beside = markdown(pd.DataFrame(races))
        alone = markdown(pd.DataFrame(figures, columns=["measure", "result"]))
        PAGE.write_text(
            f"{PAGE.read_text(encoding='utf-8').partition(MARK)[0]}{MARK}\n\n{machine()}\n\n"
            f"## Beside other tools\n\n{beside}\n\n## Growth and memory\n\n{alone}\n",
            encoding="utf-8",
        )


if __name__ == "__main__":
    main(sys.argv[1:])
