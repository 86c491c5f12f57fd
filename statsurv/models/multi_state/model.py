"""The public class of cause-specific and multi-state Cox models."""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from statsurv._checks import choice, listing, suggestion
from statsurv._saved import saved
from statsurv._threads import one_blas_thread
from statsurv.data import columns
from statsurv.data.causes import read_causes
from statsurv.data.reading import Needs
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.data.states import NO_TRANSITION, Histories, States, read_histories
from statsurv.models.base.equations import with_equations
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.multi_state.fit import MultiStateEstimator, MultiStateFit
from statsurv.models.multi_state.results import MultiStateResults

EVENT_FREE = "event-free"  # the state before any cause
FEW_EVENTS_EACH = 3  # for each coefficient


@saved("multi-state.model")
class MultiStateModel(SurvivalModel[MultiStateEstimator, MultiStateResults]):
    """A Cox model for each cause or transition, and the probability of being in each state.

    Without `state`, it fits the cause-specific hazards of competing risks, with coefficients named
    as in ``cause1.age``. With `state`, it fits each transition that occurs, as in
    ``well_to_ill.age``. All hazards run on one clock, and predictions take the process as Markov.

    Parameters
    ----------
    endog : Surv or array_like
        ``Surv(time, cause)``, or ``Surv(start, stop, to)``, where `to` is the cause or the state in
        which the row ends. Plain times need `status`.
    exog : array_like, optional
        The covariates, without an intercept.
    status : str or array_like, optional
        The cause, when `endog` holds plain times.
    entry : str or array_like, optional
        The time of delayed entry.
    strata : str, list of str or array_like, optional
        Each value has its own baselines.
    offset : str or array_like, optional
        A known part of every transition's linear predictor.
    ties : {"breslow", "efron"}
    state : str or array_like, optional
        The state in which each row is spent. It needs ``subject``.
    censored : label, default 0
        The label for no event. A row that ends in its own state has none either.
    formulas : dict, optional
        The right side, or the covariates, of any cause or transition that differs from the main
        one. A transition is ``"well_to_ill"`` or ``("well", "ill")``. A column that only such
        formulas read may be missing in the states that those transitions do not leave.
    **options
        ``weights``, ``freq_weights``, ``subject``, ``start``, ``time``, ``sampling`` and
        ``missing``, which all models share.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("mgus2")
    >>> res = ss.MultiStateModel.from_formula("Surv(etime, cause) ~ age + mspike", data).fit()
    >>> res.params.round(2).to_dict()
    {'cause1.age': 0.02, 'cause1.mspike': 0.88, 'cause2.age': 0.06, 'cause2.mspike': -0.06}
    """

    _fit_class, _results_class = MultiStateFit, MultiStateResults
    _refused: ClassVar[Mapping[str, str]] = {
        "unknown": "it needs the cause of every event. Use CompetingRisksModel"
    }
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
        state: Any = None,
        censored: Hashable = 0,
        formulas: Mapping[Any, Any] | None = None,
        **options: Any,
    ) -> None:
        choice("ties", ties, ("breslow", "efron"))
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        source, own = self._source(endog, exog), _read_formulas(formulas)
        equations = {"": source.main} | {_key(label): spec for label, spec in own.items()}
        partial: list[Hashable] = []
        if state is None:
            sample = self._read(source, options, Needs("cause", censored, gaps=True), equations)
            histories, prefixes = _causes_as_states(sample, censored)
        else:
            source, partial = _fill_unused(source, own, state, options.get("time"))
            shared = self._shared_options(options)
            with one_blas_thread():
                sample, histories = read_histories(source, equations, shared, state, censored)
            # Histories are no outcome by which to judge a risk, so `evaluate` must be given one.
            sample = replace(sample, schema=replace(sample.schema, response=None))
            prefixes = histories.states.names
        states = histories.states
        keys = _choose_equations(own, states.labels[1:] if state is None else prefixes, prefixes)
        data = ModelData.of(with_equations(sample, keys))
        data = data.noting(*_check_events(data, states))
        self._use(MultiStateEstimator(data, ties, states, state is None, histories, (*partial,)))


