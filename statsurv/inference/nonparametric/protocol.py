"""What an estimator of curves by group supplies, and the result of comparing the groups."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.bands import Band
from statsurv.inference.curves.prediction import Means
from statsurv.inference.wald import wald_test


@dataclass(frozen=True)
class GroupScores:
    """Scores for differences between groups, with their covariance under the null hypothesis."""

    method: str
    score: FloatArray
    covariance: FloatArray
    observed: FloatArray | None = None  # events, where the scores are these less the expected


class GroupCurves(Protocol):
    """Step curves, one for each group and state.

    Without multi-state histories, state 0 is survival and state k + 1 is the incidence of cause k.
    For recurrent events, state 1 is the mean count.
    """

    def times(self, group: int) -> FloatArray:
        """Give the times at which any of a group's curves steps."""

    def plotted_times(self, group: int) -> FloatArray:
        """Give the times at which a curve or its confidence limits step."""

    def values(self, group: int, state: int, times: FloatArray) -> FloatArray: ...

    def band(self, group: int, state: int, times: FloatArray) -> Band: ...

    def areas(self, group: int, state: int, horizons: FloatArray) -> Band: ...

    def quantiles(self, group: int, state: int, probabilities: FloatArray) -> Band: ...

    def means(self, state: int, times: FloatArray, is_area: bool) -> tuple[FloatArray, list[Means]]:
        """Give all groups' values or areas, and each version that a contrast's limits must hold."""

    def scores(self, rho: float, strata: IntArray | None, cause: int | None) -> GroupScores:
        """Compare the groups within `strata`, which has a code for each row."""


@saved("group-test")
@dataclass(frozen=True, repr=False)
class GroupTest:
    """A test that the groups have the same curve, from ``survfit(...).test()``.

    Attributes
    ----------
    method : str
    statistic : float
        It is referred to the chi-squared distribution.
    df : int
    pvalue : float
    table : DataFrame
        Each group's `score`, which is positive if its events come earlier than expected. With
        exact times that is `observed` less `expected` events.

    Examples
    --------
    >>> import statsurv as ss
    >>> ss.survfit("Surv(time, status == 2) ~ sex", ss.datasets.load("lung")).test()
    Log-rank test: chi2 = 10.33, df = 1, p = 0.0013
         observed  expected  score
    sex
    1      112.00     91.58  20.42
    2       53.00     73.42 -20.42
    """

    method: str
    statistic: float
    df: int
    pvalue: float
    table: pd.DataFrame

    @classmethod
    def of(cls, scores: GroupScores, groups: pd.Index, details: list[str]) -> "GroupTest":
        if not np.diag(scores.covariance).max() > 0:
            raise ValueError(
                "The groups cannot be compared: no event occurs while two of them are at risk in "
                "the same stratum."
            )
        found = wald_test(scores.score, scores.covariance)
        statistic, df = float(found.statistic), int(found.df_denom)
        table = pd.DataFrame({"score": scores.score}, groups)
        if scores.observed is not None:
            table.insert(0, "observed", scores.observed)
            table.insert(1, "expected", scores.observed - scores.score)
        method = scores.method + (f" ({', '.join(details)})" if details else "")
        return cls(method, statistic, df, float(chdtrc(df, statistic)), table)

    def __repr__(self) -> str:
        head = f"{self.method}: chi2 = {self.statistic:.2f}, df = {self.df}, p = {self.pvalue:.2g}"
        return f"{head}\n{self.table.to_string(float_format='{:.2f}'.format)}"
