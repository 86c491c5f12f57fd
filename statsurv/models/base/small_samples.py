"""Warnings that a fit's confidence intervals rest on too few independent units."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

from statsurv.inference.covariance import MODEL_BASED, NO_COVARIANCE
from statsurv.inference.effective_size import (
    effective_number,
    effective_risk_set,
    rarest_level,
    satterthwaite_df,
)

if TYPE_CHECKING:
    from statsurv.models.base.fit import Fit

FEW_CLUSTERS = 30
FEW_WITH_LEVEL = 8  # clusters that hold the rarer value of a binary column
HEAVY = 3.0  # times the weight of a subject with an event
FEW_AT_RISK = 100


def doubts(fit: "Fit") -> list[str]:
    """Give the warnings. Subjects whose events recur are clusters too."""
    seen, kind = fit.sample.follow_up, fit.covariance.kind
    if kind == NO_COVARIANCE or not len(fit.params):
        return []
    recur = seen.is_long and seen.event.sum() > seen.exact.sum() and kind not in MODEL_BASED
    is_clustered = fit.summary.n_clusters or kind == "cluster" or recur
    few, confined = (_few_clusters(fit), _confined_level(fit)) if is_clustered else (None, None)
    found = few or _heavy_weights(fit), confined  # the first two have one remedy
    return [text for text in found if text]


def heavy_weights_df(fit: "Fit") -> float:
    """Give the degrees of freedom that a few heavy weights leave; without them, infinity."""
    if _heavy_risk_set(fit) >= FEW_AT_RISK:
        return np.inf
    return satterthwaite_df(fit.units, fit.estimate.influence())


def _heavy_risk_set(fit: "Fit") -> float:
    """Give the effective number at risk, or infinity if the weights are not heavy."""
    sample, estimate, kind = fit.sample, fit.estimate, fit.covariance.kind
    if not (sample.is_weighted and len(fit.params)) or kind in (*MODEL_BASED, NO_COVARIANCE):
        return np.inf
    failed = ~sample.follow_up.censored
    if not (estimate.converged and failed.any()) or estimate.diverging.any():
        return np.inf
    of_most = np.average(sample.weights / sample.counts, weights=sample.weights)
    of_events = sample.weights[failed].sum() / sample.counts[failed].sum()
    return effective_risk_set(sample, estimate) if of_most > HEAVY * of_events else np.inf


def _remedy(fit: "Fit") -> str | None:
    """Give the options that mend a sandwich of few terms, unless the fit has them."""
    if not _has_jackknife(fit):
        return None if fit.use_t else "use_t=True"
    is_mended = fit.use_t and fit.covariance.kind == "jackknife"
    return None if is_mended else "cov_type='jackknife', use_t=True"


def _heavy_weights(fit: "Fit") -> str | None:
    if (count := _heavy_risk_set(fit)) >= FEW_AT_RISK or not (remedy := _remedy(fit)):
        return None
    return (
        f"A few heavy weights leave an effective {count:.0f} subjects at risk, so the confidence "
        f"intervals are too narrow, most of all for strong or skewed covariates. Fit with {remedy}."
    )


def _counted(fit: "Fit") -> tuple[int, str]:
    count = fit.summary.n_clusters
    return (count, "clusters") if count else (round(fit.units.copies.sum()), "subjects")


def _has_jackknife(fit: "Fit") -> bool:
    kinds = fit.estimator.cov_types_for(fit.summary.n_clusters is not None)
    return "jackknife" in kinds and not fit.is_firth


def _few_clusters(fit: "Fit") -> str | None:
    if not (remedy := _remedy(fit)):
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
