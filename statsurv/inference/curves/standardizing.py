"""Curves averaged over the sample, with the error of the fit and that of the sample itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.accumulation import runs
from statsurv.inference.curves.delta import INFLUENCE_CELLS, Uncertainty
from statsurv.inference.curves.hazard_curves import Group, combine, values
from statsurv.inference.curves.linearized import Reading

MOST_COLUMNS = 256  # settings × times in one covariance
MANY_SUBJECTS = 5000  # in a stratum, beyond which those with nearly the same curve are pooled


@dataclass(frozen=True)
class Population:
    """One setting's curves, with the share of the sample that each stands for."""

    groups: list[Group]
    shares: FloatArray
    curve: IntArray  # of each subject

    @classmethod
    def of(cls, groups: Sequence[Group], weights: FloatArray) -> "Population":
        """Take one curve for each subject."""
        kept, curve, count = [], np.empty(len(weights), dtype=np.intp), 0
        for group in groups:
            causes, member = group.causes, np.arange(len(group.curves))
            if len(member) > MANY_SUBJECTS and len(causes) == 1:
                pooled, member = causes[0].pooled(weights[group.curves])
                causes = [pooled]
            curve[group.curves] = count + member
            kept.append(Group(count + np.arange(member.max() + 1), causes))
            count += member.max() + 1
        return cls(kept, np.bincount(curve, weights) / weights.sum(), curve)

    def means(self, which: str, times: FloatArray) -> FloatArray:
        total = np.zeros(len(times))
        for group in self.groups:
            for part in runs(len(times), len(group.curves), INFLUENCE_CELLS):
                total[part] += self.shares[group.curves] @ values(group, which, times[part])
        return total


def covariances(
    settings: Sequence[Population], which: str, times: FloatArray, uncertainty: Uncertainty
) -> FloatArray:
    """Give the covariance of the settings' means at each time: (times, settings, settings)."""
    count, order = len(settings), np.argsort(times)
    longest = max(len(uncertainty.units.weights), uncertainty.n_jumps)
    result = np.empty((len(times), count, count))
    for part in runs(len(times), count, min(MOST_COLUMNS, INFLUENCE_CELLS // longest)):
        chosen = order[part]
        derivatives = _Derivatives(uncertainty, count, len(chosen))
        for number, setting in enumerate(settings):
            derivatives.fill(number, setting, which, times[chosen])
        result[chosen] = derivatives.covariance()
    return result


class _Derivatives:
    """Of the means: in the coefficients, the jumps, the subjects' weights and the levels' blur."""

    def __init__(self, uncertainty: Uncertainty, n_settings: int, n_times: int) -> None:
        self.uncertainty, self.shape = uncertainty, (n_settings, n_times)
        estimate = uncertainty.estimate
        self.in_params = np.zeros((len(estimate.params), *self.shape))
        self.in_jumps = np.zeros((uncertainty.n_jumps, *self.shape))
        self.in_weights = np.empty((len(uncertainty.units.weights), *self.shape))
        n_strata = len(estimate.baselines[0].first) - 1
        self.in_blur = np.zeros((len(estimate.baselines), n_strata, *self.shape))

    def fill(self, number: int, setting: Population, which: str, times: FloatArray) -> None:
        curves = np.empty((len(setting.shares), len(times)))
        for group in setting.groups:
            readings = [Reading.for_slopes(cause, which, times) for cause in group.causes]
            of_causes = [
                self._add(number, group, cause, reading, setting.shares[group.curves])
                for cause, reading in enumerate(readings)
            ]
            curves[group.curves] = combine(which, times, of_causes)
        deviations = (curves - setting.shares @ curves) / self.uncertainty.units.weights.sum()
        self.in_weights[:, number] = deviations[setting.curve]

    def _add(
        self, number: int, group: Group, cause: int, reading: Reading, shares: FloatArray
    ) -> FloatArray:
        """Add the derivatives of one cause's part in one stratum, and return its curves."""
        steps, knots = reading.steps, reading.read.knots
        in_params = self.in_params[steps.baseline.columns, number]
        curves = np.empty((len(shares), len(reading.times)))
        at_knots = np.zeros((len(in_params) + reading.n_cells, len(knots)))
        for part, causes in group.parts((len(in_params) + 1) * len(knots)):
            line = reading.linearize(causes[cause])
            curves[part] = reading.values(line.totals)
            at_knots += line.summed_gradient(shares[part])
            if steps.blur is not None:
                self.in_blur[cause, steps.stratum, number] += shares[part] @ line.blur()
        gradient = reading.read(at_knots)
        in_params += gradient[: len(in_params)]
        in_jumps = gradient[len(in_params) :].repeat(np.diff(knots), axis=0)
        self.in_jumps[steps.position : steps.position + knots[-1], number] = in_jumps
        return curves

    def covariance(self) -> FloatArray:
        slopes, loadings, direct, blur = (
            one.reshape(-1, np.prod(self.shape))
            for one in (self.in_params, self.in_jumps, self.in_weights, self.in_blur)
        )
        whole = self.uncertainty.covariance(slopes, loadings, direct) + blur.T @ blur
        return np.einsum("atbt->tab", whole.reshape(self.shape * 2))
