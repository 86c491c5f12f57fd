"""What a score test needs: the estimating function at a fit, with added coefficients at 0."""

from collections.abc import Callable
from typing import NamedTuple

from statsurv._typing import FloatArray

# Positive functions of time, of which the first is 1: (times,) gives (times, functions).
# Coefficient j times function a is number a × params + j.
TimeBasis = Callable[[FloatArray], FloatArray]


class Scores(NamedTuple):
    """The baseline is profiled out of each."""

    score: FloatArray
    information: FloatArray  # minus the score's derivative, which need not be symmetric
    # The score's derivative in each subject's weight, found only if it is needed.
    terms: Callable[[], FloatArray]
