"""How many independent units a sandwich really rests on."""

from dataclasses import dataclass

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data.sample import Sample
from statsurv.inference.units import Units

FEW_CLUSTERS = 30
FEW_WITH_LEVEL = 8  # clusters that hold the rarer value of a binary column


def effective_number(sizes: FloatArray, copies: FloatArray | float = 1.0) -> float:
    """Give Kish's number of equal terms whose sum is as variable as that of these."""
    return float(np.sum(copies * sizes) ** 2 / np.sum(copies * sizes**2))


@saved("cluster-count")
@dataclass(frozen=True)
class ClusterCount:
    """The number of clusters, and the smaller number that counts if they are very unequal."""

    total: int
    effective: float
    column: str | None = None  # the binary column that sets `effective`, if one does

    @classmethod
    def of(cls, sample: Sample, units: Units) -> "ClusterCount":
        """Take subjects as the clusters, if `units` has none."""
        n = len(units.weights)
        if units.cluster is None:
            cluster, copies = np.arange(n), units.counts
        else:
            chosen = slice(None) if units.selection is None else units.selection.selected
            cluster, copies = units.cluster[chosen], units.copies
        total = round(copies.sum())
        if units.cluster is not None:
            by_size = effective_number(np.bincount(cluster, units.weights))
            if by_size < min(FEW_CLUSTERS, total / 2):
                return cls(total, max(by_size, 2.0))
        count, column = _rarest(sample, sample.follow_up.by_row(cluster), copies)
        if count < min(FEW_WITH_LEVEL, total / 4):
            return cls(total, max(count, 2.0), column)
        return cls(total, total)


def _rarest(sample: Sample, cluster: IntArray, copies: FloatArray) -> tuple[float, str | None]:
    """Find the binary column with a value that the fewest clusters hold, and count them."""
    found: tuple[float, str | None] = np.inf, None
    for key, x in sample.exog.items():
        # The first rows rule out a continuous column, without a pass over the rest.
        head, names = x[:1000], sample.schema.designs[key].names
        for j in np.flatnonzero(((head == 0) | (head == 1)).all(axis=0)):
            if not ((x[:, j] == 0) | (x[:, j] == 1)).all():
                continue
            for rows in (x[:, j] == 0, x[:, j] == 1):
                count = float(copies @ (np.bincount(cluster, rows, len(copies)) > 0))
                if 0 < count < found[0]:
                    found = count, names[j]
    return found
