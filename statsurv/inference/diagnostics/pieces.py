"""Follow-up cut into pieces, on each of which a subject's dose grows at one rate.

A subject's *dose* of a cause is the argument of G, Σ λ_j exp(η(t_j)). The likelihood sees it in
three *stages*: before entry, from then until `left`, and from `left` to `right`.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from statsurv._core.multipliers import running_sums
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.follow_up import ORIGIN, FollowUp
from statsurv.estimation.hazard import Baseline
from statsurv.estimation.predictor import Predictor, Stepwise, Varying, blocks

N_STAGES = 3
BANDS = 40  # of time, into which the rows of a varying predictor are cut


def spaced(values: np.ndarray, most: int) -> np.ndarray:
    """Choose distinct values, evenly by rank, and always the largest."""
    distinct = np.unique(values)
    if len(distinct) <= most:
        return distinct
    return distinct[np.arange(1, most + 1) * len(distinct) // most - 1]


def combine(x: FloatArray, params: FloatArray) -> FloatArray:
    """Give ``x @ params`` with equal rows exactly tied, which BLAS does not promise."""
    total = np.zeros(len(x))
    for column, value in zip(x.T, params, strict=True):
        total += column * value
    return total


def accumulate(values: FloatArray, restarts: BoolArray) -> FloatArray:
    """Give cumulative sums that begin again at each restart."""
    sums = values.copy()
    running_sums(restarts, sums if sums.ndim == 2 else sums[:, None])
    return sums


class Ladder:
    """A baseline's jumps as *positions*, with an empty one at the origin of each stratum."""

    def __init__(self, baseline: Baseline, follow_up: FollowUp) -> None:
        self._n_ticks, origins = len(follow_up.times), baseline.first[:-1]
        self.ticks = np.insert(baseline.ticks, origins, ORIGIN)
        self.jumps = np.insert(baseline.jumps, origins, 0.0)
        self.is_origin = np.insert(np.zeros(len(baseline.jumps), dtype=bool), origins, True)
        self.cumulative = accumulate(self.jumps, self.is_origin)
        self._keys = (np.cumsum(self.is_origin) - 1) * self._n_ticks + self.ticks

    def find(self, stratum: IntArray, ticks: IntArray | int) -> IntArray:
        """Give the last position at or before each time."""
        return np.searchsorted(self._keys, stratum * self._n_ticks + ticks, side="right") - 1

    def weighted(self, of_jump: FloatArray) -> FloatArray:
        """Accumulate the jumps with these weights."""
        jumps = self.jumps.copy()
        jumps[~self.is_origin] *= of_jump
        return accumulate(jumps, self.is_origin)

    def add_up(self, pieces: "Pieces", terms: FloatArray) -> FloatArray:
        """Sum the terms of the pieces that cover each jump: (pieces, k) gives (jumps, k)."""
        steps = np.zeros((len(self.ticks), terms.shape[1]))
        np.add.at(steps, pieces.hi, terms)
        np.subtract.at(steps, pieces.lo, terms)
        return self.from_steps(steps)

    def from_steps(self, steps: FloatArray) -> FloatArray:
        """Sum `steps` from the end of each stratum, in place, and return the rows of the jumps."""
        running_sums(np.roll(self.is_origin, -1)[::-1], steps[::-1])
        return steps[~self.is_origin]


@dataclass(frozen=True)
class Pieces:
    """Pieces that hold at least one jump, ordered by subject and time."""

    row: IntArray
    subject: IntArray
    stage: IntArray
    lo: IntArray  # it covers the positions lo < j <= hi
    hi: IntArray
    event: BoolArray  # an event of this cause was seen at `hi`
    rate: FloatArray  # exp(η), averaged over its jumps
    dose: FloatArray
    gradient: FloatArray  # of log(dose) in the coefficients
    x: FloatArray  # the covariates, in the user's units
    eta: FloatArray  # the linear predictor of `x`, with the offset

    def take(self, chosen: IntArray) -> Self:
        return type(self)(*(getattr(self, one.name)[chosen] for one in fields(self)))

    def join(self, *others: Self) -> Self:
        parts = (self, *others)
        columns = ([getattr(part, one.name) for part in parts] for one in fields(self))
        return type(self)(*map(np.concatenate, columns))

    @cached_property
    def reached(self) -> FloatArray:
        """The subject's dose at the end of each piece."""
        return accumulate(self.dose, np.diff(self.subject, prepend=-1) != 0)

    @cached_property
    def slot(self) -> IntArray:
        """Each piece's place in a table of subjects by stages."""
        return self.subject * N_STAGES + self.stage


