"""The methods of all results that report effects as a paper does: a table, and its figures."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from statsurv._checks import level
from statsurv.graphics.forest import plot_forest
from statsurv.models.base import effects, tables
from statsurv.models.base.coefficients import OwnFit
from statsurv.models.base.testing import HypothesisResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Labels = Mapping[Any, str] | None


class ReportingResults(HypothesisResults[OwnFit]):
    """The part of `SurvivalResults` that tabulates and draws ratios."""

    def table(self, labels: Labels = None, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the ratios for a paper, with a line for each level of each variable.

        A factor's reference level comes first, with ratio 1 and no limits. The coefficients of a
        spline mean little one by one: see `effect`.

        Parameters
        ----------
        labels : dict, optional
            Names to show for columns, terms or equations, as in ``{"arm": "Treatment"}``.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``equation`` if there are several, ``variable``, ``level``, ``subjects``, ``events``,
            ``ratio``, ``ci_lower``, ``ci_upper`` and ``pvalue``. The counts are of the fitted rows,
            without sampling weights. A subject whose level changes counts at each of its levels.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ C(trt)", data).fit()
        >>> res.table({"trt": "Treatment"}).round(2)
            variable level  subjects  events  ratio  ci_lower  ci_upper  pvalue
        0  Treatment     1        69      64   1.00       NaN       NaN     NaN
        1  Treatment     2        68      64   1.02      0.71      1.45    0.93
        """
        self._ratio_equations("table")
        return self._tabulated(labels, True, alpha).rename(columns={"coef": "ratio"})

    def _ratio_equations(self, method: str) -> list[str]:
        if not self._fit.ratio_equations:
            raise self._fit.unavailable(method)
        return self._fit.ratio_equations

    def _tabulated(self, labels: Labels, exp: bool, alpha: float) -> pd.DataFrame:
        fit, numbers = self._fit, self.summary_frame(exp, alpha)
        equations = fit.ratio_equations if exp else list(fit.estimator.data.terms)
        return tables.tabulate(fit, equations, numbers, labels, float(exp))

    def plot_coefficients(
        self,
        exp: bool = False,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        *,
        labels: Labels = None,
    ) -> "Figure":
        """Draw `table` as a forest plot, with its reference levels, counts and numbers.

        Parameters
        ----------
        exp : bool
            Draw the ratios, on a logarithmic axis, and not the coefficients.
        alpha, labels
            As in `table`.
        ax : matplotlib axes, optional
        """
        if not len(self.params):
            raise ValueError("The model has no coefficients to plot.")
        name = self._fit.ratio_label if exp else "Coefficient"
        table = self._tabulated(labels, exp, alpha)
        return plot_forest(table, f"{name} ({100 * (1 - alpha):g}% CI)", exp, ax)

    def effect(
        self,
        column: Hashable,
        values: Any = None,
        reference: Any = None,
        times: Any = None,
        *,
        at: Mapping[Any, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Give the ratio between values of a column, through its splines and interactions.

        Parameters
        ----------
        column : str
            A column of the data, such as ``"age"`` for the term ``bs(age, df=4)``.
        values : array_like, optional
            By default a factor's levels, or a grid from the 1st to the 99th percentile.
        reference : optional
            By default a factor's reference level, or the median.
        times : array_like, optional
            For a column in a term in time. By default a grid over follow-up.
        at : dict, optional
            Values of the columns that it interacts with. By default each level, or the median.
        alpha : float
            The pointwise Wald intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``equation``, the columns and ``time``, as they apply.
            ``attrs["reference"]`` is the reference.

        Examples
        --------
        >>> import statsurv as ss
        >>> data, formula = ss.datasets.load("pbc"), "Surv(time, status == 2) ~ bs(bili, df=4)"
        >>> res = ss.TransformationModel.from_formula(formula, data).fit()
        >>> res.effect("bili", [1, 5], reference=1).round(1)
           bili  estimate   se  ci_lower  ci_upper
        0     1       1.0  0.0       1.0       1.0
        1     5       4.5  0.9       3.0       6.5
        """
        effect = effects.Effect(self._fit, self._ratio_equations("effect"), column, at)
        return effect.table(values, reference, times, level(alpha))

    def plot_effect(
        self,
        column: Hashable,
        values: Any = None,
        reference: Any = None,
        times: Any = None,
        *,
        at: Mapping[Any, Any] | None = None,
        alpha: float = 0.05,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw `effect` along the column or over time. A factor's levels make a forest plot.

        The arguments are those of `effect`, with `labels` as in `table`.
        """
        effect = effects.Effect(self._fit, self._ratio_equations("plot_effect"), column, at)
        names = tables.read_labels(self._fit, labels)
        return effects.plot_effect(effect, values, reference, times, level(alpha), names, ax)
