"""Curves averaged over the sample, with the error of the fit and that of the sample itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.accumulation import runs
from statsurv.inference.curves.delta import INFLUENCE_CELLS, DeltaMethod
from statsurv.inference.curves.hazard_curves import Group, combine, values
from statsurv.inference.curves.linearized import Functional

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
    settings: Sequence[Population], which: str, times: FloatArray, delta_method: DeltaMethod
) -> FloatArray:
    """Give the covariance of the settings' means at each time: (times, settings, settings)."""
    count, order = len(settings), np.argsort(times)
    longest = max(len(delta_method.units.weights), delta_method.n_jumps)
    result = np.empty((len(times), count, count))
    for part in runs(len(times), count, min(MOST_COLUMNS, INFLUENCE_CELLS // longest)):
        chosen = order[part]
        derivatives = _Derivatives(delta_method, count, len(chosen))
        for number, setting in enumerate(settings):
            derivatives.fill(number, setting, which, times[chosen])
        result[chosen] = derivatives.covariance()
    return result


class _Derivatives:
    """Of the means: in the coefficients, the jumps, the subjects' weights and the levels."""

    def __init__(self, delta_method: DeltaMethod, n_settings: int, n_times: int) -> None:
        self.delta_method, self.shape = delta_method, (n_settings, n_times)
        estimate = delta_method.estimate
        self.in_params = np.zeros((len(estimate.params), *self.shape))
        self.in_jumps = np.zeros((delta_method.n_jumps, *self.shape))
        self.in_weights = np.empty((len(delta_method.units.weights), *self.shape))
        n_strata = len(estimate.baselines[0].first) - 1
        self.in_levels = np.zeros((len(estimate.baselines), n_strata, *self.shape))

    def fill(self, number: int, setting: Population, which: str, times: FloatArray) -> None:
        curves = np.empty((len(setting.shares), len(times)))
        for group in setting.groups:
            functionals = [Functional.for_gradients(cause, which, times) for cause in group.causes]
            of_causes = [
                self._add(number, group, cause, functional, setting.shares[group.curves])
                for cause, functional in enumerate(functionals)
            ]
            curves[group.curves] = combine(which, times, of_causes)
        deviations = (curves - setting.shares @ curves) / self.delta_method.units.weights.sum()
        self.in_weights[:, number] = deviations[setting.curve]

    def _add(
        self, number: int, group: Group, cause: int, functional: Functional, shares: FloatArray
    ) -> FloatArray:
        """Add the derivatives of one cause's part in one stratum, and return its curves."""
        steps, grid = functional.steps, functional.read.grid
        in_params = self.in_params[steps.baseline.columns, number]
        curves = np.empty((len(shares), len(functional.times)))
        at_grid = np.zeros((len(in_params) + functional.n_cells, len(grid)))
        for part, causes in group.parts((len(in_params) + 1) * len(grid)):
            line = functional.linearize(causes[cause])
            curves[part] = functional.values(line.totals)
            at_grid += line.summed_gradient(shares[part])
            if steps.level_sd is not None:
                self.in_levels[cause, steps.stratum, number] += shares[part] @ line.level_error()
        gradient = functional.read(at_grid)
        in_params += gradient[: len(in_params)]
        in_jumps = gradient[len(in_params) :].repeat(np.diff(grid), axis=0)
        self.in_jumps[steps.position : steps.position + grid[-1], number] = in_jumps
        return curves

    def covariance(self) -> FloatArray:
        gradients, loadings, direct, levels = (
            one.reshape(-1, np.prod(self.shape))
            for one in (self.in_params, self.in_jumps, self.in_weights, self.in_levels)
        )
        whole = self.delta_method.covariance(gradients, loadings, direct) + levels.T @ levels
        return np.einsum("atbt->tab", whole.reshape(self.shape * 2))
