"""Data from a joint model of a marker and an event."""

from typing import Any

import numpy as np
import pandas as pd

from statsurv._typing import Seed
from statsurv.simulate._measurement_error import measurement_error
from statsurv.simulate._shared import Draw


def joint(
    n: int,
    *,
    effect: float = 1.5,
    cov: Any = ((1.0, 0.0), (0.0, 0.09)),
    error: float = 0.5,
    entry: Draw | None = None,
    seed: Seed = None,
    **options: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw subjects whose marker has a strong effect on a common event, and its measurements.

    The model is that of `measurement_error`. By default the cumulative baseline is t / 5, and the
    marker is measured every 0.5 from time 0, for as long as the subject is seen free of the event.

    Parameters
    ----------
    n : int
        The number of subjects, before any are lost to `entry`.
    effect, cov, error, seed, **options
        As for `measurement_error`.
    entry : callable, optional
        A function of ``(rng, n)`` that draws times of delayed entry. Only those who are still
        followed then are kept, and their schedule of measurements begins there.

    Returns
    -------
    subjects, measurements : DataFrame
        As for `measurement_error`, with a column ``entry`` if that is drawn.

    Examples
    --------
    >>> import statsurv as ss
    >>> subjects, measurements = ss.simulate.joint(100, seed=1)
    >>> list(subjects), list(measurements)
    (['id', 'z', 'time', 'status'], ['id', 't', 'w', 'x'])
    """
    rng = np.random.default_rng(seed)
    if entry is not None and options.get("visits") is not None:
        raise ValueError("entry= conflicts with visits=, which are drawn from time 0. Use one.")
    late = np.zeros(n) if entry is None else np.asarray(entry(rng, n), dtype=float)
    planned = options.pop("schedule", None)
    if planned is None:
        longest = options.get("censoring", 4.0)
        planned = np.arange(0, 4.0 if callable(longest) else longest, 0.5)
    planned = late[:, None] + np.asarray(planned(rng, n) if callable(planned) else planned)
    options = {"baseline": lambda t: t / 5, **options, "schedule": planned}
    subjects, visits = measurement_error(
        n, effect=effect, cov=cov, error=error, seed=rng, **options
    )
    last = subjects["time" if "time" in subjects else "left"].to_numpy()
    visits = visits[visits["t"] <= last[visits["id"]]]
    if entry is not None:
        subjects, visits = (
            subjects.assign(entry=late)[last > late],
            visits[(last > late)[visits["id"]]],
        )
    return subjects.reset_index(drop=True), visits.reset_index(drop=True)
