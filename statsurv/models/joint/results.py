"""The results of `JointModel`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv._checks import choice
from statsurv._saved import saved
from statsurv.graphics.joint import Subject, plot_subjects
from statsurv.inference.curves.bands import tidy
from statsurv.inference.curves.joint import OutlookCurves
from statsurv.inference.measurement_error import MarkerModel
from statsurv.models.base.predictions import Predictions, read_times
from statsurv.models.base.results import SurvivalResults
from statsurv.models.joint.fit import JointFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@saved("joint.results")
class JointResults(SurvivalResults[JointFit]):
    """The results of `JointModel`.

    `predict`, `get_prediction`, `plot`, `evaluate` and `calibration` take ``measurements=``, a
    frame like the model's. Each new row then names its subject, and its curve is given that
    subject's measurements up to ``entry=``, and no event by then. By default ``entry=`` is the time
    of the last measurement; `evaluate` and `calibration` need one number. Without
    ``measurements=``, the rows give the true marker, as for `MeasurementErrorCox`.

    Examples
    --------
    >>> import statsurv as ss
    >>> subjects, visits = ss.simulate.joint(200, seed=1)
    >>> res = ss.JointModel.from_formula(
    ...     "Surv(time, status) ~ z", subjects,
    ...     subject="id", measurements=visits, marker="w ~ t", time="t",
    ... ).fit()
    >>> seen = {"id": ["new", "new"], "t": [0.0, 1.0], "w": [0.0, 0.5]}
    >>> res.predict({"id": "new", "z": 0}, measurements=seen, times=[1, 2]).round(1)
    time  1.0  2.0
    0     1.0  0.7
    """

    @property
    def marker_model(self) -> MarkerModel:
        """The marker's mixed model, as the joint likelihood estimates it."""
        assert self._fit.marker_model is not None
        return self._fit.marker_model

    def predict_marker(
        self,
        exog: Any,
        measurements: Any,
        times: Any = None,
        *,
        entry: Any = None,
        alpha: float = 0.05,
        **rows: Any,
    ) -> pd.DataFrame:
        """Estimate subjects' true markers, given their measurements and survival up to `entry`.

        Parameters
        ----------
        exog, measurements, entry, **rows
            As in `predict`.
        times : array_like, optional
            By default, 50 from 0 to the end of follow-up.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``row``. ``se`` is the marker's posterior standard deviation, with the
            model taken as known.
        """
        asked, curves = self._outlook(measurements, rows, entry)
        last = self._fit.summary.last_time
        points = np.linspace(0, last, 50) if times is None else read_times(times)
        request = replace(asked.request(asked.new_rows(exog), None, last), points=points)
        return tidy({"row": request.rows.index}, "time", points, curves.marker(request), alpha)

    def plot_prediction(
        self,
        exog: Any,
        measurements: Any,
        times: Any = None,
        *,
        entry: Any = None,
        which: str = "survival",
        alpha: float = 0.05,
        ax: Any = None,
        **rows: Any,
    ) -> "Figure":
        """Draw each new row's measurements and estimated marker, beside its predicted survival.

        The arguments are those of `predict_marker`. `which` may be ``"cif"``, and `ax` holds the
        matplotlib axes to draw on, two for each row.
        """
        asked, curves = self._outlook(measurements, rows, entry)
        new = asked.panels(exog)[0]
        times = curves.plotted_times() if times is None else times
        request = asked.request(new, choice("which", which, ("survival", "cif")), times)
        data, entries = curves.measurements.of_rows(new.frame, request.entry)
        request = replace(request, points=np.union1d(request.points, entries))
        outlook = asked.prediction(request).summary_frame(alpha)
        points = np.linspace(data.times.min(initial=request.points[0]), request.points[-1], 100)
        marker = tidy({}, "time", points, curves.marker(replace(request, points=points)), alpha)
        subjects, n = [], len(request.points)
        for i, label in enumerate(new.frame[curves.measurements.subject]):
            own, later = slice(*data.first[i : i + 2]), outlook[i * n : (i + 1) * n]
            measured = data.times[own], data.table[own, -1] + data.centre
            curve, later = marker[i * 100 : (i + 1) * 100], later[later["time"] >= entries[i]]
            subjects.append(Subject(f"Subject {label}", curve, *measured, entries[i], later))
        return plot_subjects(subjects, self._fit.names[0], request.label, ax)

    def _outlook(
        self, measurements: Any, rows: dict[str, Any], entry: Any
    ) -> tuple[Predictions, OutlookCurves]:
        asked = Predictions.of(self._fit, {**rows, "measurements": measurements}, entry)
        if not isinstance(asked.curves, OutlookCurves):
            raise TypeError("measurements must be a frame with a row for each measurement.")
        return asked, asked.curves
