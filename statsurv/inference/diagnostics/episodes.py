"""Follow-up split into episodes, in each of which a subject's relative risk is constant.

`cumhaz` is the cumulative hazard before G transforms it, Σ λ_j exp(η(t_j)). The likelihood sees
it in three stages: before entry, from then until `left`, and from `left` to `right`.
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
from statsurv.estimation.predictor import Predictor, Stepwise, Varying
from statsurv.estimation.time_terms.interpolation import risks
from statsurv.estimation.time_terms.risks import Ranges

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


class BaselineGrid:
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

    def ranges(self, episodes: "Episodes", positions: IntArray) -> Ranges:
        """Say which of these sorted positions each episode covers."""
        passed = np.bincount(positions, minlength=len(self.ticks)).cumsum(dtype=np.intp)
        opens = np.diff(self._keys[positions] // self._n_ticks, prepend=-1) != 0
        lo, hi = passed[episodes.lo], passed[episodes.hi]
        return Ranges(episodes.row, lo, hi, self.ticks[positions], opens)

    def add_up(self, episodes: "Episodes", terms: FloatArray) -> FloatArray:
        """Sum the terms of the episodes that cover each jump: (episodes, k) gives (jumps, k)."""
        steps = np.zeros((len(self.ticks), terms.shape[1]))
        np.add.at(steps, episodes.hi, terms)
        np.subtract.at(steps, episodes.lo, terms)
        return self.from_steps(steps)

    def from_steps(self, steps: FloatArray) -> FloatArray:
        """Sum `steps` from the end of each stratum, in place, and return the rows of the jumps."""
        running_sums(np.roll(self.is_origin, -1)[::-1], steps[::-1])
        return steps[~self.is_origin]


@dataclass(frozen=True)
class Episodes:
    """Episodes that hold at least one jump, ordered by subject and time."""

    row: IntArray
    subject: IntArray
    stage: IntArray
    lo: IntArray  # it covers the positions lo < j <= hi
    hi: IntArray
    event: BoolArray  # an event of this cause was seen at `hi`
    rate: FloatArray  # exp(η), averaged over its jumps
    cumhaz: FloatArray
    gradient: FloatArray  # of log(cumhaz) in the coefficients
    x: FloatArray  # the covariates, in the user's units
    eta: FloatArray  # the linear predictor of `x`, with the offset

    def take(self, chosen: IntArray) -> Self:
        return type(self)(*(getattr(self, one.name)[chosen] for one in fields(self)))

    def join(self, *others: Self) -> Self:
        parts = (self, *others)
        columns = ([getattr(part, one.name) for part in parts] for one in fields(self))
        return type(self)(*map(np.concatenate, columns))

    @cached_property
    def cumhaz_at_end(self) -> FloatArray:
        """The subject's cumulative hazard at the end of each episode."""
        return accumulate(self.cumhaz, np.diff(self.subject, prepend=-1) != 0)

    @cached_property
    def slot(self) -> IntArray:
        """Each episode's place in a table of subjects by stages."""
        return self.subject * N_STAGES + self.stage


def split_episodes(
    follow_up: FollowUp,
    grid: BaselineGrid,
    predictor: Predictor,
    params: FloatArray,
    events: BoolArray,
    *,
    before_entry: bool,
) -> Episodes:
    """Cut the rows at the ends of the stages. `events` marks the rows that end in this cause."""
    start = follow_up.start.copy()
    start[follow_up.first_row[:-1]] = ORIGIN  # the first covariates hold before entry too
    entry, left = follow_up.by_row(follow_up.entry), follow_up.by_row(follow_up.left)
    edges = np.column_stack([start, entry, left, follow_up.stop])
    edges = edges.clip(start[:, None], follow_up.stop[:, None])
    edges = grid.find(follow_up.by_row(follow_up.stratum)[:, None], edges)
    filled = edges[:, :-1] < edges[:, 1:]
    filled[:, 0] &= before_entry
    row, stage = (np.ascontiguousarray(one) for one in np.nonzero(filled))
    lo, hi = edges[row, stage], edges[row, stage + 1]
    spans = (row, follow_up.subject[row], stage, lo, hi, events[row] & (stage == 1))
    if isinstance(predictor, Stepwise):
        gradient = predictor.x[row]
        eta = combine(gradient, params) + predictor.offset[row]
        rate = np.exp(eta)
        cumhaz = rate * (grid.cumulative[hi] - grid.cumulative[lo])
        eta += predictor.mean @ params + predictor.shift
        return Episodes(*spans, rate, cumhaz, gradient, gradient + predictor.mean, eta)
    assert isinstance(predictor, Varying)
    whole = Episodes(*spans, *np.empty((5, len(row))))
    edges = np.append(ORIGIN, spaced(grid.ticks[~grid.is_origin], BANDS))
    stratum = follow_up.stratum[whole.subject]
    first, *rest = (
        _in_band(whole, stratum, grid, predictor, params, *band) for band in pairwise(edges)
    )
    episodes = first.join(*rest)
    return episodes.take(np.lexsort((episodes.lo, episodes.subject)))


def _in_band(
    whole: Episodes,
    stratum: IntArray,
    grid: BaselineGrid,
    predictor: Varying,
    params: FloatArray,
    after: int,
    until: int,
) -> Episodes:
    """Keep what lies in a band of time. `cumhaz` is exact; `x` and `eta` are its middle's."""
    lo = np.maximum(whole.lo, grid.find(stratum, after))
    hi = np.minimum(whole.hi, grid.find(stratum, until))
    band = replace(whole, lo=lo, hi=hi, event=whole.event & (hi == whole.hi))
    band = band.take(np.flatnonzero(lo < hi))
    inside = np.flatnonzero((after < grid.ticks) & (grid.ticks <= until))
    cells = risks(predictor, params, grid.ranges(band, inside))
    cumhaz, gradient = cells.by_row(grid.jumps[inside])
    gradient /= np.where(cumhaz > 0, cumhaz, 1.0)[:, None]
    baseline = grid.cumulative[band.hi] - grid.cumulative[band.lo]
    middle = np.sort(grid.ticks[inside])[[len(inside) // 2]]
    block, centre = predictor.block(params, band.row, middle), predictor.centre(middle)
    return replace(
        band,
        rate=cumhaz / np.where(baseline > 0, baseline, 1.0),
        cumhaz=cumhaz,
        gradient=gradient,
        x=block.by_row(np.ones_like(block.eta)) + centre,
        eta=(block.eta[:, 0] + centre @ params + predictor.shift).round(10),
    )
