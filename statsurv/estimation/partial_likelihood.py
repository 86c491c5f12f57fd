"""Cox's partial likelihood at given coefficients, with its derivatives and residuals.

Efron's rule splits a jump with d tied events into d steps. At the step f = 0, 1/d ... (d - 1)/d the
tied rows count with the factor 1 - f, which divides the total at risk by u = 1 / (1 - f × their
share of it). Breslow's rule is the first step alone. The derivatives in the weights hold d fixed,
as R's do.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from statsurv._core import risk_sets as kernels
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.exposure import Derivatives, Exposure, exposures, weighted_outer
from statsurv.estimation.hazard import Problem
from statsurv.estimation.risk_sets import RiskSets


class PartialLikelihood:
    """What does not change with the coefficients."""

    def __init__(self, problem: Problem, sets: RiskSets) -> None:
        self.sets, self.predictor = sets, problem.predictors[0]
        self.weights = np.ascontiguousarray(problem.follow_up.by_row(problem.weights), dtype=float)
        self.event_weights = self.weights[sets.events]
        self.mass = sets.by_jump(self.event_weights)  # the weight of the events at each jump
        self.ties = _Ties.of(problem, sets) if problem.efron else None
        self._exposures = exposures(sets, self.predictor, self.weights)

    def expose(self, params: FloatArray) -> Exposure:
        return self._exposures(params)

    def at(self, params: FloatArray) -> "Evaluation":
        kind = Evaluation if self.ties is None else _EfronEvaluation
        return kind(self, params)


class Evaluation:
    """The likelihood at one point, by Breslow's rule. Jumps are in the units of the exposure."""

    def __init__(self, likelihood: PartialLikelihood, params: FloatArray) -> None:
        self.likelihood, self.params, self.sets = likelihood, params, likelihood.sets
        self.exposure = likelihood.expose(params)
        # Only a risk set whose weights are all 0 has no total, and its events have no mass.
        total = self.exposure.total
        self.total = total if total.min() > 0 else np.where(total > 0, total, 1.0)
        self.breslow = likelihood.mass / self.total

    @cached_property
    def _breslow_loglike(self) -> float:
        own = self.likelihood.event_weights @ self.exposure.event_eta
        return float(own - self.likelihood.mass @ np.log(self.total))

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
        """Of each jump, for known coefficients. It is also its fall for each unit at risk."""
        return self.breslow / self.total

    @property
    def mean(self) -> FloatArray:
        """The mean of ∇η over the risk set: (jumps, params)."""
        return self.exposure.moment / self.total[:, None]

    @property
    def fall(self) -> FloatArray:
        """The derivative of each jump in the coefficients, negated: (jumps, params)."""
        return self.exposure.moment * self.variance[:, None]

    @property
    def _spared(self) -> FloatArray | None:
        """The part of its own jump for which each event is not at risk, in expected events."""
        return None

    def _mean_outer(self) -> FloatArray:
        return weighted_outer(self.exposure.moment, self.breslow / self.total)

    @cached_property
    def derivatives(self) -> Derivatives:
        spared, weights = self._spared, self.likelihood.event_weights
        return self.exposure.derivatives(self.hazard, None if spared is None else spared * weights)

    @property
    def score(self) -> FloatArray:
        return self.derivatives.score

    @cached_property
    def fisher(self) -> FloatArray:
        """The information without the curvature of η, which is never indefinite."""
        fisher = self.derivatives.outer - self._mean_outer()
        return (fisher + fisher.T) / 2

    @property
    def information(self) -> FloatArray:
        return self.fisher - self.derivatives.curvature

    def expected(self) -> FloatArray:
        expected = self.exposure.times(self.hazard[:, None])[:, 0]
        if (spared := self._spared) is not None:
            expected[self.sets.events] -= spared
        return expected

    def schoenfeld(self) -> FloatArray:
        return self.exposure.event_x - self.mean.take(self.sets.event_jump, axis=0)

    def score_rows(self) -> FloatArray:
        scores = self.exposure.times(self.fall)
        scores -= self.exposure.x_times(self.hazard)
        scores[self.sets.events] += self.schoenfeld()
        return scores

    def jump_rows(self, loadings: FloatArray) -> FloatArray:
        """Differentiate ``hazard @ loadings`` in each row's weight, at fixed coefficients."""
        change = self.exposure.times(loadings * -self.variance[:, None])
        own = self.sets.event_jump
        change[self.sets.events] += loadings.take(own, axis=0) * self._own_effect()[:, None]
        return change

    def _own_effect(self) -> FloatArray:
        return self.per_event[self.sets.event_jump]


