"""The probability of being selected in the second phase of a study, and its estimation."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from statsurv._core import cells
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.optimize import Objective, maximize
from statsurv.estimation.quadratic import DenseQuadratic, Step

MAXITER, TOL = 100, 5e-11
LARGEST_LOGIT = 700.0  # keeps exp finite


@saved("selection")
@dataclass(frozen=True)
class Selection:
    """A cohort, with its selection probabilities known, or logistic in `x` within each cell."""

    selected: BoolArray
    cell: IntArray
    counts: FloatArray
    x: FloatArray  # (cohort, k), standardized, without intercept; k = 0 gives cell fractions
    known: FloatArray | None

    @cached_property
    def probability(self) -> FloatArray:
        return self.fit(self.counts)

    def fit(self, weights: FloatArray) -> FloatArray:
        """Estimate each member's probability by weighted maximum likelihood."""
        if self.known is not None:
            return self.known
        fraction = np.bincount(self.cell, weights * self.selected) / np.bincount(self.cell, weights)
        probability = fraction[self.cell]
        for members, x in self._modelled_cells:
            probability[members] = _logistic(x, self.selected[members], weights[members])
        return probability

    def adjust(self, influence: FloatArray) -> FloatArray:
        """Spread the weighted influence of the selected over the cohort.

        Estimating the probabilities removes the part that the selection model's scores explain.
        """
        member, width = np.flatnonzero(self.selected), influence.shape[1]
        total = np.zeros((len(self.selected), width))
        if self.known is not None:
            total[member] = influence
            return total
        weight_gradient, inverse, scores = self._projection
        sums = np.zeros((*inverse.shape[:2], width))
        cells.add_products(member, self.cell, weight_gradient, influence, sums)
        cells.residuals(member, self.cell, scores, influence, inverse @ sums, total)
        return total

    @cached_property
    def _projection(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give -∇ log(weight), each cell's inverse information, and the scores."""
        q, chosen = self.probability, self.selected
        x = np.ascontiguousarray(np.vstack([np.ones(len(q)), self.x.T]))
        k, n_cells, spread = len(x), self.cell.max() + 1, self.counts * q * (1 - q)
        information = np.empty((n_cells, k, k))
        for i, j in combinations_with_replacement(range(k), 2):
            information[:, i, j] = information[:, j, i] = np.bincount(
                self.cell, spread * x[i] * x[j]
            )
        inverse = np.linalg.pinv(information, 1e-12, hermitian=True)
        return x * (self.counts * (1 - q)), inverse, x * (chosen - q)

    @cached_property
    def _modelled_cells(self) -> list[tuple[IntArray, FloatArray]]:
        """The members and design, (k + 1, members), of each cell that needs a logistic fit."""
        if self.x.shape[1] == 0:
            return []
        partial = np.flatnonzero(np.bincount(self.cell, ~self.selected))
        each = (np.flatnonzero(self.cell == c) for c in partial)
        return [(rows, np.vstack([np.ones(len(rows)), self.x.take(rows, 0).T])) for rows in each]


class _Logits(NamedTuple):
    eta: FloatArray
    odds_against: FloatArray  # the outcome that was seen
    loglike: float


class _Logistic(Objective[_Logits]):
    """A logistic likelihood, of which only the probabilities need to converge.

    A covariate may be constant within a cell, or may mark a group that is always selected. A GLM
    would refuse both.
    """

    def __init__(self, x: FloatArray, y: BoolArray, weights: FloatArray) -> None:
        self.x, self.sign, self.weights, self.unit = x, 2.0 * y - 1, weights, float(weights.mean())

    def at(self, eta: FloatArray) -> _Logits:
        odds = np.exp(np.minimum(-self.sign * eta, LARGEST_LOGIT))
        return _Logits(eta, odds, -float(self.weights @ np.log(1 + odds)))

    def value(self, point: _Logits) -> float:
        return point.loglike

    def quadratic(self, point: _Logits) -> DenseQuadratic:
        x, seen = self.x, 1 / (1 + point.odds_against)
        missed = self.weights * point.odds_against * seen
        information = (x * (missed * seen)) @ x.T
        units = np.full(len(x), np.sqrt(information.trace()))
        return DenseQuadratic(x @ (self.sign * missed), information, len(x), units, 1e-14)

    def move(self, point: _Logits, step: Step, length: float) -> _Logits:
        return self.at(point.eta + length * step.nuisance @ self.x)


def _logistic(x: FloatArray, y: BoolArray, weights: FloatArray) -> FloatArray:
    """Fit the probabilities."""
    objective = _Logistic(x, y, weights)
    start = objective.at(np.full(len(y), np.log((weights @ y) / (weights @ ~y))))
    found = maximize(objective, start, MAXITER, TOL)
    return expit(found.point.eta + (0.0 if found.step is None else found.step.nuisance @ x))
