"""The public class of Fine and Gray's model."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import numpy as np

from statsurv._checks import fits_in_memory
from statsurv._saved import saved
from statsurv._typing import IntArray
from statsurv.data.causes import read_causes
from statsurv.data.levels import encode
from statsurv.data.reading import Needs
from statsurv.data.sample import Sample
from statsurv.estimation.follow_up import ORIGIN
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.base.results import SurvivalResults
from statsurv.models.fine_gray.fit import FineGrayEstimator, FineGrayFit

SMALL_CENSORING_STRATUM = 10


@saved("fine-gray.results")
class FineGrayResults(SurvivalResults[FineGrayFit]):
    """The results of `FineGray`. `predict` gives the cumulative incidence of the fitted cause."""


@saved("fine-gray.model")
class FineGray(SurvivalModel[FineGrayEstimator, FineGrayResults]):
    """Regression for the cumulative incidence of one cause, among competing ones.

    The incidence is ``1 - exp(-∫ exp(β'Z) dΛ)``, so a positive coefficient means more events of
    this cause. A subject with another event stays at risk, weighted by the probability of being
    uncensored. The standard errors allow for those weights being estimated. Censoring must not
    depend on the covariates, except through `censoring_strata`.

    Parameters
    ----------
    endog : Surv or array_like
        ``Surv(time, cause)``, with one row for each subject. Plain times need `status`.
    exog : array_like, optional
        The covariates, without an intercept.
    status : str or array_like, optional
        The cause, when `endog` holds plain times.
    entry : None
        Delayed entry is refused.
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
        Groups within which the distribution of censoring is estimated. As in R's ``crr``, a group
        leaves the risk set after its last observed time.
    **options
        ``weights``, ``freq_weights``, ``subject``, ``time``, ``sampling`` and ``missing``, which
        all models share.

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
        "entry": "its censoring weights need everyone to be followed from time 0",
        "start": "covariates are not known after a competing event. For effects in time use time=",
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
        **options: Any,
    ) -> None:
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        source = self._source(endog, exog)
        by = (
            [] if censoring_strata is None else source.columns(censoring_strata, "censoring_strata")
        )
        extra = {f"censoring_strata {j + 1}": values for j, values in enumerate(by)}
        sample = self._read(source, options, Needs("cause", censored, extra=extra, full_rank=False))
        _check_follow_up(sample)
        data, (causes, codes) = ModelData.of(sample), read_causes(sample, censored)
        code = causes.find(cause)
        group = encode(list(sample.extra.values()))[0] if by else np.zeros_like(codes)
        data = data.noting(*_check_censoring_strata(data, group)) if group.any() else data
        competing, count = (codes >= 0) & (codes != code), int(group.max()) + 1
        self._use(FineGrayEstimator(data, causes.labels[code], causes, count, competing, group))


def _check_censoring_strata(data: ModelData, group: IntArray) -> list[Note]:
    sizes, advice = np.bincount(group, data.sample.counts), "Use fewer, larger groups."
    cells = len(sizes) * len(group) * (12 + 2 * len(data.names))
    fits_in_memory(f"A fit with {len(sizes)} censoring_strata", cells, advice)
    small = (sizes < SMALL_CENSORING_STRATUM).sum()
    text = (
        f"{small} of the {len(sizes)} censoring_strata have fewer than "
        f"{SMALL_CENSORING_STRATUM} subjects. Their censoring curves are rough and end "
        f"early, which may bias the fit. {advice}"
    )
    return [Note(text, UserWarning)] if small else []


def _check_follow_up(sample: Sample) -> None:
    seen = sample.follow_up
    sample.refuse(
        seen.interval_censored,
        "FineGray needs exact or right-censored times, but an event lies in an interval",
        "Use CompetingRisksModel.",
    )
    sample.refuse(
        np.diff(seen.first_row) > 1,
        "FineGray needs one row for each subject, but subject= joins several",
        "Covariates that change are not known after a competing event, when the subject stays "
        "at risk. Use time= for effects in time, or CompetingRisksModel.",
    )
    sample.refuse(
        seen.entry != ORIGIN,
        "FineGray needs everyone to be followed from time 0, but there is delayed entry",
        "Fit each cause's hazard with TransformationModel, which allows it.",
    )
