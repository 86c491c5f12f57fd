"""The public class of the joint model for competing risks."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import IntArray
from statsurv.data.causes import CENSORED, Causes, read_causes
from statsurv.data.reading import Needs
from statsurv.data.reduced import ReducedSource
from statsurv.data.sample import Sample
from statsurv.estimation import competing_risks
from statsurv.estimation.follow_up import ORIGIN, count_up_to
from statsurv.estimation.hazard import UNKNOWN
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.base.predictions import read_times
from statsurv.models.competing_risks.fit import CompetingRisksEstimator, CompetingRisksFit
from statsurv.models.competing_risks.results import CompetingRisksResults
from statsurv.transformations import Transformation, as_transformation

Value = TypeVar("Value")


@saved("competing-risks.model")
class CompetingRisksModel(SurvivalModel[CompetingRisksEstimator, CompetingRisksResults]):
    """Regression for the cumulative incidences of competing causes, with any censoring.

    Cause k has the incidence ``1 - exp(-G_k(∫ exp(β_k'Z) dΛ_k))``. All causes are fitted together
    by nonparametric maximum likelihood, so censoring may depend on the covariates, and causes can
    be compared. Coefficients are named ``cause1.age`` for a number, and ``relapse.age`` for a name.

    Parameters
    ----------
    endog : Surv, Interval or array_like
        ``Surv(time, cause)`` or ``Interval(left, right, cause)``. Plain times need `status`.
    exog : array_like, optional
        The covariates, without an intercept.
    status : str or array_like, optional
        The cause, when `endog` holds plain times.
    entry : str or array_like, optional
        The time of delayed entry, by which the subject had no event of any cause. Incidences are
        still those from time 0.
    strata : str, list of str or array_like, optional
        Each value has its own baselines.
    offset : str or array_like, optional
        A known part of every cause's linear predictor.
    transformation : {"ph", "po"}, Logarithmic, BoxCox or dict
        G for all causes, or for each by its label. A cause that is left out has "ph".
    formulas : dict, optional
        The right side, or the covariates, of any cause that differs from the main one.
    censored : label, default 0
        The label for no event. With ``Interval``, a row without a right end is censored anyway.
    unknown : label, optional
        The label, which may be NaN, of an event whose cause is missing at random.
    horizon : "auto", float or None
        The time at which everyone is censored. For exact times, "auto" ends follow-up where ⌈√n⌉
        subjects remain, if fewer outlive the last event; without them the fit would be biased.
    reduced : str or array_like, optional
        The time of each subject's last planned visit. With it only `cause` is fitted, and events
        of other causes count as censored at that visit.
    cause : label, optional
        With `reduced`.
    **options
        ``weights``, ``freq_weights``, ``subject``, ``start``, ``time``, ``sampling`` and
        ``missing``, which all models share.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("mgus2")
    >>> res = ss.CompetingRisksModel.from_formula("Surv(etime, cause) ~ mspike", data).fit()
    >>> res.params.round(2).to_dict()
    {'cause1.mspike': 0.83, 'cause2.mspike': -0.21}
    """

    _fit_class, _results_class = CompetingRisksFit, CompetingRisksResults
    transformation = Option[dict[object, Transformation]]()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        *,
        transformation: str | Transformation | Mapping[Any, str | Transformation] = "ph",
        formulas: Mapping[Any, Any] | None = None,
        censored: Hashable = 0,
        unknown: Hashable | None = None,
        horizon: str | float | None = "auto",
        reduced: Any = None,
        cause: Hashable | None = None,
        **options: Any,
    ) -> None:
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        source, formulas = self._source(endog, exog), _by_label(formulas or {}, "formulas")
        if (reduced is None) != (cause is None):
            raise ValueError(
                "reduced= and cause= go together. Without them all causes are fitted; pass "
                "cause= to predict() to choose one."
            )
        if reduced is not None:
            if unknown is not None:
                raise ValueError("reduced= conflicts with unknown=: it needs every event's cause.")
            source = ReducedSource.of(source, reduced, cause, censored)
        equations = {f"formulas[{label!r}]": spec for label, spec in formulas.items()}
        sample = self._read(
            source,
            options,
            Needs("cause", censored, full_rank=False),
            {"": source.main, **equations},
        )
        sample.refuse(
            (sample.follow_up.entry != ORIGIN) & (reduced is not None),
            "reduced= does not take delayed entry, since the probability of entering depends on "
            "every cause. A subject enters late",
            "Leave out reduced= and cause=, to fit all causes together.",
        )
        causes, codes = read_causes(sample, censored, unknown)
        if reduced is None:
            causes.require_several()
        keys = [""] * len(causes.labels)
        for label in formulas:
            keys[causes.find(label, "formulas=")] = f"formulas[{label!r}]"
        data = ModelData.of(_renamed(sample, dict(zip(causes.prefixes, keys, strict=True))))
        chosen = _transformations(transformation, causes)
        self._use(_estimator(data, chosen, causes, codes, horizon, reduced is not None))


def _estimator(
    data: ModelData,
    transformation: dict[object, Transformation],
    causes: Causes,
    codes: IntArray,
    horizon: str | float | None,
    is_reduced: bool,
) -> CompetingRisksEstimator:
    """Change the follow-up as `estimation.competing_risks` explains, and say so."""
    sample, notes = data.sample, []
    seen, counts = sample.follow_up, sample.counts
    is_exact, ticks = not seen.interval_censored.any(), np.full(seen.n_strata, seen.never)
    if np.asarray(horizon).ndim or (isinstance(horizon, str) and horizon != "auto"):
        raise ValueError(f"horizon must be 'auto', a time or None, not {horizon!r}.")
    if horizon is not None and not isinstance(horizon, str):
        ticks[:] = _read_horizon(sample, horizon)
    elif horizon is not None and is_exact and not is_reduced:
        ticks = competing_risks.find_horizons(seen, counts)
    lost, horizons = ~seen.censored & (seen.right > ticks[seen.stratum]), seen.times[ticks]
    if horizon is not None and not isinstance(horizon, str):
        horizons[:] = read_times(horizon, "horizon")  # nothing happens from its tick until then
    if (ticks < seen.never).any():
        seen = competing_risks.censor_at(seen, ticks[seen.stratum])
        codes = np.where(lost, CENSORED, codes)
        ends = listing((float(f"{one:g}") for one in np.unique(horizons[ticks < seen.never])), 5)
        notes.append(
            f"Follow-up ends at the horizon, {ends}: {sample.count(lost)} later events "
            "count as censored there. See horizon=."
        )
    if (unsure := (codes == UNKNOWN) & seen.exact).any():
        seen = competing_risks.coarsen(seen, counts, codes == UNKNOWN)
        notes.append(
            f"{sample.count(unsure)} exact times of unknown cause are fitted as intervals."
        )
    barrier = not (is_exact or is_reduced) and competing_risks.needs_barrier(seen, counts)
    if barrier:
        notes.append("Few are censored at the end, so a barrier holds the total incidence below 1.")
    data = data.noting(*map(Note, notes))
    estimator = CompetingRisksEstimator(
        data, transformation, causes, horizons.tolist(), barrier, seen, codes
    )
    estimator.require_events([1] * len(causes.labels))
    return estimator


def _read_horizon(sample: Sample, horizon: float) -> int:
    seen = sample.follow_up
    tick = int(count_up_to(seen.times, read_times(horizon, "horizon"))[0]) - 1
    sample.refuse(
        ~seen.censored & (seen.left < tick) & (seen.right > tick),
        f"horizon={horizon!r} lies inside the interval of an event",
        "It is not known whether that came first. Choose a time of visits, or leave it out.",
    )
    return tick


def _renamed(sample: Sample, keys: Mapping[str, str]) -> Sample:
    """Give each cause its equation. Causes are known only once incomplete rows are dropped."""

    def chosen(values: Mapping[str, Value]) -> dict[str, Value]:
        return {new: values[old] for new, old in keys.items() if old in values}

    schema = sample.schema
    schema = replace(schema, designs=chosen(schema.designs), time_terms=chosen(schema.time_terms))
    return replace(sample, schema=schema, exog=chosen(sample.exog))


def _by_label(values: Any, option: str) -> Mapping[Any, Any]:
    if not isinstance(values, Mapping):
        raise TypeError(f"{option}= must map causes' labels to their own, as in {{2: ...}}.")
    return values


def _transformations(given: Any, causes: Causes) -> dict[object, Transformation]:
    each = given if isinstance(given, Mapping) else dict.fromkeys(causes.labels, given)
    found = {causes.find(label, "transformation="): value for label, value in each.items()}
    return {one: as_transformation(found.get(k, "ph")) for k, one in enumerate(causes.labels)}
