"""The public class of transformation models."""

from typing import Any

from statsurv._checks import choice
from statsurv._saved import saved
from statsurv.data.reading import Needs
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.results import SurvivalResults
from statsurv.models.transformation.fit import TransformationEstimator, TransformationFit
from statsurv.transformations import Transformation, as_transformation


@saved("transformation.results")
class TransformationResults(SurvivalResults[TransformationFit]):
    """The results of `TransformationModel`."""


@saved("transformation.model")
class TransformationModel(SurvivalModel[TransformationEstimator, TransformationResults]):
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
    ties : {"breslow", "efron", "exact"}
        For Cox's model with exact times. Breslow's rule is the maximum likelihood estimate.
        "exact" is the discrete partial likelihood; with strata, conditional logistic regression.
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

    _fit_class, _results_class = TransformationFit, TransformationResults
    transformation, ties = Option[Transformation](), Option[str]()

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
        g, ties = (
            as_transformation(transformation),
            choice("ties", ties, ("breslow", "efron", "exact")),
        )
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        needs = Needs(gaps=g.is_identity, full_rank=False)
        sample = self._read(self._source(endog, exog), options, needs)
        has_intervals = bool(sample.follow_up.interval_censored.any())
        self._use(TransformationEstimator(ModelData.of(sample), g, ties, has_intervals))
        if ties != "breslow" and not self._estimator.is_partial:
            raise ValueError(
                f"ties={ties!r} applies only to exact and right-censored times under "
                "transformation='ph'. Leave it out."
            )
