"""Predicted curves from step baselines: their values, standard errors and quantiles."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.accumulation import Accumulation, Steps, runs
from statsurv.inference.curves.delta import DeltaMethod
from statsurv.inference.curves.linearized import MAX_GRID, Functional
from statsurv.inference.curves.protocol import covariance_root
from statsurv.inference.curves.steps import ROUNDING, first_reached

# A curve's variances cost the square of its grid at each time. So times are taken a few at once,
# unless the grid is large whatever the times.
FEW_TIMES, MANY_TIMES = 16, 150
MOST_CELLS = 200  # for which one covariance is computed, if several functionals share it


@dataclass(frozen=True)
class Group:
    """The curves of one stratum. With several causes, survival is 1 less all their incidences."""

    curves: IntArray  # their positions in the request
    causes: list[Accumulation]

    def parts(self, width: int) -> Iterator[tuple[slice, list[Accumulation]]]:
        """Cut the curves into blocks, given how many numbers each row needs."""
        rows_each = -(-len(self.causes[0].rows) // len(self.curves))
        for part in runs(len(self.curves), width * rows_each):
            yield part, [cause.part(part) for cause in self.causes]

    def with_steps(self, steps: Iterable[Steps]) -> "Group":
        causes = zip(self.causes, steps, strict=True)
        return Group(self.curves, [replace(cause, steps=one) for cause, one in causes])


def by_stratum(
    stratum: IntArray, curve: IntArray
) -> Iterator[tuple[int, IntArray, IntArray, IntArray]]:
    """Give each stratum with its curves, their rows, and where each curve's rows begin.

    `stratum` has one value for each curve, and `curve` one for each row, in order.
    """
    curves, rows = np.argsort(stratum, kind="stable"), np.argsort(stratum[curve], kind="stable")
    first_row = np.append(0, np.cumsum(np.bincount(curve)[curves]))
    present, first = np.unique(stratum[curves], return_index=True)
    for one, (low, high) in zip(present, pairwise([*first, len(curves)]), strict=True):
        ends = first_row[low : high + 1]
        yield int(one), curves[low:high], rows[ends[0] : ends[-1]], ends - ends[0]


def combine(which: str, times: FloatArray, of_causes: Sequence[FloatArray]) -> FloatArray:
    """Join the causes' curves into that of the first event of any cause."""
    if len(of_causes) == 1:
        return of_causes[0]
    top = times if which == "rmst" else 1.0
    surplus = 0.0 if which == "cif" else (len(of_causes) - 1) * top
    return np.clip(sum(of_causes) - surplus, 0.0, top)


def values(group: Group, which: str, times: FloatArray) -> FloatArray:
    """Give the estimates, (curves, times)."""
    functionals = [Functional.for_values(cause, which, times) for cause in group.causes]
    result = np.empty((len(group.curves), len(times)))
    for part, causes in group.parts(len(times) + sum(one.n_cells for one in functionals)):
        pairs = zip(functionals, causes, strict=True)
        of_causes = [one.values(cause.totals(one.read.grid)) for one, cause in pairs]
        result[part] = combine(which, times, of_causes)
    return result


@dataclass(frozen=True)
class _Task:
    """A group at a few times, and where its standard errors go."""

    group: Group
    functionals: list[Functional]
    out: FloatArray
    columns: IntArray

    @property
    def n_cells(self) -> int:
        return sum(functional.n_cells for functional in self.functionals)

    def run(self, covariance: FloatArray, n_params: int, first_cell: int) -> None:
        """Read the covariance of the coefficients and cells, where ours begin at `first_cell`."""
        used, at = [], n_params + first_cell
        for functional in self.functionals:
            coefficients = np.arange(n_params)[functional.steps.baseline.columns]
            used += [coefficients, at + np.arange(functional.n_cells)]
            at += functional.n_cells
        own = covariance[np.ix_(*[np.concatenate(used)] * 2)]
        for part, causes in self.group.parts(len(self.columns) * len(own)):
            lines = [
                one.linearize(cause) for one, cause in zip(self.functionals, causes, strict=True)
            ]
            gradient = np.concatenate([line.gradient() for line in lines], axis=2)
            flat = gradient.reshape(len(gradient) * len(self.columns), -1)
            variance = np.einsum("ik,ik->i", flat @ own, flat).reshape(gradient.shape[:2])
            variance += sum(line.level_error() ** 2 for line in lines)
            self.out[part, self.columns] = np.sqrt(np.maximum(variance, 0.0))


