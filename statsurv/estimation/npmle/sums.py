"""What the likelihood asks of one cause's predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.npmle.layout import Spans

# Coefficients on (A, D), to broadcast over spans.
BEFORE, WITHIN, BOTH = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])[:, :, None]


@dataclass(frozen=True)
class State:
    """One cause at some coefficients and jumps. The arrays of spans are as in `_core.terms`."""

    params: FloatArray
    jumps: FloatArray  # at every point
    event_eta: FloatArray  # the predictor at each exact event
    sums: FloatArray
    gradient: FloatArray  # of each span's term; with `hessian`, filled in by `terms`
    hessian: FloatArray
    kept: tuple[FloatArray, ...] = ()  # whatever else the predictor needs again


def new_table(n_spans: int) -> tuple[FloatArray, ...]:
    """Make sums, gradient and hessian. One large block takes fewer page faults."""
    table = np.empty((8, n_spans))
    return table[:2], table[2:4], table[4:]


@dataclass(frozen=True)
class Border:
    """One cause's derivatives in its coefficients, without the squares that causes share."""

    score: FloatArray
    border: FloatArray  # (support, params) negative Hessian in the jumps and the coefficients
    corner: FloatArray


class Sums(ABC):
    """Sums of hazard over one cause's spans. `at` is always the support, as sorted points."""

    spans: Spans

    @abstractmethod
    def state(self, params: FloatArray, jumps: FloatArray) -> State:
        """Sum the hazards."""

    @abstractmethod
    def gradient(self, state: State, term_gradient: FloatArray, at: IntArray | None) -> FloatArray:
        """Differentiate Σ term_gradient × sums in every jump, or at least in those of `at`."""

    def at_risk(
        self, params: FloatArray, jumps: FloatArray, weights: FloatArray, at: IntArray
    ) -> FloatArray:
        """Add up the risks at the points of `at`, with a weight for each of a span's two sums."""
        return self.gradient(self.state(params, jumps), weights, at)

    @abstractmethod
    def border(self, state: State, at: IntArray, event_weight: FloatArray) -> Border:
        """Differentiate the log-likelihood in the coefficients."""

    @abstractmethod
    def changes(
        self, state: State, at: IntArray, jumps: FloatArray, params: FloatArray
    ) -> FloatArray:
        """Differentiate each span's weighted term along some directions: (spans, directions).

        An exact event's log λ + η is left to `event_changes` and the caller.
        """

    @abstractmethod
    def event_changes(self, state: State, params: FloatArray) -> FloatArray:
        """Differentiate the predictor at each exact event along some directions."""
