"""What the simulation studies share.

A study is a script here, run as ``python -m validation.NAME [--replicates N] [--jobs N]``::

    def one(rng):                       # one replicate: a dict of numbers, or None if it failed
        res = ...fit()
        return estimates(res.params, res.bse)

    study = Study("NAME", "The page's title", replicates=1000)
    drawn = study.run(one)              # a DataFrame, one row for each replicate
    table = accuracy(drawn, truth={"x1": 0.5})
    study.add("Table 1, n = 200", table.join(paper), "One or two lines on the design.")
    study.save()                        # rewrites docs/validation/NAME.md

To report coverage among the fits that did not warn, record which did::

    res, warned = watch(model.fit)
    return estimates(res.params, res.bse, warned)

Seeds depend only on the study's name and the order of its runs.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import ndtri

PAGES = Path(__file__).parents[1] / "docs" / "validation"
FEWEST_SILENT = 50  # replicates without a warning, for their coverage to be shown
Replicate = Callable[[np.random.Generator], Mapping[str, float] | None]
Result = TypeVar("Result")


class Study:
    """One script's replicates and tables."""

    def __init__(self, name: str, title: str, replicates: int) -> None:
        parser = argparse.ArgumentParser()
        parser.add_argument("--replicates", type=int, help="for a trial, which saves nothing")
        parser.add_argument("--jobs", type=int, default=1)
        self.options = parser.parse_args()
        self.name, self.replicates = name, self.options.replicates or replicates
        self.title = title
        self._seeds = np.random.SeedSequence(zlib.crc32(name.encode()))
        self._sections: list[str] = []
        self._tried = self._failed = 0

    def run(self, one: Replicate, replicates: int | None = None) -> pd.DataFrame:
        """Run replicates. Those that fail are counted under the next table."""
        count = self.options.replicates or replicates or self.replicates
        seeds = self._seeds.spawn(1)[0].spawn(count)
        rows = Parallel(self.options.jobs)(delayed(_quietly)(one, seed) for seed in seeds)
        self._tried, self._failed = self._tried + count, self._failed + rows.count(None)
        return pd.DataFrame([row for row in rows if row is not None])

    def add(self, title: str, table: pd.DataFrame, about: str = "") -> None:
        """Print a table, and keep it for `save`."""
        tally = f"Fits that failed: {self._failed:,} of {self._tried:,}." if self._tried else ""
        self._tried = self._failed = 0
        about = " ".join(filter(None, [" ".join(about.split()), tally]))
        self._sections.append(f"## {title}\n\n{about}\n\n{markdown(table)}\n")
        print(self._sections[-1], flush=True)

    def save(self) -> None:
        """Write the tables of a full run to the study's page."""
        if self.options.replicates is None:
            head = (
                f"# {self.title}\n\n`python -m validation.{self.name}` writes this page. "
                "[Validation](../validation.md) explains the columns.\n"
            )
            page = PAGES / f"{self.name.replace('_', '-')}.md"
            page.write_text("\n".join([head, *self._sections]), encoding="utf-8")


def _quietly(one: Replicate, seed: np.random.SeedSequence) -> Mapping[str, float] | None:
    with warnings.catch_warnings(action="ignore"):
        return one(np.random.default_rng(seed))


def watch(call: Callable[[], Result]) -> tuple[Result, bool]:
    """Give what a call returns, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(), any(issubclass(one.category, UserWarning) for one in caught)


def estimates(
    values: Mapping[str, float], errors: Mapping[str, float], warned: bool | None = None
) -> dict[str, float]:
    """Name a replicate's estimates and standard errors as `accuracy` reads them."""
    flags = {} if warned is None else {f"{name} warned": warned for name in dict(values)}
    return {**values, **{f"{name} se": error for name, error in errors.items()}, **flags}


def of_curve(names: list[str], table: pd.DataFrame, warned: bool | None = None) -> dict[str, float]:
    """Do the same for the rows of a tidy frame, with their own intervals."""
    values, errors, lower, upper = (
        dict(zip(names, table[column], strict=True))
        for column in ("estimate", "se", "ci_lower", "ci_upper")
    )
    limits = {f"{name} lower": lower[name] for name in names}
    return estimates(values, errors, warned) | limits | {f"{n} upper": upper[n] for n in names}


def accuracy(drawn: pd.DataFrame, truth: Mapping[str, float]) -> pd.DataFrame:
    """Give bias, SD, mean standard error and coverage of 95% intervals.

    Intervals are Wald's, unless the replicates hold "NAME lower" and "NAME upper". Where they
    hold "NAME warned", it adds the share that did, and the coverage among the others.
    """
    rows = {}
    for name, true in truth.items():
        value, se = drawn[name], drawn[f"{name} se"]
        lower = drawn.get(f"{name} lower", value - ndtri(0.975) * se)
        upper = drawn.get(f"{name} upper", value + ndtri(0.975) * se)
        covered = ((lower <= true) & (true <= upper)).astype(float)
        row = {"true": true, "bias": value.mean() - true, "SD": value.std(), "mean se": se.mean()}
        rows[name] = row | {"coverage": covered.mean()}
        if (warned := drawn.get(f"{name} warned")) is not None:
            silent = covered[~warned.astype(bool)]
            among = silent.mean() if len(silent) >= FEWEST_SILENT else np.nan
            rows[name] |= {"warned": warned.mean(), "coverage if silent": among}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("parameter")


def markdown(table: pd.DataFrame) -> str:
    """Lay out a table, with its index if that is named."""
    table = table.reset_index(drop=not any(table.index.names))
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(_cell, row))} |" for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.3f}"
    return str(value)