class _Ties(NamedTuple):
    """The jumps with several events."""

    jumps: IntArray
    size: FloatArray  # how many events each has
    events: IntArray  # those events, as positions among all events
    group: IntArray  # the jump of each, as a position in `jumps`

    @classmethod
    def of(cls, problem: Problem, sets: RiskSets) -> "_Ties | None":
        counts = problem.follow_up.by_row(problem.counts * (problem.weights > 0))
        size = sets.by_jump(counts[sets.events])
        is_tied = size > 1
        if not is_tied.any():
            return None
        events = np.flatnonzero(is_tied[sets.event_jump])
        group = (np.cumsum(is_tied) - 1)[sets.event_jump[events]]
        return cls(np.flatnonzero(is_tied), size[is_tied], events, group)


class _EfronEvaluation(Evaluation):
    """Efron's rule, as corrections to Breslow's at the tied jumps."""

    def __init__(self, likelihood: PartialLikelihood, params: FloatArray) -> None:
        super().__init__(likelihood, params)
        assert likelihood.ties is not None
        self.ties = ties = likelihood.ties
        self.risk = np.exp(self.exposure.event_eta[ties.events])
        self.tied_total, self.tied_mass = self.total[ties.jumps], likelihood.mass[ties.jumps]
        share = self.risk * likelihood.event_weights[ties.events] / self.tied_total[ties.group]
        means = np.zeros((len(ties.jumps), 6))
        kernels.efron_means(ties.size, np.minimum(np.bincount(ties.group, share), 1.0), means)
        self.log_u, self.u, self.uf, self.uu, self.uuf, self.uuff = means.T
        ends = np.zeros(len(self.sets.events) + 1, dtype=np.intp)
        ends[ties.events + 1] = 1
        adding = sparse.csc_array(
            (share, ties.group, ends.cumsum()), shape=(len(ties.jumps), len(self.sets.events))
        )
        # At step f the mean of ∇η over the risk set is u × (whole - f × part).
        self.whole = self.exposure.moment[ties.jumps] / self.tied_total[:, None]
        self.part = adding @ self.exposure.event_x

    def _scaled(self, values: FloatArray, factor: FloatArray) -> FloatArray:
        values = values.copy()
        values[self.ties.jumps] *= factor
        return values

    def _blend(self, of_whole: FloatArray, of_part: FloatArray) -> FloatArray:
        return of_whole[:, None] * self.whole - of_part[:, None] * self.part

    def _at_own_jump(self, values: FloatArray) -> FloatArray:
        """Multiply each event's risk by a value of its jump, which is 0 without ties."""
        by_event = np.zeros(len(self.sets.events))
        by_event[self.ties.events] = self.risk * values[self.ties.group]
        return by_event

    @property
    def _tied_breslow(self) -> FloatArray:
        return self.breslow[self.ties.jumps]

    @property
    def loglike(self) -> float:
        return super().loglike + float(self.tied_mass @ self.log_u)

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
        mean[self.ties.jumps] = self._blend(self.u, self.uf)
        return mean

    @property
    def fall(self) -> FloatArray:
        fall = super().fall
        fall[self.ties.jumps] = self._blend(self.uu, self.uuf) * self._tied_breslow[:, None]
        return fall

    @property
    def _spared(self) -> FloatArray:
        return self._at_own_jump(self._tied_breslow * self.uf)

    def _mean_outer(self) -> FloatArray:
        on_whole = self._blend(self.uu - 1, self.uuf).T * self.tied_mass
        on_part = self._blend(self.uuf, self.uuff).T * self.tied_mass
        return super()._mean_outer() + on_whole @ self.whole - on_part @ self.part

    def score_rows(self) -> FloatArray:
        scores, ties = super().score_rows(), self.ties
        x, risk = self.exposure.event_x[ties.events], self.risk * self._tied_breslow[ties.group]
        away = x * self.uf[ties.group, None] - self._blend(self.uuf, self.uuff)[ties.group]
        scores[self.sets.events[ties.events]] += risk[:, None] * away
        return scores

    def _own_effect(self) -> FloatArray:
        spared = self._at_own_jump(self._tied_breslow / self.tied_total * self.uuf)
        return super()._own_effect() + spared
