"""What every model of censoring gives.

After its event at T, a subject counts at time t with the weight K(t) / K(T), where K is the
probability of being under observation. That is a subject's part times a jump's part, or a sum of a
few such products, so these subjects add up by running sums like the others, but forwards in time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import Problem


class CensoringWeights(ABC):
    """One such product: subject i counts at jump j with ``of_subject[i] * exp(log_of_jump[j])``."""

    after: RiskSets  # the jumps at which each row so counts; see `after_event`
    of_subject: FloatArray
    log_of_jump: FloatArray
    members: IntArray | slice  # the subjects from whom the weights are estimated

    @abstractmethod
    def effect(self, by_subject: FloatArray, by_jump: FloatArray) -> FloatArray:
        """Differentiate minus a weighted sum, through these weights, in each member's own weight.

        The sum has a term for each pair of a subject who stays and a later jump, and the arguments
        are its margins, with a column for each of several sums.
        """


class Censoring(ABC):
    """A model of censoring, with what depends on the follow-up alone."""

    @abstractmethod
    def fit(self, problem: Problem) -> Iterator[CensoringWeights]:
        """Estimate it under the problem's weights."""


def after_event(
    seen: FollowUp, sets: RiskSets, stays: BoolArray, until: int | None = None
) -> RiskSets:
    """Put the last row of these subjects at risk from its end to a tick, with time reversed."""
    m = sets.n_jumps
    opening = m - sets.first[1:]
    if until is not None:
        opening = opening + np.diff(np.append(0, np.cumsum(sets.ticks > until))[sets.first])
    lo = seen.by_row(opening[seen.stratum])
    hi, rows = lo.copy(), seen.last_row[stays]
    hi[rows] = m - sets.hi[rows]
    return RiskSets(m - sets.first[::-1], sets.ticks[::-1], lo, hi, sets.events[:0])
