"""The splines of the continuous-mark model, and the rules that integrate over time and mark.

The incidence per unit of time and mark is exp{(z, C(t))' θ B(x)}: θ has a row for each covariate,
then one for each time spline C, and a column for each mark spline B. Integrals measure time and
mark as shares of their ranges, so θ does not depend on their units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import roots_legendre

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import RELATIVE_TIE

CUBIC = 3
CELLS = 32  # of equal length, and as many again with equal numbers of observed times


def weighted_quantiles(values: FloatArray, weights: FloatArray, levels: FloatArray) -> FloatArray:
    """Invert the weighted distribution, taking the middle wherever it is flat."""
    order = np.argsort(values)
    share = np.cumsum(weights[order])[:-1] / weights.sum()
    below, above = (np.searchsorted(share, levels + nudge) for nudge in (-1e-10, 1e-10))
    return (values[order[below]] + values[order[above]]) / 2


@saved("continuous-mark.spline")
@dataclass(frozen=True)
class Spline:
    """A B-spline basis. Its functions add up to 1."""

    knots: FloatArray  # distinct, with both ends of the range
    degree: int = CUBIC

    @property
    def size(self) -> int:
        return len(self.knots) + self.degree - 1

    @property
    def width(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    def __call__(self, points: FloatArray) -> FloatArray:
        """Evaluate the basis, (points, size). It is NaN outside the range."""
        padded = np.pad(self.knots, self.degree, mode="edge")
        return BSpline(padded, np.eye(self.size), self.degree, extrapolate=False)(points)

    def roughness(self) -> FloatArray:
        """Give the quadratic form of the coefficients' squared second differences."""
        differences = np.diff(np.eye(self.size), 2, axis=0)
        return differences.T @ differences


class Nodes(NamedTuple):
    """A rule for integrating over marks."""

    basis: FloatArray  # (nodes, mark splines)
    weights: FloatArray


class Exposure(NamedTuple):
    """Integrals over time, each a weighted sum of some rows of an accumulated table."""

    columns: IntArray  # (periods, entries)
    lengths: FloatArray

    def read(self, table: FloatArray) -> FloatArray:
        """Integrate each column of the table over each period."""
        return np.einsum("ie,iej->ij", self.lengths, table[self.columns])


@saved("continuous-mark.sieve")
@dataclass(frozen=True)
class Sieve:
    """The two bases, and cells of time within which the time splines are held constant."""

    mark: Spline
    time: Spline
    edges: FloatArray
    nodes_per_span: int = 5

    @classmethod
    def of(cls, mark: Spline, times: FloatArray, time_df: int) -> "Sieve":
        """Lay out time from the distinct positive `times`, with at most one spline for each."""
        size = min(time_df, len(times))
        degree = min(CUBIC, size - 1)
        knots = np.quantile(times, np.linspace(0, 1, size - degree + 1))
        knots[0] = 0.0
        levels = np.linspace(0, 1, CELLS + 1)
        edges = np.union1d(levels * times.max(), np.quantile(times, levels[1:]))
        return cls(mark, Spline(knots, degree), edges)

    @cached_property
    def cell_basis(self) -> FloatArray:
        """The time splines in each cell."""
        return self.time((self.edges[:-1] + self.edges[1:]) / 2)

    @cached_property
    def nodes(self) -> Nodes:
        """The rule for all marks."""
        return self.nodes_between(-np.inf, np.inf)

    def nodes_between(self, low: float, high: float) -> Nodes:
        """Give a Gauss-Legendre rule on each knot span's part in a range of marks."""
        knots = np.unique(self.mark.knots.clip(low, high))
        half = np.diff(knots)[:, None] / 2
        points, weights = roots_legendre(self.nodes_per_span)
        marks = (knots[:-1, None] + half * (1 + points)).ravel()
        return Nodes(self.mark(marks), (half * weights).ravel() / self.mark.width)

    def roughness(self, n_covariates: int) -> FloatArray:
        """Give the quadratic form of θ's roughness: every row in mark, the baseline in time."""
        in_time = np.pad(self.time.roughness(), (n_covariates, 0))
        in_mark = np.kron(np.eye(len(in_time)), self.mark.roughness())
        return in_mark + np.kron(in_time, np.eye(self.mark.size))

    @cached_property
    def accumulator(self) -> FloatArray:
        """Maps a rate in each cell to itself, followed by its integral up to each cell."""
        lengths = np.diff(self.edges) / self.time.width
        return np.vstack([np.eye(len(lengths)), np.tri(len(lengths), k=-1) * lengths])

    def exposure(
        self, start: FloatArray, stop: FloatArray, instant: np.ndarray | bool = False
    ) -> Exposure:
        """Integrate a rate over each (start, stop].

        However long it is, a period takes four entries: the ends of two cells, and a difference
        of two integrals. An `instant` reads the rate at `stop` instead.
        """
        n_cells = len(self.edges) - 1
        first, last = np.searchsorted(self.edges, start), self._cell(stop)
        head = (np.minimum(self.edges[first], stop) - start) / self.time.width
        tail = (last >= first) * (stop - self.edges[last]) / self.time.width
        whole = last > first
        values = np.column_stack([head, tail, whole, -1.0 * (whole & (first > 0))])
        values[instant] = 0.0, 1.0, 0.0, 0.0
        columns = np.column_stack([first - 1, last, n_cells + last, n_cells + first])
        return Exposure(columns.clip(0, 2 * n_cells - 1), values)

    def time_lost(self, start: FloatArray, stop: FloatArray, horizon: FloatArray) -> Exposure:
        """Integrate a rate over each (start, stop], weighted by the time left to its horizon."""
        edges = self.edges.clip(start[:, None], stop[:, None])
        left = horizon[:, None] - (edges[:, :-1] + edges[:, 1:]) / 2
        columns = np.tile(np.arange(left.shape[1], dtype=np.intp), (len(left), 1))
        return Exposure(columns, np.diff(edges) * left / self.time.width)

    def _cell(self, times: FloatArray) -> IntArray:
        """Find each time's cell. One on an edge, but for rounding, ends the cell before it."""
        return np.searchsorted(self.edges[1:-1], times * (1 - RELATIVE_TIE))
