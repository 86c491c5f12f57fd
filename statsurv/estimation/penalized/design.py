"""The standardized covariates of every cause, a column at a time."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from statsurv._core import coordinate_descent
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import FollowUp

ROUNDING = 1e-13  # a column that varies less than this, relative to its mean, is constant
ROWS_AT_ONCE = 128  # so that transposing stays in the cache


class Design:
    """Columns of mean 0 in each stratum, divided by their SD. A constant column is all zeros."""

    def __init__(self, exogs: Sequence[FloatArray], weights: FloatArray, stratum: IntArray) -> None:
        """`weights` and `stratum` have a value for each row. Causes may share one matrix."""
        distinct = {id(one): one for one in exogs}
        done = {key: _standardize(x, weights, stratum) for key, x in distinct.items()}
        self.blocks = [done[id(one)][0] for one in exogs]  # each is (columns, rows)
        self.scale = np.concatenate([done[id(one)][1] for one in exogs])
        self.edges = np.array([*accumulate(map(len, self.blocks), initial=0)])

    def parts(self, columns: IntArray) -> Iterator[tuple[FloatArray, IntArray, slice]]:
        """Give each cause's matrix, its own of some sorted columns, and where they are in them."""
        cuts = pairwise(columns.searchsorted(self.edges))
        for x, begin, (low, high) in zip(self.blocks, self.edges, cuts, strict=False):
            yield x, columns[low:high] - begin, slice(low, high)

    def times(self, columns: IntArray, params: FloatArray) -> FloatArray:
        """Give the linear predictors from some coefficients: (causes, rows)."""
        eta = np.zeros((len(self.blocks), self.blocks[0].shape[1]))
        for out, (x, own, part) in zip(eta, self.parts(columns), strict=True):
            coordinate_descent.add_columns(x, own, params[part], out)
        return eta

    def gradient(self, score: FloatArray) -> FloatArray:
        """Turn a gradient in the linear predictors into one in all coefficients."""
        return np.concatenate([x @ one for x, one in zip(self.blocks, score, strict=True)])


def row_shares(seen: FollowUp) -> FloatArray:
    """Give each row its share of the subject's follow-up, so that splitting it changes no SD."""
    if not seen.is_long:
        return np.ones(seen.n_rows)
    times = seen.times.clip(0.0, seen.times[-2])
    length = np.maximum(times[seen.stop] - times[seen.start], np.finfo(float).tiny)
    return length / seen.by_row(seen.by_subject(length))


def _standardize(
    exog: FloatArray, weights: FloatArray, stratum: IntArray
) -> tuple[FloatArray, FloatArray]:
    share, x = weights / weights.sum(), np.empty(exog.shape[::-1])
    with np.errstate(over="ignore", invalid="ignore"):  # the caller refuses an infinite scale
        mean = share @ exog
        size = len(exog) if exog.flags.f_contiguous else ROWS_AT_ONCE
        for first in range(0, len(exog), size):
            rows = slice(first, first + size)
            np.subtract(exog[rows].T, mean[:, None], out=x[:, rows])
        scale = within = np.sqrt(np.einsum("ji,ji,i->j", x, x, share))
        if stratum.any():
            # Baselines absorb the strata's means, which would only slow the descent.
            mean_of = sparse.csr_array(
                (1 / np.bincount(stratum)[stratum], (stratum, range(len(exog))))
            )
            for first in range(0, len(x), ROWS_AT_ONCE):
                part = x[first : first + ROWS_AT_ONCE]
                part -= (mean_of @ part.T)[stratum].T
            within = np.sqrt(np.einsum("ji,ji,i->j", x, x, share))
        is_constant = (within <= ROUNDING * (np.abs(mean) + scale)) & np.isfinite(scale)
        scale = np.where(is_constant, 1.0, scale)
        x *= (~is_constant / scale)[:, None]
    return x, scale
