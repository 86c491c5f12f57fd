"""From factors to columns. patsy chooses the contrasts, but sees no rows: it is slow on them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
import patsy

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data import columns, memory
from statsurv.data.formula import vocabulary
from statsurv.data.formula.expressions import Node
from statsurv.data.formula.rows import Operand
from statsurv.data.formula.scope import scope_of
from statsurv.data.formula.syntax import Term, label


@saved("formula.factor")
@dataclass(frozen=True)
class Factor:
    """One part of a term, as it was learnt: `width` columns of numbers, or labels."""

    node: Node
    width: int | None
    levels: tuple[Hashable, ...] | None = None

    def read(self, data: pd.Series | np.ndarray, code: str) -> FloatArray | IntArray:
        """Give the columns of a value, or the code of each label, which is -1 if it is missing."""
        if self.levels is not None:
            return self._codes(data, code)
        if data.dtype.kind not in "fib":
            data = columns.numbers(pd.Series(data, name=code), "A numeric term")
        values = np.asarray(data, dtype=float).reshape(len(data), -1)
        if values.shape[1] != self.width:
            raise ValueError(
                f"The term {code!r} had {self.width} columns in the fit, but has "
                f"{values.shape[1]} on these rows. Compute its columns before fitting."
            )
        return values

    def _codes(self, data: pd.Series | np.ndarray, code: str) -> IntArray:
        assert self.levels is not None
        if data.dtype == bool and self.levels == (False, True):
            return np.asarray(data, dtype=np.intp)
        codes, seen = pd.factorize(data if data.ndim == 1 else data.squeeze(axis=1))
        position = {level: number for number, level in enumerate(self.levels)}
        if unseen := [one for one in seen if one not in position]:
            raise ValueError(
                f"The level {listing(unseen, 3)} in {code!r} was not seen in the fit, whose levels "
                f"are {listing(self.levels)}."
            )
        return np.array([*(position[one] for one in seen), -1], dtype=np.intp)[codes]


@saved("formula.block")
@dataclass(frozen=True)
class Block:
    """The products of some factors' columns, of which the first varies fastest."""

    contrasts: dict[str, FloatArray | None]  # for each factor; None takes its numbers as they are


@dataclass(frozen=True)
class Coding:
    """The columns of some terms."""

    names: list[str]
    columns: dict[Term, list[int]]
    blocks: list[Block]
    levels: dict[str, tuple[Hashable, ...]]  # of each factor of labels


def outline(value: Operand, data: pd.Series | np.ndarray, code: str) -> Operand:
    """Describe a factor to patsy: by its distinct labels, or else by one row."""
    if vocabulary.is_boxed(value) or data.dtype.kind not in "fi":
        if data.ndim > 1:
            raise ValueError(f"The term {code!r} must be one column of labels.")
        return _outline_labels(value, data, code)
    width = 1 if data.ndim == 1 else data.shape[1]
    if width > 1 and np.allclose(data.sum(axis=1), 1, rtol=0, atol=1e-9):
        # A full basis, such as cr(), holds the constant as a full set of dummies does.
        return vocabulary.C(list(range(width)), _FullBasis())
    return np.zeros((1, width))


def _outline_labels(value: Operand, data: pd.Series, code: str) -> Operand:
    contrast, levels = (
        (value.contrast, value.levels) if vocabulary.is_boxed(value) else (None, None)
    )
    if isinstance(data.dtype, pd.CategoricalDtype):
        codes = data.array.codes
        distinct = data.dtype.categories[np.unique(codes[codes >= 0])].tolist()
        levels = distinct if levels is None else levels
    else:
        distinct = [one for one in data.drop_duplicates().tolist() if not pd.isna(one)]
    memory.check_levels(code, len(distinct), len(data))
    return vocabulary.C(distinct, contrast, levels)


class _FullBasis:
    """The contrast that leaves out a basis's first column wherever a reference level would go."""

    def code_with_intercept(self, levels: Sequence[int]) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(np.eye(len(levels)), [f"[{j}]" for j in levels])

    def code_without_intercept(self, levels: Sequence[int]) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(np.eye(len(levels))[:, 1:], [f"[{j}]" for j in levels[1:]])


class _Outlined:
    """A factor in patsy's protocol."""

    origin = None

    def __init__(self, code: str, shown: Operand) -> None:
        self.code, self.shown = code, shown

    def name(self) -> str:
        return label(self.code)

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> Operand:
        return self.shown


def choose(terms: Sequence[Term], outlines: Mapping[str, Operand], absorbed: set[str]) -> Coding:
    """Code the terms, as if the model held an intercept and every term in the `absorbed` factors.

    Those are the baseline's. So in ``arm:site``, with a baseline for each site, `arm` keeps its
    reference level.
    """
    implied: dict[frozenset[str], Term] = {}
    for term in terms:
        part = [code for code in term if code in absorbed]
        for size in range(1, len(part) + 1) if len(part) < len(term) else ():
            implied |= {frozenset(one): one for one in combinations(part, size)}
    factors = {code: _Outlined(code, shown) for code, shown in outlines.items()}
    own = {patsy.Term([factors[code] for code in term]): term for term in terms}
    own = {key: term for key, term in own.items() if frozenset(term) not in implied}
    hidden = [patsy.Term([factors[code] for code in term]) for term in implied.values()]
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *own, *hidden]], lambda: iter([{}]), scope_of({})
        )
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot build the formula's columns: {error.message}.") from error
    coding, all_names = Coding([], {}, [], {}), info.column_names
    for key, subterms in info.term_codings.items():
        if key in own:
            names = all_names[info.term_slices[key]]
            coding.columns[own[key]] = [len(coding.names) + j for j in range(len(names))]
            coding.names.extend(names)
            coding.blocks.extend(map(_block, subterms))
    for factor, about in info.factor_infos.items():
        if about.categories is not None and not isinstance(factor.shown.contrast, _FullBasis):
            coding.levels[factor.code] = about.categories
    return coding


def _block(subterm: patsy.SubtermInfo) -> Block:
    matrices = {one: np.asarray(c.matrix, float) for one, c in subterm.contrast_matrices.items()}
    return Block({one.code: matrices.get(one) for one in subterm.factors})


def fill(matrix: FloatArray, blocks: list[Block], values: Mapping[str, np.ndarray]) -> None:
    """Write the blocks' columns, from each factor's numbers or codes."""
    at = 0
    for block in blocks:
        parts = [_columns(values[code], contrast) for code, contrast in block.contrasts.items()]
        for *rest, first in product(*reversed(parts)):
            matrix[:, at] = first
            for column in rest:
                matrix[:, at] *= column
            at += 1
    assert at == matrix.shape[1]


def _columns(values: np.ndarray, contrast: FloatArray | None) -> FloatArray:
    """Give a factor's columns as rows. The code -1 gives NaN."""
    if contrast is None:
        return values.T
    if values.ndim == 2:
        return contrast.T @ values.T
    return np.vstack([contrast, np.full(contrast.shape[1], np.nan)]).T.take(values, axis=1)
