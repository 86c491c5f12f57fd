"""The results of a frailty model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from statsurv._checks import level
from statsurv._saved import saved
from statsurv._threads import one_blas_thread
from statsurv.graphics.frailty import plot_effects
from statsurv.inference.curves.bands import WaldBand
from statsurv.inference.frailty import boundary_pvalue
from statsurv.models.base.results import SurvivalResults
from statsurv.models.frailty.fit import FrailtyFit
from statsurv.models.frailty.structure import INTERCEPT

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FrailtyTest(NamedTuple):
    """A likelihood-ratio test, against an equal mixture of chi-squares on `df` - 1 and `df`."""

    statistic: float
    pvalue: float
    df: int


@saved("frailty.results")
class FrailtyResults(SurvivalResults[FrailtyFit]):
    """The results of `FrailtyModel`.

    `params` are the coefficients given the random effect b. Predictions average over b, unless
    they are given ``marginal=False``, which sets b to 0 as `baseline` does.
    """

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the parameters of the random effects.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `ci_lower` and `ci_upper`. The row ``variance`` is that of a normal
            b, or of a gamma exp(b). Random slopes add ``variance.<term>`` and
            ``correlation.<term>``, and loadings add ``loading.<level>``. The limits of a variance
            come from its profile likelihood, so they are never negative.

        Examples
        --------
        >>> import statsurv as ss
        >>> data, formula = ss.datasets.load("rats"), "Surv(time, status) ~ rx"
        >>> res = ss.FrailtyModel.from_formula(formula, data, groups="litter").fit()
        >>> res.variance_components().round(1)
                  estimate   se  ci_lower  ci_upper
        variance       1.6  0.9       0.4       4.2
        """
        table = self._fit.components(level(alpha))
        columns = ["estimate", "se", "ci_lower", "ci_upper"]
        return pd.DataFrame(table, self._fit.estimator.random.components, columns, copy=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of b. For a gamma frailty, that is the variance of its logarithm."""
        estimator = self._fit.estimator
        names, matrix = estimator.random.names, estimator.effects.covariance(self._fit.theta)
        return pd.DataFrame(matrix[: len(names), : len(names)], names, names)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each cluster's posterior mean of b, `estimate`, and its posterior SD, `se`.

        Random slopes add the columns ``estimate.<term>`` and ``se.<term>``.
        """
        whole, estimator = self._fit.whole, self._fit.estimator
        (mean, covariance), table = whole.posterior_effects(), {}
        for j, name in enumerate(estimator.random.names):
            suffix = "" if name == INTERCEPT else f".{name}"
            table[f"estimate{suffix}"] = mean[:, j]
            table[f"se{suffix}"] = np.sqrt(covariance[:, j, j])
        assert estimator.clusters is not None
        return pd.DataFrame(table, estimator.clusters.labels)

    def plot_random_effects(
        self, alpha: float = 0.05, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw each cluster's posterior mean in rank order, with a normal interval about it.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        ax : Axes or list of Axes, optional
            One for each random effect.

        Examples
        --------
        >>> import statsurv as ss
        >>> data, formula = ss.datasets.load("kidney"), "Surv(time, status) ~ female"
        >>> res = ss.FrailtyModel.from_formula(formula, data, groups="id").fit()
        >>> figure = res.plot_random_effects()
        """
        effects, tables = self.random_effects, {}
        for j, name in enumerate(self._fit.estimator.random.names):
            mean, sd = effects.to_numpy()[:, 2 * j : 2 * j + 2].T
            lower, upper = WaldBand(mean, sd).limits(alpha)
            label = (
                "Random effect (log frailty)" if name == INTERCEPT else f"Random slope of {name}"
            )
            table = {"estimate": mean, "ci_lower": lower, "ci_upper": upper}
            tables[label] = pd.DataFrame(table, effects.index)
        return plot_effects(tables, ax)

    def test_frailty(self) -> FrailtyTest:
        """Test that there are no random effects, by the likelihood ratio.

        A variance of 0 lies on a boundary, so the statistic is referred to a mixture of
        chi-squares. With random slopes or loadings the p-value is conservative.

        Returns
        -------
        FrailtyTest
            With ``statistic``, ``pvalue`` and ``df``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data, formula = ss.datasets.load("kidney"), "Surv(time, status) ~ age + female"
        >>> model = ss.FrailtyModel.from_formula(formula, data, groups="id", distribution="gamma")
        >>> print(round(model.fit().test_frailty().pvalue, 3))
        0.011
        """
        fit = self._fit
        if fit.why_no_likelihood_ratio:
            raise ValueError(f"{fit.why_no_likelihood_ratio} See variance_components().")
        with one_blas_thread():
            statistic = max(2 * (fit.whole.loglike - fit.whole.without_effects().loglike), 0.0)
        n_columns = fit.whole.frailty.design.shape[1]
        df = n_columns * (n_columns + 1) // 2
        return FrailtyTest(float(statistic), boundary_pvalue(statistic, df), df)

    def _tables(self, coefficients: pd.DataFrame, alpha: float) -> list[pd.DataFrame]:
        components = self.variance_components(alpha)
        components.columns = ["estimate", "std err", *coefficients.columns[-2:]]
        return [coefficients, components]
