"""Supremum tests: each process is compared with multiplier draws from its null distribution.

With independent normal multipliers Q_i on the units' influence a_i, the path Σ Q_i a_i is normal
with covariance Σ a_i a_i'. Drawing it from a root of that matrix takes one multiplier for each grid
point, not for each subject, and makes a seed's p-values independent of the order of the rows.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from statsurv._core.multipliers import draw_paths
from statsurv._typing import FloatArray
from statsurv.inference.diagnostics.fitted import Fitted
from statsurv.inference.diagnostics.processes import Process, processes
from statsurv.inference.diagnostics.sums import ResidualSums
from statsurv.inference.units import Units

GRID = 64
SMALLEST_GRID = 20
MOST_CELLS = 2**24  # subjects × grid points; the grid shrinks to keep within it
CHUNK_CELLS = 2**18  # episodes × grid points in one sweep
BATCH = 2000  # draws at once, between which Ctrl-C is heard
PATHS_KEPT = 20
FORCED = 1e-4  # a process this far below its residuals' size is held at 0 by the fit itself
# From a process's value, clock and limits: each subject's residuals and its influence on their sum.
Sums = Callable[[FloatArray | float, FloatArray, FloatArray], tuple[FloatArray, FloatArray]]


@dataclass(frozen=True)
class Test:
    """One test, with what its plot needs."""

    check: str
    column: int | None
    statistic: float
    pvalue: float
    axis: FloatArray
    observed: FloatArray
    simulated: FloatArray  # (paths, axis)


def supremum_tests(
    fitted: Fitted, cause: int, units: Units, n_sim: int, seed: int
) -> Iterator[Test]:
    """Test one cause's model."""
    sums = ResidualSums(fitted, cause)
    listed = processes(sums, grid_size(units))
    return run_tests(sums, len(sums.episodes.row), listed, units, n_sim, [seed, cause])


def grid_size(units: Units) -> int:
    """Give the most points on a grid of one dimension."""
    return min(GRID, max(SMALLEST_GRID, MOST_CELLS // len(units.weights)))


def run_tests(
    sums: Sums, n_rows: int, listed: Iterable[Process], units: Units, n_sim: int, seed: list[int]
) -> Iterator[Test]:
    """Test the processes, leaving out those that cannot depart from 0. `sums` reads `n_rows`."""
    scale = np.sqrt(units.counts.sum()) / units.weights.sum()
    for number, process in enumerate(listed):
        observed, covariance, size = _moments(sums, n_rows, process, units)
        if min(np.abs(observed).max(), np.sqrt(covariance.diagonal().max())) <= FORCED * size:
            continue
        observed, covariance = observed * scale, covariance * scale**2
        statistic = float(np.abs(observed).max())
        rng = np.random.default_rng([*seed, number])
        exceeded, paths = _simulate(covariance, statistic, n_sim, rng)
        paths = np.vstack([observed, paths])
        if process.repeats > 1:
            paths = np.abs(paths).reshape(len(paths), process.repeats, -1).max(axis=1)
        pvalue = (1 + exceeded) / (1 + n_sim)
        yield Test(
            process.check, process.column, statistic, pvalue, process.axis, paths[0], paths[1:]
        )


def _moments(
    sums: Sums, n_rows: int, process: Process, units: Units
) -> tuple[FloatArray, FloatArray, float]:
    """Give the process, its covariance, and the size it would have if nothing were estimated."""
    observed, terms, variance = np.empty(process.size), None, 0.0
    width = max(8, CHUNK_CELLS // n_rows)
    for first in range(0, process.size, width):
        part = slice(first, min(first + width, process.size))
        limit = process.limit(np.arange(part.start, part.stop))
        residual, influence = sums(process.value, process.clock, limit)
        observed[part] = units.weights @ residual
        variance = max(variance, (units.weights**2 / units.counts @ residual**2).max())
        contributions = units.contributions(influence)
        if terms is None:
            terms = np.empty((len(contributions), process.size))
        terms[:, part] = contributions
    assert terms is not None
    return observed, terms.T @ terms, np.sqrt(variance)


def _simulate(
    covariance: FloatArray, statistic: float, n_sim: int, rng: np.random.Generator
) -> tuple[int, FloatArray]:
    """Count the draws whose supremum reaches the statistic, and keep a few of their paths."""
    # The covariance is singular, since the fit ties the process down.
    ridge = 1e-10 * covariance.diagonal().max() * np.eye(len(covariance))
    root = np.ascontiguousarray(np.linalg.cholesky(covariance + ridge).T)
    exceeded, kept = 0, np.empty(0)
    for done in range(0, n_sim, BATCH):
        paths = rng.standard_normal((min(BATCH, n_sim - done), len(root)))
        suprema = np.empty(len(paths))
        draw_paths(root, paths, suprema)
        exceeded += int((suprema >= statistic).sum())
        kept = kept if done else paths[:PATHS_KEPT]
    return exceeded, kept
