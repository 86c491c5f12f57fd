"""What the user must be told of a fit with step baselines."""

from typing import TYPE_CHECKING

import numpy as np

from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.late_entry import unseen_start
from statsurv.estimation.npmle.outliers import extreme_values
from statsurv.inference.effective_size import effective_number
from statsurv.models.base.notes import Note

if TYPE_CHECKING:
    from statsurv.models.base.hazard import HazardFit

MATERIAL = 0.35  # standard errors: a bias this large takes a 95% interval's coverage to 0.935
LARGE = 0.2  # a relative bias that matters, however wide the intervals
# Current-status coefficients are too large by about this times the parameters per subject.
OVERFITTING = 2.5
NOTICEABLE, BIASING = 0.03, 0.6  # that relative bias, and the same in standard errors


def hazard_notes(fit: "HazardFit") -> list[Note]:
    """Give the notes beyond those of any fit."""
    estimate = fit.estimate
    if not len(fit.params):
        return []
    if not estimate.converged or estimate.diverging.any():
        return _extreme_value(fit)
    return _late_entry(fit) + ([] if fit.is_partial else _current_status(fit))


def _largest_z(fit: "HazardFit") -> float:
    variance = fit.covariance.matrix.diagonal()
    known = variance > 0
    return float((np.abs(fit.params[known]) / np.sqrt(variance[known])).max(initial=0.0))


def _extreme_value(fit: "HazardFit") -> list[Note]:
    for key, x in fit.sample.exog.items():
        if x.size and (is_extreme := extreme_values(x)[0]).any():
            row, column = np.unravel_index(np.argmax(np.abs(x) * is_extreme), x.shape)
            text = (
                f"{fit.schema.designs[key].names[column]!r} holds an extreme value, "
                f"{x[row, column]:g}, which may be why the fit failed. If it is a code for a "
                "missing value, replace it by NaN."
            )
            return [Note(text, UserWarning)]
    return []


def _late_entry(fit: "HazardFit") -> list[Note]:
    problem, seen = fit.estimate.problem, fit.estimate.problem.follow_up
    if problem.is_proportional:
        return []
    start = unseen_start(fit.estimate)
    if start.bias > LARGE or start.bias * _largest_z(fit) > MATERIAL:
        remedy = "transformation='ph', which this does not affect"
        if len(problem.predictors) > 1:
            remedy = "Cox's model for each cause's hazard, which this does not affect"
        text = (
            f"Hardly anyone enters before time {start.until:g}, so the model is taken to hold for "
            "those who survive until then. If it holds from time 0, and the baseline's trend "
            f"before entry was as after it, the coefficients are biased by about {start.bias:.0%}. "
            f"Report them as conditional on that survival, or use {remedy}."
        )
        return [Note(text, UserWarning)]
    if (seen.entry == ORIGIN).any():
        return []
    text = (
        f"Nobody enters before time {seen.times[seen.entry.min()]:g}, so the model is taken to "
        "hold for those who survive until then."
    )
    return [Note(text)]


def _current_status(fit: "HazardFit") -> list[Note]:
    sample, seen = fit.sample, fit.estimate.problem.follow_up
    by_first_visit = seen.interval_censored & (seen.left <= seen.entry)
    if fit.penalty or not by_first_visit.any() or not (by_first_visit | seen.censored).all():
        return []
    n_parameters = len(fit.params) + sum(len(one.jumps) for one in fit.estimate.baselines)
    n = effective_number(sample.weights / sample.counts, sample.counts)
    if (bias := OVERFITTING * n_parameters / n) < NOTICEABLE:
        return []
    text = (
        "These are current-status data, with which coefficients are biased away from 0: at this "
        f"size by roughly {bias:.0%}. To allow for it, divide them by {1 + bias:.2f}, and keep "
        "their standard errors."
    )
    return [Note(text, UserWarning if bias * _largest_z(fit) > BIASING else None)]
