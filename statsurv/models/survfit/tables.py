"""The frames of `survfit`. Unlike a model's curves, each group's has its own times."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from statsurv._typing import FloatArray
from statsurv.data.sample import Sample
from statsurv.estimation.nonparametric.risk_table import RiskTable
from statsurv.inference.curves.bands import Band, Envelope, as_index
from statsurv.inference.curves.prediction import Means
from statsurv.models.survfit import cautions


@dataclass(frozen=True)
class Part:
    """One curve's rows of a tidy frame."""

    keys: dict[str, Any]
    points: FloatArray
    band: Band
    more: dict[str, np.ndarray] = field(default_factory=dict)

    def columns(self, axis: str, alpha: float) -> dict[str, np.ndarray]:
        band, (lower, upper) = self.band, self.band.limits(alpha)
        numbers = {"estimate": band.estimate, "se": band.se, "ci_lower": lower, "ci_upper": upper}
        return {axis: self.points} | numbers | self.more


def stack(parts: Sequence[Part], axis: str, alpha: float) -> pd.DataFrame:
    """Lay the curves end to end."""
    sizes, each = [len(one.points) for one in parts], [one.columns(axis, alpha) for one in parts]
    keys = {k: as_index(one.keys[k] for one in parts).repeat(sizes) for k in parts[0].keys}
    numbers = {name: np.concatenate([one[name] for one in each], axis=None) for name in each[0]}
    return pd.DataFrame(keys | numbers, copy=False)


def compare(
    values: FloatArray, versions: Sequence[Means], group: int, base: int, kind: str
) -> tuple[Band, FloatArray]:
    """Give a difference or ratio, and the p-value at which its confidence interval holds none."""
    bands = [one.contrast(np.array([group]), base, kind) for one in versions]
    with np.errstate(all="ignore"):
        estimate = (np.divide if kind == "ratio" else np.subtract)(values[[group]], values[base])
        value, se = np.vstack([one.estimate for one in bands]), np.vstack([one.se for one in bands])
        z = (np.log(value) * value if kind == "ratio" else value) / np.where(se > 0, se, np.nan)
    nearest = np.maximum(np.maximum(z.min(axis=0), -z.max(axis=0)), 0.0)
    return Envelope(estimate, bands), 2 * ndtr(-nearest)


def tally(
    sample: Sample, table: RiskTable, names: list[str], origin: float
) -> dict[str, np.ndarray]:
    """Count each group's subjects, and its events of each named kind."""
    counts, size = sample.follow_up.by_row(sample.counts), table.n_strata
    rows = np.flatnonzero((table.start < table.stop) | (origin == 0))
    pairs = sample.histories.subject[rows] * size + table.stratum[rows]
    rows = rows[np.unique(pairs, return_index=True)[1]]
    unit = "rows" if cautions.may_be_long(sample) else "subjects"
    found = {unit: np.bincount(table.stratum[rows], counts[rows], size)}
    for kind, name in enumerate(names):
        found[name] = np.bincount(table.stratum, counts * (table.kind == kind), size)
    return {name: values.round().astype(np.int64) for name, values in found.items()}
