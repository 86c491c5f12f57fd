"""Covariates that are functions of time."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data.formula.design import Design
from statsurv.estimation.predictor import Product, SumOfProducts, Tabulated, Varying
from statsurv.estimation.time_terms import skeleton
from statsurv.estimation.time_terms.risks import is_worth_interpolating

Tables = tuple[FloatArray, FloatArray]  # of the rows' parts and the times' parts of some products


@saved("time-terms")
@dataclass(frozen=True)
class TimeTerms:
    """A design that reads a time variable, and the span of times on which it was learnt."""

    design: Design
    time: str
    span: tuple[float, float]
    # For each column, the data of a row where it is not zero. Files of format 1 have None if some
    # factor mixes time with other variables.
    pivots: pd.DataFrame | None

    @classmethod
    def of(cls, design: Design, time: str, rows: pd.DataFrame, matrix: FloatArray) -> "TimeTerms":
        """Describe a design that was learnt on `rows`, where it gave `matrix`."""
        for term in design.terms:
            if design.term_variables(term) == [time]:
                raise ValueError(
                    f"The term {term!r} depends on time alone, so the baseline already holds it. "
                    f"Keep time in interactions only, as in x + x:{term}."
                )
        pivots = rows[design.variables].iloc[np.abs(matrix).argmax(axis=0)]
        span = float(rows[time].min()), float(rows[time].max())
        return cls(design, time, span, pivots.reset_index(drop=True))

    def on(self, rows: pd.DataFrame, times: FloatArray) -> "ProductPaths | GeneralPaths":
        """Prepare to evaluate the design for any of these rows at any of these times."""
        general = GeneralPaths(self.design, self.time, rows, np.clip(times, *self.span))
        mixed = {j: term for term in self._mixed_terms() for j in self.design.terms[term]}
        is_smooth = all(self.design.is_smooth_in(term, self.time) for term in mixed.values())
        is_large = is_worth_interpolating(len(rows), len(times))
        if self.pivots is None or (mixed and not (is_smooth and is_large)):
            return general
        parts = []
        for j in range(len(self.pivots)):
            if j not in mixed:
                parts.append(self._product(general, j, self.pivots.iloc[[j]]))
            elif (found := general.interpolated(j, mixed[j])) is not None:
                parts.append(found)
            else:
                return general
        column = np.arange(len(parts)).repeat([by_row.shape[1] for by_row, _ in parts])
        by_row, by_time = map(np.hstack, zip(*parts, strict=True))
        return ProductPaths(by_row, by_time, column if mixed else None)

    def _mixed_terms(self) -> list[str]:
        """List the terms in which one factor reads both time and a row's data."""
        return [
            term
            for term in self.design.terms
            if any(self.time in one and len(one) > 1 for one in self.design.factor_variables(term))
        ]

    def _product(self, paths: "GeneralPaths", j: int, pivot: pd.DataFrame) -> Tables:
        """Split a column that is a row's part times a time's part."""
        then = paths.rows.assign(**{self.time: pivot[self.time].item()})
        by_row = self.design.build(then, "ignore")[:, [j]]
        if j not in self._columns_in_time():
            return by_row, np.ones((len(paths.times), 1))
        level = self.design.build(pivot, "ignore")[0, j]
        always = pivot.iloc[np.zeros(len(paths.times), dtype=np.intp)]
        always = always.assign(**{self.time: paths.times})
        return by_row, self.design.build(always, "ignore")[:, [j]] / level

    def _columns_in_time(self) -> list[int]:
        terms = self.design.terms.items()
        return [
            j for term, own in terms if self.time in self.design.term_variables(term) for j in own
        ]

    def predictor(
        self, rows: pd.DataFrame, times: FloatArray, typical: FloatArray, offset: FloatArray
    ) -> Varying:
        """Make these rows' predictor at these times. `typical` is their design at any time."""
        paths = self.on(rows, times)
        if isinstance(paths, ProductPaths):
            return paths.predictor(offset, typical)
        return Tabulated(paths, typical, offset)


@saved("time-terms.product-paths")
@dataclass(frozen=True)
class ProductPaths:
    """Columns such as ``x:np.log(t)``, looked up in two tables."""

    by_row: FloatArray
    by_time: FloatArray
    column: IntArray | None = None  # of each product, if some columns are sums of several

    def __call__(self, rows: IntArray, times: IntArray) -> FloatArray:
        values = self.by_row.take(rows, axis=0)
        values *= self.by_time.take(times, axis=0)
        return values if self.column is None else values @ np.eye(self.column[-1] + 1)[self.column]

    def predictor(self, offset: FloatArray, typical: FloatArray | None = None) -> Product:
        """Make the predictor. `typical` is the rows' design at any time."""
        if self.column is None:
            return Product(self.by_row, self.by_time, offset)
        if typical is None:
            typical = self(np.arange(len(offset)), np.zeros(len(offset), dtype=np.intp))
        return SumOfProducts(self.by_row, self.by_time, self.column, typical, offset)


@saved("time-terms.general-paths")
@dataclass(frozen=True)
class GeneralPaths:
    """Columns such as ``I(t > wait)``, built for each pair of row and time."""

    design: Design
    time: str
    rows: pd.DataFrame
    times: FloatArray

    def __call__(self, rows: IntArray, times: IntArray) -> FloatArray:
        pairs = self.rows.take(rows).assign(**{self.time: self.times[times]})
        return self.design.build(pairs, "ignore")

    def interpolated(self, j: int, term: str) -> Tables | None:
        """Write a term's column as a sum of a few products, if that is accurate."""
        paths = replace(self, rows=self.rows[[n for n in self.design.variables if n != self.time]])

        def at_pairs(rows: IntArray, times: IntArray) -> FloatArray:
            return np.nan_to_num(paths(rows, times)[:, j])  # incomplete rows give NaN

        def evaluate(rows: IntArray, times: IntArray) -> FloatArray:
            values = at_pairs(rows.repeat(len(times)), np.tile(times, len(rows)))
            return values.reshape(len(rows), len(times))

        read = (paths.rows[one] for one in self.design.term_variables(term) if one != self.time)
        ranks = [pd.factorize(one, sort=one.dtype != object)[0] for one in read]
        try:
            ends = evaluate(
                np.arange(len(self.rows)), np.array([self.times.argmin(), self.times.argmax()])
            )
            of_time = np.column_stack([self.times, self.times.argsort().argsort()])
            found = skeleton.interpolate(evaluate, np.column_stack([ends, *ranks]), of_time)
            if found is None or not found.holds_throughout(at_pairs):
                return None
        except ValueError:  # it is not defined at some time, when that row may not be at risk
            return None
        return found.at_nodes, found.basis
