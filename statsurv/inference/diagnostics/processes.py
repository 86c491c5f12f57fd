"""The five kinds of cumulative residual process, each on its grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.predictor import Varying
from statsurv.inference.diagnostics.episodes import BANDS, spaced
from statsurv.inference.diagnostics.sums import ResidualSums

OMNIBUS_TIMES = 8


@dataclass(frozen=True)
class Process:
    """The arguments of `ResidualSums` at each point of a grid."""

    check: str
    column: int | None  # the covariate that it is about
    axis: FloatArray  # what it is plotted against; the grid runs through this `repeats` times
    clock: FloatArray
    limit: Callable[[IntArray], FloatArray]  # at some points of the grid
    value: FloatArray | float = 1.0
    repeats: int = 1

    @property
    def size(self) -> int:
        return len(self.axis) * self.repeats


def processes(sums: ResidualSums, most: int) -> Iterator[Process]:
    """List one cause's processes, with `most` points on a grid of one dimension."""
    episodes, grid = sums.episodes, sums.grid
    varying = isinstance(sums.fitted.problem.predictors[sums.cause], Varying)
    clock, times = grid.ticks.astype(float), sums.fitted.follow_up.times
    ticks = spaced(grid.ticks[~grid.is_origin], BANDS if varying else most)

    def over(check: str, column: int | None, key: FloatArray) -> Process:
        levels = spaced(key, most)
        return Process(check, column, levels, clock, lambda at: gate(key[:, None] <= levels[at]))

    for j, x in enumerate(episodes.x.T):
        process = over("functional_form", j, x)
        if process.size > 2:  # two values have no form
            yield process
    yield over("link", None, episodes.eta)
    # A time-varying predictor's cumulative hazards are exact only for whole episodes.
    yield over("transformation", None, sums.before) if varying else _over_cumhaz(sums, most)
    mass = np.abs(sums.weights[episodes.subject] * episodes.cumhaz) * (episodes.stage > 0)
    mass[len(sums.fitted.episodes[sums.cause].row) :] = 0.0
    for j, x in enumerate(episodes.x.T):
        x = x - np.average(x, weights=mass)
        x /= np.sqrt(np.average(x**2, weights=mass)) or 1.0
        yield Process("proportionality", j, times[ticks], clock, lambda at: ticks[at] * 1.0, x)
    few, below = spaced(ticks, OMNIBUS_TIMES), orthants(episodes.x, most // 4)

    def limit(at: IntArray) -> FloatArray:
        return np.where(below[:, at // len(few)], few[at % len(few)], -np.inf)

    yield Process("omnibus", None, times[few], clock, limit, repeats=below.shape[1])


def gate(counts: BoolArray) -> FloatArray:
    """Give limits under which each row counts at all times, or at none."""
    return np.where(counts, np.inf, -np.inf)


def _over_cumhaz(sums: ResidualSums, most: int) -> Process:
    episodes, cumulative = sums.episodes, sums.grid.cumulative
    # Just above the values that occur, so that rounding never decides on which side they lie.
    reached = (sums.before + episodes.cumhaz).astype(np.float32)
    levels = spaced(reached, most).astype(float) * (1 + 1e-6)
    rate, begin = np.maximum(episodes.rate, 1e-200)[:, None], cumulative[episodes.lo, None]

    def limit(at: IntArray) -> FloatArray:
        return (levels[at] - sums.before[:, None]) / rate + begin

    return Process("transformation", None, levels, cumulative, limit)


def orthants(x: FloatArray, count: int) -> BoolArray:
    """Spread corners z through the covariates' ranks, and mark the rows with x <= z."""
    width = x.shape[1]
    # Multiples of the powers of this root fill a cube evenly, in any number of dimensions.
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (width + 1))
    shares = (0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, width + 1))) % 1
    shares **= 1 / width  # or else, with many covariates, almost nobody would lie below a corner
    below = np.ones((len(x), count), dtype=bool)
    for values, share in zip(x.T, shares.T, strict=True):
        distinct = np.unique(values)
        below &= values[:, None] <= distinct[(share * len(distinct)).astype(int)]
    return below