def standard_errors(
    groups: Sequence[Group], which: str, times: Sequence[FloatArray], delta_method: DeltaMethod
) -> list[FloatArray]:
    """Give each group's standard errors at its own times, (curves, times)."""
    pairs = list(zip(groups, times, strict=True))
    found = [np.empty((len(group.curves), len(points))) for group, points in pairs]
    tasks = (
        task
        for (group, points), out in zip(pairs, found, strict=True)
        for task in _tasks(group, which, points, out)
    )
    for batch in _batches(tasks):
        functionals = (functional for task in batch for functional in task.functionals)
        cells = [one.steps.sums(one.read.grid, delta_method.n_jumps) for one in functionals]
        covariance = delta_method.joint(sparse.hstack(cells, format="csc"))
        firsts = accumulate((task.n_cells for task in batch), initial=0)
        for task, first in zip(batch, firsts, strict=False):
            task.run(covariance, len(delta_method.estimate.params), first)
    return found


def errors(
    groups: Sequence[Group],
    asked: Sequence[int],
    which: str,
    times: FloatArray,
    delta_method: DeltaMethod,
) -> FloatArray:
    """Give `Curves.errors` for the sum of some causes. The groups hold every cause."""
    functionals = [
        [Functional.for_gradients(one, which, times) for one in group.causes] for group in groups
    ]
    cells = [
        one.steps.sums(one.read.grid, delta_method.n_jumps) for own in functionals for one in own
    ]
    root = covariance_root(delta_method.joint(sparse.hstack(cells, format="csc")))
    n_params, has_level_error = (
        len(delta_method.estimate.params),
        functionals[0][0].steps.level_sd is not None,
    )
    terms = np.zeros(
        (len(root) * (1 + has_level_error), sum(len(one.curves) for one in groups), len(times))
    )
    first = n_params
    for group, own in zip(groups, functionals, strict=True):
        for k, (functional, cause) in enumerate(zip(own, group.causes, strict=True)):
            own_cells, first = first + np.arange(functional.n_cells), first + functional.n_cells
            if k in asked:
                line = functional.linearize(cause)
                used = np.append(np.arange(n_params)[functional.steps.baseline.columns], own_cells)
                terms[: len(root), group.curves] += np.tensordot(
                    root[:, used], line.gradient(), (1, 2)
                )
                if has_level_error:  # each level has an error of its own
                    of_levels = functional.read.matrix[1:, None] * line.level_error()
                    terms[np.ix_(len(root) + own_cells, group.curves)] = of_levels
    return terms


def _tasks(group: Group, which: str, times: FloatArray, out: FloatArray) -> Iterator[_Task]:
    is_plain = which != "rmst" and not any(len(cause.breakpoints) for cause in group.causes)
    has_many_jumps = any(len(cause.steps.times) > FEW_TIMES for cause in group.causes)
    order = np.argsort(times)
    for part in runs(len(times), 1, FEW_TIMES if is_plain and has_many_jumps else MANY_TIMES):
        chosen = order[part]
        functionals = [
            Functional.for_gradients(cause, which, times[chosen]) for cause in group.causes
        ]
        yield _Task(group, functionals, out, chosen)


def _batches(tasks: Iterable[_Task]) -> Iterator[list[_Task]]:
    """Let small tasks share a covariance, each of which costs a pass over the data."""
    batch: list[_Task] = []
    cells = 0
    for task in tasks:
        if batch and cells + task.n_cells > MOST_CELLS:
            yield batch
            batch, cells = [], 0
        batch.append(task)
        cells += task.n_cells
    yield batch


def quantiles(group: Group, probabilities: FloatArray) -> FloatArray:
    """Give the first times at which the incidence reaches each probability; inf if never."""
    steps = group.causes[0].steps
    targets = steps.transformation.inverse(-np.log1p(-probabilities))
    result = np.empty((len(group.curves), len(targets)))
    n_breakpoints = len(group.causes[0].breakpoints)
    has_many = n_breakpoints > MAX_GRID
    for part, (curves,) in group.parts(min(n_breakpoints, 4 * MAX_GRID) + 2):
        if has_many and (levels := _bisect(curves, targets)) is not None:
            result[part] = steps.level_times[levels]
            continue
        grid = np.union1d(curves.breakpoints, [0, len(steps.times)])
        result[part] = time_of(steps, curves.totals(grid), targets, grid)
    return result


def _bisect(curves: Accumulation, targets: FloatArray) -> IntArray | None:
    """Find the first level at which each curve reaches each target, if they can be probed."""
    n_levels, found = len(curves.steps.levels), []
    for target in targets * (1 - ROUNDING):
        short = np.zeros(len(curves.first_row) - 1, dtype=np.intp)  # the last level known to be
        for step in 2 ** np.arange(n_levels.bit_length())[::-1]:
            trial = np.minimum(short + step, n_levels - 1)
            if (totals := curves.at_levels(trial)) is None:
                return None
            short = np.where(totals < target, trial, short)
        found.append(short + 1)
    return np.column_stack(found)


def time_of(steps: Steps, totals: FloatArray, targets: FloatArray, grid: IntArray) -> FloatArray:
    """Give the time at which totals, known on the grid, reach each target."""
    return steps.level_times[first_reached(totals, targets, grid, steps.levels)]
