"""Where each baseline may jump, and which jumps each term of the likelihood sees.

Nothing here depends on the weights or the coefficients, so a refit reuses it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.follow_up import ORIGIN, FollowUp
from statsurv.estimation.hazard import UNKNOWN, Problem
from statsurv.estimation.predictor import Stepwise

# A span's term: the density at A; 1 - F(A); F(A + D) - F(A). The last three are summed over causes.
EXACT, SURVIVED, INTERVAL, NO_EVENT, SHARE, OPEN_SHARE = range(6)
# What a span stands for, which decides its weight.
OBSERVED, ENTRY, BARRIER, CONSTRAINT = range(4)


@dataclass(frozen=True)
class Spans:
    """One cause's candidate jumps, or *points*, and its spans; see `_core.terms` and `pieces`.

    Spans are ordered by kind. Those after `n_own` are shared: every cause has them, in one order.
    """

    # One value for each point. Each stratum begins with an origin, which never jumps.
    ticks: IntArray
    origin: BoolArray
    earliest: IntArray  # the last tick before the point that tells its jump from an earlier one
    # One value for each span.
    subject: IntArray
    role: NDArray[np.int8]
    first: IntArray
    # One value for each piece.
    row: IntArray
    ends: IntArray
    # Where the exact spans end, then those without a D, then the intervals of this cause.
    n_exact: int
    n_single: int
    n_own: int
    # One value for each shared span.
    no_event: BoolArray
    entry_of_event: BoolArray  # the survival to entry, of a subject who has an event
    is_share: BoolArray  # of an event of unknown cause, unless its interval holds an infinite jump
    infinite_at: IntArray  # for each stratum, the tick of an infinite last jump, or `never`
    unseen: IntArray  # ticks of infinite jumps that delayed entries outlive, so curves skip them

    @property
    def event_piece(self) -> IntArray:
        """The piece in which each exact event lies."""
        return self.first[1 : self.n_exact + 1] - 1

    @property
    def shared_sign(self) -> FloatArray:
        """The sign of each shared span's weight, which the squares in its Hessian lack."""
        return np.where(self.role[self.n_own :] == ENTRY, -1.0, 1.0)

    @property
    def bounds(self) -> IntArray:
        """Each span's (begin, left, right) points."""
        if len(self.row) == len(self.subject):
            return self.ends
        begin, right = self.ends[self.first[:-1], 0], self.ends[self.first[1:] - 1, 2]
        seen = np.add.reduceat(self.ends[:, 1] - self.ends[:, 0], self.first[:-1])
        return np.column_stack([begin, begin + seen, right])


class _Places:
    """Every pair of stratum and tick that occurs, numbered in order."""

    def __init__(self, seen: FollowUp) -> None:
        width, right = len(seen.times), np.where(seen.censored, seen.left, seen.right)
        of_subject = [seen.entry, seen.left, right]
        if seen.n_strata == 1:
            self.tick, self.stratum = np.arange(width - 1), np.zeros(width - 1, dtype=np.intp)
            self.entry, self.left, self.right, self.start = *of_subject, seen.start
        else:
            keys = [seen.stratum * width + one for one in of_subject]
            keys.append(seen.by_row(seen.stratum) * width + seen.start)
            origins = np.arange(seen.n_strata) * width + ORIGIN
            known, place = np.unique(np.concatenate([*keys, origins]), return_inverse=True)
            self.stratum, self.tick = np.divmod(known, width)
            cuts = np.cumsum([len(one) for one in keys])
            self.entry, self.left, self.right, self.start, _ = np.split(place, cuts)
        self.is_origin = self.tick == ORIGIN
        self.origin = np.flatnonzero(self.is_origin)[seen.stratum]
        last = np.zeros(seen.n_strata, dtype=np.intp)
        np.maximum.at(last, seen.stratum, self.right)
        self.end = last[seen.stratum]

    def marked(self, *places: IntArray) -> BoolArray:
        found = np.zeros(len(self.tick), dtype=bool)
        for some in places:
            found[some] = True
        return found

    def cover(self, after: IntArray, until: IntArray) -> IntArray:
        """Count, for each place, the spans (after, until] that hold it."""
        size = len(self.tick) + 1
        change = np.bincount(after + 1, minlength=size) - np.bincount(until + 1, minlength=size)
        return change[:-1].cumsum()

    def survived(self, begin: IntArray, left: IntArray) -> BoolArray:
        """Find the places that lie in some (begin, left]."""
        if self.stratum[-1] == 0 and not begin.any():
            return np.arange(len(self.tick)) <= left.max()
        return self.cover(begin, left) > 0


