"""Covariates that are functions of time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data.formula.design import Design
from statsurv.estimation.predictor import Product, Tabulated, Varying


@saved("time-terms")
@dataclass(frozen=True)
class TimeTerms:
    """A design that reads a time variable, and the span of times on which it was learnt."""

    design: Design
    time: str
    span: tuple[float, float]
    # For each column, the data of a row where it is not zero. None if some factor mixes time with
    # other variables, so that a column is no product of a row's part and a time's part.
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
        factors = [one for term in design.terms for one in design.factor_variables(term)]
        separable = all(one == [time] or time not in one for one in factors)
        pivots = rows[design.variables].iloc[np.abs(matrix).argmax(axis=0)]
        span = float(rows[time].min()), float(rows[time].max())
        return cls(design, time, span, pivots.reset_index(drop=True) if separable else None)

    def on(self, rows: pd.DataFrame, times: FloatArray) -> "ProductPaths | GeneralPaths":
        """Prepare to evaluate the design for any of these rows at any of these times."""
        times = np.clip(times, *self.span)
        if self.pivots is None:
            return GeneralPaths(self.design, self.time, rows, times)
        by_row = np.empty((len(rows), len(self.pivots)))
        by_time = np.empty((len(times), len(self.pivots)))
        for j in range(len(self.pivots)):
            pivot = self.pivots.iloc[[j]]
            level = self.design.build(pivot, "ignore")[0, j]
            then = rows.assign(**{self.time: pivot[self.time].item()})
            always = pivot.iloc[np.zeros(len(times), dtype=np.intp)].assign(**{self.time: times})
            by_row[:, j] = self.design.build(then, "ignore")[:, j]
            by_time[:, j] = self.design.build(always, "ignore")[:, j] / level
        return ProductPaths(by_row, by_time)

    def predictor(
        self, rows: pd.DataFrame, times: FloatArray, typical: FloatArray, offset: FloatArray
    ) -> Varying:
        """Make these rows' predictor at these times. `typical` is their design at any time."""
        paths = self.on(rows, times)
        if isinstance(paths, ProductPaths):
            return Product(paths.by_row, paths.by_time, offset)
        return Tabulated(paths, typical, offset)


@saved("time-terms.product-paths")
@dataclass(frozen=True)
class ProductPaths:
    """Columns such as ``x:np.log(t)``, looked up in two tables."""

    by_row: FloatArray
    by_time: FloatArray

    def __call__(self, rows: IntArray, times: IntArray) -> FloatArray:
        values = self.by_row.take(rows, axis=0)
        values *= self.by_time.take(times, axis=0)
        return values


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
