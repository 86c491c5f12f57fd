"""Cox's partial likelihood at given coefficients, with its derivatives and residuals.

Efron's rule splits a jump with d tied events into d steps. At the step f = 0, 1/d ... (d - 1)/d the
tied rows count with the factor 1 - f, which divides the total at risk by u = 1 / (1 - f × their
share of it). Breslow's rule is the first step alone. The derivatives in the weights hold d fixed,
as R's do.
"""

from functools import cached_property

import numpy as np
from scipy import special

from statsurv._core import matrices
from statsurv._core import risk_sets as kernels
from statsurv._typing import FloatArray
from statsurv.estimation.cox.exposure import Derivatives, Exposure
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.cox.varying import exposures
from statsurv.estimation.hazard import Problem
from statsurv.estimation.linalg import weighted_outer


class PartialLikelihood:
    """What does not change with the coefficients."""

    def __init__(self, problem: Problem, sets: RiskSets) -> None:
        self.sets, self.predictor = sets, problem.predictors[0]
        self.weights = np.ascontiguousarray(problem.follow_up.by_row(problem.weights), dtype=float)
        self.event_weights = self.weights[sets.events]
        self.mass = sets.by_jump(self.event_weights)  # the weight of the events at each jump
        self.tied = np.zeros(0, dtype=np.intp)  # the jumps that Efron's rule splits
        if problem.efron:
            counts = problem.follow_up.by_row(problem.counts * (problem.weights > 0))
            size = sets.by_jump(counts[sets.events])
            self.tied = np.flatnonzero(size > 1)
            self.tied_size = size[self.tied]
        self._exposures = exposures(sets, self.predictor, self.weights)

    def expose(self, params: FloatArray) -> Exposure:
        return self._exposures(params)

    def at(self, params: FloatArray) -> "Evaluation":
        kind = _EfronEvaluation if len(self.tied) else Evaluation
        return kind(self, params)


class Evaluation:
    """The likelihood at one point, by Breslow's rule. Jumps are in the units of the exposure."""

    def __init__(self, likelihood: PartialLikelihood, params: FloatArray) -> None:
        self.likelihood, self.params, self.sets = likelihood, params, likelihood.sets
        self.exposure = likelihood.expose(params)
        # Only a risk set whose weights are all 0 has no total, and its events have no mass.
        total = np.ascontiguousarray(self.exposure.total)
        self.total = total if matrices.are_positive(total) else np.where(total > 0, total, 1.0)

    @cached_property
    def breslow(self) -> FloatArray:
        return self.likelihood.mass / self.total

    @cached_property
    def _breslow_loglike(self) -> float:
        own = self.exposure.event_eta_sum(self.likelihood.event_weights)
        return own - matrices.log_sum(self.likelihood.mass, self.total)

    @property
    def loglike(self) -> float:
        return self._breslow_loglike

    @property
    def loglike_full(self) -> float:
        """The full likelihood, which Breslow's jumps maximize."""
        mass = self.likelihood.mass
        return self._breslow_loglike + float((special.xlogy(mass, mass) - mass).sum())

    @property
    def per_event(self) -> FloatArray:
        """What an event of weight 1 adds to its jump."""
        return 1 / self.total

    @property
    def hazard(self) -> FloatArray:
        return self.breslow

    @property
    def variance(self) -> FloatArray:
        """Of each jump, for known coefficients. It is also minus its derivative in `total`."""
        return self.breslow / self.total

    @property
    def mean(self) -> FloatArray:
        """The mean of ∇η over the risk set: (jumps, params)."""
        return self.exposure.moment / self.total[:, None]

    @property
    def hazard_mean(self) -> FloatArray:
        """Each jump times the mean of ∇η, which is minus its derivative in the coefficients."""
        return self.exposure.moment * self.variance[:, None]

    @property
    def _efron_correction(self) -> FloatArray | None:
        """The part of each jump for which its own events are not at risk."""
        return None

    def variance_parts(self) -> FloatArray:
        """Give `variance`, and then the same with each step's factor f and f²: (3, jumps)."""
        return np.outer([1.0, 0.0, 0.0], self.variance)

    @cached_property
    def _expansion(self) -> tuple[Derivatives, FloatArray]:
        return self.exposure.breslow(self.likelihood.mass, self.total)

    @property
    def derivatives(self) -> Derivatives:
        return self._expansion[0]

    @property
    def score(self) -> FloatArray:
        return self.derivatives.score

    @property
    def fisher(self) -> FloatArray:
        """The information without the curvature of η, which is never indefinite."""
        return self._expansion[1]

    @property
    def information(self) -> FloatArray:
        return self.fisher - self.derivatives.curvature

    def expected(self) -> FloatArray:
        expected = self.exposure.times(self.hazard[:, None])[:, 0]
        if (efron_correction := self._efron_correction) is not None:
            expected[self.sets.events] -= self.exposure.at_own_event(efron_correction)
        return expected

    def schoenfeld(self) -> FloatArray:
        return self.exposure.event_x - self.mean.take(self.sets.event_jump, axis=0)

    def score_rows(self) -> FloatArray:
        scores, sets = self.exposure.compensator_scores(self.hazard, self.hazard_mean), self.sets
        x, mean = self.exposure.event_x, np.ascontiguousarray(self.mean)
        kernels.add_differences(x, mean, sets.events, sets.event_jump, scores)
        return scores

    def jump_rows(self, loadings: FloatArray) -> FloatArray:
        """Differentiate ``hazard @ loadings`` in each row's weight, at fixed coefficients."""
        change = self.exposure.times(loadings * -self.variance[:, None])
        own = self.sets.event_jump
        change[self.sets.events] += loadings.take(own, axis=0) * self._own_effect()[:, None]
        return change

    def _own_effect(self) -> FloatArray:
        return self.per_event[self.sets.event_jump]


