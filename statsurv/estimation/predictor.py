"""The linear predictor η of a row at a time, and its derivatives in the coefficients.

Coefficients are in the user's units, and covariates are centred. `Stepwise` is constant on each
row, so solvers sum it by prefix sums. A `Varying` predictor changes at every jump, so they ask for
it one `Block` of rows and times at once, and no array of all subjects by all times is ever held.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._core import matrices
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.linalg import column_moments

BLOCK_CELLS = 2**16  # rows × times in a block: small enough to stay in the cache
PAIRS = 64  # of a row and a time, that are read from the diagonal of one block


class Predictor(ABC):
    """What every solver may ask of a predictor."""

    scale: FloatArray  # the spread of each covariate, by which steps are judged
    shift: float  # subtracted from the offset

    @property
    def n_params(self) -> int:
        return len(self.scale)

    @abstractmethod
    def centre(self, times: IntArray) -> FloatArray:
        """Give what was subtracted from the covariates: (times, params), or (1, params)."""


@saved("predictor.stepwise")
class Stepwise(Predictor):
    """η = x'β + offset on each row."""

    def __init__(self, x: FloatArray, offset: FloatArray) -> None:
        self.uncentred = np.asarray(x, dtype=float)
        self.mean, variance = column_moments(self.uncentred)
        self.scale = np.where(variance > 0, np.sqrt(variance), 1.0)
        self.has_offset = bool(offset.any())
        self.shift = float(offset.mean()) if self.has_offset else 0.0
        self.offset = offset - self.shift if self.shift else offset

    @cached_property
    def x(self) -> FloatArray:
        """The centred covariates. A plain fit needs only its own copy, from `by_column`."""
        return np.subtract(self.uncentred, self.mean, order="C")

    def by_column(self, rows: IntArray) -> FloatArray:
        """Give ``x[rows].T``, with each covariate's values side by side."""
        out = np.empty((self.n_params, len(rows)))
        matrices.take_centred(self.uncentred, self.mean, rows, out)
        return out

    def centre(self, times: IntArray) -> FloatArray:
        return self.mean[None, :]

    def eta(self, params: FloatArray) -> FloatArray:
        return self.x @ params + self.offset


class Block(ABC):
    """η for some rows at some times. Each method sums over it, with weights of the same shape."""

    eta: FloatArray  # (rows, times); the caller may overwrite it

    @abstractmethod
    def by_row(self, weights: FloatArray) -> FloatArray:
        """Sum weights × ∇η over times: (rows, params)."""

    @abstractmethod
    def by_time(self, weights: FloatArray) -> FloatArray:
        """Sum weights × ∇η over rows: (times, params)."""

    @abstractmethod
    def outer(self, weights: FloatArray) -> FloatArray:
        """Sum weights × ∇η ∇η': (params, params)."""

    def curvature(self, weights: FloatArray) -> FloatArray | float:
        """Sum weights × ∇²η, which is 0 where η is linear in the coefficients."""
        return 0.0


