"""The linear mixed model W = f'θ + e, with θ ~ N(mean, G) and e ~ N(0, error), by Newton's method.

A subject enters through the R of its table [F W] = QR alone. Its first r rows act as r
measurements, and its last entry is the root of the residual sum of squares. So an iteration costs
the same however many measurements there are.

The free parameters are the mean, the symmetric root S of G, and log(error). A singular G is then
an ordinary maximum, and no boundary.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.optimize import Objective, maximize
from statsurv.estimation.quadratic import DenseQuadratic, Step, diagonal_units

MAXITER = 200
TOL = 1e-11  # gain in log-likelihood for each subject that may be left
FLAT = 1e-10  # curvature, at unit diagonal, below which a direction is not identified
SINGULAR = 1e-6  # an eigenvalue of G counts as 0 below this share of the error's variance


@saved("mixed-model.parameters")
@dataclass(frozen=True)
class Population:
    """The distribution of subjects' curves, and of the errors."""

    mean: FloatArray
    root: FloatArray
    error: float

    @property
    def cov(self) -> FloatArray:
        return self.root @ self.root

    @property
    def n_params(self) -> int:
        return len(self.mean) + len(_symmetric_basis(len(self.mean))) + 1

    @property
    def rank(self) -> int:
        return int((np.linalg.eigvalsh(self.cov) > SINGULAR * self.error).sum())

    def moved(self, step: FloatArray) -> "Population":
        """Add a step in the free parameters."""
        r = len(self.mean)
        root = self.root + np.tensordot(step[r:-1], _symmetric_basis(r), 1)
        return Population(self.mean + step[:r], root, self.error * float(np.exp(step[-1])))

    def rooted(self, least: float = 0.0) -> "Population":
        """Take the root of G whose eigenvalues are positive, and raise them to `least`."""
        values, vectors = np.linalg.eigh(self.root)
        root = (vectors * np.maximum(np.abs(values), least)) @ vectors.T
        return Population(self.mean, root, self.error)

    def off_boundary(self) -> "Population":
        """Give a start: a root of 0 is a stationary point whatever the data are."""
        return self.rooted(0.1 * np.sqrt(self.error))

    def step_to(self, other: "Population") -> FloatArray:
        """Give the step in the free parameters that leads to another."""
        root = (other.root - self.root)[np.tril_indices(len(self.mean))]
        return np.concatenate([other.mean - self.mean, root, [np.log(other.error / self.error)]])

    def jacobian(self) -> FloatArray:
        """Differentiate the mean, all r² entries of G, and the error in the free parameters."""
        r = len(self.mean)
        half = _symmetric_basis(r) @ self.root
        result = np.zeros((r + r * r + 1, self.n_params))
        result[:r, :r], result[-1, -1] = np.eye(r), self.error
        result[r:-1, r:-1] = (half + half.transpose(0, 2, 1)).reshape(-1, r * r).T
        return result


@saved("mixed-model.fit")
@dataclass(frozen=True)
class MixedFit:
    """The maximum of the weighted likelihood."""

    population: Population
    loglike: float
    converged: bool


@dataclass(frozen=True)
class MixedModel:
    """The measurements of some subjects, on a basis of order 1."""

    factors: FloatArray  # (r + 1, r + 1, subjects)
    sizes: IntArray  # each subject's number of measurements

    @classmethod
    def of(cls, factors: FloatArray, sizes: IntArray) -> "MixedModel":
        """Take one R for each subject, along the first axis."""
        return cls(np.ascontiguousarray(factors.transpose(1, 2, 0)), sizes)

    def fit(self, weights: FloatArray, start: Population | None = None) -> MixedFit:
        """Maximize the likelihood."""
        start = start or self._start(weights)
        first = _Point(self, weights, start.off_boundary())
        found = maximize(_Objective(self, weights), first, MAXITER, TOL * len(weights))
        population = found.point.population
        if found.converged and found.step is not None:
            population = population.moved(found.step.nuisance).rooted()
        return MixedFit(population, found.point.loglike, found.converged)

    def loglike(self, weights: FloatArray, population: Population) -> float:
        return _Point(self, weights, population).loglike

    def influence(self, weights: FloatArray, population: Population) -> FloatArray:
        """Give the derivative of the free parameters in each subject's weight."""
        point = _Point(self, weights, population)
        return point.scores @ _positive_inverse(point.information())

    def within(self, weights: FloatArray) -> float:
        """Give the pooled variance about the subjects' own fits, or 0 if none has residuals."""
        residual_df = weights @ np.maximum(self.sizes - len(self.factors) + 1, 0)
        return float(weights @ self.factors[-1, -1] ** 2 / residual_df) if residual_df else 0.0

    def pooled(self, weights: FloatArray) -> FloatArray:
        """Give the mean of [f W][f W]' over all measurements."""
        total = np.einsum("ajn,akn->jk", self.factors * weights, self.factors)
        return total / (weights @ self.sizes)

    def _start(self, weights: FloatArray) -> Population:
        """Take one EM step from the pooled fit, with G as large as its residual variance."""
        gram, error = self.pooled(weights), self.within(weights)
        mean = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        wide = max(gram[-1, -1] - mean @ gram[:-1, -1], error) / len(mean)
        first = _Point(self, weights, Population(mean, np.sqrt(wide) * np.eye(len(mean)), error))
        gradient = first.cov_gradient / weights.sum()
        values, vectors = np.linalg.eigh(wide * np.eye(len(mean)) + 2 * wide**2 * gradient)
        return Population(mean, (vectors * np.sqrt(np.abs(values))) @ vectors.T, error)


