"""The partial likelihood's derivatives in coefficients that it does not have yet."""

import copy
from collections.abc import Callable

import numpy as np

from statsurv._core import scan
from statsurv._typing import FloatArray
from statsurv.estimation.cox.likelihood import Evaluation, PartialLikelihood
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.linalg import invert
from statsurv.estimation.predictor import Stepwise
from statsurv.estimation.scores import Scores


def _weighted(point: Evaluation, by_jump: FloatArray) -> Evaluation:
    """Weight each jump's expected events, and so its information. Observed events stay."""
    likelihood = copy.copy(point.likelihood)
    likelihood.mass = likelihood.mass * by_jump
    return likelihood.at(point.params)


def time_scores(
    point: Evaluation,
    follow_up: FollowUp,
    basis: FloatArray,
    score_influence: Callable[[Evaluation], FloatArray],
) -> Scores:
    """Let each coefficient vary by the functions in `basis`: (jumps, functions).

    That only weights each jump's term of the score, and of the information.
    """
    sets, (q, p) = point.sets, (basis.shape[1], len(point.params))
    schoenfeld, at_events = point.schoenfeld(), basis[sets.event_jump]
    information = np.empty((q, p, q, p))
    for a, b in zip(*np.tril_indices(q), strict=True):
        information[a, :, b] = information[b, :, a] = _weighted(
            point, basis[:, a] * basis[:, b]
        ).fisher

    def terms(a: int) -> FloatArray:
        observed = np.zeros((follow_up.n_rows, p))
        observed[sets.events] = schoenfeld * (at_events[:, a, None] - 1)
        return score_influence(_weighted(point, basis[:, a])) + follow_up.by_subject(observed)

    score = (at_events.T * point.likelihood.event_weights) @ schoenfeld
    return Scores(
        score.ravel(),
        information.reshape(q * p, q * p),
        lambda: np.hstack([terms(a) for a in range(q)]),
    )


class Scan:
    """Efficient scores for added columns, each alone, at the cost of a few passes over them."""

    @staticmethod
    def applies(point: Evaluation) -> bool:
        """Tell whether the risk sets are plain running sums."""
        likelihood = point.likelihood
        is_plain = type(likelihood) is PartialLikelihood and np.ndim(point.exposure.level) == 0
        return is_plain and isinstance(likelihood.predictor, Stepwise)

    def __init__(self, point: Evaluation) -> None:
        sets, weights, predictor = point.sets, point.likelihood.weights, point.likelihood.predictor
        assert isinstance(predictor, Stepwise)
        self.changes = changes = sets.changes
        eta = predictor.eta(point.params)[changes.row] - point.exposure.level
        self.risk = changes.sign * weights[changes.row] * np.exp(eta)
        self.own_risk = np.zeros(len(eta))
        self.own_risk[changes.of_event] = self.risk[changes.of_event]
        self.is_open = np.diff(changes.jump, append=-1) == 0
        self.form = np.ascontiguousarray(point.variance_parts()[:, changes.jump] * ~self.is_open)
        self.expected = weights * point.expected()
        # A column's score, and its information with the coefficients, are linear in the column.
        martingale, compensator = -self.expected, point.score_rows()
        martingale[sets.events] += point.likelihood.event_weights
        compensator[sets.events] -= point.schoenfeld()
        self.loadings = np.vstack([martingale, compensator.T * -weights])
        self.score, self.inverse = point.score, invert(point.information)

    def __call__(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the score and the information of centred columns in Fortran order."""
        information, linear = np.empty(x.shape[1]), self.loadings @ x
        layout = self.changes.row, self.changes.restart, self.is_open, self.risk, self.own_risk
        scan.information(*layout, self.form, self.expected, x.T, information)
        slopes = self.inverse @ linear[1:]
        return linear[0] - self.score @ slopes, information - (slopes * linear[1:]).sum(axis=0)
