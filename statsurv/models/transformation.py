"""Semiparametric transformation models, with Cox's and proportional odds as cases."""

from typing import Any

from statsurv._checks import choice
from statsurv.data.reading import Needs
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.npmle.solution import NpmleEstimate
from statsurv.estimation.solve import solve
from statsurv.models.choosing import ChoosingTransformation
from statsurv.models.diagnostics import Diagnostics
from statsurv.models.hazard_results import HazardResults
from statsurv.models.model import SurvivalModel
from statsurv.models.results import Note
from statsurv.models.summary import Facts
from statsurv.transformations import Transformation, as_transformation


class TransformationResults(Diagnostics, HazardResults):
    """The results of `TransformationModel`."""

    _title = "Transformation Model"

    @property
    def _ratio_label(self) -> str:  # type: ignore[override]
        named = {(0.0, 0.0): "Hazard ratio", (1.0, 0.0): "Odds ratio"}
        return named.get(self.model.transformation.shape_parameters, "exp(coefficient)")

    @property
    def _specification(self) -> Any:
        return self.model.transformation.shape_parameters, self.model.ties

    @property
    def _likelihood_label(self) -> str:
        label = super()._likelihood_label
        return f"Partial {label.lower()}" if self.model._is_partial else label

    def _fit_notes(self) -> list[Note]:
        notes, seen = super()._fit_notes(), self.model._sample.follow_up
        if isinstance(self._estimate, NpmleEstimate) and len(self._estimate.unseen):
            text = (
                "With this delayed entry nobody is known to have survived time "
                f"{self._estimate.unseen.max():g}, so the data put the survival to it at 0. The "
                "coefficients stand, but curves leave that step out: they assume survival past it."
            )
            notes.append(Note(text, UserWarning))
        if not self.model.transformation.is_identity and (seen.entry != ORIGIN).all():
            text = (
                f"Nobody enters before time {seen.times[seen.entry.min()]:g}, so the model is "
                "taken to hold for those who survive until then."
            )
            notes.append(Note(text))
        return notes

    def _describe_model(self) -> Facts:
        facts: Facts = [("Transformation", str(self.model.transformation))]
        return [*facts, ("Ties", self.model.ties.title())] if self.model._is_partial else facts


class TransformationModel(ChoosingTransformation, SurvivalModel):
    """Regression for an event time with any censoring, by nonparametric maximum likelihood.

    The cumulative hazard is ``G(∫ exp(β'Z) dΛ)``, with the baseline Λ left free. A positive
    coefficient means earlier events.

    Parameters
    ----------
    endog : Surv, Interval or array_like
        The outcome. Plain times need `status`, as in statsmodels' ``PHReg``.
    exog : array_like, optional
        The covariates, without an intercept.
    status : str or array_like, optional
        1 for an event and 0 for censoring, when `endog` holds plain times.
    entry : str or array_like, optional
        The time of delayed entry.
    strata : str, list of str or array_like, optional
        Each value has its own baseline.
    offset : str or array_like, optional
        A known part of the linear predictor.
    ties : {"breslow", "efron"}
        For Cox's model with exact times. Breslow's rule is the maximum likelihood estimate.
    transformation : {"ph", "po"}, Logarithmic or BoxCox
        G. The default is Cox's proportional hazards, and "po" is proportional odds.
    **options
        ``weights``, ``freq_weights``, ``subject``, ``start``, ``time``, ``sampling`` and
        ``missing``, which all models share.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("veteran")
    >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
    >>> print(res.params.round(4).to_dict())
    {'karno': -0.0332}
    """

    _results_class = TransformationResults
    _methods = ("newton", "em")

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
        transformation: str | Transformation = "ph",
        **options: Any,
    ) -> None:
        self.transformation = as_transformation(transformation)
        self.ties = choice("ties", ties, ("breslow", "efron"))
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        needs = Needs(gaps=self.transformation.is_identity)
        sample = self._read(self._source(endog, exog), options, needs)
        self._has_intervals = bool(sample.follow_up.interval_censored.any())
        if ties == "efron" and not self._is_partial:
            raise ValueError(
                "ties='efron' applies only to exact and right-censored times under "
                "transformation='ph'. Leave it out."
            )

    @property
    def _is_partial(self) -> bool:
        return self.transformation.is_identity and not self._has_intervals

    def _solve(self, settings: Settings) -> HazardEstimate:
        sample = self._sample
        problem = Problem(
            sample.follow_up,
            sample.weights,
            sample.counts,
            (sample.predictor(),),
            (self.transformation,),
            efron=self.ties == "efron",
        )
        return solve(problem, settings)
