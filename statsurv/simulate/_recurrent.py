"""Recurrent events from a mean function, as counting-process rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from statsurv._checks import fits_in_memory, positive
from statsurv._typing import FloatArray, IntArray

HALVINGS = 52  # one for each bit of a double


def draw_histories(
    frame: pd.DataFrame,
    mean: Callable[[FloatArray, IntArray], FloatArray],
    ends: FloatArray,
    frailty: float,
    dropout: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw Poisson processes, given gamma frailties. `mean` takes times and their subjects."""
    n, variance = len(frame), positive("frailty", frailty, or_zero=True)
    proneness = rng.gamma(1 / variance, variance, n) if variance else np.ones(n)
    if positive("dropout", dropout, or_zero=True):
        with np.errstate(divide="ignore", over="ignore"):
            ends = np.minimum(ends, rng.standard_exponential(n) / (dropout * proneness))
    if not (np.isfinite(ends) & (ends > 0)).all():
        raise ValueError("censoring must give finite times above 0.")
    everyone = np.arange(n)
    expected = mean(ends, everyone)
    if not (np.isfinite(expected) & (expected >= 0)).all():
        raise ValueError("The mean number of events must be finite, and 0 or more.")
    cells = (proneness @ expected) * (frame.shape[1] + 4)
    fits_in_memory("This simulation", cells, "Lower n, the effects or the rate.")
    who = np.repeat(everyone, rng.poisson(proneness * expected))

    # Given their number, a subject's events are independent: invert its mean by bisection.
    target, time, step = rng.random(len(who)) * expected[who], ends[who], ends[who]
    for _ in range(HALVINGS):
        step = step / 2
        time = time - step * (mean(time - step, who) >= target)

    subject, stop = np.concatenate([who, everyone]), np.concatenate([time, ends])
    order = np.lexsort((stop, subject))
    subject, stop, event = subject[order], stop[order], (order < len(who)).astype(int)
    start = np.where(np.diff(subject, prepend=-1) == 0, np.roll(stop, 1), 0.0)
    rows = pd.DataFrame({"id": subject, "start": start, "stop": stop, "event": event})
    return rows.join(frame.iloc[subject].reset_index(drop=True))
