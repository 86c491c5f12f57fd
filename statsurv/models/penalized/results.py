"""The results of a penalized fit."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv._typing import IntArray
from statsurv.estimation.penalized.estimate import NO_ERRORS
from statsurv.graphics.forest import plot_forest
from statsurv.models.base.reporting import Labels
from statsurv.models.base.results import SurvivalResults
from statsurv.models.base.summary import Summary, summarize
from statsurv.models.base.tables import read_labels
from statsurv.models.penalized.fit import PenalizedFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SHOWN = 50  # coefficients in a summary or a plot


@saved("penalized.results")
class PenalizedResults(SurvivalResults[PenalizedFit]):
    """The results of ``fit_regularized``, and the best fit of ``select_penalty``.

    They predict, plot, evaluate and save like any others. They have no standard errors, confidence
    intervals or tests, and whatever needs those refuses.
    """

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse: a penalized fit has no standard errors."""
        raise ValueError(NO_ERRORS)

    def _lack(self) -> NoReturn:
        """Not available for a penalized fit."""
        raise AttributeError(NO_ERRORS)

    cov_params = conf_int = bootstrap = get_prediction = standardize = _refuse
    wald_test_terms = joint_test = global_tests = lr_test_terms = _refuse
    bse = covjac = covjhj = property(_lack)

    def _shown(self) -> IntArray:
        """Choose the nonzero coefficients, or the largest of them by standardized size."""
        params = self._fit.params
        return np.sort(self._fit.by_size[: min(np.count_nonzero(params), MOST_SHOWN)])

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarize the data, the penalty and the nonzero coefficients, up to the 50 largest."""
        params, shown = self._fit.params, self._shown()
        with np.errstate(over="ignore"):
            table = pd.DataFrame({"coef": params, self._fit.ratio_label: np.exp(params)})
        table.index = self.model.exog_names if xname is None else xname
        summary = summarize(self._fit, [table.iloc[shown]], None, yname, title)
        if len(shown) < np.count_nonzero(params):
            summary.add_extra_txt([f"Only the {len(shown)} largest terms are shown; see params."])
        return summary

    def plot_coefficients(
        self,
        exp: bool = False,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        *,
        labels: Labels = None,
    ) -> "Figure":
        """Draw the coefficients that `summary` shows, or with `exp` their ratios."""
        if not len(shown := self._shown()):
            raise ValueError("Every coefficient is 0, so there are none to plot.")
        table, known = self.summary_frame(exp).iloc[shown], read_labels(self._fit, labels)
        table = table.assign(variable=[known.get(name, name) for name in table.index], level="")
        return plot_forest(table, self._fit.ratio_label if exp else "Coefficient", exp, ax)

    def plot(self, *args: Any, **options: Any) -> "Figure":
        """Draw predicted curves, as for other results but without bands."""
        return super().plot(*args, **options | {"alpha": None})
