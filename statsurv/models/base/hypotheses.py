"""Finding a fit's terms, and comparing nested fits."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import listing, suggestion, warn
from statsurv._typing import FloatArray
from statsurv.models.base.fit import Fit


def term_columns(fit: Fit) -> dict[str, list[int]]:
    """Give the coefficients of each term of each equation."""
    return {
        f"{key}.{name}" if key else name: columns
        for key, equation in fit.estimator.data.terms.items()
        for name, columns in equation.items()
    }


def find_term(fit: Fit, wanted: str) -> list[int]:
    """Give a term's coefficients in all equations. A column stands for its main effects."""
    equations = fit.estimator.data.terms.values()
    known = list(dict.fromkeys(name for terms in equations for name in terms))
    unspaced = [name for name in known if name.replace(" ", "") == str(wanted).replace(" ", "")]
    found = [wanted] if wanted in known else unspaced[:1]
    found = found or [
        name
        for design in fit.schema.designs.values()
        for name in design.terms
        if name in known and design.term_variables(name) == [wanted]
    ]
    if not found:
        raise ValueError(
            f"The model has no term {wanted!r}.{suggestion(wanted, known)} "
            f"Its terms are {listing(known, 30)}."
        )
    return [j for terms in equations for name, at in terms.items() if name in found for j in at]


def likelihood_ratio(larger: Fit, smaller: Fit) -> tuple[float, float, int]:
    """Test one fit against another that it holds."""
    for one in (larger, smaller):
        if one.is_firth:
            raise ValueError(
                "Firth's penalty differs between models, so two fits cannot be compared. Use "
                "lr_test_terms() on the larger."
            )
        if reason := one.why_no_likelihood_ratio:
            raise ValueError(reason)
    if not np.allclose(larger.summary.fingerprint, smaller.summary.fingerprint, rtol=1e-9, atol=0):
        sizes = " and ".join(str(one.estimator.data.nobs) for one in (larger, smaller))
        raise ValueError(
            f"The fits used different rows or strata ({sizes} subjects). "
            "Drop the rows with missing values first, so that both use the same."
        )
    if larger.specification != smaller.specification:
        raise ValueError("The fits differ in more than their terms, so they are not nested.")
    gain = (larger.estimate.loglike or 0.0) - (smaller.estimate.loglike or 0.0)
    statistic, df = 2 * float(gain), len(larger.params) - len(smaller.params)
    if df <= 0 or statistic < -1e-4:
        raise ValueError(
            "The restricted fit must be nested in this one, but it has as many coefficients "
            "or a higher likelihood. Call larger.compare_lr_test(smaller)."
        )
    statistic = max(statistic, 0.0)
    return statistic, float(chdtrc(df, statistic)), df


def count_coefficients(fit: Fit) -> int:
    """Refuse to test the null model."""
    if not len(fit.params):
        raise ValueError("The model has no coefficients to test.")
    return len(fit.params)


def without(fit: Fit, columns: Sequence[int]) -> tuple[float, int]:
    """Give the likelihood-ratio statistic for some coefficients being 0, and their number."""
    if reason := fit.why_no_likelihood_ratio or fit.why_no_profile:
        raise ValueError(reason)
    statistic = fit.profile.likelihood_ratio(columns)
    if np.isnan(statistic):
        warn(
            f"The test of {listing(np.array(fit.names)[columns], 5)} is NaN: the fit with or "
            "without them did not converge. Raise maxiter, or simplify the model.",
            ConvergenceWarning,
        )
    return statistic, len(columns)


def profile_limits(fit: Fit, alpha: float) -> FloatArray:
    """Give the limits of every coefficient from the profile likelihood."""
    if fit.why_no_profile:
        raise ValueError(f"There are no profile limits. {fit.why_no_profile}")
    limits = fit.profile.limits(fit.critical_value(alpha))
    if (failed := np.isnan(limits).any(axis=1)).any():
        warn(
            f"A profile limit of {listing(np.array(fit.names)[failed])} is NaN: the likelihood "
            "could not be maximized with the coefficient held there. Simplify the model.",
            ConvergenceWarning,
        )
    return limits
