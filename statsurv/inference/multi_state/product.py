"""The product integral for new rows of one stratum, and its derivatives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from statsurv._core import multi_state as kernels
from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.accumulation import Accumulation, Rows, runs
from statsurv.inference.multi_state.grid import Grid, Transition

EXACT_CELLS = 2**25  # curves × jumps, up to which every jump is visited
SPANS = 480  # beyond that; a probability is then within about 1e-4
FEW_JUMPS = 1500  # for each transition, are all visited: spans would blur their heavy ties


class Question(NamedTuple):
    """What is asked of the process."""

    start: int  # the state at entry
    wanted: FloatArray  # (states,) 1 for those that count, and else 0
    is_area: bool = False  # the time spent in them since entry, not their probability


class _Chain(NamedTuple):
    """The arguments that both kernels begin with."""

    hazard: FloatArray
    cell: IntArray
    spread: FloatArray
    origin: IntArray
    target: IntArray
    first: IntArray
    when: FloatArray
    begin: IntArray
    until: IntArray
    level: FloatArray
    start: int


@dataclass(frozen=True)
class Product:
    """Some curves of one stratum."""

    question: Question
    transitions: list[Transition]
    sources: Mapping[int, Rows]  # by the transition's number
    first_row: IntArray  # of every curve of the request, and then the end
    entries: FloatArray  # of every curve of the request; -inf for none
    curves: IntArray  # the positions of these

    @property
    def n_jumps(self) -> int:
        return sum(len(one.steps.times) for one in self.transitions)

    def take(self, chosen: slice | IntArray) -> Self:
        return replace(self, curves=self.curves[chosen])

    def grid(self, times: FloatArray, most: int | None) -> Grid:
        entries = np.unique(self.entries[self.curves])
        return Grid.of(self.transitions, np.append(times, entries[entries < times.max()]), most)

    def spans(self, n_curves: int) -> int | None:
        """Choose how finely to evaluate so many curves in all. None visits every jump."""
        is_exact = self.n_jumps <= max(EXACT_CELLS // n_curves, FEW_JUMPS * len(self.transitions))
        return None if is_exact else SPANS

    def values(self, times: FloatArray, most: int | None) -> FloatArray:
        """Answer the question: (curves, times)."""
        return np.vstack([states @ self.question.wanted for _, states in self.states(times, most)])

    def states(self, times: FloatArray, most: int | None) -> Iterator[tuple[IntArray, FloatArray]]:
        """Give blocks of curves, each with its (curves, times, states)."""
        grid = self.grid(times, most)
        order, n_states = np.argsort(times), len(self.question.wanted)
        for block in self._blocks(len(grid.cell) + len(times) * n_states):
            each = [one.totals(at) for one, at in block._accumulations(grid)]
            chain = block._chain(grid, times[order], _hazards(each, len(block.curves)))
            out, level = np.empty((*chain.level.shape, n_states)), chain.level
            kernels.occupy(*chain, self._work(grid), out)
            if self.question.is_area:
                begun = np.maximum(block.entries[block.curves, None], 0.0)
                out[..., self.question.start] -= begun
                level = level - begun
            yield block.curves, out.clip(0.0, level[..., None])[:, np.argsort(order)]

    def gradients(
        self, grid: Grid, times: FloatArray, n_params: int
    ) -> Iterator[tuple[IntArray, FloatArray]]:
        """Give blocks of curves, with derivatives in the coefficients and then in the cells.

        They are (curves, times, params + cells). The grid must have a cell, and `times` rise.
        """
        width = len(grid.cell) * (len(times) + n_params // len(self.transitions))
        for block in self._blocks(width):
            each = [one.with_gradients(at) for one, at in block._accumulations(grid)]
            hazard = _hazards([totals for totals, _ in each], len(block.curves))
            in_hazard = np.zeros((len(hazard), len(times), hazard.shape[1]))
            chain = block._chain(grid, times, hazard)
            kernels.differentiate(*chain, self.question.wanted, self._work(grid), in_hazard)
            gradient, at = np.zeros((len(hazard), len(times), n_params + hazard.shape[1])), 0
            for one, (_, in_params) in zip(grid.transitions, each, strict=True):
                own = in_hazard[..., at : (at := at + in_params.shape[2] - 1)]
                columns = one.steps.baseline.columns
                gradient[..., columns] = own @ np.moveaxis(np.diff(in_params), 0, 2)
            risk = hazard / np.where(grid.size > 0, grid.size, 1.0)
            np.multiply(in_hazard, risk[:, None], out=gradient[..., n_params:])
            yield block.curves, gradient

    def _blocks(self, width: int) -> Iterator[Self]:
        rows_each = -(-self.first_row[-1] // (len(self.first_row) - 1))
        return map(self.take, runs(len(self.curves), int(width * rows_each)))

    def _accumulations(self, grid: Grid) -> Iterator[tuple[Accumulation, IntArray]]:
        low = self.first_row[self.curves]
        lengths = self.first_row[self.curves + 1] - low
        first = np.append(0, np.cumsum(lengths))
        rows = np.arange(first[-1]) + np.repeat(low - first[:-1], lengths)
        for one, edges in zip(grid.transitions, grid.edges, strict=True):
            yield Accumulation.of(one.steps, self.sources[one.number], rows, first), edges

    def _chain(self, grid: Grid, times: FloatArray, hazard: FloatArray) -> _Chain:
        entries, is_area = self.entries[self.curves], self.question.is_area
        level = (
            np.maximum(times, entries[:, None]) if is_area else np.ones((len(hazard), len(times)))
        )
        jumps = grid.cell, grid.spread, grid.origin, grid.target, grid.first, grid.when * is_area
        ends = grid.steps_up_to(entries), grid.steps_up_to(times)
        return _Chain(hazard, *jumps, *ends, level, self.question.start)

    def _work(self, grid: Grid) -> FloatArray:
        return np.empty((5, max(len(grid.cell), len(self.question.wanted))))


def _hazards(totals: list[FloatArray], n_curves: int) -> FloatArray:
    """Difference each transition's cumulative hazards: (curves, cells), with at least one cell."""
    hazard, at = np.zeros((n_curves, max(sum(one.shape[1] - 1 for one in totals), 1))), 0
    for one in totals:
        np.subtract(one[:, 1:], one[:, :-1], out=hazard[:, at : (at := at + one.shape[1] - 1)])
    return hazard
