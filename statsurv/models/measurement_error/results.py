"""The results of `MeasurementErrorCox`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, fits_in_memory, listing
from statsurv._saved import saved
from statsurv._typing import IntArray
from statsurv.graphics.measurement_error import plot_trajectories
from statsurv.inference.curves.bands import WaldBand, tidy
from statsurv.inference.measurement_error import MarkerModel
from statsurv.models.base.predictions import read_times
from statsurv.models.base.results import SurvivalResults
from statsurv.models.measurement_error.fit import MeasurementErrorFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HISTORIES = ("past", "all")
MOST_PANELS = 24


@saved("measurement-error.results")
class MeasurementErrorResults(SurvivalResults[MeasurementErrorFit]):
    """The results of `MeasurementErrorCox`.

    Predictions are for a true marker, which the new rows give in the marker's own column: one
    value for all time, or with ``subject=`` and ``start=`` a path.
    """

    @property
    def marker_model(self) -> MarkerModel:
        """The marker's mixed model."""
        assert self._fit.marker_model is not None
        return self._fit.marker_model

    def trajectories(
        self,
        times: Any = None,
        subjects: Any = None,
        *,
        history: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate subjects' true markers, by shrinking their own fits towards the mean curve.

        Parameters
        ----------
        times : array_like, optional
            By default, 50 from 0 to the end of follow-up.
        subjects : label or list of labels, optional
            By default, all.
        history : {"past", "all"}, optional
            The visits to use at each time. By default, those that the model used.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``subject``. ``se`` is the marker's standard deviation given the
            subject's fit, with the mixed model taken as known. Where the visits are too few for
            a fit, the estimate is the mean curve.
        """
        fit = self._fit
        history = choice("history", history or fit.estimator.history, HISTORIES)
        points = np.linspace(0, fit.summary.last_time, 50) if times is None else read_times(times)
        chosen = self._subjects(subjects)
        advice = "Ask for fewer subjects or times at once."
        fits_in_memory("These trajectories", 8 * len(chosen) * len(points), advice)
        ordered, place = np.unique(points, return_inverse=True)
        calibration = fit.estimator.calibration(fit.induced.populations, ordered, history)
        mean, variance = calibration.moments(chosen, place)
        band = WaldBand(mean + calibration.measurements.centre, np.sqrt(variance))
        return tidy({"subject": fit.sample.ids[chosen]}, "time", points, band, alpha)

    def _subjects(self, subjects: Any) -> IntArray:
        ids = self._fit.sample.ids
        if subjects is None:
            return np.arange(len(ids))
        wanted = pd.Index([subjects] if np.ndim(subjects) == 0 else list(subjects))
        found = ids.get_indexer(wanted)
        if not len(found) or (found < 0).any():
            raise ValueError(
                f"subjects must be among those fitted, not [{listing(wanted[found < 0])}]."
            )
        return found

    def plot_trajectories(
        self,
        subjects: Any = None,
        *,
        history: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> "Figure":
        """Draw some subjects' measurements and estimated markers, in a panel for each.

        The arguments are those of `trajectories`, but by default the first six subjects are shown.
        `ax` holds the matplotlib axes to draw on, one for each subject.
        """
        sample, data = self._fit.sample, self._fit.estimator.measurements
        chosen = self._subjects(subjects)[: 6 if subjects is None else None]
        if len(chosen) > MOST_PANELS:
            raise ValueError(f"That would draw {len(chosen)} panels. Choose {MOST_PANELS} at most.")
        ends, panels = sample.follow_up.times[sample.follow_up.stop], []
        for i in chosen:
            own = slice(data.first[i], data.first[i + 1])
            end = max(ends[sample.follow_up.last_row[i]], data.times[own][-1])
            times = np.linspace(0, end, 300)
            curve = self.trajectories(times, [sample.ids[i]], history=history, alpha=alpha)
            panels.append(
                (sample.ids[i], curve, data.times[own], data.table[own, -1] + data.centre)
            )
        return plot_trajectories(panels, self._fit.names[0], ax)
