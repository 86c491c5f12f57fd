"""Fits over a falling sequence of penalties, each started from those before it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.penalized.descent import Descent, Minimum
from statsurv.estimation.penalized.penalties import ElasticNet

TOL = 1e-4  # enough to compare the fits; the chosen one is then refined
MAXITER = 300
LEAST_LASSO = 1e-3  # as a share of the ridge, which alone makes no coefficient 0


@dataclass(frozen=True)
class Path:
    """What is fitted at each alpha."""

    descent: Descent
    penalty: ElasticNet  # at an alpha of 1
    start: Minimum  # the fit of the unpenalized terms

    @classmethod
    def of(cls, descent: Descent, penalty: ElasticNet, guess: FloatArray, adaptive: bool) -> "Path":
        """With `adaptive`, divide each term's lasso by the size of a first, ridge estimate."""
        descent, is_free = (
            replace(descent, tol=TOL, maxiter=MAXITER),
            penalty.lasso + penalty.ridge == 0,
        )
        held = ElasticNet(np.where(is_free, 0.0, np.inf), np.zeros(len(is_free)))
        start = descent.minimize(held, descent.at(guess))
        if adaptive:
            # As for a prior under which the linear predictor has a variance of about 1.
            ridge = ~is_free * len(is_free) / descent.likelihood.problem.counts.sum()
            size = np.abs(descent.minimize(ElasticNet(0 * ridge, ridge), start).params)
            with np.errstate(divide="ignore", invalid="ignore"):
                penalty = replace(penalty, lasso=np.where(is_free, 0.0, penalty.lasso / size))
        return cls(descent, penalty, start)

    def largest_alpha(self) -> float:
        """Give the least alpha at which every penalized coefficient is 0, or nearly for ridge."""
        slope = np.maximum(self.penalty.lasso, LEAST_LASSO * self.penalty.ridge)
        ratios = np.abs(self.start.gradient[slope > 0]) / slope[slope > 0]
        return float(ratios.max()) * (1 + 1e-9)

    def fits(self, alphas: FloatArray) -> Iterator[Minimum]:
        """Fit in turn. Stop after a failure, or once a fit is saturated."""
        found, before, descent = self.start, self.start, self.descent
        events = descent.event_share * descent.likelihood.problem.counts.sum()
        for number, alpha in enumerate(alphas):
            previous = alphas[max(number - 1, 0)]
            # The strong rule: a gradient seldom changes faster than its penalty does.
            cut = max(2 * alpha - previous, alpha / 2)
            likely = np.abs(found.gradient) > cut * self.penalty.lasso
            start = found
            if number > 1:
                length = (alpha - previous) / (previous - alphas[number - 2])
                start = self._ahead(before, found, length, alpha)
            before, found = found, descent.minimize(self.penalty.times(alpha), start, likely)
            if not found.converged:
                return
            yield found
            kept = np.count_nonzero(found.params[self.penalty.lasso > 0])
            if not self.penalty.ridge.any() and kept * self.penalty.events_for_term >= events:
                return

    def _ahead(self, before: Minimum, last: Minimum, length: float, alpha: float) -> Minimum:
        """Continue the path in a straight line, if that is better than staying."""
        params = last.params + length * (last.params - before.params)
        eta = last.point.eta + length * (last.point.eta - before.point.eta)
        crossed = np.flatnonzero((params * last.params <= 0) & (params != 0))
        eta -= self.descent.design.times(crossed, params[crossed])
        params[crossed] = 0.0
        with np.errstate(all="ignore"):
            point = self.descent.likelihood.at(eta, last.point)
        kept = np.flatnonzero(last.params)
        penalty = self.penalty.part(kept).times(alpha)
        cost = penalty.value(params[kept]) - penalty.value(last.params[kept])
        gain = (point.value - last.point.value) / self.descent.n
        return replace(last, params=params, point=point) if gain > cost else last


@dataclass(frozen=True)
class CrossValidation:
    """Verweij and van Houwelingen's score of a fold: the likelihood of all, less that of the rest.

    Unlike the fold's own likelihood, it never rests on a baseline from the other subjects, under
    which an interval may be impossible.
    """

    descent: Descent
    penalty: ElasticNet
    guess: FloatArray
    adaptive: bool
    alphas: FloatArray

    def loglikes(self, held_out: BoolArray) -> FloatArray:
        """Score some subjects at each alpha; NaN beyond the end of their path."""
        whole, weights = self.descent.likelihood, self.descent.likelihood.problem.weights
        share = weights[~held_out].sum() / weights.sum()
        rest = replace(self.descent, likelihood=whole.among(~held_out), n=share * self.descent.n)
        path, point = Path.of(rest, self.penalty, self.guess, self.adaptive), None
        scores = np.full(len(self.alphas), np.nan)
        for number, found in enumerate(path.fits(self.alphas)):
            with np.errstate(all="ignore"):
                point = whole.at(found.point.eta, point)
            scores[number] = point.loglike - found.point.loglike
        return scores
