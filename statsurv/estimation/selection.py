"""The probability of being selected in the second phase of a study, and its estimation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from statsurv._typing import BoolArray, FloatArray, IntArray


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
        total = np.zeros((len(self.selected), influence.shape[1]))
        total[self.selected] = influence
        if self.known is not None:
            return total
        q = self.probability
        pull, spread = self.counts * (1 - q), self.counts * q * (1 - q)
        slopes = np.zeros((self.cell.max() + 1, total.shape[1]))
        if self.x.shape[1] == 0:
            for j in range(total.shape[1]):
                slopes[:, j] = np.bincount(self.cell, pull * total[:, j])
            slopes /= np.maximum(np.bincount(self.cell, spread), np.finfo(float).tiny)[:, None]
            return total - (self.selected - q)[:, None] * slopes[self.cell]
        for members, x in self._modelled_cells:
            information = x.T @ (spread[members, None] * x)
            slope = np.linalg.lstsq(
                information, x.T @ (pull[members, None] * total[members]), 1e-12
            )
            total[members] -= (self.selected - q)[members, None] * (x @ slope[0])
        return total

    @cached_property
    def _modelled_cells(self) -> list[tuple[IntArray, FloatArray]]:
        """The members and design of each cell that needs a logistic fit."""
        if self.x.shape[1] == 0:
            return []
        cells = (np.flatnonzero(self.cell == c) for c in np.unique(self.cell[~self.selected]))
        return [(rows, np.column_stack([np.ones(len(rows)), self.x[rows]])) for rows in cells]


def _logistic(x: FloatArray, y: BoolArray, weights: FloatArray) -> FloatArray:
    """Fit probabilities by Newton's method.

    A covariate may be constant within a cell, or may mark a group that is always selected, so
    only the probabilities need to converge, not the coefficients. A GLM would refuse both.
    """
    eta, sign = np.zeros(len(y)), 2.0 * y - 1
    loss = weights.sum() * np.log(2)
    for _ in range(100):
        q = expit(eta)
        information, score = x.T @ (x * (weights * q * (1 - q))[:, None]), x.T @ (weights * (y - q))
        direction = np.linalg.lstsq(information, score, 1e-14)[0]
        step = x @ direction
        if score @ direction < 1e-10 * weights.mean():
            return expit(eta + step)
        while (trial := weights @ np.logaddexp(0, -sign * (eta + step))) > loss * (1 + 1e-12):
            step /= 2
        eta, loss = eta + step, trial
    return expit(eta)
