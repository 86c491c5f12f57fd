"""Signs that the outcome was misread, or that the dropped rows bias the fit."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._typing import BoolArray
from statsurv.data import labels
from statsurv.data.outcome import Times


def doubts_of_dropping(
    dropped: BoolArray, kept: BoolArray, times: Times, gaps: Mapping[Hashable, BoolArray]
) -> list[str]:
    """Warn if the incomplete rows include all the censored ones, or are half of all."""
    n_dropped, no_event = int(dropped.sum()), np.isinf(times.right)
    if (dropped & no_event).any() and not (kept & no_event).any():
        return [
            f"All the censored rows are dropped, for a missing value in "
            f"{blamed(gaps, dropped & no_event)}, so only events are left and the fit is biased. "
            "Give a censored subject its last time of follow-up, and the status 0."
        ]
    if n_dropped and n_dropped >= kept.sum():
        return [
            f"{n_dropped:,} of {n_dropped + kept.sum():,} rows are dropped, for a missing value "
            f"in {blamed(gaps, dropped)}. Unless that is unrelated to the outcome, the fit is "
            "biased. Fill the gaps, leave the column out, or describe the selection with TwoPhase."
        ]
    return []


def blamed(gaps: Mapping[Hashable, BoolArray], rows: BoolArray) -> str:
    """List the columns that these rows lack, the commonest first."""
    counts = {name: int((gap & rows).sum()) for name, gap in gaps.items()}
    return listing(sorted((name for name in counts if counts[name]), key=lambda n: -counts[n]), 5)


def doubts_of_causes(causes: pd.Series, censored: Hashable, none_censored: bool) -> list[str]:
    """Warn of labels that are probably one cause, or of censoring taken for a cause."""
    if causes.dtype.kind not in "fi":
        return labels.doubts(causes.unique(), causes.name)
    if not (none_censored and censored == 0) or (causes == 0).any():
        return []
    return [
        f"Column {causes.name!r} holds {listing(np.unique(causes.dropna()))} but never 0, so no "
        "row is censored. If one of these means no event, name it with censored=. If every "
        "subject had an event, pass censored=None."
    ]
