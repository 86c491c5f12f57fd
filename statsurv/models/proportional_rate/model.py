"""The public class of the proportional rates model."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar

from statsurv._checks import choice
from statsurv._saved import saved
from statsurv.data.outcome import Label
from statsurv.data.reading import Needs
from statsurv.data.recurrences import read_terminal
from statsurv.data.sample import Sample
from statsurv.models.base.censoring import CensoringOptions, read_censoring
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.results import SurvivalResults
from statsurv.models.proportional_rate.fit import (
    ProportionalRateEstimator,
    ProportionalRateFit,
    Terminal,
)


@saved("proportional-rate.results")
class ProportionalRateResults(SurvivalResults[ProportionalRateFit]):
    """The results of `ProportionalRateModel`.

    `predict` gives the mean number of events, and `baseline` that mean at covariates zero.
    """


@saved("proportional-rate.model")
class ProportionalRateModel(SurvivalModel[ProportionalRateEstimator, ProportionalRateResults]):
    """Regression for recurrent events, after Lin, Wei, Yang and Ying.

    The rate of events is ``exp(β'Z(t))`` times a baseline rate that is left free. A subject's
    events may be correlated in any way: the covariance is clustered by subject. A positive
    coefficient means more events.

    With `terminal` it is Ghosh and Lin's model, for the mean count among all subjects, dead or
    alive. The dead stay at risk with their last covariates, weighted as in `FineGray`.

    Parameters
    ----------
    endog : Surv or array_like
        ``Surv(start, stop, event)``: a row is under observation on ``(start, stop]``, and may end
        in an event. Gaps between a subject's rows are allowed.
    exog : array_like, optional
        The covariates, without an intercept. They may change from row to row.
    status, entry : str or array_like, optional
        As in statsmodels' ``PHReg``, when `endog` holds plain times.
    strata : str, list of str or array_like, optional
        Each value has its own baseline rate.
    offset : str or array_like, optional
        A known part of the linear predictor.
    ties : {"breslow", "efron"}
    terminal : label or list, optional
        The status of a death, after which no event can occur.
    censored : label, default 0
        With `terminal`, the status for no event.
    censoring_strata, censoring : optional
        With `terminal`, the groups or the terms on which censoring depends, as in `FineGray`.
    **options
        ``subject``, which joins the rows of one subject and is required. Also ``weights``,
        ``freq_weights``, ``time``, ``sampling`` and ``missing``, which all models share.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("cgd")
    >>> formula = "Surv(tstart, tstop, status) ~ treat + age"
    >>> res = ss.ProportionalRateModel.from_formula(formula, data, subject="id").fit()
    >>> res.summary_frame()[["coef", "se"]].round(4)
                       coef      se
    treat[T.rIFN-g] -1.1222  0.3092
    age             -0.0305  0.0144
    """

    _fit_class, _results_class = ProportionalRateFit, ProportionalRateResults
    _refused: ClassVar[dict[str, str]] = {"start": "write the outcome as Surv(start, stop, event)"}
    ties = Option[str]()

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
        terminal: Any = None,
        censored: Hashable = 0,
        censoring_strata: Any = None,
        censoring: Any = None,
        **options: Any,
    ) -> None:
        choice("ties", ties, ("breslow", "efron"))
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        source = self._source(endog, exog)
        own = CensoringOptions(source, censoring, censoring_strata)
        if terminal is None and (own.extra or censoring is not None or censored != 0):
            raise ValueError(
                "censoring=, censoring_strata= and censored= go with terminal=. Without a terminal "
                "event the status is 0 or 1, and censoring may depend on the model's covariates."
            )
        label: Label = None if terminal is None else "cause"
        needs = Needs(label, censored, recurrent=True, gaps=True, extra=own.extra, full_rank=False)
        sample = self._read(source, options, needs, own.equations)
        if not sample.has_subject:
            raise ValueError(
                "ProportionalRateModel needs subject=, to know which events may be correlated. "
                "Pass the column that identifies each subject."
            )
        sample.refuse(
            sample.follow_up.interval_censored,
            "ProportionalRateModel needs exact event times, but an event lies in an interval",
            "Write the outcome as Surv(start, stop, event).",
        )
        if terminal is None:
            self._use(ProportionalRateEstimator(ModelData.of(sample), ties))
        else:
            data, ends = _read_terminal(sample, terminal)
            self._use(ProportionalRateEstimator(data, ties, ends))


def _read_terminal(sample: Sample, terminal: Any) -> tuple[ModelData, Terminal]:
    dies, pieces = read_terminal(sample, terminal), sample.pieces
    if pieces is not None:
        pieces = replace(pieces, whole=pieces.whole.without_events(dies))
    sample = replace(sample, follow_up=sample.follow_up.without_events(dies), pieces=pieces)
    ended = dies[sample.follow_up.last_row]
    data, censoring = read_censoring(sample, ended, ended)
    return data, Terminal(sample.count(ended), ended, censoring)
