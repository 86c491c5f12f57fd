"""Wald tests that do not depend on the units of covariates."""

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from statsurv._typing import FloatArray

RANK_TOLERANCE = 1e-8  # on the correlation scale


def quadratic_form(effect: FloatArray, covariance: FloatArray) -> tuple[float, int]:
    """Give the Wald statistic for `effect` being zero, and the rank of `covariance`."""
    if not (np.isfinite(covariance).all() and np.diag(covariance).max() > 0):
        return np.nan, len(effect)
    varies = np.diag(covariance) > 0
    se = np.sqrt(np.diag(covariance)[varies])
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(se, se))
    kept = values > RANK_TOLERANCE
    return np.sum((vectors[:, kept].T @ (effect[varies] / se)) ** 2 / values[kept]), int(kept.sum())


def contrast_results(statistic: float, df: int, df_denom: float | None = None) -> ContrastResults:
    """Report a chi-squared statistic, or with `df_denom` its F form."""
    if df_denom is not None:
        return ContrastResults(F=statistic / df, df_denom=df_denom, df_num=df)
    return ContrastResults(
        chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", dist_args=(df,)
    )


def wald_test(effect: FloatArray, covariance: FloatArray) -> ContrastResults:
    """Test that `effect` is zero, on as many degrees of freedom as `covariance` has rank."""
    return contrast_results(*quadratic_form(effect, covariance))


def table_of_tests(tests: dict[str, ContrastResults]) -> WaldTestResults:
    """Gather tests as statsmodels' ``wald_test_terms`` does."""
    each = list(tests.values())
    is_f = any(test.distribution == "F" for test in each)
    columns = {
        "statistic": [test.statistic for test in each],
        "pvalue": [float(test.pvalue) for test in each],
        "df_constraint": [test.df_num if is_f else test.df_denom for test in each],
    }
    if is_f:
        columns["df_denom"] = [test.df_denom for test in each]
    table = pd.DataFrame(columns, list(tests))
    return WaldTestResults(None, "F" if is_f else "chi2", None, table=table)