def lay_out(problem: Problem) -> list[Spans]:
    """Lay out every cause."""
    places = _Places(problem.follow_up)
    return [_lay_out_cause(problem, places, cause) for cause in range(len(problem.predictors))]


def _lay_out_cause(problem: Problem, places: _Places, cause: int) -> Spans:
    seen = problem.follow_up
    subject, kind, role, (begin, left, right) = _list_spans(problem, places, cause)
    infinite_at, unseen = np.full(seen.n_strata, seen.never), np.empty(0, dtype=np.intp)
    intervals, entries = np.flatnonzero(right > left), _useful_entries(problem, places)

    def helpful(after: IntArray, until: IntArray) -> BoolArray:
        """Mass helps just before an interval ends, or a subject enters (Frydman 1994)."""
        if not len(entries):
            return places.marked(until)
        return places.marked(until, entries) & (places.cover(after, until) > 0)

    # Where nobody is known to have survived, the jump is infinite and ends every interval on it.
    helps = helpful(left[intervals], right[intervals])
    infinite = helps & ~places.survived(begin, left)
    if infinite.any():
        last_seen = np.zeros(seen.n_strata, dtype=np.intp)
        np.maximum.at(last_seen, seen.stratum[subject], left)
        at = np.flatnonzero(infinite)
        is_last = at > last_seen[places.stratum[at]]
        unseen, at = places.tick[at[~is_last]], at[is_last]
        np.minimum.at(infinite_at, places.stratum[at], places.tick[at])
        count = infinite.cumsum()
        ended = intervals[count[right[intervals]] > count[left[intervals]]]
        kind[ended] = np.where(kind[ended] == SHARE, OPEN_SHARE, SURVIVED)
        right[ended] = left[ended]
        order = np.argsort(kind.clip(max=NO_EVENT), kind="stable")
        columns = subject, kind, role, begin, left, right
        subject, kind, role, begin, left, right = (one[order] for one in columns)
        helps = helpful(left[right > left], right[right > left])

    exact = places.marked(left[kind == EXACT])
    hurts = places.marked(left[role != ENTRY]) | places.is_origin
    n_hurts = hurts.cumsum()
    if isinstance(problem.predictors[cause], Stepwise):
        # Between two changes of covariates, mass is better off at the first end after a left end.
        turns, at = n_hurts, np.flatnonzero(helps)
        if seen.is_long:
            turns = turns + places.marked(places.start[_later_rows(seen)]).cumsum()
        helps[at] = np.diff(turns[at - 1], prepend=-1) > 0
    is_point = exact | places.is_origin | helps
    at, point = np.flatnonzero(is_point), is_point.cumsum(dtype=np.intp) - 1
    last_left = np.flatnonzero(hurts)[n_hurts[at - 1] - 1]
    earliest = np.where(exact[at] | places.is_origin[at], at, last_left)

    # Column by column, since stacking them first would hold a second table of this size.
    bounds = np.empty((len(subject), 3), dtype=np.intp)
    for column, places_of in zip(bounds.T, (begin, left, right), strict=True):
        column[:] = point.take(places_of)
    first, row, ends = _cut_pieces(seen, point, places.start, subject, bounds)
    n_exact, n_single, n_own = (int((kind < one).sum()) for one in (SURVIVED, INTERVAL, NO_EVENT))
    return Spans(
        places.tick[at],
        places.is_origin[at],
        places.tick[earliest],
        subject,
        role,
        first,
        row,
        ends,
        n_exact,
        n_single,
        n_own,
        kind[n_own:] == NO_EVENT,
        (role[n_own:] == ENTRY) & ~seen.censored[subject[n_own:]],
        kind[n_own:] == SHARE,
        infinite_at,
        unseen,
    )


