"""A product predictor, in terms of its distinct functions of time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.predictor import Product

SAME = 1e-15  # functions with a largest value of 1 that differ by less are one, but for rounding


@dataclass(frozen=True)
class Factors:
    """∇η of row i at time j is ``(of_row[i] * functions[j, function]) @ adding``."""

    of_row: FloatArray  # (rows, products)
    functions: FloatArray  # (times, functions); the first is 1
    function: IntArray  # (products,)
    adding: FloatArray  # (products, params)
    offset: FloatArray

    @classmethod
    def of(cls, predictor: Product) -> Self:
        functions, function, sizes = [np.ones(len(predictor.of_time))], [], []
        for values in predictor.of_time.T:
            sizes.append(values[np.abs(values).argmax()])
            values = values / sizes[-1] if sizes[-1] else functions[0]
            same = (k for k, one in enumerate(functions) if np.abs(one - values).max() <= SAME)
            function.append(next(same, len(functions)))
            if function[-1] == len(functions):
                functions.append(values)
        return cls(
            predictor.rows.x,
            np.column_stack(functions),
            np.array(function, dtype=np.intp),
            predictor.adding * np.array(sizes)[:, None],
            predictor.rows.offset,
        )

    @cached_property
    def products(self) -> list[IntArray]:
        """The products that hold each function."""
        return [np.flatnonzero(self.function == k) for k in range(self.functions.shape[1])]

    def coefficients(self, params: FloatArray, rows: IntArray) -> FloatArray:
        """Write the rows' η as combinations of the functions: (rows, functions)."""
        weights = np.eye(self.functions.shape[1])[self.function] * (self.adding @ params)[:, None]
        coefficients = self.of_row.take(rows, axis=0) @ weights
        coefficients[:, 0] += self.offset[rows]
        return coefficients

    def gradient(self, rows: IntArray, of_functions: FloatArray) -> FloatArray:
        """Give the rows' ∇η, with these values in place of the functions: (rows, params)."""
        return (self.of_row.take(rows, axis=0) * of_functions[:, self.function]) @ self.adding

    def at(self, rows: IntArray, times: IntArray) -> FloatArray:
        """Give ∇η for pairs of a row and a time."""
        return self.gradient(rows, self.functions.take(times, axis=0))
