"""Functions that learn something from the fitted rows, and then keep it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data import columns
from statsurv.data.formula.rows import Operand

Numbers: TypeAlias = Sequence[float] | FloatArray


class Transform(ABC):
    """What has been learnt. It is called with the operands from which it was learnt."""

    @abstractmethod
    def __call__(self, x: Operand, /, *args: Operand, **kwargs: Operand) -> Operand: ...


def is_patsys(function: object) -> bool:
    """Tell whether a function is one of patsy's stateful transforms, such as ``center``."""
    return hasattr(function, "__patsy_stateful_transform__")


def numbers(x: Operand) -> FloatArray:
    """Read an operand as floats."""
    return columns.numbers(columns.as_series(x, "x"), "Its argument", copy=False)


def finite_numbers(x: Operand) -> FloatArray:
    """Give the values from which to learn."""
    values = numbers(x)
    return values[np.isfinite(values)]


@saved("formula.patsy-transform")
@dataclass(frozen=True, eq=False)
class PatsyTransform(Transform):
    """A stateful transform of patsy's, which cannot be pickled itself and cannot take NaN."""

    kind: type
    state: dict[str, object]

    @classmethod
    def learn(cls, make: Callable[[], Operand], *args: Operand, **kwargs: Operand) -> Transform:
        own = make()
        own.memorize_chunk(*_on_finite_rows(args)[0], **kwargs)
        own.memorize_finish()
        return cls(type(own), dict(vars(own)))

    def __call__(self, x: Operand, /, *args: Operand, **kwargs: Operand) -> Operand:
        own: Operand = object.__new__(self.kind)
        own.__dict__.update(self.state)
        given, finite = _on_finite_rows((x, *args))
        if finite is None:
            return own.transform(*given, **kwargs)
        if not finite.any():
            raise ValueError("It has no finite value.")
        part = np.asarray(own.transform(*given, **kwargs))
        result = np.full((len(finite), *part.shape[1:]), np.nan)
        result[finite] = part
        return pd.Series(result, x.index) if result.ndim == 1 and hasattr(x, "iloc") else result


def _on_finite_rows(args: tuple[Operand, ...]) -> tuple[Sequence[Operand], np.ndarray | None]:
    n_rows = len(args[0])
    is_column = [np.ndim(one) > 0 and len(one) == n_rows for one in args]
    finite = np.ones(n_rows, dtype=bool)
    for one, by_row in zip(args, is_column, strict=True):
        if by_row and np.asarray(one).dtype.kind == "f":
            finite &= np.isfinite(np.asarray(one)).reshape(n_rows, -1).all(axis=1)
    if finite.all():
        return args, None
    return [one[finite] if by else one for one, by in zip(args, is_column, strict=True)], finite
