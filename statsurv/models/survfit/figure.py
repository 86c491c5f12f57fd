"""What goes into the figure of `survfit`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from statsurv._typing import FloatArray
from statsurv.graphics.survfit import Line, Panel
from statsurv.inference.curves.steps import trace
from statsurv.inference.nonparametric.at_risk import AtRisk
from statsurv.inference.nonparametric.protocol import GroupCurves
from statsurv.models.survfit.groups import Groups
from statsurv.models.survfit.requests import Curve

MOST_STEPS = 2000  # finer than print resolves


@dataclass(frozen=True)
class Drawing:
    curves: GroupCurves
    groups: Groups
    at_risk: AtRisk
    alpha: float | None
    marks: bool

    def panels(self, chosen: Sequence[Curve], *, in_one: bool) -> list[Panel]:
        """Compare the groups within a panel for each cause, unless all must share one panel."""
        groups, label = range(len(self.groups)), self.groups.label
        if len(groups) == 1:
            lines = [self._line(0, c, c.label or label(0), k, k) for k, c in enumerate(chosen)]
            return [Panel(chosen[0].label if len(chosen) == 1 else "", lines)]
        if in_one and len(chosen) > 1:
            pairs = ((g, k, curve) for k, curve in enumerate(chosen) for g in groups)
            return [
                Panel("", [self._line(g, c, f"{label(g)}: {c.label}", g, k) for g, k, c in pairs])
            ]
        return [Panel(c.label, [self._line(g, c, label(g), g, g) for g in groups]) for c in chosen]

    def _line(self, group: int, curve: Curve, label: str, colour: int, dash: int) -> Line:
        first, last = self.at_risk.first_time(group), self.at_risk.last_time[group]
        times: FloatArray = trace(self.curves.plotted_times(group), last, MOST_STEPS)
        times = np.append(first, times[times > first])
        values, limits, marks = self.curves.values(group, curve.state, times), None, None
        if self.alpha is not None:
            limits = self.curves.band(group, curve.state, times).limits(self.alpha)
        if self.marks:
            lost = self.at_risk.losses(group)
            marks = lost, self.curves.values(group, curve.state, lost)
        return Line(label, colour, dash, times, values, limits, marks)
