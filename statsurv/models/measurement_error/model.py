"""The public class of Cox's model on a marker that is measured with error."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from statsurv._checks import choice, whole_number
from statsurv._saved import saved
from statsurv._typing import BoolArray
from statsurv.data.sample import Sample
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.measurement_error.induced import coarsen, delay
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.marker import MarkedSample
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.measurement_error.fit import MeasurementErrorEstimator, MeasurementErrorFit
from statsurv.models.measurement_error.results import HISTORIES, MeasurementErrorResults

MOST_LOST = 0.25  # the share of events that may be left out without a warning


@saved("measurement-error.model")
class MeasurementErrorCox(SurvivalModel[MeasurementErrorEstimator, MeasurementErrorResults]):
    """Cox regression on the true value of a marker that is measured, with error, at visits.

    The hazard is ``λ(t) exp(β X(t) + γ'Z)``, where each subject's marker X follows a curve with
    normal random coefficients. The marker's mixed model is fitted first, and then the hazard that
    it induces given the subject's own measurements. Events may have any censoring, and the
    standard errors allow for both steps. That hazard is an approximation: the fit warns where
    it is poor, and `JointModel` is then the one to use.

    Parameters
    ----------
    endog : Surv, Interval or array_like
        The outcome. Plain times need `status`.
    exog : array_like, optional
        The other covariates, Z.
    status, entry, strata, offset : str or array_like, optional
        As for `TransformationModel`.
    ties : {"breslow", "efron"}
        For exact times.
    subject : str or array_like
        The column that names subjects, both in the data and in `measurements`. An array goes by
        its own name there, or else by ``"subject"``.
    measurements : DataFrame
        One row for each measurement. Several at one time are replicates, and count as one visit.
    marker : str
        The marker and its curve, such as ``"w ~ t"``, ``"np.log(w) ~ t + I(t**2)"`` or
        ``"w ~ bs(t, df=4)"``. Each term, and the intercept, is random. A subject is at risk once
        it has had as many visits as there are terms.
    time : str
        The column of times in `measurements`, on the outcome's clock. They may be negative.
    history : {"past", "all"}
        Estimate X(t) from the visits before t, or from all visits. "all" is more precise, but is
        biased if the event changes or ends the measurements.
    marker_by : str, list of str, array_like or False, optional
        Columns of the data whose values each get their own mixed model. By default, the strata;
        False gives one model for everyone.
    grid : int, optional
        Pool the event times into about so many, which saves time in a large study.
    **options
        ``weights``, ``freq_weights``, ``start``, ``sampling`` and ``missing``, which all models
        share. A subject with no measurements has a missing marker.

    Examples
    --------
    >>> import statsurv as ss
    >>> visits = ss.datasets.load("pbcseq").eval("t = day / 365.25")
    >>> subjects = visits.drop_duplicates("id").eval("years = futime / 365.25")
    >>> res = ss.MeasurementErrorCox.from_formula(
    ...     "Surv(years, status == 2) ~ age", subjects, subject="id",
    ...     measurements=visits, marker="np.log(bili) ~ t", time="t",
    ... ).fit()
    >>> print(res.params.round(2).to_dict())
    {'np.log(bili)': 0.95, 'age': 0.05}
    """

    _fit_class, _results_class = MeasurementErrorFit, MeasurementErrorResults
    _refused: ClassVar[Mapping[str, str]] = {
        "transformation": "the induced hazard has this form under Cox's model only"
    }
    marker, history, ties, grid = Option[str](), Option[str](), Option[str](), Option[int | None]()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        ties: str = "breslow",
        *,
        subject: Any,
        measurements: Any,
        marker: str,
        time: str,
        history: str = "past",
        marker_by: Any = None,
        grid: int | None = None,
        **options: Any,
    ) -> None:
        choice("history", history, HISTORIES)
        choice("ties", ties, ("breslow", "efron"))
        grid = None if grid is None else whole_number("grid", grid, 2)
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        given = {**options, "subject": subject}, measurements, marker, time, marker_by
        marked = MarkedSample.read(self._read, self._source(endog, exog), *given)
        sample, visits = marked.sample, marked.measurements
        at_risk, never = delay(sample.follow_up, visits.ready())
        _check_risk(at_risk, visits.n_terms, ties)
        notes = *_risk_notes(sample, at_risk, never, visits.n_terms), *marked.curve_notes(at_risk)
        estimator = MeasurementErrorEstimator(
            ModelData.of(sample).noting(*notes),
            marker,
            grid,
            marked.basis,
            marked.groups,
            marked.n_missing,
            visits,
            coarsen(at_risk, grid) if grid else at_risk,
            history,
            ties,
            sample.count(never),
        )
        self._use(estimator)


def _check_risk(at_risk: FollowUp, visits: int, ties: str) -> None:
    if at_risk.censored.all():
        raise ValueError(
            f"There are no events to fit: a subject is at risk only after {visits} "
            "visits, one for each term of marker=, and every event came sooner. Use fewer "
            "terms, and check that visits and events are timed on one clock."
        )
    if ties == "efron" and at_risk.interval_censored.any():
        raise ValueError("ties='efron' applies only to exact and right-censored times.")


def _risk_notes(sample: Sample, at_risk: FollowUp, never: BoolArray, visits: int) -> Iterator[Note]:
    whole = sample.follow_up
    if never.any():
        lost = sample.count(never & ~whole.censored)
        text = (
            f"A subject is at risk after {visits} visits. {sample.count(never)} never were, "
            f"{lost} of them with an event, and count in the marker's mixed model only."
        )
        if (share := lost / sample.count(~whole.censored)) > MOST_LOST:
            text += f" That leaves out {share:.0%} of the events. JointModel uses them all."
        yield Note(text, UserWarning if share > MOST_LOST else None)
    late = whole.times[at_risk.entry] > np.maximum(whole.times[whole.left], 0.0)
    if unsure := sample.count(at_risk.interval_censored & late):
        yield Note(
            f"{unsure} events lie in an interval that began before the subject was at risk, "
            "and are taken to have come after."
        )
