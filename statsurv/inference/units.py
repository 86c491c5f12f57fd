"""How subjects were sampled: what turns influence into a covariance, or draws new weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.selection import Selection


@saved("units")
@dataclass(frozen=True)
class Units:
    """The independent units of a sample: subjects, their clusters, or a two-phase cohort."""

    weights: FloatArray  # of each subject, as in the fit
    counts: FloatArray
    cluster: IntArray | None = None  # of each subject, or of each member of the cohort
    selection: Selection | None = None
    # After a jackknife, how much more each unit moves the fit than its influence shows.
    inflation: FloatArray | None = None

    def contributions(self, influence: FloatArray) -> FloatArray:
        """Turn subjects' influence, (subjects, k), into independent terms C with covariance C'C."""
        terms: FloatArray = influence * (self.weights / self.counts)[:, None]
        counts = self.counts
        if self.selection is not None:
            terms, counts = self.selection.adjust(terms), self.selection.counts
        if self.cluster is not None:
            terms = self._membership @ (terms * counts[:, None])
        else:
            terms *= np.sqrt(counts)[:, None]  # the copies of a counted row are independent
        return terms if self.inflation is None else terms * self.inflation[:, None]

    def covariance(self, influence: FloatArray) -> FloatArray:
        """Give the sandwich covariance."""
        terms = self.contributions(influence)
        return terms.T @ terms

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Draw subjects' weights for a bootstrap replicate: one Exp(1) factor for each unit."""
        return self._reweighted(rng.standard_gamma(self.copies))

    def without(self, unit: int, trace: float) -> FloatArray:
        """Give subjects' weights when only a trace is left of one copy of a unit."""
        left = self.copies.astype(float)
        left[unit] -= 1 - trace
        return self._reweighted(left)

    @property
    def copies(self) -> FloatArray:
        """How many independent copies of itself each unit stands for."""
        return self._members if self.cluster is None else np.ones(self.cluster.max() + 1)

    @property
    def of_subjects(self) -> IntArray:
        """The unit of each subject of the fit."""
        units = np.arange(len(self._members)) if self.cluster is None else self.cluster
        return units if self.selection is None else units[self.selection.selected]

    @property
    def _members(self) -> FloatArray:
        return self.counts if self.selection is None else self.selection.counts

    def _reweighted(self, copies: FloatArray) -> FloatArray:
        drawn = copies if self.cluster is None else self._members * copies[self.cluster]
        if self.selection is not None:
            chosen = self.selection.selected
            drawn = drawn[chosen] * (
                self.selection.probability[chosen] / self.selection.fit(drawn)[chosen]
            )
        return drawn * self.weights / self.counts

    @cached_property
    def _membership(self) -> sparse.csc_array:
        assert self.cluster is not None
        n = len(self.cluster)
        return sparse.csc_array((np.ones(n), self.cluster, np.arange(n + 1)))
