"""The results of the joint model for competing risks."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from statsurv._saved import saved
from statsurv.graphics.stacked import plot_stacked
from statsurv.models.base.predictions import Predictions
from statsurv.models.base.results import SurvivalResults
from statsurv.models.competing_risks.fit import CompetingRisksFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@saved("competing-risks.results")
class CompetingRisksResults(SurvivalResults[CompetingRisksFit]):
    """The results of `CompetingRisksModel`.

    With ``cause=``, a prediction is that cause's cumulative incidence, or the cumulative hazard or
    quantile of it. Without, "survival", "cif" and "rmst" describe the first event of any cause.
    """

    def plot_stacked(
        self, exog: Any = None, times: Any = None, *, ax: Any = None, **rows: Any
    ) -> "Figure":
        """Draw all causes' cumulative incidences on top of each other, a panel for each new row.

        The space above them is the probability of no event.

        Parameters
        ----------
        exog, times, **rows
            As in `predict`.
        ax : matplotlib axes, or a list with one for each row, optional

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("mgus2")
        >>> res = ss.CompetingRisksModel.from_formula("Surv(etime, cause) ~ sex", data).fit()
        >>> len(res.plot_stacked(data.drop_duplicates("sex")).axes)
        2
        """
        asked, curves = Predictions.of(self._fit, rows), self._fit.curves
        new, titles = asked.panels(exog)
        request = asked.request(new, "cif", times)
        request = replace(request, points=np.sort(request.points))
        incidence = np.where(new.valid[:, None], curves.incidences(request), np.nan)
        return plot_stacked(request.points, incidence, curves.cause_labels, titles, ax)