class Varying(Predictor):
    """A predictor that changes within a row. In a fit, `times` are ticks."""

    @abstractmethod
    def block(self, params: FloatArray, rows: IntArray, times: IntArray) -> Block:
        """Evaluate each of these rows at each of these times, whether it is at risk or not."""

    def gradient(self, params: FloatArray, rows: IntArray, times: IntArray) -> FloatArray:
        """Give ∇η for pairs of a row and a time."""
        found = np.empty((len(rows), self.n_params))
        for part in blocks(len(rows), BLOCK_CELLS // PAIRS):
            block = self.block(params, rows[part], times[part])
            found[part] = block.by_row(np.eye(len(block.eta)))
        return found


@saved("predictor.product")
class Product(Varying):
    """Covariates such as ``x:np.log(t)``: each is a row's part times a time's part."""

    def __init__(self, of_row: FloatArray, of_time: FloatArray, offset: FloatArray) -> None:
        self.rows, self.of_time = Stepwise(of_row, offset), of_time
        self.scale, self.shift = self.rows.scale * spread(of_time), self.rows.shift

    @property
    def adding(self) -> FloatArray:
        """The matrix that adds up the products to make the covariates."""
        return np.eye(self.n_params)

    def centre(self, times: IntArray) -> FloatArray:
        return (self.rows.mean * self.of_time[times]) @ self.adding

    def block(self, params: FloatArray, rows: IntArray, times: IntArray) -> Block:
        of_row, of_time = self.rows.x[rows], self.of_time[times]
        eta = (of_row * (self.adding @ params)) @ of_time.T
        eta += self.rows.offset[rows, None]
        return _ProductBlock(eta, of_row, of_time, self.adding)


@saved("predictor.sum-of-products")
class SumOfProducts(Product):
    """Covariates such as ``np.log(age + t)``: each is a sum of a few products, to 12 digits."""

    def __init__(
        self,
        of_row: FloatArray,
        of_time: FloatArray,
        column: IntArray,
        typical: FloatArray,
        offset: FloatArray,
    ) -> None:
        """`column` names each product's covariate, and `typical` holds them all at some time."""
        super().__init__(of_row, of_time, offset)
        self.column, self.scale = column, spread(typical - typical.mean(axis=0))

    @property
    def adding(self) -> FloatArray:
        return np.eye(self.n_params)[self.column]


@dataclass
class _ProductBlock(Block):
    eta: FloatArray
    of_row: FloatArray
    of_time: FloatArray
    adding: FloatArray

    def by_row(self, weights: FloatArray) -> FloatArray:
        return (self.of_row * (weights @ self.of_time)) @ self.adding

    def by_time(self, weights: FloatArray) -> FloatArray:
        return (self.of_time * (weights.T @ self.of_row)) @ self.adding

    def outer(self, weights: FloatArray) -> FloatArray:
        outer = [
            self.of_row[:, j] @ (self.of_row * (weights @ (self.of_time * column[:, None])))
            for j, column in enumerate(self.of_time.T)
        ]
        return self.adding.T @ np.reshape(outer, (len(outer),) * 2) @ self.adding


@saved("predictor.tabulated")
class Tabulated(Varying):
    """Any other covariates in time, from a function of pairs of a row and a time."""

    def __init__(
        self,
        values: Callable[[IntArray, IntArray], FloatArray],
        typical: FloatArray,
        offset: FloatArray,
    ) -> None:
        """`typical` holds each row's covariates at some time, to find their centre and spread."""
        self.values, self.rows = values, Stepwise(typical, offset)
        self.scale, self.shift = self.rows.scale, self.rows.shift

    def centre(self, times: IntArray) -> FloatArray:
        return self.rows.centre(times)

    def block(self, params: FloatArray, rows: IntArray, times: IntArray) -> Block:
        x = self.values(rows.repeat(len(times)), np.tile(times, len(rows))) - self.rows.mean
        x = x.reshape(len(rows), len(times), self.n_params)
        return _TabulatedBlock(x @ params + self.rows.offset[rows, None], x)


@dataclass
class _TabulatedBlock(Block):
    eta: FloatArray
    x: FloatArray  # (rows, times, params)

    @cached_property
    def _pairs(self) -> FloatArray:
        return self.x.reshape(-1, self.x.shape[2])

    def by_row(self, weights: FloatArray) -> FloatArray:
        return np.einsum("rt,rtp->rp", weights, self.x)

    def by_time(self, weights: FloatArray) -> FloatArray:
        return np.einsum("rt,rtp->tp", weights, self.x)

    def outer(self, weights: FloatArray) -> FloatArray:
        return (self._pairs * weights.reshape(-1, 1)).T @ self._pairs


def spread(x: FloatArray) -> FloatArray:
    """Give each column's root mean square, or 1 for a column of zeros."""
    size = np.sqrt(np.einsum("ij,ij->j", x, x) / len(x))
    return np.where(size > 0, size, 1.0)


def blocks(n_rows: int, n_times: int) -> Iterator[slice]:
    """Cut rows into runs that make blocks of a good size."""
    size = max(16, BLOCK_CELLS // max(n_times, 1))
    return (slice(at, min(at + size, n_rows)) for at in range(0, n_rows, size))
