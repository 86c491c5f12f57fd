"""Pieces that the simulators share: covariates, visits and censoring."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing, positive, whole_number
from statsurv._typing import FloatArray

# Maps a generator and a number of subjects to one value, or one row, for each subject.
Draw = Callable[[np.random.Generator, int], Any]


def draw_covariates(
    n: int, names: list[str], given: pd.DataFrame | Draw | None, rng: np.random.Generator
) -> pd.DataFrame:
    """Use the user's covariates; by default the first is Bernoulli(1/2), the rest N(0, 1)."""
    n = whole_number("n", n, 1)
    if given is None:
        drawn = [rng.normal(size=n) if j else rng.integers(0, 2, n) for j in range(len(names))]
        return pd.DataFrame(dict(zip(names, drawn, strict=True)), index=range(n), dtype=float)
    frame = pd.DataFrame(given(rng, n) if callable(given) else given).reset_index(drop=True)
    absent = [name for name in names if name not in frame]
    if absent or len(frame) != n:
        raise ValueError(f"covariates must have {n} rows and the columns {listing(names)}.")
    return frame


def linear(frame: pd.DataFrame, effects: Mapping[str, float]) -> FloatArray:
    """Give each row's linear predictor."""
    values = frame[list(effects)].to_numpy(float) @ np.array(list(effects.values()), dtype=float)
    if not np.isfinite(values).all():
        raise ValueError("Covariates and their effects must be finite numbers.")
    return values


def draw_ends(n: int, censoring: float | Draw, rng: np.random.Generator) -> FloatArray:
    """Draw ends of follow-up. A number c means uniform between c / 4 and c."""
    if not callable(censoring):
        return positive("censoring", censoring) * rng.uniform(0.25, 1.0, n)
    return np.broadcast_to(np.asarray(censoring(rng, n), dtype=float), (n,))


def draw_visits(visits: int | Draw, ends: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw (subjects, visits) times. A number means so many at random, the last at the end."""
    if callable(visits):
        return np.asarray(visits(rng, len(ends)), dtype=float).reshape(len(ends), -1)
    gaps = rng.uniform(0.2, 1.8, (len(ends), whole_number("visits", visits, 1))).cumsum(axis=1)
    return gaps * (ends / gaps[:, -1])[:, None]


def observe(
    time: FloatArray,
    censoring: float | Draw,
    visits: int | Draw | None,
    exact: float,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Censor true times: `time` and `status` without visits, else `left` and `right`.

    With visits, a share `exact` of the events is seen exactly, and `right` is NaN if censored.
    """
    if not 0 <= exact <= 1:
        raise ValueError(f"exact must lie between 0 and 1, not {exact!r}.")
    ends = draw_ends(len(time), censoring, rng)
    if visits is None:
        return {"time": np.minimum(time, ends), "status": (time <= ends).astype(int)}
    seen = draw_visits(visits, ends, rng)
    left = np.max(seen, axis=1, where=seen < time[:, None], initial=0.0)
    right = np.min(seen, axis=1, where=seen >= time[:, None], initial=np.inf)
    failed = np.isfinite(right)
    known = failed & (rng.random(len(time)) < exact)
    right[~failed] = np.nan
    return {"left": np.where(known, time, left), "right": np.where(known, time, right)}
