"""A transformation model for each cause's cumulative incidence, fitted jointly."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from statsurv._checks import listing
from statsurv.data.causes import CENSORED, Causes, read_causes
from statsurv.data.reading import Needs, read_sample
from statsurv.data.reduced import ReducedSource
from statsurv.data.sample import Sample
from statsurv.estimation import competing_risks as competing
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import ORIGIN, count_up_to
from statsurv.estimation.hazard import UNKNOWN, HazardEstimate, Problem
from statsurv.estimation.solve import solve
from statsurv.models.choosing import ChoosingTransformation
from statsurv.models.competing_results import CompetingRisksResults
from statsurv.models.model import SurvivalModel
from statsurv.models.predicting import read_times
from statsurv.models.results import Note
from statsurv.transformations import Transformation, as_transformation

_FROM_ZERO = "cumulative incidences are fitted from time 0, so everyone must be followed from then"


class CompetingRisksModel(ChoosingTransformation, SurvivalModel):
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
    entry : None
        Delayed entry is refused.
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

    _results_class = CompetingRisksResults
    _methods = ("newton", "em")
    _refused: ClassVar[Mapping[str, str]] = {"entry": _FROM_ZERO}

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
        needs, shared = Needs("cause", censored), self._shared_options(options)
        sample = read_sample(source, {"": source.main, **equations}, shared, needs)
        sample.refuse(
            sample.follow_up.entry != ORIGIN,
            f"CompetingRisksModel does not take delayed entry: {_FROM_ZERO}. A subject enters late",
            "Fit each cause's hazard with TransformationModel, which allows it.",
        )
        causes, self._codes = read_causes(sample, censored, unknown)
        if reduced is None:
            causes.require_several()
        keys = [""] * len(causes.labels)
        for label in formulas:
            keys[causes.find(label, "formulas=")] = f"formulas[{label!r}]"
        self._keep(_renamed(sample, dict(zip(causes.prefixes, keys, strict=True))))
        self.transformation = _transformations(transformation, causes)
        self._causes = causes
        self._prepare(sample, horizon, reduced is not None)

    def _prepare(self, sample: Sample, horizon: str | float | None, is_reduced: bool) -> None:
        """Change the follow-up as `estimation.competing` explains, and say so."""
        seen, counts = sample.follow_up, sample.counts
        is_exact, ticks = not seen.interval_censored.any(), np.full(seen.n_strata, seen.never)
        if isinstance(horizon, str) and horizon != "auto":
            raise ValueError(f"horizon must be 'auto', a time or None, not {horizon!r}.")
        if horizon is not None and not isinstance(horizon, str):
            ticks[:] = self._read_horizon(horizon)
        elif horizon is not None and is_exact and not is_reduced:
            ticks = competing.find_horizons(seen, counts)
        lost = ~seen.censored & (seen.right > ticks[seen.stratum])
        self._horizons = seen.times[ticks].tolist()
        if (ticks < seen.never).any():
            seen = competing.censor_at(seen, ticks[seen.stratum])
            self._codes = np.where(lost, CENSORED, self._codes)
            times = np.unique(seen.times[ticks[ticks < seen.never]])
            ends = listing((float(f"{one:g}") for one in times), 5)
            self._notes.append(
                Note(
                    f"Follow-up ends at the horizon, {ends}: {sample.count(lost)} later events "
                    "count as censored there. See horizon=."
                )
            )
        self._require_events()
        unsure = (self._codes == UNKNOWN) & seen.exact
        if unsure.any():
            seen = competing.coarsen(seen, counts, self._codes == UNKNOWN)
            text = f"{sample.count(unsure)} exact times of unknown cause are fitted as intervals."
            self._notes.append(Note(text))
        self._barrier = not (is_exact or is_reduced) and competing.needs_barrier(seen, counts)
        if self._barrier:
            text = "Few are censored at the end, so a barrier holds the total incidence below 1."
            self._notes.append(Note(text))
        self._follow_up = seen

    def _read_horizon(self, horizon: float) -> int:
        sample, seen = self._sample, self._sample.follow_up
        if np.ndim(horizon):
            raise ValueError(f"horizon must be 'auto', a time or None, not {horizon!r}.")
        tick = int(count_up_to(seen.times, read_times(horizon, "horizon"))[0]) - 1
        sample.refuse(
            ~seen.censored & (seen.left < tick) & (seen.right > tick),
            f"horizon={horizon!r} lies inside the interval of an event",
            "It is not known whether that came first. Choose a time of visits, or leave it out.",
        )
        return tick

    def _require_events(self) -> None:
        known, counts = self._codes >= 0, self._sample.counts
        events = np.bincount(self._codes[known], counts[known], len(self._causes.labels))
        left = replace(self._causes, events=events.round().astype(int).tolist())
        for code, design in enumerate(self._schema.designs.values()):
            self._causes.require_events(code, len(design.names))
            if left.events[code] < max(len(design.names), 1):
                raise ValueError(
                    f"The cause {left.labels[code]!r} has too few events before the horizon, "
                    f"{left.events[code]}. Set a later horizon=, or merge it with another cause."
                )

    def _without_data(self) -> Self:
        slim = super()._without_data()
        del slim._codes, slim._follow_up
        return slim

    def _solve(self, settings: Settings) -> HazardEstimate:
        sample = self._sample
        problem = Problem(
            self._follow_up,
            sample.weights,
            sample.counts,
            tuple(sample.predictor(key) for key in self._schema.designs),
            tuple(self.transformation.values()),
            self._codes if len(self.transformation) > 1 else None,
            barrier=self._barrier,
        )
        return solve(problem, settings)


def _renamed(sample: Sample, keys: Mapping[str, str]) -> Sample:
    """Give each cause its equation. Causes are known only once incomplete rows are dropped."""

    def chosen(values: Mapping[str, Any]) -> dict[str, Any]:
        return {new: values[old] for new, old in keys.items() if old in values}

    schema = sample.schema
    schema = replace(schema, designs=chosen(schema.designs), time_terms=chosen(schema.time_terms))
    return replace(sample, schema=schema, exog=chosen(sample.exog))


def _by_label(values: Any, option: str) -> Mapping[Any, Any]:
    if not isinstance(values, Mapping):
        raise TypeError(f"{option}= must map causes' labels to their own, as in {{2: ...}}.")
    return values


def _transformations(given: Any, causes: Causes) -> dict[Any, Transformation]:
    each = given if isinstance(given, Mapping) else dict.fromkeys(causes.labels, given)
    found = {causes.find(label, "transformation="): value for label, value in each.items()}
    return {one: as_transformation(found.get(k, "ph")) for k, one in enumerate(causes.labels)}
