"""How many independent units a sandwich really rests on."""

import numpy as np

from statsurv._typing import FloatArray
from statsurv.data.sample import Sample
from statsurv.inference.units import Units


def effective_number(sizes: FloatArray, copies: FloatArray | float = 1.0) -> float:
    """Give Kish's number of equal terms whose sum is as variable as that of these."""
    return float(np.sum(copies * sizes) ** 2 / np.sum(copies * sizes**2))


def rarest_level(sample: Sample, units: Units) -> tuple[float, str]:
    """Find the binary column with a value that the fewest units hold, and count them."""
    unit, copies = sample.follow_up.by_row(units.of_subjects), units.copies
    found = np.inf, ""
    for key, x in sample.exog.items():
        # The first rows rule out a continuous column, without a pass over the rest.
        head, names = x[:1000], sample.schema.designs[key].names
        for j in np.flatnonzero(((head == 0) | (head == 1)).all(axis=0)):
            if not ((x[:, j] == 0) | (x[:, j] == 1)).all():
                continue
            for rows in (x[:, j] == 0, x[:, j] == 1):
                count = float(copies @ (np.bincount(unit, rows, len(copies)) > 0))
                if 0 < count < found[0]:
                    found = count, names[j]
    return found
