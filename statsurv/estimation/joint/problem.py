"""The data of a joint model, and the order of its parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.hazard import Problem
from statsurv.estimation.measurement_error.calibration import Measurements, Populations
from statsurv.estimation.measurement_error.mixed import Population


@saved("joint.parameters")
@dataclass(frozen=True)
class Parameters:
    """The coefficients come first, with the marker's β at their head.

    Then, for each group of subjects, come the steps from the mixed model of the measurements alone.
    """

    n_coefficients: int
    starts: Populations

    @property
    def steps(self) -> list[slice]:
        """Where each group's steps lie."""
        p, size = self.n_coefficients, self.starts[0].n_params
        return [slice(p + g * size, p + (g + 1) * size) for g in range(len(self.starts))]

    def __len__(self) -> int:
        return self.steps[-1].stop

    def populations(self, params: FloatArray) -> Populations:
        each = zip(self.starts, self.steps, strict=True)
        return tuple(start.moved(params[own]) for start, own in each)

    @cached_property
    def chain(self) -> FloatArray:
        """The derivatives of the kernels' ψ in β and one group's steps."""
        r, size = len(self.starts[0].mean), self.starts[0].n_params
        zero, chain = (
            Population(np.zeros(r), np.zeros((r, r)), 1.0),
            np.zeros((r * r + r + 2, size)),
        )
        for j, step in enumerate(np.eye(size)):
            chain[1:-1, j] = curve_of(zero.moved(step)).ravel()
        chain[-1, -1] = 1.0
        return np.column_stack([np.eye(len(chain))[0], chain])


def curve_of(population: Population) -> FloatArray:
    """Give the T for which a subject's coefficients are T (1, u), with u standard normal."""
    return np.column_stack([population.mean, population.root])


@saved("joint.problem")
@dataclass(frozen=True)
class JointProblem:
    """The hazard is λ_j exp(β θ'f(t_j) + η), where each subject's θ follows the mixed model."""

    given_marker: Problem  # whose predictor is η, after a constant column for the marker
    measurements: Measurements
    basis: FloatArray  # (ticks, r) f at every time of the follow-up
    parameters: Parameters
