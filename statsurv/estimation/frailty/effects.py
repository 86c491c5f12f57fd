"""The distributions of the random effect b, each as a function of a standard normal u.

Their parameters are on the scale of standard deviations, so a variance of 0 is an ordinary point.
The likelihood does not depend on their overall sign.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.frailty.log_gamma import log_normalizer, signed_root

FIRST_SD = 0.6  # not 0, where the score is always 0


class Expansion(NamedTuple):
    """The effect on each term at each node, with its derivatives, as `_core.frailty` takes them."""

    loading: FloatArray
    effects: FloatArray
    term_factor: FloatArray
    node_factor: FloatArray
    log_density: FloatArray | float  # of u, relative to the standard normal
    score: FloatArray  # of that density
    # Second derivatives (i, j, of effect, of density): that of the effect is term_factor[:, i]
    # times `of effect`.
    second: tuple[tuple[int, int, FloatArray, FloatArray | float], ...] = ()
    chain: FloatArray | None = None  # the derivative of the parameters used here in the true ones


class Effects(ABC):
    """b = loadings(params) @ f(u). A term whose row of the design is w has the effect w'b."""

    dim: int  # of u

    @abstractmethod
    def start(self) -> FloatArray:
        """Give first values of the parameters."""

    @abstractmethod
    def loadings(self, params: FloatArray) -> FloatArray:
        """Give the matrix that multiplies f(u): (columns of the design, dim)."""

    @abstractmethod
    def in_params(self, params: FloatArray, design: FloatArray, u: FloatArray) -> Expansion:
        """Expand in the parameters, at nodes u: (clusters, dim, nodes)."""

    @abstractmethod
    def in_nodes(self, params: FloatArray, design: FloatArray, u: FloatArray) -> Expansion:
        """Expand in u itself."""

    @abstractmethod
    def covariance(self, params: FloatArray) -> FloatArray:
        """Give the covariance of b."""

    def of_row(
        self, params: FloatArray, design: FloatArray, u: FloatArray
    ) -> tuple[FloatArray, FloatArray | float]:
        """Give w'b for one row as a function of a scalar u, and `Expansion.log_density` there."""
        if self.dim > 1:  # a combination of normal effects is one normal effect
            return np.linalg.norm(design @ self.loadings(params)) * u, 0.0
        found = self.in_nodes(params, design[None], u[None, None])
        return found.loading[0, 0] * found.effects[0, 0], np.squeeze(found.log_density)

    def at(self, params: FloatArray, u: FloatArray) -> FloatArray:
        """Give b at the nodes: (clusters, columns of the design, nodes)."""
        loadings = self.loadings(params)
        return loadings @ self.in_nodes(params, np.eye(len(loadings)), u).effects


@saved("frailty.normal")
@dataclass(frozen=True)
class Normal(Effects):
    """b = basis @ L @ u, where the parameters fill the lower triangle of L, row by row.

    With as many columns as rows, the covariance is free. With one column, each type of event has
    its own multiple of one effect.
    """

    basis: FloatArray  # lower triangular
    dim: int

    @classmethod
    def correlated(cls, design: FloatArray) -> "Normal":
        """Give the effects a free covariance, in a basis that makes the design orthonormal."""
        inverse = np.linalg.inv(np.linalg.qr(design[:, ::-1], mode="r"))[::-1, ::-1]
        return cls(inverse * np.sign(inverse.diagonal()) * np.sqrt(len(design)), design.shape[1])

    @cached_property
    def entries(self) -> tuple[IntArray, ...]:
        """The row and the column of each parameter in L."""
        return np.tril_indices(len(self.basis), 0, self.dim)

    def start(self) -> FloatArray:
        row, column = self.entries
        return FIRST_SD / np.sqrt(self.dim) * ((row == column) | (self.dim == 1))

    def loadings(self, params: FloatArray) -> FloatArray:
        factor = np.zeros((len(self.basis), self.dim))
        factor[self.entries] = params
        return self.basis @ factor

    def in_params(self, params: FloatArray, design: FloatArray, u: FloatArray) -> Expansion:
        row, column = self.entries
        factors = design @ self.basis[:, row], u.take(column, axis=1)
        return Expansion(
            design @ self.loadings(params), u, *factors, 0.0, np.zeros_like(factors[1])
        )

    def in_nodes(self, params: FloatArray, design: FloatArray, u: FloatArray) -> Expansion:
        loading = design @ self.loadings(params)
        return Expansion(loading, u, loading, np.ones_like(u), 0.0, np.zeros_like(u))

    def covariance(self, params: FloatArray) -> FloatArray:
        loadings = self.loadings(params)
        return loadings @ loadings.T


@saved("frailty.gamma")
@dataclass(frozen=True)
class Gamma(Effects):
    """b = params × g(σu) / σ for the g of `log_gamma`, where σ is the first parameter.

    So exp(b) is gamma with mean 1 and variance σ² for the first type of event.
    """

    n_types: int = 1
    dim = 1

    def start(self) -> FloatArray:
        return np.full(self.n_types, FIRST_SD)

    def loadings(self, params: FloatArray) -> FloatArray:
        return params[:, None]

    def in_params(self, params: FloatArray, design: FloatArray, u: FloatArray) -> Expansion:
        # σ is taken as one more parameter, last, and `chain` then ties it to the first.
        (ratio, log_derivative), r = signed_root(params[0] * u), self.n_types
        normalizer, loading = log_normalizer(params[0]), design @ self.loadings(params)
        effects, change = u * ratio[0], u * u * ratio[1]
        score = np.zeros((len(u), r + 1, u.shape[2]))
        score[:, r:] = u * log_derivative[1] - normalizer[1]
        own = r, r, (u * u * u * ratio[2])[:, 0], (u * u * log_derivative[2])[:, 0] - normalizer[2]
        return Expansion(
            loading,
            effects,
            np.hstack([design, loading]),
            np.concatenate([*[effects] * r, change], axis=1),
            log_derivative[0, :, 0] - normalizer[0],
            score,
            (own, *((j, r, change[:, 0], 0.0) for j in range(r))),
            np.vstack([np.eye(r), np.eye(1, r)]),
        )

    def in_nodes(self, params: FloatArray, design: FloatArray, u: FloatArray) -> Expansion:
        sigma, loading = params[0], design @ self.loadings(params)
        ratio, log_derivative = signed_root(sigma * u)
        derivative, score = np.exp(log_derivative[0]), sigma * log_derivative[1]
        own = 0, 0, (derivative * score)[:, 0], sigma**2 * log_derivative[2, :, 0]
        log_density = log_derivative[0, :, 0] - log_normalizer(sigma)[0]
        return Expansion(loading, u * ratio[0], loading, derivative, log_density, score, (own,))

    def covariance(self, params: FloatArray) -> FloatArray:
        variance = params[0] ** 2
        excess = polygamma(1, 1 / variance) / variance if variance > 1e-12 else 1.0
        return excess * np.outer(params, params)
