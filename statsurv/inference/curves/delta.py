"""The delta method for functions of the coefficients and the baseline's jumps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._typing import FloatArray
from statsurv.estimation.hazard import HazardEstimate, Loadings
from statsurv.inference.curves.accumulation import runs
from statsurv.inference.units import Units

INFLUENCE_CELLS = 2**22  # subjects × functionals that are asked of the estimate at once


@dataclass(frozen=True)
class DeltaMethod:
    """The sampling error of a fit: from its model, or else from each subject's influence."""

    estimate: HazardEstimate
    units: Units
    model_based: FloatArray | None  # the covariance of the coefficients

    @cached_property
    def n_jumps(self) -> int:
        return sum(len(baseline.jumps) for baseline in self.estimate.baselines)

    def joint(self, loadings: Loadings) -> FloatArray:
        """Give the covariance of the coefficients, followed by ``jumps @ loadings``."""
        p, k = len(self.estimate.params), loadings.shape[1]
        if self.model_based is not None:
            gradients = np.vstack([np.eye(p), self.estimate.baseline_jacobian(loadings)])
            covariance = gradients @ self.model_based @ gradients.T
            covariance[p:, p:] += self.estimate.baseline_covariance(loadings)
            return covariance
        leading = self.units.contributions(self._influence)
        terms = np.empty((len(leading), p + k))
        terms[:, :p] = leading
        for part in runs(k, len(self.units.weights), INFLUENCE_CELLS):
            influence = self.estimate.baseline_influence(loadings[:, part])
            terms[:, p:][:, part] = self.units.contributions(influence)
        return terms.T @ terms

    def covariance(
        self, gradients: FloatArray, loadings: Loadings, direct: FloatArray | None = None
    ) -> FloatArray:
        """Give the covariance of ``params @ gradients + jumps @ loadings``.

        `direct`, (subjects, k), is any influence that does not pass through the fit. It must come
        from the covariates alone, with which a correct model's scores are uncorrelated.
        """
        if self.model_based is None:
            influence = self._influence @ gradients + self.estimate.baseline_influence(loadings)
            return self.units.covariance(influence if direct is None else influence + direct)
        total = gradients.T + self.estimate.baseline_jacobian(loadings)
        covariance = total @ self.model_based @ total.T
        covariance += self.estimate.baseline_covariance(loadings)
        return covariance if direct is None else covariance + self.units.covariance(direct)

    @cached_property
    def _influence(self) -> FloatArray:
        return self.estimate.influence()
