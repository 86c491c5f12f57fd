"""Warnings that a fit's confidence intervals rest on too few independent units."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

from statsurv.inference.clusters import effective_number, rarest_level
from statsurv.inference.covariance import MODEL_BASED, NO_COVARIANCE

if TYPE_CHECKING:
    from statsurv.models.base.fit import Fit

FEW_CLUSTERS = 30
FEW_WITH_LEVEL = 8  # clusters that hold the rarer value of a binary column


def doubts(fit: "Fit") -> list[str]:
    """Give the warnings. Subjects whose events recur are clusters too."""
    seen, kind = fit.sample.follow_up, fit.covariance.kind
    if kind == NO_COVARIANCE:
        return []
    recur = seen.is_long and seen.event.sum() > seen.exact.sum() and kind not in MODEL_BASED
    if not len(fit.params) or not (fit.summary.n_clusters or kind == "cluster" or recur):
        return []
    return [text for text in (_few_clusters(fit), _confined_level(fit)) if text]


def _counted(fit: "Fit") -> tuple[int, str]:
    count = fit.summary.n_clusters
    return (count, "clusters") if count else (round(fit.units.copies.sum()), "subjects")


def _has_jackknife(fit: "Fit") -> bool:
    return "jackknife" in fit.estimator.cov_types_for(fit.summary.n_clusters is not None)


def _few_clusters(fit: "Fit") -> str | None:
    if fit.use_t and (fit.covariance.kind == "jackknife" or not _has_jackknife(fit)):
        return None
    (count, what), units = _counted(fit), fit.units
    why = f"With only {count} {what}"
    if count >= FEW_CLUSTERS:
        if units.cluster is None:
            return None
        effective = effective_number(np.bincount(units.of_subjects, units.weights))
        if effective >= min(FEW_CLUSTERS, count / 2):
            return None
        why = f"As the {count} clusters are so unequal that they count as {effective:.0f}"
    remedy = "cov_type='jackknife', use_t=True" if _has_jackknife(fit) else "use_t=True"
    return f"{why}, the confidence intervals are too narrow. Fit with {remedy}."


def _confined_level(fit: "Fit") -> str | None:
    if fit.covariance.kind in MODEL_BASED:
        return None
    (total, what), (count, column) = _counted(fit), rarest_level(fit.sample, fit.units)
    if count >= min(FEW_WITH_LEVEL, total / 4):
        return None
    remedy = "Merge levels, or drop the term."
    if count > 1:
        errors = "jackknife standard errors" if _has_jackknife(fit) else "standard errors"
        remedy = (
            f"Take {stdtrit(count - 1, 0.975):.1f} {errors} either side for 95%, by Student's t "
            f"on {count - 1:.0f} degrees of freedom."
        )
    return (
        f"One value of {column!r} is confined to {count:.0f} of the {total} {what}, so that "
        f"term's confidence interval is too narrow. {remedy}"
    )
