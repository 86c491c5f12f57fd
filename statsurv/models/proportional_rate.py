"""The proportional rates model for recurrent events."""

from typing import Any, ClassVar

from statsurv._checks import choice
from statsurv.data.reading import Needs
from statsurv.estimation.cox.solution import solve_partial
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.inference.covariance import MODEL_BASED
from statsurv.models.diagnostics import Diagnostics
from statsurv.models.hazard_results import HazardResults
from statsurv.models.model import SurvivalModel
from statsurv.models.results import Note
from statsurv.models.summary import Facts
from statsurv.transformations import Logarithmic

_NOT_A_LIKELIHOOD = (
    "A subject's events may be correlated, so llf is only a pseudo-likelihood. Use Wald tests."
)


class ProportionalRateResults(Diagnostics, HazardResults):
    """The results of `ProportionalRateModel`.

    `predict` gives the mean number of events, and `baseline` that mean at covariates zero.
    """

    _title = "Proportional Rate Model"
    _ratio_label = "Rate ratio"
    _likelihood_label = "Log-pseudolikelihood"
    _why_not_comparable = _NOT_A_LIKELIHOOD
    _whiches: ClassVar[tuple[str, ...]] = ("mean", "linear")

    @property
    def llf_full(self) -> float:
        """Refuse: the model specifies the mean number of events, and not their distribution."""
        raise AttributeError(_NOT_A_LIKELIHOOD)

    def _describe_model(self) -> Facts:
        return [("Ties", self.model.ties.title())]

    def _describe_sample(self) -> Facts:
        return [fact for fact in super()._describe_sample() if fact[0] != "Right-censored"]

    def _fit_notes(self) -> list[Note]:
        notes = super()._fit_notes()
        if self.cov_type in MODEL_BASED:
            text = (
                f"cov_type={self.cov_type!r} assumes that a subject's events are uncorrelated, as "
                "in Andersen and Gill's model. The default, 'cluster', does not."
            )
            notes.append(Note(text))
        return notes


class ProportionalRateModel(SurvivalModel):
    """Regression for recurrent events, after Lin, Wei, Yang and Ying.

    The rate of events is ``exp(β'Z(t))`` times a baseline rate that is left free. A subject's
    events may be correlated in any way: the covariance is clustered by subject. A positive
    coefficient means more events.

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

    _results_class = ProportionalRateResults
    _refused: ClassVar[dict[str, str]] = {"start": "write the outcome as Surv(start, stop, event)"}

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        ties: str = "breslow",
        **options: Any,
    ) -> None:
        self.ties = choice("ties", ties, ("breslow", "efron"))
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        sample = self._read(self._source(endog, exog), options, Needs(recurrent=True, gaps=True))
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

    def _default_cov_type(self) -> str:
        return "cluster"

    def _solve(self, settings: Settings) -> HazardEstimate:
        sample = self._sample
        problem = Problem(
            sample.follow_up,
            sample.weights,
            sample.counts,
            (sample.predictor(),),
            (Logarithmic(0),),
            efron=self.ties == "efron",
        )
        return solve_partial(problem, settings)
