"""The incidence of the continuous-mark model over a range of marks, and its derivatives in θ.

An incidence adds up exp(θ'u) over periods, cells of time and marks, where u = (z, C(t)) ⊗ B(x).
Its derivatives are the same sums with factors u and uu'.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsurv._core import continuous_mark
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.continuous_mark.sieve import Exposure, Nodes, Sieve


class Periods:
    """Stretches of time with constant covariates. An owner's periods adjoin, and add up."""

    def __init__(
        self, owner: IntArray, z: FloatArray, offset: FloatArray, exposure: Exposure
    ) -> None:
        self.owner, self.exposure = owner, exposure
        self.z, self.offset = np.ascontiguousarray(z), offset
        self._first = np.flatnonzero(np.diff(owner, prepend=-1))
        self.owners, self.is_long = owner[self._first], len(self._first) < len(owner)

    def add_up(self, values: FloatArray) -> FloatArray:
        """Add up each owner's periods."""
        return np.add.reduceat(values, self._first, axis=0) if self.is_long else values

    def spread(self, values: FloatArray) -> FloatArray:
        """Repeat each owner's value on its periods."""
        if not self.is_long:
            return values
        return values.repeat(np.diff(self._first, append=len(self.owner)), axis=0)


class Incidence(NamedTuple):
    """Owners' incidence with its gradient, and the periods' parts at each node."""

    value: FloatArray
    gradient: FloatArray
    ratios: FloatArray
    mass: FloatArray


class Surface:
    """The incidence at one θ, integrated over marks by one rule."""

    def __init__(self, sieve: Sieve, theta: FloatArray, nodes: Nodes) -> None:
        self.sieve, self.basis = sieve, nodes.basis
        at_nodes, self.n_covariates = theta @ nodes.basis.T, len(theta) - sieve.time.size
        # The last row is the offset's coefficient.
        self._effects = np.vstack([at_nodes[: self.n_covariates], np.ones(len(nodes.weights))])
        self.rate = np.exp(sieve.cell_basis @ at_nodes[self.n_covariates :]) * nodes.weights

    @cached_property
    def table(self) -> FloatArray:
        """The accumulated baseline, which an exposure reads: (rows, nodes)."""
        return self.sieve.accumulator @ self.rate

    @cached_property
    def _table_by_spline(self) -> FloatArray:
        table = self.sieve.accumulator @ outer_rows(self.sieve.cell_basis, self.rate)
        return table.reshape(len(table), self.sieve.time.size, -1)

    def ratios(self, z: FloatArray, offset: FloatArray) -> FloatArray:
        """Give the factor by which covariates multiply the baseline, (rows, nodes)."""
        linear = np.column_stack([z, offset]) @ self._effects
        return np.exp(linear, out=linear)

    def incidence(self, periods: Periods) -> FloatArray:
        """Give each owner's incidence."""
        ratios = self.ratios(periods.z, periods.offset)
        mass = _moments(periods.exposure, self.table[:, None], ratios, periods.z[:, :0])[1]
        return periods.add_up(mass @ np.ones(mass.shape[1]))

    def differentiate(self, periods: Periods) -> Incidence:
        """Give each owner's incidence and its gradient."""
        ratios = self.ratios(periods.z, periods.offset)
        moments, mass = _moments(periods.exposure, self._table_by_spline, ratios, periods.z)
        gradient = (moments.reshape(-1, len(self.basis)) @ self.basis).reshape(len(mass), -1)
        value = mass @ np.ones(mass.shape[1])
        return Incidence(periods.add_up(value), periods.add_up(gradient), ratios, mass)


class Curvature:
    """A weighted sum of the Hessians of incidences."""

    def __init__(self, surface: Surface) -> None:
        d, (n_cells, n_nodes) = surface.n_covariates, surface.rate.shape
        self._surface = surface
        self._by_row = np.zeros((2 * n_cells, 1 + d, n_nodes))
        self._by_covariates = np.zeros((d, d, n_nodes))

    def add(self, periods: Periods, found: Incidence, weights: FloatArray) -> None:
        """Add these owners, with a weight for each."""
        parts = found.ratios, periods.z, found.mass, periods.spread(weights)
        continuous_mark.add_curvature(*periods.exposure, *parts, self._by_row, self._by_covariates)

    def matrix(self) -> FloatArray:
        surface = self._surface
        time, d, n_nodes = surface.sieve.cell_basis, surface.n_covariates, len(surface.basis)
        cells = surface.sieve.accumulator.T @ self._by_row.reshape(len(self._by_row), -1)
        cells = cells.reshape(len(time), 1 + d, n_nodes) * surface.rate[:, None, :]
        size = d + time.shape[1]
        moments = np.empty((size, size, n_nodes))
        moments[:d, :d] = self._by_covariates
        moments[d:, :d] = np.tensordot(time, cells[:, 1:], (0, 0))
        moments[d:, d:] = (outer_rows(time, time).T @ cells[:, 0]).reshape(size - d, size - d, -1)
        moments = np.where(np.tri(size, dtype=bool)[..., None], moments, moments.swapaxes(0, 1))
        return kronecker_sum(moments.reshape(-1, n_nodes), outer_rows(surface.basis, surface.basis))


def _moments(
    exposure: Exposure, table: FloatArray, ratios: FloatArray, z: FloatArray
) -> tuple[FloatArray, FloatArray]:
    moments = np.empty((len(z), z.shape[1] + table.shape[1], table.shape[2]))
    mass = np.empty_like(ratios)
    continuous_mark.node_moments(*exposure, table, ratios, np.ascontiguousarray(z), moments, mass)
    return moments, mass


def outer_rows(left: FloatArray, right: FloatArray) -> FloatArray:
    """Give the Kronecker product of each row with its match."""
    return np.einsum("ia,ib->iab", left, right).reshape(len(left), -1)


def kronecker_sum(left: FloatArray, right: FloatArray) -> FloatArray:
    """Add up A ⊗ B, for square matrices flattened into `left`'s columns and `right`'s rows."""
    a, b = round(len(left) ** 0.5), round(right.shape[1] ** 0.5)
    return (left @ right).reshape(a, a, b, b).swapaxes(1, 2).reshape(a * b, a * b)
