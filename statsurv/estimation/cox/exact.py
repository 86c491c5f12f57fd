"""The exact partial likelihood for tied events, which is that of conditional logistic regression.

The baseline and the martingale residuals are Breslow's at the same coefficients, as in R.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsurv._core.exact_ties import subset_moments
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.cox.likelihood import Evaluation, PartialLikelihood
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.estimation.hazard import Problem
from statsurv.estimation.predictor import Stepwise, Varying

MOST_OPERATIONS = 1e10  # in one evaluation, of which a fit takes about six: a minute in all
LOWEST_ETA = -700.0  # below the largest in a risk set, so that no risk is 0
NO_WEIGHTS = (
    "With ties='exact' the likelihood is no sum over subjects, so it has no score residuals, "
    "robust standard errors or resampling. Use ties='efron'."
)


class _Run(NamedTuple):
    """Rows in the order in which they join some nested risk sets; see `subset_moments`."""

    rows: IntArray
    fresh: BoolArray
    tied: IntArray
    tick: int  # at which a time-varying predictor is taken

    @property
    def size(self) -> IntArray:
        """The most events that are tied in any later risk set of the same nest."""
        nest, most = np.cumsum(self.fresh), self.tied.max() + 1
        lifted = self.tied - nest * most  # so that a running maximum starts afresh in each
        return np.maximum.accumulate(lifted[::-1])[::-1] + nest * most


class ExactLikelihood(PartialLikelihood):
    def __init__(self, problem: Problem, sets: RiskSets) -> None:
        super().__init__(problem, sets)
        if not np.array_equal(problem.weights, problem.counts):
            raise ValueError(NO_WEIGHTS)
        self.counts, self.n_tied = (
            self.weights.round().astype(np.intp),
            self.mass.round().astype(np.intp),
        )
        at_risk = np.flatnonzero(sets.lo < sets.hi)
        self.is_nested = isinstance(self.predictor, Stepwise) and sets.opens[sets.lo[at_risk]].all()
        self._at_risk = at_risk[np.argsort(-sets.hi[at_risk], kind="stable")]
        self._check_size()

    def _check_size(self) -> None:
        sets, p = self.sets, self.predictor.n_params
        changes = np.bincount(sets.lo, self.weights, sets.n_jumps + 1)
        changes -= np.bincount(sets.hi, self.weights, sets.n_jumps + 1)
        cells = np.cumsum(changes)[:-1] * self.n_tied
        if self.is_nested:  # a stratum's rows are each added once, for its largest tie at most
            first = np.flatnonzero(sets.opens)
            cells = np.cumsum(changes)[first] * np.maximum.reduceat(self.n_tied, first)
        searches = 0 if self.is_nested else sets.n_jumps * len(sets.lo)
        if cells.sum() * (4 + p * (p + 3) / 2) + searches > MOST_OPERATIONS:
            raise ValueError(
                f"ties='exact' would take minutes here: up to {self.n_tied.max():,} events are "
                f"tied, among {self.counts.sum():,} rows. Use ties='efron', or write grouped "
                "times as Interval(left, right)."
            )

    def runs(self) -> Iterator[_Run]:
        sets = self.sets
        if self.is_nested:
            yield self._nested
            return
        for jump in range(sets.n_jumps):
            rows = np.flatnonzero((sets.lo <= jump) & (jump < sets.hi))
            rows = rows.repeat(self.counts[rows])
            order = np.arange(len(rows))
            tied = self.n_tied[jump] * (order == len(rows) - 1)
            yield _Run(rows, order == 0, tied, sets.ticks[jump])

    @cached_property
    def _nested(self) -> _Run:
        rows = self._at_risk.repeat(self.counts[self._at_risk])
        jump = self.sets.hi[rows] - 1
        tied = self.n_tied[jump] * (np.diff(jump, append=-1) != 0)
        return _Run(rows, np.diff(self.sets.lo[rows], prepend=-1) != 0, tied, 0)

    def at(self, params: FloatArray) -> Evaluation:
        return _ExactEvaluation(self, params)


class _ExactEvaluation(Evaluation):
    likelihood: ExactLikelihood

    @cached_property
    def _moments(self) -> tuple[float, FloatArray, FloatArray]:
        """The log-likelihood, the score and the information."""
        likelihood, p = self.likelihood, len(self.params)
        largest, predictor = int(likelihood.n_tied.max()), likelihood.predictor
        work = np.zeros(largest + 1), np.zeros((largest + 2, p)), np.zeros((largest + 1, p, p))
        mean, covariance, log_total = np.zeros(p), np.zeros((p, p)), 0.0
        for run in likelihood.runs():
            if isinstance(predictor, Stepwise):
                eta, x = predictor.eta(self.params)[run.rows], predictor.x[run.rows]
            else:
                assert isinstance(predictor, Varying)
                block = predictor.block(self.params, run.rows, np.array([run.tick]))
                eta, x = block.eta[:, 0], block.by_row(np.ones_like(block.eta))
            level = np.maximum.reduceat(eta, np.flatnonzero(run.fresh))[np.cumsum(run.fresh) - 1]
            risk, x = np.exp(np.maximum(eta - level, LOWEST_ETA)), np.ascontiguousarray(x)
            layout = np.ascontiguousarray(run.size), run.fresh.view(np.uint8), run.tied
            log_total += (
                subset_moments(risk, x, *layout, *work, mean, covariance) + run.tied @ level
            )
        weights, exposure = likelihood.event_weights, self.exposure
        own = weights @ exposure.event_eta + np.sum(likelihood.mass * exposure.level)
        information = covariance + np.tril(covariance, -1).T
        return float(own - log_total), weights @ exposure.event_x - mean, information

    @property
    def loglike(self) -> float:
        return self._moments[0]

    @property
    def score(self) -> FloatArray:
        return self._moments[1]

    @property
    def fisher(self) -> FloatArray:
        return self._moments[2]

    def schoenfeld(self) -> FloatArray:
        raise ValueError(NO_WEIGHTS)

    def score_rows(self) -> FloatArray:
        raise ValueError(NO_WEIGHTS)


@saved("cox.exact-estimate")
class ExactEstimate(PartialEstimate):
    """The maximum of the exact partial likelihood."""

    def _likelihood(self, problem: Problem) -> PartialLikelihood:
        return ExactLikelihood(problem, self.sets)

    def refit(self, weights: FloatArray) -> FloatArray | None:
        raise ValueError(NO_WEIGHTS)