def _read_formulas(formulas: Any) -> dict[Hashable, Any]:
    if formulas is None:
        return {}
    if not isinstance(formulas, Mapping):
        raise TypeError(
            "formulas= must map causes or transitions to their own terms, as in "
            "{2: 'age'} or {'well_to_ill': 'age'}."
        )
    return {
        "_to_".join(map(str, label)) if isinstance(label, tuple) else label: spec
        for label, spec in formulas.items()
    }


def _key(label: Hashable) -> str:
    return f"formulas[{label!r}]"


def _choose_equations(
    own: Mapping[Hashable, Any], labels: list[Any], prefixes: list[str]
) -> dict[str, str]:
    """Give the key of each transition's equation, by the prefix of its coefficients."""
    if len(set(prefixes)) < len(prefixes):
        raise ValueError(f"The names {listing(prefixes)} repeat. Rename the states or causes.")
    keys = dict.fromkeys(prefixes, "")
    for label in own:
        if label not in labels and label not in prefixes:
            raise ValueError(
                f"formulas= must name causes or transitions that occur, {listing(labels, 30)}, not "
                f"{label!r}.{suggestion(label, labels)}"
            )
        keys[prefixes[labels.index(label)] if label in labels else str(label)] = _key(label)
    return keys


def _fill_unused(
    source: Source, own: Mapping[Hashable, Any], state: Any, time: Any
) -> tuple[Source, list[Hashable]]:
    """Fill the gaps of a column, such as the age at illness, on rows where no transition reads it.

    Any of its values will do, since those rows are in no risk set. Also list the columns.
    """
    if not own:
        return source, []
    source, spent, needed = copy(source), source.column(state, "state"), dict[Hashable, Any]()
    probe = copy(source)
    if isinstance(time, str):
        probe.add(time, np.ones(len(spent)))
    for label, spec in own.items():
        names = {one: f"{one:g}" if isinstance(one, float) else one for one in spent.unique()}
        origins = [one for one, name in names.items() if str(label).startswith(f"{name}_to_")]
        for name in probe.equation(spec, _key(label), time=time).variables:
            needed[name] = spent.isin(origins).to_numpy() | needed.get(name, False)
    filled, shared = [], probe.equation(source.main, "exog", time=time).variables
    for name, rows in needed.items():
        if name in source.labels and name not in (*shared, time):
            gap = columns.is_missing(source.frame[name])
            known, unused = np.flatnonzero(rows & ~gap), gap & ~rows
            if len(known) and unused.any():
                position = np.arange(len(gap))
                position[unused] = np.resize(known, unused.sum())
                source.add(name, source.frame[name].iloc[position])
                filled.append(name)
    return source, filled


def _causes_as_states(sample: Sample, censored: Hashable) -> tuple[Histories, list[str]]:
    """Let each cause be a transition from one state. Also give their coefficients' prefixes."""
    seen = sample.follow_up
    sample.refuse(
        seen.interval_censored,
        "MultiStateModel needs exact or right-censored times, but an event lies in an interval",
        "Use CompetingRisksModel, or TransformationModel for a single cause.",
    )
    causes, codes = read_causes(sample, censored)
    causes.require_several()
    if EVENT_FREE in causes.labels:
        raise ValueError(f"If {EVENT_FREE!r} means no event, pass censored={EVENT_FREE!r}.")
    pairs = [(0, k + 1) for k in range(len(causes.labels))]
    states = States([EVENT_FREE, *causes.labels], pairs, causes.events, 0)
    transition = np.where(seen.event, seen.by_row(codes), NO_TRANSITION)
    return Histories(states, np.zeros_like(transition), transition), causes.prefixes


def _check_events(data: ModelData, states: States) -> list[Note]:
    """Refuse a transition with fewer events than coefficients, and warn of one with few more."""
    notes = []
    for (key, design), events in zip(data.schema.designs.items(), states.events, strict=True):
        text = (
            f"{key!r} has too few events, {events}, for its {len(design.names)} coefficients"
            "{}. Give it fewer terms with formulas=, or '1' for none, or merge it with another."
        )
        if events < len(design.names):
            raise ValueError(text.replace("{}", ""))
        if events < FEW_EVENTS_EACH * len(design.names):
            notes.append(Note(text.replace("{}", " to be reliable"), UserWarning))
    return notes
