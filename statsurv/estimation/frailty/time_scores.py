"""The marginal likelihood's derivatives in coefficients of x·g(t), at 0."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.frailty.likelihood import FrailtyLikelihood
from statsurv.estimation.npmle.likelihood import Evaluation
from statsurv.estimation.npmle.time_scores import TimeDerivatives
from statsurv.estimation.scores import Scores, TimeBasis


def time_scores(
    likelihood: FrailtyLikelihood,
    current: Evaluation,
    at: IntArray,
    solve: Callable[[FloatArray], FloatArray],
    basis: TimeBasis,
) -> Scores:
    """Profile out the jumps and θ. `solve` inverts the jumps' block on the support `at`."""
    frailty, p = likelihood.frailty, likelihood.frailty.n_params
    given = replace(current, params=current.params[:p])
    mean = TimeDerivatives(likelihood.conditional, given, at, basis)
    in_beta = np.array([likelihood.terms.pool(one.T) for one in mean.causes[0].jacobian.T])
    whole, k = likelihood.with_effects(current, at, mean.whole, in_beta), len(in_beta)
    jacobian = -solve(whole.border)
    information = whole.corner + whole.border.T @ jacobian
    information = (information + information.T) / 2
    # How θ follows each coefficient. At a variance of 0 it stays.
    of_theta = -np.linalg.pinv(information[k:, k:], hermitian=True) @ information[k:, :k]
    along = np.vstack([np.eye(k), of_theta])

    def terms() -> FloatArray:
        moved = np.vstack([jacobian @ along, np.zeros((p, k)), of_theta])
        total = likelihood.subject_changes(current, at, moved)
        first = np.unique(frailty.cluster, return_index=True)[1]
        np.add.at(total, first[likelihood.episodes.cluster], mean.own_terms())
        return total

    unit = likelihood.unit
    return Scores(unit * whole.score @ along, unit * along.T @ information @ along, terms)
