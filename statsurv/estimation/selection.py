"""The probability of being selected in the second phase of a study, and its estimation."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import expit

from statsurv._core import cells
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray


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
        pull, inverse, scores = self._projection
        sums = np.zeros((*inverse.shape[:2], width))
        cells.add_products(member, self.cell, pull, influence, sums)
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


def _logistic(x: FloatArray, y: BoolArray, weights: FloatArray) -> FloatArray:
    """Fit probabilities by Newton's method.

    A covariate may be constant within a cell, or may mark a group that is always selected, so
    only the probabilities need to converge, not the coefficients. A GLM would refuse both.
    """
    sign, enough = 2.0 * y - 1, 1e-10 * weights.mean()

    def loss(eta: FloatArray) -> float:
        return float(weights @ np.logaddexp(0, -sign * eta))

    eta = np.full(len(y), np.log((weights @ y) / (weights @ ~y)))
    for _ in range(100):
        q = expit(eta)
        information, score = (x * (weights * q * (1 - q))) @ x.T, x @ (weights * (y - q))
        direction = np.linalg.lstsq(information, score, 1e-14)[0]
        step = direction @ x
        if score @ direction < enough:
            return expit(eta + step)
        # A step of at most 1 in every log odds changes the curvature too little to overshoot.
        while np.abs(step).max() > 1 and loss(eta + step) > loss(eta):
            step /= 2
        eta += step
    return expit(eta)
