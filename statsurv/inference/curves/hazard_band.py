"""The band along the whole of a curve, which bounds its quantiles and its own values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import count_up_to
from statsurv.inference.curves.accumulation import Steps
from statsurv.inference.curves.bands import WaldBand
from statsurv.inference.curves.delta import DeltaMethod
from statsurv.inference.curves.hazard_curves import Group, standard_errors, time_of, values
from statsurv.inference.curves.linearized import MAX_GRID
from statsurv.inference.curves.steps import from_hazard


@dataclass(frozen=True)
class HazardBand:
    """One cause's cumulative hazards in one stratum, on a grid.

    `late` and `early` place the jumps in time. They differ only under interval censoring.
    """

    late: Steps
    early: Steps
    grid: IntArray
    band: WaldBand

    @classmethod
    def of(cls, versions: Sequence[list[Group]], delta_method: DeltaMethod) -> list["HazardBand"]:
        """Take the groups with their jumps placed late, and then early if that differs."""
        groups = versions[0]
        late, early = ([group.causes[0].steps for group in versions[at]] for at in (0, -1))
        grid = [steps.grid(MAX_GRID) for steps in late]
        times = [np.append(-1.0, steps.times)[at] for steps, at in zip(late, grid, strict=True)]
        errors = standard_errors(groups, "cumhaz", times, delta_method)
        bands = [
            WaldBand(values(group, "cumhaz", points), se, "log")
            for group, points, se in zip(groups, times, errors, strict=True)
        ]
        return list(map(cls, late, early, grid, bands))

    def crossings(self, probabilities: FloatArray, alpha: float) -> tuple[FloatArray, FloatArray]:
        """Give the times at which the upper, then the lower, limit reaches each probability."""
        inverse, (lower, upper) = self.late.transformation.inverse, self._limits(alpha)
        targets = inverse(-np.log1p(-probabilities))
        first = time_of(self.early, inverse(upper), targets, self.grid)
        return first, time_of(self.late, inverse(lower), targets, self.grid)

    def bounds(self, which: str, times: FloatArray, alpha: float) -> tuple[FloatArray, FloatArray]:
        """Give the limits of a curve at these times. Every level must be on the grid."""
        lower, upper = self._limits(alpha)
        lower = lower[:, count_up_to(self.late.times, times)]
        upper = upper[:, count_up_to(self.early.times, times)]
        upper[:, self.early.is_infinite(times)] = np.inf
        ends = from_hazard(which, lower), from_hazard(which, upper)
        return (ends[1], ends[0]) if which == "survival" else ends

    def _limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        lower, upper = self.band.limits(alpha)
        if self.early is self.late:
            return lower, upper
        # A level that few visits saw has wide limits. The curve only rises, so its neighbours'
        # limits bound it too.
        backwards = np.minimum.accumulate(upper[:, ::-1], axis=1)
        return np.maximum.accumulate(lower, axis=1), backwards[:, ::-1]
