"""Wald tests that do not depend on the units of covariates."""

from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults

from statsurv._checks import listing
from statsurv._typing import FloatArray

RANK_TOLERANCE = 1e-8  # on the correlation scale


def constraints(names: list[str], spec: Any) -> tuple[FloatArray, FloatArray]:
    """Read hypotheses R·params = q from a string, a matrix or a pair."""
    if not names:
        raise ValueError("The model has no coefficients to test.")
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(spec)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error}\nThe coefficients are {listing(names, 30)}."
        ) from error
    return parsed.coefs, parsed.constants.ravel()


def wald_test(
    effect: FloatArray, covariance: FloatArray, df_denom: float | None = None
) -> ContrastResults:
    """Test that `effect` is zero, on as many degrees of freedom as `covariance` has rank.

    With `df_denom`, give the F form in place of the chi-squared one.
    """
    statistic, df = np.nan, len(effect)
    if np.isfinite(covariance).all() and np.diag(covariance).max() > 0:
        varies = np.diag(covariance) > 0
        se = np.sqrt(np.diag(covariance)[varies])
        values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(se, se))
        kept = values > RANK_TOLERANCE
        statistic = np.sum((vectors[:, kept].T @ (effect[varies] / se)) ** 2 / values[kept])
        df = int(kept.sum())
    if df_denom is not None:
        return ContrastResults(F=statistic / df, df_denom=df_denom, df_num=df)
    return ContrastResults(
        chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", dist_args=(df,)
    )
