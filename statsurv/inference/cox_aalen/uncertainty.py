"""The sampling error of linear functionals of β and the increments of A."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._typing import FloatArray
from statsurv.estimation.cox_aalen.estimate import AdditiveEstimate
from statsurv.inference.curves.accumulation import runs
from statsurv.inference.units import Units

CELLS = 2**20  # in one array of a solve for several functionals
LEAST_WIDTH = 2**10  # so that a square matrix of the functionals is no larger
# Loadings on the increments, (knots, q, k), and on β, (d, k).
Gradient = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class Uncertainty:
    """From bootstrap replicates, or else from the model, or else from each subject's influence."""

    estimate: AdditiveEstimate
    units: Units
    model_based: FloatArray | None = None  # the covariance of β
    replicates: FloatArray | None = None  # rows of `AdditiveEstimate.refit`

    @property
    def width(self) -> int:
        """How many numbers one functional takes."""
        fit = self.estimate.coefficients
        return max(fit.increments.size, len(fit.step_grid[0]), len(self.units.weights), LEAST_WIDTH)

    def factor(self, gradient: Gradient, direct: FloatArray | None = None) -> FloatArray:
        """Give F, with a column for each functional, such that their covariance is F'F.

        `direct`, (subjects, k), is any influence that does not pass through the fit. It must come
        from the covariates alone, with which a correct model's scores are uncorrelated.
        """
        loadings, on_params = gradient
        if self.replicates is not None:
            kept = loadings[self.estimate.coefficients.replicated]
            factor = self._deviations @ np.vstack([on_params, *kept])
        elif self.model_based is not None:
            through, known = self.estimate.profile(loadings)
            factor = np.vstack([known, self._root @ (on_params + through)])
        else:
            influence = self.estimate.joint_influence(loadings, on_params)
            return self.units.contributions(influence if direct is None else influence + direct)
        return factor if direct is None else np.vstack([factor, self.units.contributions(direct)])

    def errors(self, gradient: Callable[[slice], Gradient], count: int) -> FloatArray:
        """Give the standard errors of many functionals, asking for a few at a time."""
        parts = runs(count, self.width, CELLS)
        return np.concatenate([np.linalg.norm(self.factor(gradient(p)), axis=0) for p in parts])

    def covariance(self, gradient: Callable[[slice], Gradient], count: int) -> FloatArray:
        """Give the covariance of many functionals."""
        factor = np.hstack([self.factor(gradient(p)) for p in runs(count, self.width, CELLS)])
        return factor.T @ factor

    @cached_property
    def _root(self) -> FloatArray:
        assert self.model_based is not None
        try:
            return np.linalg.cholesky(self.model_based).T
        except np.linalg.LinAlgError:
            return np.full_like(self.model_based, np.nan)

    @cached_property
    def _deviations(self) -> FloatArray:
        """The replicates' β and increments, centred and scaled."""
        assert self.replicates is not None
        curves, d, count = (
            self.estimate.coefficients,
            len(self.estimate.params),
            len(self.replicates),
        )
        q = curves.increments.shape[1]
        if count < 2:
            return np.full((1, d + q * len(curves.replicated)), np.nan)
        centred = (self.replicates - self.replicates.mean(axis=0)) / np.sqrt(count - 1)
        centred[:, d + q :] -= centred[:, d:-q].copy()
        return centred
