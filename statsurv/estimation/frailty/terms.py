"""The spans of `npmle`, regrouped as the terms of each cluster's integral.

Each term is a function of one cumulative hazard. Under proportional hazards, the time that is
survived by all who have the same effect makes one term, however large the cluster is.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.frailty.problem import Episodes, FrailtyProblem
from statsurv.estimation.npmle.layout import ENTRY

# -G(y); +G(y); log G'(y) - G(y); an interval's D; its A, which comes just before, unless pooled.
SURVIVED, ENTERED, EXACT, WITHIN, BEFORE = range(5)


@dataclass(frozen=True)
class Terms:
    """Terms in the order of their integrals.

    Each cluster has one integral. After these come the probabilities of being event-free at
    entry, by which the likelihoods of truncated clusters are divided.
    """

    # One value for each integral.
    first: IntArray  # (integrals + 1,) its terms
    cluster: IntArray
    sign: FloatArray
    # One value for each term.
    kind: NDArray[np.int8]
    events: FloatArray  # at exact times
    design: FloatArray
    integral: IntArray
    # The term that holds each span's A, and each interval's D. Intervals are the last spans.
    before: IntArray
    within: IntArray

    @classmethod
    def of(cls, problem: FrailtyProblem, episodes: Episodes) -> "Terms":
        spans, n_clusters = episodes.spans, len(problem.weights)
        index, is_entry = np.arange(len(spans.subject)), spans.role == ENTRY
        key = episodes.cluster[spans.subject] + n_clusters * (is_entry & problem.truncated)
        design = problem.design[spans.row[spans.first[:-1]]]
        order = np.lexsort([*design.T[design.min(axis=0) < design.max(axis=0)], key])
        key, design, is_interval = key[order], design[order], order >= spans.n_single
        opens = np.diff(key, prepend=-1) != 0
        if problem.transformation.is_identity:
            is_new = opens | np.append(True, (design[1:] != design[:-1]).any(axis=1))
            own_kind = np.full(len(order), SURVIVED)
        else:
            is_new = np.ones(len(order), dtype=bool)
            cases = [is_interval, order < spans.n_exact, is_entry[order] & (not problem.truncated)]
            own_kind = np.select(cases, [BEFORE, EXACT, ENTERED], SURVIVED)
        sizes = is_new.astype(np.intp) + is_interval
        ends, place = sizes.cumsum(), np.empty_like(order)
        place[order] = index
        before = np.maximum.accumulate(np.where(is_new, ends - sizes, 0))
        kind = np.full(ends[-1], WITHIN, dtype=np.int8)
        kind[before[is_new]] = own_kind[is_new]
        return cls(
            np.append(before[opens], len(kind)),
            key[opens] % n_clusters,
            np.where(key[opens] < n_clusters, 1.0, -1.0),
            kind,
            np.bincount(before[place[: spans.n_exact]], minlength=len(kind)).astype(float),
            design.repeat(sizes, axis=0),
            (opens.cumsum(dtype=np.intp) - 1).repeat(sizes),
            before[place],
            ends[place[spans.n_single :]] - 1,
        )

    @property
    def intervals(self) -> slice:
        """Where the intervals lie among the spans."""
        return slice(len(self.before) - len(self.within), len(self.before))

    def pool(self, sums: FloatArray) -> FloatArray:
        """Give each term's hazard from the spans' (A, D), or the same for their derivatives."""
        hazards = np.bincount(self.before, sums[0], len(self.kind)).astype(float, copy=False)
        hazards[self.within] = sums[1, self.intervals]
        return hazards

    def unpool(self, gradient: FloatArray) -> FloatArray:
        """Turn derivatives in the terms' hazards into those in the spans' (A, D)."""
        of_spans = np.zeros((2, len(self.before)))
        gradient.take(self.before, out=of_spans[0], mode="clip")
        of_spans[1, self.intervals] = gradient[self.within]
        return of_spans
