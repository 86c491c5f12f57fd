"""The public class of the joint model."""

from collections.abc import Mapping
from typing import Any, ClassVar

from statsurv._checks import choice, whole_number
from statsurv._saved import saved
from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.measurement_error.induced import coarsen
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.marker import MarkedSample
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.joint.fit import JointEstimator, JointFit
from statsurv.models.joint.results import JointResults

MOST_TERMS = 8


@saved("joint.model")
class JointModel(SurvivalModel[JointEstimator, JointResults]):
    """A longitudinal marker and an event with any censoring, fitted by one likelihood.

    Each subject's true marker X follows a curve with normal random coefficients, and is measured
    with error. The hazard is ``λ(t) exp(β X(t) + γ'Z)``, with the baseline left free. So β is free
    of the bias from measurement error, and the marker's model of that from dropout.

    Parameters
    ----------
    endog, exog, status, strata, offset
        As for `MeasurementErrorCox`.
    entry : str or array_like, optional
        The time of delayed entry, as is the start of a subject's first row. The likelihood is
        divided by the probability of surviving to it, averaged over the marker.
    ties : {"breslow"}
        Tied events share a jump, as maximum likelihood has it.
    subject, measurements, time, marker_by
        As for `MeasurementErrorCox`.
    marker : str
        The marker and its curve, such as ``"np.log(w) ~ t"`` or ``"w ~ bs(t, df=3)"``. Each term,
        and the intercept, is random. One measurement is enough for a subject to count in full.
    history : {"all"}
        The likelihood has every measurement, and allows for the event's ending them.
    grid : int, optional
        Pool the event times into about so many. It saves little time.
    **options
        ``weights``, ``freq_weights``, ``start``, ``sampling`` and ``missing``, which all models
        share. A subject with no measurements has a missing marker.

    Examples
    --------
    >>> import statsurv as ss
    >>> visits = ss.datasets.load("pbcseq").eval("t = day / 365.25")
    >>> subjects = visits.drop_duplicates("id").eval("years = futime / 365.25")
    >>> res = ss.JointModel.from_formula(
    ...     "Surv(years, status == 2) ~ age", subjects, subject="id",
    ...     measurements=visits, marker="np.log(bili) ~ t", time="t",
    ... ).fit()
    >>> print(res.params.round(2).to_dict())
    {'np.log(bili)': 1.34, 'age': 0.06}
    """

    _fit_class, _results_class = JointFit, JointResults
    _refused: ClassVar[Mapping[str, str]] = {
        "transformation": "given the marker, its hazards are proportional"
    }
    marker, grid = Option[str](), Option[int | None]()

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
        history: str = "all",
        marker_by: Any = None,
        grid: int | None = None,
        **options: Any,
    ) -> None:
        _check_options(history, ties)
        grid = None if grid is None else whole_number("grid", grid, 2)
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        given = {**options, "subject": subject}, measurements, marker, time, marker_by
        marked = MarkedSample.read(self._read, self._source(endog, exog), *given)
        seen, visits = marked.sample.follow_up, marked.measurements
        if visits.n_terms > MOST_TERMS:
            raise ValueError(
                f"marker={marker!r} has {visits.n_terms} random terms with its intercept, and "
                f"JointModel integrates over {MOST_TERMS} at most. Use fewer."
            )
        notes = marked.curve_notes(seen)
        if (seen.entry != ORIGIN).all() and (first := seen.times[seen.entry.min()]) > 0:
            text = "the marker's mixed model is that of those who survive until then"
            notes.append(Note(f"Nobody enters before time {first:g}, so {text}."))
        estimator = JointEstimator(
            ModelData.of(marked.sample).noting(*notes),
            marker,
            grid,
            marked.basis,
            marked.groups,
            marked.n_missing,
            visits,
            coarsen(seen, grid) if grid else seen,
            marked.subject,
            visits.centre,
        )
        self._use(estimator)


def _check_options(history: str, ties: str) -> None:
    if choice("history", history, ("all", "past")) != "all":
        raise ValueError(
            f"JointModel does not take history={history!r}: its likelihood has every measurement, "
            "and allows for the event's ending them. Leave it out."
        )
    if choice("ties", ties, ("breslow", "efron")) != "breslow":
        raise ValueError(
            f"JointModel does not take ties={ties!r}: it maximizes a full likelihood, in which "
            "tied events share a jump. For coarse times, write each as an Interval."
        )