class _Point:
    """The likelihood and its derivatives. Subjects lie along the last axis of each array."""

    def __init__(self, model: MixedModel, weights: FloatArray, population: Population) -> None:
        self.weights, self.population = weights, population
        r, error, factors = len(population.mean), population.error, model.factors
        self.design, self.squares, self.residual_df = (
            factors[:r, :r],
            factors[r, r] ** 2,
            model.sizes - r,
        )
        loaded = population.root @ self.design
        cov = np.einsum("ajn,bjn->abn", loaded, loaded) + error * np.eye(r)[:, :, None]
        self.precision, log_det = _invert_each(cov)
        residual = factors[:r, r] - population.mean @ self.design
        self.whitened = np.einsum("abn,bn->an", self.precision, residual)
        deviance = log_det + (residual * self.whitened).sum(axis=0) + self.squares / error
        deviance += self.residual_df * np.log(error) + model.sizes * np.log(2 * np.pi)
        self.loglike = -float(weights @ deviance) / 2

    @cached_property
    def _parts(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give V⁻¹F, F'V⁻¹F and F'V⁻¹(W - Fϑ), where V is the covariance of W."""
        solved = np.einsum("abn,bjn->ajn", self.precision, self.design)
        inner = np.einsum("ajn,akn->jkn", self.design, solved)
        return solved, inner, np.einsum("ajn,an->jn", self.design, self.whitened)

    @cached_property
    def _plain_scores(self) -> FloatArray:
        """Differentiate in the mean, the r² entries of G, and the error."""
        (_, inner, in_mean), error = self._parts, self.population.error
        in_cov = (in_mean[:, None] * in_mean - inner).reshape(-1, len(self.weights))
        in_error = (self.whitened**2).sum(axis=0) - np.trace(self.precision)
        in_error += (self.squares / error - self.residual_df) / error
        return np.vstack([in_mean, in_cov / 2, in_error / 2])

    @property
    def cov_gradient(self) -> FloatArray:
        r = len(self.design)
        return (self._plain_scores[r:-1] @ self.weights).reshape(r, r)

    @property
    def scores(self) -> FloatArray:
        return self._plain_scores.T @ self.population.jacobian()

    def information(self) -> FloatArray:
        """Give the negative Hessian in the free parameters."""
        r, error, jacobian = len(self.design), self.population.error, self.population.jacobian()
        result = jacobian.T @ self._plain_information() @ jacobian
        # G and the error are curved in the free parameters.
        basis = _symmetric_basis(r)
        result[r:-1, r:-1] -= 2 * np.einsum("kab,lba->kl", self.cov_gradient @ basis, basis)
        result[-1, -1] -= error * (self._plain_scores[-1] @ self.weights)
        return result

    def _plain_information(self) -> FloatArray:
        (solved, inner, in_mean), error, w = self._parts, self.population.error, self.weights
        r, flat = len(in_mean), inner.reshape(-1, len(w))
        twice = np.einsum("ajn,an->jn", solved, self.whitened)
        result = np.zeros((r + r * r + 1,) * 2)
        result[:r, :r], result[:r, -1] = inner @ w, twice @ w
        result[:r, r:-1] = (flat @ (in_mean * w).T).reshape(r, -1)
        second = (in_mean[:, None] * in_mean - inner / 2).reshape(-1, len(w))
        pairs = ((flat * w) @ second.T).reshape(r, r, r, r)
        result[r:-1, r:-1] = pairs.transpose(0, 2, 1, 3).reshape(r * r, -1)
        squared = np.einsum("ajn,akn->jk", solved * w, solved)
        result[r:-1, -1] = ((in_mean * w) @ twice.T - squared / 2).ravel()
        own = np.einsum("an,abn,bn->n", self.whitened, self.precision, self.whitened)
        own -= (self.precision**2).sum(axis=(0, 1)) / 2
        result[-1, -1] = w @ (own + (self.squares / error - self.residual_df / 2) / error**2)
        return np.triu(result) + np.triu(result, 1).T


class _Objective(Objective[_Point]):
    def __init__(self, model: MixedModel, weights: FloatArray) -> None:
        self.model, self.weights, self.unit = model, weights, float(weights.mean())

    def value(self, point: _Point) -> float:
        return point.loglike

    def quadratic(self, point: _Point) -> DenseQuadratic:
        score = self.weights @ point.scores
        return DenseQuadratic(score, point.information(), len(score), redundant=FLAT)

    def first_length(self, point: _Point, step: Step) -> float:
        return 1 / max(1.0, abs(step.nuisance[-1]) / 2)

    def move(self, point: _Point, step: Step, length: float) -> _Point:
        moved = point.population.moved(length * step.nuisance)
        return _Point(self.model, self.weights, moved.rooted())


def _invert_each(matrices: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Invert positive definite matrices, (r, r, n), in place, and give their log determinants.

    LAPACK would take them one at a time, which is slow when they are this small.
    """
    log_det = np.zeros(matrices.shape[2])
    for j in range(len(matrices)):
        pivot, column = matrices[j, j].copy(), matrices[:, j].copy()
        log_det += np.log(pivot)
        column[j], matrices[:, j], matrices[j, j] = 0.0, 0.0, 1.0
        matrices[j] /= pivot
        matrices -= column[:, None] * matrices[j]
    return matrices, log_det


def _positive_inverse(information: FloatArray) -> FloatArray:
    """Invert with the eigenvalues made positive, in the directions that are identified."""
    units = diagonal_units(information)
    values, vectors = np.linalg.eigh(information / np.outer(units, units))
    kept = np.abs(values) > FLAT
    vectors = vectors[:, kept] / units[:, None]
    return (vectors / np.abs(values[kept])) @ vectors.T


@cache
def _symmetric_basis(r: int) -> FloatArray:
    rows, columns = np.tril_indices(r)
    basis = np.zeros((len(rows), r, r))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1.0
    return basis
