"""Who shares a random effect, and the spans of time over which each is at risk."""

from dataclasses import dataclass, replace

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.frailty.effects import Effects
from statsurv.estimation.hazard import Problem
from statsurv.estimation.npmle.layout import Spans, lay_out
from statsurv.estimation.predictor import Predictor
from statsurv.transformations import Logarithmic, Transformation


@saved("frailty.problem")
@dataclass(frozen=True)
class FrailtyProblem:
    """Λ(t | b) = G(Σ λ_j exp(η(t_j) + w'b)), with one b for each cluster."""

    follow_up: FollowUp
    predictors: tuple[Predictor]  # as in a `Problem`
    transformation: Transformation
    effects: Effects
    design: FloatArray  # w of each row
    cluster: IntArray  # of each subject
    weights: FloatArray  # of each cluster, counts included
    counts: FloatArray
    # Whether clusters were sampled for being event-free at entry. If not, a late entry is only
    # time out of the risk set, and says nothing about b.
    truncated: bool = False

    @property
    def n_params(self) -> int:
        """The number of coefficients."""
        return self.predictors[0].n_params

    @property
    def has_independent_rows(self) -> bool:
        """Whether, given b, the likelihood is a product over rows and not only over subjects."""
        is_exact = not self.follow_up.interval_censored.any()
        return self.transformation.is_identity and is_exact and not self.truncated

    def given_effects(self, follow_up: FollowUp, cluster: IntArray) -> Problem:
        """Give the problem that is left when every b is 0, for subjects in these clusters."""
        weights, counts = self.weights[cluster], self.counts[cluster]
        return Problem(follow_up, weights, counts, self.predictors, (self.transformation,))


@dataclass(frozen=True)
class Episodes:
    """The follow-up, cut into pieces with one event at most, which `npmle` takes as subjects."""

    follow_up: FollowUp
    cluster: IntArray  # of each episode
    last_row: IntArray  # in the uncut follow-up
    spans: Spans  # whose rows are those of the uncut follow-up

    @classmethod
    def of(cls, problem: FrailtyProblem) -> "Episodes":
        seen, row = problem.follow_up, np.arange(problem.follow_up.n_rows, dtype=np.intp)
        if seen.is_long and problem.has_independent_rows:
            follow_up = _cut(seen, row, row)[0]
        elif seen.event.sum() > seen.event[seen.last_row].sum():
            ends = np.union1d(np.flatnonzero(seen.event), seen.last_row)
            # Unless hazards are proportional, the hazard depends on all the earlier rows.
            follow_up, row = _cut(seen, seen.first_row[seen.subject[ends]], ends)
        else:
            follow_up = seen
        last_row = row[follow_up.last_row]
        cluster = problem.cluster[seen.subject[last_row]]
        plain = problem.given_effects(follow_up, cluster)
        if problem.truncated:  # averaged over b, the hazard before entry never cancels
            plain = replace(plain, transformations=(Logarithmic(1.0),))
        (spans,) = lay_out(plain)
        return cls(follow_up, cluster, last_row, replace(spans, row=row[spans.row]))


def _cut(seen: FollowUp, first: IntArray, last: IntArray) -> tuple[FollowUp, IntArray]:
    """Make a subject of each run of rows, who enters where the run before it ends.

    Also give the rows that it takes from `seen`.
    """
    sizes = last - first + 1
    first_row = np.append(0, sizes.cumsum(dtype=np.intp))
    episode = np.arange(len(sizes), dtype=np.intp).repeat(sizes)
    row = np.arange(first_row[-1]) + (first - first_row[:-1])[episode]
    entry, left = seen.start[np.append(0, last[:-1] + 1)], seen.stop[last]
    right = np.where(seen.event[last], left, seen.never)
    of_episodes = entry, left, right, seen.stratum[seen.subject[last]], first_row
    of_rows = episode, seen.start[row], seen.stop[row], seen.event[row] & (row == last[episode])
    return FollowUp(seen.times, *of_episodes, *of_rows), row
