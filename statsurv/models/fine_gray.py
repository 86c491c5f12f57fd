"""Fine and Gray's regression for the cumulative incidence of one cause."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from statsurv._checks import fits_in_memory
from statsurv._typing import IntArray
from statsurv.data.causes import read_causes
from statsurv.data.levels import encode
from statsurv.data.reading import Needs
from statsurv.estimation.cox.fine_gray import solve_fine_gray
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.models.diagnostics import Diagnostics
from statsurv.models.hazard_results import HazardResults
from statsurv.models.model import SurvivalModel
from statsurv.models.results import Note
from statsurv.models.summary import Facts
from statsurv.transformations import Logarithmic

SMALL_CENSORING_STRATUM = 10
_NOT_A_LIKELIHOOD = (
    "With censoring weights, llf is only a pseudo-likelihood. Use Wald tests, or "
    "CompetingRisksModel."
)


class FineGrayResults(Diagnostics, HazardResults):
    """The results of `FineGray`. `predict` gives the cumulative incidence of the fitted cause."""

    _title = "Fine-Gray Model"
    _ratio_label = "Subdistribution hazard ratio"
    _likelihood_label = "Log-pseudolikelihood"
    _why_not_comparable = _NOT_A_LIKELIHOOD
    _whiches: ClassVar[tuple[str, ...]] = ("cif", "cumhaz", "quantile", "linear")

    @property
    def llf_full(self) -> float:
        """Refuse: the other causes are not modelled, so there is no full likelihood."""
        raise AttributeError(_NOT_A_LIKELIHOOD)

    def _read_cause(self, cause: Any, which: str) -> None:
        if cause is not None and not (np.ndim(cause) == 0 and cause == self.model.cause):
            raise ValueError(
                f"This FineGray fit describes cause {self.model.cause!r} only. For cause "
                f"{cause!r}, fit again with cause={cause!r}."
            )

    def _describe_model(self) -> Facts:
        facts: Facts = [("Cause", str(self.model.cause))]
        curves = self.model._n_censoring_strata
        return [*facts, ("Censoring strata", curves)] if curves > 1 else facts

    def _describe_sample(self) -> Facts:
        facts, causes = super()._describe_sample(), self.model._causes
        own = causes.events[causes.find(self.model.cause)]
        at = [label for label, _ in facts].index("Events")
        facts[at : at + 1] = [("Events", own), ("Competing events", sum(causes.events) - own)]
        return facts


class FineGray(SurvivalModel):
    """Regression for the cumulative incidence of one cause, among competing ones.

    The incidence is ``1 - exp(-∫ exp(β'Z) dΛ)``, so a positive coefficient means more events of
    this cause. A subject with another event stays at risk, weighted by its chance of being still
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

    _results_class = FineGrayResults
    _cov_types = ("HC0", "cluster", "jackknife", "bootstrap")
    _refused: ClassVar[Mapping[str, str]] = {
        "entry": "its censoring weights need everyone to be followed from time 0",
        "start": "covariates are not known after a competing event. For effects in time use time=",
        "unknown": "it needs the cause of every event. Use CompetingRisksModel",
    }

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
        sample = self._read(source, options, Needs("cause", censored, extra=extra))
        self._check_follow_up()
        self._causes, codes = read_causes(sample, censored)
        code = self._causes.find(cause)
        self._causes.require_events(code, len(self._names))
        self.cause = self._causes.labels[code]
        self._competing = (codes >= 0) & (codes != code)
        self._group: IntArray = (
            encode(list(sample.extra.values()))[0] if by else np.zeros_like(codes)
        )
        self._n_censoring_strata = int(self._group.max()) + 1
        if self._n_censoring_strata > 1:
            self._check_censoring_strata()

    def _check_censoring_strata(self) -> None:
        sizes, advice = np.bincount(self._group, self._sample.counts), "Use fewer, larger groups."
        cells = len(sizes) * len(self._group) * (12 + 2 * len(self._names))
        fits_in_memory(f"A fit with {len(sizes)} censoring_strata", cells, advice)
        if small := (sizes < SMALL_CENSORING_STRATUM).sum():
            text = (
                f"{small} of the {len(sizes)} censoring_strata have fewer than "
                f"{SMALL_CENSORING_STRATUM} subjects. Their censoring curves are rough and end "
                f"early, which may bias the fit. {advice}"
            )
            self._notes.append(Note(text, UserWarning))

    def _check_follow_up(self) -> None:
        sample, seen = self._sample, self._sample.follow_up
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

    def _without_data(self) -> Self:
        slim = super()._without_data()
        slim._competing, slim._group = self._competing[:0].copy(), self._group[:0].copy()
        return slim

    def _solve(self, settings: Settings) -> HazardEstimate:
        sample = self._sample
        problem = Problem(
            sample.follow_up,
            sample.weights,
            sample.counts,
            (sample.predictor(),),
            (Logarithmic(0),),
        )
        return solve_fine_gray(problem, self._competing, self._group, settings)