class _EfronEvaluation(Evaluation):
    """Efron's rule, as corrections to Breslow's at the tied jumps."""

    def __init__(self, likelihood: PartialLikelihood, params: FloatArray) -> None:
        super().__init__(likelihood, params)
        self.tied = tied = likelihood.tied
        own_total, own_moment = self.exposure.event_sums(likelihood.event_weights)
        total, means = self.total[tied], np.zeros((len(tied), 6))
        kernels.efron_means(likelihood.tied_size, np.minimum(own_total[tied] / total, 1.0), means)
        self.log_u, self.u, self.uf, self.uu, self.uuf, self.uuff = means.T
        # At step f the mean of ∇η over the risk set is u × (whole - f × part).
        self.whole = self.exposure.moment.T.take(tied, axis=1) / total
        self.part = own_moment.T.take(tied, axis=1) / total

    def _scaled(self, values: FloatArray, factor: FloatArray, untied: float = 1.0) -> FloatArray:
        scaled = values * untied
        scaled[self.tied] = values[self.tied] * factor
        return scaled

    def _blend(self, of_whole: FloatArray, of_part: FloatArray | float) -> FloatArray:
        return (of_whole * self.whole - of_part * self.part).T

    @cached_property
    def loglike(self) -> float:
        return self._breslow_loglike + float(self.likelihood.mass[self.tied] @ self.log_u)

    @property
    def per_event(self) -> FloatArray:
        return self._scaled(super().per_event, self.u)

    @property
    def hazard(self) -> FloatArray:
        return self._scaled(super().hazard, self.u)

    @property
    def variance(self) -> FloatArray:
        return self._scaled(super().variance, self.uu)

    @property
    def mean(self) -> FloatArray:
        mean = super().mean
        mean[self.tied] = self._blend(self.u, self.uf)
        return mean

    @property
    def hazard_mean(self) -> FloatArray:
        hazard_mean = super().hazard_mean
        hazard_mean[self.tied] = self._blend(self.uu, self.uuf) * self.breslow[self.tied, None]
        return hazard_mean

    @property
    def _efron_correction(self) -> FloatArray:
        return self._scaled(self.breslow, self.uf, untied=0.0)

    def variance_parts(self) -> FloatArray:
        parts, tied = super().variance_parts(), self.tied
        parts[1:, tied] = np.array([self.uuf, self.uuff]) * (self.breslow / self.total)[tied]
        return parts

    @cached_property
    def _expansion(self) -> tuple[Derivatives, FloatArray]:
        found = self.exposure.derivatives(self.hazard, self._efron_correction)
        # The mean of u² (whole - f × part)², with the square completed in `part`.
        ratio, mass = self.uuf / self.uuff, self.likelihood.mass[self.tied]
        on_whole = self._scaled(self.breslow / self.total, self.uu - ratio * self.uuf)
        rest = weighted_outer(self._blend(ratio, 1.0), mass * self.uuff)
        return found, found.less(weighted_outer(self.exposure.moment, on_whole) + rest)

    def score_rows(self) -> FloatArray:
        scores, own = super().score_rows(), self.sets.event_jump
        centre = np.zeros((self.sets.n_jumps, len(self.params)))
        centre[self.tied] = self._blend(self.uuf / self.uf, self.uuff / self.uf)
        away = self.exposure.event_x - centre.take(own, axis=0)
        scores[self.sets.events] += (
            self.exposure.at_own_event(self._efron_correction)[:, None] * away
        )
        return scores

    def _own_effect(self) -> FloatArray:
        efron_correction = self._scaled(self.breslow / self.total, self.uuf, untied=0.0)
        return super()._own_effect() + self.exposure.at_own_event(efron_correction)
