"""The results of a multi-state model."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv.graphics.stacked import plot_states
from statsurv.inference.multi_state.curves import StateCurves
from statsurv.models.base.predictions import Predictions
from statsurv.models.base.results import SurvivalResults
from statsurv.models.multi_state.fit import MultiStateFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@saved("multi-state.results")
class MultiStateResults(SurvivalResults[MultiStateFit]):
    """The results of `MultiStateModel`.

    `predict`, `get_prediction`, `standardize` and `plot` take these as well:

    ``which="state", state=``
        The probability of being in a state.
    ``which="rmst", state=``
        The expected time spent in it, from entry up to each time.
    ``which="cif", cause=``
        The probability of having reached a state, or of having had a cause.
    ``start_state=, entry=``
        Where and when the curve begins. By default, where most subjects begin, at time 0.

    "survival" is the probability of not being in an absorbing state. For "cumhaz" and "linear", and
    in the diagnostics, ``cause=`` names a cause or a transition, such as ``"well_to_ill"``.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("mgus2")
    >>> res = ss.MultiStateModel.from_formula("Surv(etime, cause) ~ age", data).fit()
    >>> res.predict({"age": 70}, "cif", [60, 120], cause=1).round(3).to_numpy().tolist()
    [[0.035, 0.069]]
    """

    @property
    def transitions(self) -> pd.DataFrame:
        """The number of transitions from each state to each."""
        return self._fit.estimator.states.table()

    def _tables(self, coefficients: pd.DataFrame, alpha: float) -> list[pd.DataFrame]:
        counts = self.transitions.rename(index="From {}".format, columns="to {}".format)
        return [counts, *super()._tables(coefficients, alpha)]

    def plot(
        self,
        exog: Any = None,
        which: str | None = None,
        times: Any = None,
        *,
        quantiles: Any = None,
        cause: Hashable = None,
        entry: Any = None,
        alpha: float | None = 0.05,
        ax: Any = None,
        **rows: Any,
    ) -> "Figure":
        """Stack the probabilities of all states, in a panel for each new row.

        With `which`, `cause` or ``state=``, draw that curve with its pointwise band instead. The
        arguments are those of `predict`. `ax` is matplotlib axes, or a list of one for each panel.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("mgus2")
        >>> res = ss.MultiStateModel.from_formula("Surv(etime, cause) ~ sex", data).fit()
        >>> len(res.plot(data.drop_duplicates("sex")).axes)
        2
        """
        chosen = quantiles, cause, rows.get("state")
        if which not in (None, "state") or any(one is not None for one in chosen):
            asked = Predictions.of(self._fit, rows, entry)
            return asked.plot(exog, which, times, quantiles, cause, alpha, ax)
        states = self._fit.estimator.states
        asked = Predictions.of(self._fit, rows | {"state": states.labels[0]}, entry)
        new, titles = asked.panels(exog)
        request, curves = asked.request(new, "state", times), asked.curves
        assert isinstance(curves, StateCurves)
        points = np.sort(request.points)
        if request.entry is not None and times is None:
            points = np.union1d(request.entry, points[points > request.entry.min()])
        occupation = curves.occupation(replace(request, points=points))
        occupation[:, ~request.rows.valid] = np.nan
        return plot_states(points, occupation, states.labels, titles, ax)
