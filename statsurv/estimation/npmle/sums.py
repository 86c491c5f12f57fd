"""What the likelihood asks of one cause's predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.npmle.layout import Spans


@dataclass
class State:
    """One cause at some coefficients and jumps. The arrays of spans are as in `_core.terms`."""

    params: FloatArray
    jumps: FloatArray  # at every point
    sums: FloatArray
    event_eta: FloatArray  # the predictor at each exact event
    kept: Any = None  # whatever else the predictor wants to remember
    slope: FloatArray = field(init=False)
    bend: FloatArray = field(init=False)
    is_curved: bool = True  # False if only the last two columns of `bend` can differ from 0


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
    def gradient(self, state: State, slope: FloatArray, at: IntArray | None) -> FloatArray:
        """Differentiate Σ slope × sums in the jump at every point, or at least at those of `at`."""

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
