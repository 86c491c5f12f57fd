"""Penalized coefficients, with the baselines that go with them."""

import copy
from dataclasses import replace
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.hazard import HazardEstimate

NO_ERRORS = (
    "A penalized fit has no standard errors, confidence intervals or p-values: the usual ones "
    "are invalid after shrinkage and selection. Judge it by evaluate() on other data."
)


@saved("penalized.estimate")
class PenalizedEstimate(HazardEstimate):
    """It predicts, but has no derivatives. Diagnostics read `as_offset`, while there are data."""

    def __init__(
        self,
        params: FloatArray,
        edges: IntArray,
        as_offset: HazardEstimate,
        converged: bool,
        iterations: int,
        diverging: BoolArray,
    ) -> None:
        """`as_offset` has x'β in its offset, and `edges` parts the causes' coefficients."""
        self.params, self.loglike, self._full = params, as_offset.loglike, as_offset.loglike_full
        self.converged, self.iterations = converged and as_offset.converged, iterations
        self.needs_large_strata, self._diverging = as_offset.needs_large_strata, diverging
        self.as_offset: HazardEstimate | None = as_offset
        self.baselines = [
            replace(one, centre=np.zeros((1, high - low)), columns=slice(low, high))
            for one, (low, high) in zip(as_offset.baselines, pairwise(edges.tolist()), strict=True)
        ]

    @property
    def loglike_full(self) -> float | None:
        return self._full

    @property
    def diverging(self) -> BoolArray:
        return self._diverging

    def influence(self, *given: Any, **named: Any) -> NoReturn:
        raise ValueError(NO_ERRORS)

    baseline_influence = baseline_jacobian = baseline_covariance = influence
    refit = resolve = response = influence

    def without_data(self) -> "PenalizedEstimate":
        bare = copy.copy(self)
        bare.as_offset = None
        return bare
