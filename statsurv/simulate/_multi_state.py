"""Histories from a Markov model with proportional hazards for each transition."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from statsurv._checks import positive
from statsurv._typing import Seed
from statsurv.simulate._shared import Draw, draw_covariates, draw_ends, linear

Transition = tuple[Hashable, Hashable]
ILLNESS_DEATH: Mapping[Transition, Mapping[str, float]] = {
    ("well", "ill"): {"x1": 0.5, "x2": -0.25},
    ("well", "dead"): {"x1": -0.5, "x2": 0.25},
    ("ill", "dead"): {"x1": 0.25, "x2": 0.5},
}
MOST_MOVES = 10_000  # of one subject


def multi_state(
    n: int,
    *,
    effects: Mapping[Transition, Mapping[str, float]] | None = None,
    rates: float | Mapping[Transition, float] = 0.3,
    covariates: pd.DataFrame | Draw | None = None,
    censoring: float | Draw = 4.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw histories in which each transition has the constant hazard ``rate * exp(β'Z)``.

    Parameters
    ----------
    n : int
        The number of subjects.
    effects : dict, optional
        For each transition ``(from, to)``, each covariate's log hazard ratio. All subjects begin
        where the first transition does. By default an illness-death model, with the states
        ``"well"``, ``"ill"`` and ``"dead"``, and the covariates ``x1`` and ``x2``.
    rates : float or dict
        The hazard at covariates zero, for all transitions or for each.
    covariates, censoring
        As in `transformation`.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        A row for each stay in a state: ``id``, ``start``, ``stop``, ``state``, ``to`` and the
        covariates. A censored stay ends in its own state.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.simulate.multi_state(100, seed=1)
    >>> list(data.columns), sorted(set(data["to"]))
    (['id', 'start', 'stop', 'state', 'to', 'x1', 'x2'], ['dead', 'ill', 'well'])
    """
    effects = ILLNESS_DEATH if effects is None else effects
    if not effects or any(not isinstance(one, tuple) or len({*one}) != 2 for one in effects):
        raise ValueError("The keys of effects must be pairs of states, such as ('well', 'ill').")
    rng, labels = np.random.default_rng(seed), pd.Series([*sum(effects, ())]).unique()
    names = list({name: None for one in effects.values() for name in one})
    frame = draw_covariates(n, names, covariates, rng)
    each = rates if isinstance(rates, Mapping) else dict.fromkeys(effects, rates)
    hazards = np.column_stack(
        [
            positive(f"The rate of {pair!r}", each.get(pair)) * np.exp(linear(frame, own))
            for pair, own in effects.items()
        ]
    )
    origin, target = (pd.Index(labels).get_indexer(ends) for ends in zip(*effects, strict=True))
    ends, stays = draw_ends(n, censoring, rng), list[pd.DataFrame]()
    who, start, state = np.arange(n), np.zeros(n), np.zeros(n, dtype=np.intp)
    while len(who):
        if len(stays) > MOST_MOVES:
            raise ValueError("The histories do not end. Lower the rates, or censor earlier.")
        waits = rng.exponential(size=(len(who), len(origin))) / hazards[who]
        waits[origin != state[:, None]] = np.inf
        stop = np.minimum(start + waits.min(axis=1), ends[who])
        moves = stop < ends[who]
        to = np.where(moves, target[waits.argmin(axis=1)], state)
        stay = {"id": who, "start": start, "stop": stop, "state": labels[state], "to": labels[to]}
        stays.append(pd.DataFrame(stay))
        goes_on = moves & np.isin(to, origin)
        who, start, state = who[goes_on], stop[goes_on], to[goes_on]
    rows = pd.concat(stays).sort_values("id", kind="stable", ignore_index=True)
    return rows.join(frame, on="id")
