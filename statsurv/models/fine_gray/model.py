"""The public class of Fine and Gray's model."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import numpy as np

from statsurv._saved import saved
from statsurv.data.causes import read_causes
from statsurv.data.reading import Needs
from statsurv.data.sample import Sample
from statsurv.models.base.censoring import CensoringOptions, read_censoring
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.base.results import SurvivalResults
from statsurv.models.fine_gray.fit import FineGrayEstimator, FineGrayFit


@saved("fine-gray.results")
class FineGrayResults(SurvivalResults[FineGrayFit]):
    """The results of `FineGray`. `predict` gives the cumulative incidence of the fitted cause."""


@saved("fine-gray.model")
class FineGray(SurvivalModel[FineGrayEstimator, FineGrayResults]):
    """Regression for the cumulative incidence of one cause, among competing ones.

    The incidence is ``1 - exp(-∫ exp(β'Z) dΛ)``, so a positive coefficient means more events of
    this cause. A subject with another event stays at risk, weighted by the probability of being
    uncensored. The standard errors allow for those weights being estimated. Censoring and entry
    must not depend on the covariates, except as `censoring_strata` and `censoring` say.

    Parameters
    ----------
    endog : Surv or array_like
        ``Surv(time, cause)``, or ``Surv(start, stop, cause)`` for delayed entry and long data.
        After a competing event the last row's covariates hold. Plain times need `status`.
    exog : array_like, optional
        The covariates, without an intercept.
    status : str or array_like, optional
        The cause, when `endog` holds plain times.
    entry : str or array_like, optional
        The time of delayed entry, for which Geskus's weights allow.
    strata : str, list of str or array_like, optional
        Each value has its own baseline. They share one censoring curve, unless
        `censoring_strata` names them too.
    offset : str or array_like, optional
        A known part of the linear predictor.
    cause : label, default 1
        The cause to model. Causes may be numbers, strings or categories.
    censored : label, default 0
        The label for no event.
    censoring_strata : str, list of str or array_like, optional
        Groups within which the distributions of censoring and entry are estimated. As in R's
        ``crr``, a group leaves the risk set after its last observed time.
    censoring : str or array_like, optional
        The terms, such as ``"age + sex"``, or the covariates of a Cox model for censoring. They
        should be in the main model too. It needs everyone to be followed from time 0.
    **options
        ``weights``, ``freq_weights``, ``subject``, ``start``, ``time``, ``sampling`` and
        ``missing``, which all models share.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("mgus2")
    >>> res = ss.FineGray.from_formula("Surv(etime, cause) ~ age + sex + mspike", data).fit()
    >>> res.summary_frame()[["coef", "se"]].round(4)
                coef      se
    sex[T.M] -0.2136  0.1852
    age      -0.0169  0.0058
    mspike    0.8885  0.1552
    """

    _fit_class, _results_class = FineGrayFit, FineGrayResults
    _refused: ClassVar[Mapping[str, str]] = {
        "unknown": "it needs the cause of every event. Use CompetingRisksModel",
    }
    cause = Option[Hashable]()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        *,
        cause: Hashable = 1,
        censored: Hashable = 0,
        censoring_strata: Any = None,
        censoring: Any = None,
        **options: Any,
    ) -> None:
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        source = self._source(endog, exog)
        own = CensoringOptions(source, censoring, censoring_strata)
        sample = self._read(
            source,
            options,
            Needs("cause", censored, extra=own.extra, full_rank=False),
            own.equations,
        )
        sample.refuse(
            sample.follow_up.interval_censored,
            "FineGray needs exact or right-censored times, but an event lies in an interval",
            "Use CompetingRisksModel.",
        )
        causes, codes = read_causes(sample, censored)
        code = causes.find(cause)
        competing = (codes >= 0) & (codes != code)
        data, design = read_censoring(sample, codes >= 0, competing)
        if _has_changing_covariates(data.sample):
            text = "After a competing event, the covariates of the subject's last row are used."
            data = data.noting(Note(text))
        self._use(FineGrayEstimator(data, causes.labels[code], causes, competing, design))


def _has_changing_covariates(sample: Sample) -> bool:
    rows = np.flatnonzero(sample.follow_up.is_followed)
    columns = (sample.frame[name].to_numpy() for name in sample.schema.variables)
    return any((values[rows] != values[rows + 1]).any() for values in columns)
