"""Data from competing risks, with a transformation model for each cumulative incidence."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from statsurv._checks import positive, warn
from statsurv._typing import Seed
from statsurv.simulate._shared import Draw, draw_covariates, linear, observe
from statsurv.transformations import Transformation, as_transformation


def competing_risks(
    n: int,
    *,
    effects: Mapping[Hashable, Mapping[str, float]] | None = None,
    limits: float | Mapping[Hashable, float] = 0.2,
    transformation: str | Transformation = "ph",
    covariates: pd.DataFrame | Draw | None = None,
    censoring: float | Draw = 4.0,
    visits: int | Draw | None = None,
    exact: float = 0.0,
    unknown: float = 0.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw subjects whose incidence of cause k is ``1 - exp(-G(exp(β_k'Z) ρ_k (1 - exp(-t))))``.

    Some never have an event. If a subject's incidences would sum to more than 1, the last cause's
    is scaled down, with a warning.

    Parameters
    ----------
    n : int
        The number of subjects.
    effects : dict, optional
        For each cause's label, other than 0 and -1, each covariate's coefficient. By default
        ``{1: {"x1": 0.5, "x2": -0.25}, 2: {"x1": -0.5, "x2": 0.25}}``.
    limits : float or dict
        ρ, for all causes or for each.
    transformation, covariates, censoring, visits, exact
        As in `transformation`.
    unknown : float
        The share of events whose cause is hidden, and labelled -1.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        The covariates and ``cause``, which is 0 if censored, with ``time``, or with `visits`
        ``left`` and ``right``.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.simulate.competing_risks(500, visits=4, unknown=0.2, seed=1)
    >>> sorted(data["cause"].unique().tolist())
    [-1, 0, 1, 2]
    """
    if not 0 <= unknown <= 1:
        raise ValueError(f"unknown must lie between 0 and 1, not {unknown!r}.")
    if effects is None:
        effects = {1: {"x1": 0.5, "x2": -0.25}, 2: {"x1": -0.5, "x2": 0.25}}
    if not effects or {0, -1} & set(effects):
        raise ValueError("effects needs one or more causes, with labels other than 0 and -1.")
    rng, g = np.random.default_rng(seed), as_transformation(transformation)
    names = list({name: None for one in effects.values() for name in one})
    frame = draw_covariates(n, names, covariates, rng)
    each = limits if isinstance(limits, Mapping) else dict.fromkeys(effects, limits)
    reach = np.column_stack(
        [
            positive(f"The limit of cause {cause!r}", each.get(cause)) * np.exp(linear(frame, own))
            for cause, own in effects.items()
        ]
    )
    ever = -np.expm1(-g(reach))
    if (over := ever.sum(axis=1) > 1).any():
        warn(f"The incidences sum to more than 1 for {over.sum()} subjects. Lower the limits.")
    codes = (rng.random((n, 1)) >= ever.cumsum(axis=1)).sum(axis=1)
    rows = np.flatnonzero(codes < len(effects))
    codes, time, cause = codes[rows], np.full(n, np.inf), np.zeros(n, dtype=object)
    climbed = rng.random(len(rows)) * ever[rows, codes]
    time[rows] = -np.log1p(-g.inverse(-np.log1p(-climbed)) / reach[rows, codes])
    cause[rows] = np.array(list(effects), dtype=object)[codes]
    seen = observe(time, censoring, visits, exact, rng)
    failed = seen.pop("status") == 1 if visits is None else ~np.isnan(seen["right"])
    cause[rng.random(n) < unknown] = -1
    return frame.assign(**seen, cause=pd.Series(np.where(failed, cause, 0)).infer_objects())
