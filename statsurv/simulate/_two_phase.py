"""A cohort in which some covariates are measured on a subsample."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import choice
from statsurv._typing import Seed
from statsurv.simulate._transformation import transformation


def two_phase(
    n: int,
    *,
    expensive: str | Sequence[str] = "x1",
    probability: tuple[float, float] | Callable[[pd.DataFrame], Any] = (0.3, 0.9),
    seed: Seed = None,
    **cohort: Any,
) -> pd.DataFrame:
    """Draw a cohort, select each subject by chance, and hide the others' expensive covariates.

    Parameters
    ----------
    n : int
        The size of the cohort.
    expensive : str or list of str
        The covariates that are NaN outside the subsample.
    probability : pair of floats or callable
        The chance of selection without an event and with one, or a function of the cohort's frame
        that gives each subject's chance.
    seed : int or numpy.random.Generator, optional
    **cohort
        Any keyword of `transformation`, which draws the cohort.

    Returns
    -------
    DataFrame
        The cohort, with ``case`` (1 after an event), ``probability`` and ``selected``.

    Examples
    --------
    >>> import statsurv as ss
    >>> cohort = ss.simulate.two_phase(500, probability=(0.2, 1.0), seed=1)
    >>> print(cohort.query("case == 1")["x1"].notna().all())
    True
    """
    rng = np.random.default_rng(seed)
    frame = transformation(n, seed=rng, **cohort)
    names = [expensive] if isinstance(expensive, str) else expensive
    hidden = [choice("expensive", name, list(frame)) for name in names]
    frame["case"] = frame["right"].notna().astype(int) if "right" in frame else frame["status"]
    chance = probability(frame) if callable(probability) else np.take(probability, frame["case"])
    frame["probability"] = np.broadcast_to(np.asarray(chance, dtype=float), (n,))
    if not frame["probability"].between(0, 1, inclusive="right").all():
        raise ValueError("probability must lie in (0, 1].")
    frame["selected"] = (rng.random(n) < frame["probability"]).astype(int)
    frame[hidden] = frame[hidden].where(frame["selected"] == 1, axis=0)
    return frame
