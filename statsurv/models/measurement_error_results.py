"""The results of `MeasurementErrorCox`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import choice, fits_in_memory, listing
from statsurv._typing import IntArray
from statsurv.data.schema import NewRows
from statsurv.estimation.measurement_error.induced import InducedEstimate
from statsurv.graphics.measurement_error import plot_trajectories
from statsurv.inference.covariance import Covariance
from statsurv.inference.curves.bands import WaldBand, tidy
from statsurv.inference.measurement_error import MarkerModel
from statsurv.models.diagnostics import Diagnostics
from statsurv.models.hazard_results import HazardResults
from statsurv.models.predicting import read_times
from statsurv.models.results import Note
from statsurv.models.summary import Facts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HISTORIES = ("past", "all")
MOST_PANELS = 24


class MeasurementErrorResults(Diagnostics, HazardResults):
    """The results of `MeasurementErrorCox`.

    Predictions are for a true marker, which the new rows give in the marker's own column: one
    value for all time, or with ``subject=`` and ``start=`` a path.

    Attributes
    ----------
    marker_model : MarkerModel
        The marker's mixed model.
    """

    _title = "Cox Model with a Mismeasured Marker"
    _ratio_label = "Hazard ratio"

    def __init__(self, model: Any, estimate: InducedEstimate, covariance: Covariance) -> None:
        assert covariance.units is not None
        self._populations = estimate.populations
        self.marker_model = MarkerModel(estimate, covariance.units, model._basis, model._groups)
        super().__init__(model, estimate, covariance)

    @property
    def _specification(self) -> Any:
        model = self.model
        # Its likelihood identifies the mixed model: the measurements, the curve and the groups.
        return f"{self.marker_model.llf:.8g}", model.history, model.ties, model.grid

    def _describe_model(self) -> Facts:
        facts: Facts = [("Marker", self.model.marker), ("History", self.model.history)]
        if self.model._groups is not None:
            facts.append(("Marker by", " × ".join(map(str, self.model._groups.names))))
        if self.model.ties == "efron":
            facts.append(("Ties", "Efron"))
        return [*facts, ("Time grid", self.model.grid)] if self.model.grid else facts

    def _describe_sample(self) -> Facts:
        model = self.model
        count = round(model._sample.counts @ np.diff(model._markers.first))
        facts = [*super()._describe_sample(), ("Never at risk", model._n_never)]
        facts.append(("Measurements", count))
        missing = model._n_measurements_missing
        return [*facts, ("Measurements missing", missing)] if missing else facts

    def _fit_notes(self) -> list[Note]:
        notes, groups = super()._fit_notes(), self.model._groups
        assert isinstance(self._estimate, InducedEstimate)
        fits = self._estimate.marker_fits
        faults = {
            "did not converge": [not one.converged for one in fits],
            "has a singular random-effects covariance: subjects' curves vary in fewer ways than "
            "marker= has terms": [one.rank < len(one.mean) for one in self._populations],
        }
        for fault, found in faults.items():
            if any(found):
                where = ""
                if groups is not None:
                    labels = [groups.labels[g] for g in np.flatnonzero(found)]
                    where = f" for {listing(groups.names)} = {listing(labels)}"
                text = f"The marker's mixed model{where} {fault}. Consider a simpler curve."
                notes.append(Note(text, ConvergenceWarning))
        return notes

    def _fitted_rows(self, changes: Mapping[Any, Any] | None = None, paths: bool = True) -> NewRows:
        unset = self.model._schema.designs[""].marker.variables
        if not set(unset) <= set(changes or {}):
            raise ValueError(
                f"The subjects' true markers are not known, so {listing(unset)} must be given: as "
                "a column of new rows to predict for, or among the values to standardize to."
            )
        return super()._fitted_rows(changes, paths)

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
        history = choice("history", history or self.model.history, HISTORIES)
        points = np.linspace(0, self._last_time, 50) if times is None else read_times(times)
        chosen = self._subjects(subjects)
        advice = "Ask for fewer subjects or times at once."
        fits_in_memory("These trajectories", 8 * len(chosen) * len(points), advice)
        ordered, place = np.unique(points, return_inverse=True)
        calibration = self.model._calibration(self._populations, ordered, history)
        mean, variance = calibration.moments(chosen, place)
        band = WaldBand(mean + calibration.measurements.centre, np.sqrt(variance))
        return tidy({"subject": self.model._sample.ids[chosen]}, "time", points, band, alpha)

    def _subjects(self, subjects: Any) -> IntArray:
        ids = self.model._sample.ids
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
        sample, data = self.model._sample, self.model._markers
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
        return plot_trajectories(panels, self.model._names[0], ax)
