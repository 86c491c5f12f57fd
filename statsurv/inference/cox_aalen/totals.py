"""The totals S of new rows, and their derivatives in β and the increments of A."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from statsurv._core import cox_aalen
from statsurv._typing import FloatArray, IntArray
from statsurv.data.schema import NewRows
from statsurv.estimation.cox_aalen.estimate import Coefficients
from statsurv.inference.cox_aalen.spread import Gradient
from statsurv.inference.curves.accumulation import LARGEST_ETA
from statsurv.transformations import Transformation

BLOCK = 32  # levels that the running maximum may skip at once


@dataclass(frozen=True)
class Totals:
    """S(t) = ∫ exp(β'z) x'dA for new rows, where consecutive rows may make up one curve."""

    coefficients: Coefficients
    transformation: Transformation
    first_row: IntArray  # (curves + 1,)
    start: FloatArray  # positions
    stop: FloatArray
    x: FloatArray  # in working coordinates, times the row's risk
    z: FloatArray  # centred
    falls: FloatArray  # (curves,) the time from which S is infinite
    ends: FloatArray  # (curves,) the position from which S is held, for want of subjects at risk
    ranges: tuple[FloatArray, FloatArray]  # of A in each block of levels

    @classmethod
    def of(
        cls, coefficients: Coefficients, params: FloatArray, g: Transformation, rows: NewRows
    ) -> Self:
        x = coefficients.basis(rows.exog["additive"])
        z = rows.exog[""] - coefficients.centre
        risk = np.exp(np.minimum(z @ params + rows.offset - coefficients.shift, LARGEST_ETA))
        start, stop = coefficients.position(rows.start), coefficients.position(rows.stop)
        reach = np.maximum(coefficients.reach(x), start)
        falls = coefficients.infinite_from(x)
        falls = np.where(falls <= rows.stop, np.maximum(falls, rows.start), np.inf)
        first = np.searchsorted(rows.curve, np.arange(len(rows.index) + 1))
        ends = np.minimum.reduceat(np.where(reach < stop, reach, np.inf), first[:-1])
        x *= (risk * rows.valid[rows.curve])[:, None]
        falls = np.minimum.reduceat(falls, first[:-1])
        levels, stop = coefficients.levels, np.minimum(stop, reach)
        blocks = np.arange(0, len(levels), BLOCK)
        ranges = np.minimum.reduceat(levels, blocks), np.maximum.reduceat(levels, blocks)
        return cls(coefficients, g, first, start, stop, x, z, falls, ends, ranges)

    def __len__(self) -> int:
        return len(self.falls)

    @property
    def is_path(self) -> bool:
        return len(self.x) > len(self)

    def part(self, curves: slice) -> Self:
        """Keep a run of the curves."""
        first = self.first_row[curves.start : curves.stop + 1]
        rows = slice(first[0], first[-1])
        return replace(
            self,
            first_row=first - first[0],
            start=self.start[rows],
            stop=self.stop[rows],
            x=self.x[rows],
            z=self.z[rows],
            falls=self.falls[curves],
            ends=self.ends[curves],
        )

    def at(self, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give S at sorted times as estimated, and as its running maximum: (curves, times)."""
        raw, held = np.empty((2, len(self), len(times)))
        curves = self.coefficients
        rows = self.first_row, self.start, self.stop, self.x
        cox_aalen.running_maximum(
            *rows, curves.levels, *self.ranges, BLOCK, curves.position(times), raw, held
        )
        if curves.falls is not None:
            fallen = times >= self.falls[:, None]
            raw[fallen] = held[fallen] = np.inf
        return raw, held

    def gradient(self, pull: FloatArray, times: FloatArray) -> Gradient:
        """Differentiate the sum over curves of `pull`, (curves, times), times the raw S."""
        curves, count = self.coefficients, len(times)
        m, q = curves.increments.shape
        pull = pull.repeat(np.diff(self.first_row), axis=0)
        start = np.broadcast_to(self.start[:, None], pull.shape)
        stop = np.clip(curves.position(times), start, self.stop[:, None])
        gained = np.einsum("rtq,rq->rt", curves.at(stop) - curves.at(self.start)[:, None], self.x)
        # Load the levels that S reads. Each increment is part of all later levels.
        on_levels = np.zeros((q, (m + 1) * count))
        for position, weight in ((stop, pull), (start, -pull))[: 1 + self.is_path]:
            whole = np.minimum(position.astype(np.intp), m - 1)
            cell, later = (whole * count + np.arange(count)).ravel(), weight * (position - whole)
            for sums, x in zip(on_levels, self.x.T[:, :, None], strict=True):
                sums += np.bincount(cell, ((weight - later) * x).ravel(), len(sums))
                sums += np.bincount(cell + count, (later * x).ravel(), len(sums))
        on_levels = on_levels.reshape(q, m + 1, count).transpose(1, 0, 2)
        return np.cumsum(on_levels[:0:-1], axis=0)[::-1].copy(), self.z.T @ (pull * gained)