def cut(
    follow_up: FollowUp,
    ladder: Ladder,
    predictor: Predictor,
    params: FloatArray,
    events: BoolArray,
    *,
    before_entry: bool,
) -> Pieces:
    """Cut the rows at the ends of the stages. `events` marks the rows that end in this cause."""
    start = follow_up.start.copy()
    start[follow_up.first_row[:-1]] = ORIGIN  # the first covariates hold before entry too
    entry, left = follow_up.by_row(follow_up.entry), follow_up.by_row(follow_up.left)
    edges = np.column_stack([start, entry, left, follow_up.stop])
    edges = edges.clip(start[:, None], follow_up.stop[:, None])
    edges = ladder.find(follow_up.by_row(follow_up.stratum)[:, None], edges)
    filled = edges[:, :-1] < edges[:, 1:]
    filled[:, 0] &= before_entry
    row, stage = (np.ascontiguousarray(one) for one in np.nonzero(filled))
    lo, hi = edges[row, stage], edges[row, stage + 1]
    spans = (row, follow_up.subject[row], stage, lo, hi, events[row] & (stage == 1))
    if isinstance(predictor, Stepwise):
        gradient = predictor.x[row]
        eta = combine(gradient, params) + predictor.offset[row]
        rate = np.exp(eta)
        dose = rate * (ladder.cumulative[hi] - ladder.cumulative[lo])
        eta += predictor.mean @ params + predictor.shift
        return Pieces(*spans, rate, dose, gradient, gradient + predictor.mean, eta)
    assert isinstance(predictor, Varying)
    whole = Pieces(*spans, *np.empty((5, len(row))))
    edges = np.append(ORIGIN, spaced(ladder.ticks[~ladder.is_origin], BANDS))
    stratum = follow_up.stratum[whole.subject]
    first, *rest = (
        _in_band(whole, stratum, ladder, predictor, params, *band) for band in pairwise(edges)
    )
    pieces = first.join(*rest)
    return pieces.take(np.lexsort((pieces.lo, pieces.subject)))


def _in_band(
    whole: Pieces,
    stratum: IntArray,
    ladder: Ladder,
    predictor: Varying,
    params: FloatArray,
    after: int,
    until: int,
) -> Pieces:
    """Keep what lies in a band of time. Doses are exact; `x` and `eta` are those at its middle."""
    lo = np.maximum(whole.lo, ladder.find(stratum, after))
    hi = np.minimum(whole.hi, ladder.find(stratum, until))
    band = replace(whole, lo=lo, hi=hi, event=whole.event & (hi == whole.hi))
    band = band.take(np.flatnonzero(lo < hi))
    inside = np.flatnonzero((after < ladder.ticks) & (ladder.ticks <= until))
    dose, gradient = np.empty(len(band.row)), np.empty((len(band.row), len(params)))
    for part in blocks(len(band.row), len(inside)):
        block = predictor.block(params, band.row[part], ladder.ticks[inside])
        covered = (band.lo[part, None] < inside) & (inside <= band.hi[part, None])
        cells = np.exp(np.where(covered, block.eta, -np.inf)) * ladder.jumps[inside]
        dose[part], gradient[part] = cells.sum(axis=1), block.by_row(cells)
    gradient /= np.where(dose > 0, dose, 1.0)[:, None]
    baseline = ladder.cumulative[band.hi] - ladder.cumulative[band.lo]
    middle = np.sort(ladder.ticks[inside])[[len(inside) // 2]]
    block, centre = predictor.block(params, band.row, middle), predictor.centre(middle)
    return replace(
        band,
        rate=dose / np.where(baseline > 0, baseline, 1.0),
        dose=dose,
        gradient=gradient,
        x=block.by_row(np.ones_like(block.eta)) + centre,
        eta=(block.eta[:, 0] + centre @ params + predictor.shift).round(10),
    )