def _useful_entries(problem: Problem, places: _Places) -> IntArray:
    """List the delayed entries just before which the baseline may jump.

    Unless hazards are proportional, a jump changes the hazard of all who enter after it. One that
    rests on the first few entrants then biases the coefficients, so √n must be known to survive it.
    """
    seen = problem.follow_up
    late = np.flatnonzero(seen.entry != ORIGIN)
    if len(late) and not problem.is_proportional:
        size = len(places.tick) + 1
        joined, left = (
            np.bincount(one + 1, problem.counts, size) for one in (places.entry, places.left)
        )
        enough = np.sqrt(np.bincount(seen.stratum, problem.counts))[seen.stratum[late]]
        late = late[(joined - left).cumsum()[places.entry[late]] >= enough]
    return places.entry[late]


def _later_rows(seen: FollowUp) -> BoolArray:
    later = np.ones(seen.n_rows, dtype=bool)
    later[seen.first_row[:-1]] = False
    return later


def _list_spans(
    problem: Problem, places: _Places, cause: int
) -> tuple[IntArray, NDArray[np.int8], NDArray[np.int8], list[IntArray]]:
    """Give each span's subject, kind and role, and the places at which its two sums end."""
    seen, left, right = problem.follow_up, places.left, places.right
    several = len(problem.predictors) > 1
    own = problem.cause == cause if several else ~seen.censored
    groups = [(own & seen.exact, EXACT, OBSERVED, left, left)]
    intervals = own & ~seen.exact, INTERVAL, OBSERVED, left, right
    # Under proportional hazards what happened before entry cancels.
    begin = places.entry if problem.is_proportional else places.origin
    if several:
        unknown = (problem.cause == UNKNOWN) & ~seen.censored
        # The terms of a subject who is censored as it enters would only cancel.
        late = begin < places.entry
        followed = ~(late & seen.censored & (left <= places.entry))
        groups += [
            intervals,
            (seen.censored & followed, NO_EVENT, OBSERVED, left, left),
            (late & followed, NO_EVENT, ENTRY, places.entry, places.entry),
            (late & ~seen.censored, NO_EVENT, CONSTRAINT, right, right),
            (unknown, SHARE, OBSERVED, left, right),
            (np.full(seen.n_subjects, problem.barrier), NO_EVENT, BARRIER, places.end, places.end),
        ]
    else:
        groups += [
            (seen.censored, SURVIVED, OBSERVED, left, left),
            (begin < places.entry, SURVIVED, ENTRY, places.entry, places.entry),
            intervals,
        ]
    columns = []
    for chosen, kind, role, after, until in groups:
        who = np.flatnonzero(chosen)
        # In order of time, so the kernels walk along the baseline. sort is faster than argsort.
        who = np.sort(after[who] << 32 | who) & 0xFFFFFFFF
        labels = (np.full(len(who), one, dtype=np.int8) for one in (kind, role))
        columns.append((who, *labels, begin[who], after[who], until[who]))
    subject, kinds, roles, *bounds = map(np.concatenate, zip(*columns, strict=True))
    return subject, kinds, roles, bounds


def _cut_pieces(
    seen: FollowUp, point: IntArray, start: IntArray, subject: IntArray, bounds: IntArray
) -> tuple[IntArray, IntArray, IntArray]:
    """Cut spans where covariates change. The first and last rows reach as far as is needed."""
    if not seen.is_long:
        return np.arange(len(subject) + 1, dtype=np.intp), subject, bounds
    counts = np.diff(seen.first_row)[subject]
    span = np.repeat(np.arange(len(subject)), counts)
    within = np.arange(len(span)) - (counts.cumsum() - counts)[span]
    row = seen.first_row[subject][span] + within
    begin, left, right = bounds[span].T
    lo = np.where(within == 0, begin, point[start[row]].clip(begin, right))
    hi = np.where(within == counts[span] - 1, right, np.roll(lo, -1))
    kept = (hi > lo) | (within == 0)
    ends = np.column_stack([lo, left.clip(lo, hi), hi])[kept]
    return np.searchsorted(span[kept], np.arange(len(subject) + 1)), row[kept], ends


def span_weights(spans: Spans, weights: FloatArray) -> FloatArray:
    """Give each span its subject's weight; the barrier's add up to 1."""
    if not spans.role.any():
        return weights[spans.subject]
    return weights[spans.subject] * np.array([1, -1, 1 / weights.sum(), 1])[spans.role]
