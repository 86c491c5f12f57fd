"""New rows' cumulative hazards S, before G, and their derivatives in β and the increments of A."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from statsurv._core import cox_aalen
from statsurv._typing import FloatArray, IntArray
from statsurv.data.schema import NewRows
from statsurv.estimation.cox_aalen.design import with_strata
from statsurv.estimation.cox_aalen.estimate import Coefficients
from statsurv.inference.cox_aalen.uncertainty import Gradient
from statsurv.inference.curves.accumulation import LARGEST_ETA
from statsurv.transformations import Transformation


class Values(NamedTuple):
    """S at some times, each (curves, times). An additive estimate may decrease."""

    isotonic: FloatArray  # what predictions use
    raw: FloatArray
    decrease: FloatArray  # of the raw S, in total so far
    squares: FloatArray  # of its changes, which estimate its variance


@dataclass(frozen=True)
class CumulativeHazards:
    """S(t) = ∫ exp(β'z) x'dA for new rows, where consecutive rows may make up one curve."""

    coefficients: Coefficients
    transformation: Transformation
    first_row: IntArray  # (curves + 1,)
    start: FloatArray  # positions
    stop: FloatArray
    x: FloatArray  # in working coordinates, times the row's risk
    z: FloatArray  # centred
    infinite_at: FloatArray  # (curves,) the time from which S is infinite
    ends: FloatArray  # (curves,) the position from which S is held, for want of subjects at risk

    @classmethod
    def of(
        cls,
        coefficients: Coefficients,
        params: FloatArray,
        g: Transformation,
        rows: NewRows,
        n_strata: int,
    ) -> Self:
        x = coefficients.basis(
            with_strata(rows.exog["additive"], rows.stratum[rows.curve], n_strata)
        )
        z = rows.exog[""] - coefficients.centre
        risk = np.exp(np.minimum(z @ params + rows.offset - coefficients.shift, LARGEST_ETA))
        start, stop = coefficients.position(rows.start), coefficients.position(rows.stop)
        known_to = np.maximum(coefficients.last_determined(x), start)
        infinite_at = coefficients.infinite_from(x)
        infinite_at = np.where(
            infinite_at <= rows.stop, np.maximum(infinite_at, rows.start), np.inf
        )
        first = np.searchsorted(rows.curve, np.arange(len(rows.index) + 1))
        ends = np.minimum.reduceat(np.where(known_to < stop, known_to, np.inf), first[:-1])
        x *= (risk * rows.valid[rows.curve])[:, None]
        infinite_at = np.minimum.reduceat(infinite_at, first[:-1])
        return cls(
            coefficients, g, first, start, np.minimum(stop, known_to), x, z, infinite_at, ends
        )

    def __len__(self) -> int:
        return len(self.infinite_at)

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
            infinite_at=self.infinite_at[curves],
            ends=self.ends[curves],
        )

    def at(self, times: FloatArray) -> Values:
        """Evaluate at sorted times."""
        fit, out = self.coefficients, np.empty((4, len(self), len(times)))
        rows = self.first_row, self.start, self.stop, self.x
        cox_aalen.isotonic_hazards(*rows, fit.levels, *fit.isotonic_nodes, fit.position(times), out)
        if fit.infinite_at is not None:
            out[:2, times >= self.infinite_at[:, None]] = np.inf
        return Values(*out)

    def gradient(self, weights: FloatArray, times: FloatArray) -> Gradient:
        """Differentiate the sum over curves of `weights`, (curves, times), times the raw S."""
        fit, start = self.coefficients, self.start[:, None]
        weights = weights.repeat(np.diff(self.first_row), axis=0)
        stop = np.clip(fit.position(times), start, self.stop[:, None])
        gained = np.einsum("rtq,rq->rt", fit.at(stop) - fit.at(start), self.x)
        loadings = fit.loadings(stop, weights, self.x)
        if self.is_path:
            loadings -= fit.loadings(start, weights, self.x)
        return loadings, self.z.T @ (weights * gained)
