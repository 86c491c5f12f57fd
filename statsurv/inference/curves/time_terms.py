"""Sums of λ exp(η) over a baseline's jumps, for many new rows with terms in time."""

from collections.abc import Hashable

import numpy as np
from scipy import sparse

from statsurv._typing import FloatArray, IntArray
from statsurv.data.time_terms import ProductPaths
from statsurv.estimation.hazard import Baseline
from statsurv.estimation.time_terms.factors import Factors
from statsurv.estimation.time_terms.risks import InterpolatedRisks, Ranges

MOST_TABLES = 4  # that are kept
# Only absurd covariates go beyond these, and their rows are summed jump by jump.
LARGEST_LEVEL, MOST_NODES = 50.0, 1000


class InterpolatedTotals:
    """Each row's sums are its risks at a few nodes, times a table that all rows share."""

    def __init__(
        self, paths: ProductPaths, offset: FloatArray, params: FloatArray, baseline: Baseline
    ) -> None:
        order = np.argsort(baseline.times, kind="stable")
        n, m, predictor = len(offset), len(order), paths.predictor(offset)
        self.factors = Factors.of(predictor)
        # Every row is interpolated at the jumps of every stratum, taken in order of time.
        whole = np.zeros(n, dtype=np.intp), np.full(n, m, dtype=np.intp)
        ranges = Ranges(np.arange(n), *whole, order, np.arange(m) == 0, in_order=True)
        self.risks = InterpolatedRisks(self.factors, params, ranges, most_kept=0)
        panels = self.risks.panels
        self.nodes = np.concatenate([one.nodes for one in panels])
        self.basis = sparse.block_diag([sparse.csr_array(one.basis) for one in panels], "csr")
        self._place = np.argsort(order)
        # The predictor is centred on these rows, and the baseline on those of the fit.
        apart = predictor.centre(np.arange(m)) - baseline.centre
        level = apart @ params + predictor.shift - baseline.shift
        self.is_moderate = bool(
            np.abs(level).max() < LARGEST_LEVEL and len(self.nodes) <= MOST_NODES
        )
        jumps = baseline.jumps * np.exp(level.clip(max=LARGEST_LEVEL))
        self.values = np.hstack([self.factors.functions, apart]).T * jumps
        self._tables: dict[Hashable, FloatArray] = {}

    def table(self, own: slice, levels: IntArray | None, gradients: bool) -> FloatArray:
        """Sum a stratum's jumps up to some levels from 0, or to all: (values, levels, nodes)."""
        key = own.start, own.stop, None if levels is None else levels.tobytes(), gradients
        if key not in self._tables:
            levels = np.arange(own.stop - own.start + 1) if levels is None else levels
            jumps = slice(own.start, own.start + levels[-1])
            values = self.values[: None if gradients else 1, jumps]
            table = np.zeros((len(values), len(levels), len(self.nodes)))
            shape = len(levels) - 1, len(self._place)
            for out, one in zip(table, values, strict=True):
                adding = sparse.csr_array((one, self._place[jumps], levels), shape)
                np.cumsum((adding @ self.basis).toarray(), axis=0, out=out[1:])
            self._tables = dict([*self._tables.items(), (key, table)][-MOST_TABLES:])
        return self._tables[key]

    def at_nodes(self, rows: IntArray) -> FloatArray:
        """Give the risks by which these rows weight a table."""
        return self.risks.at(rows, self.nodes)

    def gradients(self, rows: IntArray, sums: FloatArray) -> FloatArray:
        """Turn the rows' sums of all values into derivatives: (params, rows, levels)."""
        factors, x = self.factors, self.factors.of_row[rows]
        gradients = sums[factors.functions.shape[1] :]
        for product, j in zip(*np.nonzero(factors.adding), strict=True):
            scaled = factors.adding[product, j] * x[:, product, None]
            gradients[j] += scaled * sums[factors.function[product]]
        return gradients
