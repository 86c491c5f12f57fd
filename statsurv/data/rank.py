"""Refusing covariates whose effects the data cannot tell apart."""

import numpy as np

from statsurv._checks import listing
from statsurv._core import matrices
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.linalg import MOST_BY_KERNEL, definite_root, first_dependence

CHUNK_CELLS = 2**15  # centred at once, so that no copy of the matrix is made
ROUNDING = 1e-13  # a column that varies less than this, relative to its mean, is constant
LARGEST = 1e100  # so that squares, and their inverses, stay in range


def check_rank(x: FloatArray, names: list[str], follow_up: FollowUp, *, in_time: bool) -> None:
    """Refuse a column that the others and the baselines span."""
    if not x.shape[1]:
        return
    if x.shape[1] > len(x) and not in_time:
        raise ValueError(
            f"The {x.shape[1]} terms are collinear, since there are only {len(x)} rows. Use fewer, "
            "or a penalty: see select_penalty()."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        centre = x.sum(axis=0) / len(x)
        gram = _gram(x, centre[None, :])
        spread = gram.diagonal()
        least = len(x) * (ROUNDING * centre) ** 2 + LARGEST**-2
    is_in_range = all(spread > least) and all(spread < LARGEST**2)
    if is_in_range and follow_up.n_strata == 1 and definite_root(gram, spread) is not None:
        return
    extreme = ~(spread < LARGEST**2)
    for j in np.flatnonzero(spread < LARGEST**-2):
        extreme[j] = np.ptp(x[:, j]) > ROUNDING * abs(centre[j])
    if extreme.any():
        raise ValueError(
            f"The covariate {listing(np.array(names)[extreme])} is too large or too small to "
            "compute with. Change its unit."
        )
    # Terms in time are seen here at one time only, so the solver has the last word on them.
    constant = (np.sqrt(spread / len(x)) <= ROUNDING * np.abs(centre)) & (
        not in_time or not centre.any()
    )
    if constant.any():
        raise ValueError(
            f"The covariate {listing(np.array(names)[constant])} is constant in the "
            f"{len(x)} rows used. Remove it: the baseline takes the place of an intercept."
        )
    if in_time:
        return
    within = ""
    if follow_up.n_strata > 1:
        gram, within = _within_strata(x, follow_up), " within the strata that have events"
    if dependent := first_dependence(gram / np.outer(np.sqrt(spread), np.sqrt(spread))):
        *others, name = (names[j] for j in dependent)
        fault = f"collinear with {listing(others)}" if others else "constant"
        raise ValueError(
            f"The covariate {name!r} is {fault}{within}, so its effect cannot be estimated. "
            "Remove it. (A full set of dummies or splines is collinear with the baseline.)"
        )


def _within_strata(x: FloatArray, follow_up: FollowUp) -> FloatArray:
    stratum = follow_up.by_row(follow_up.stratum)
    events = follow_up.event | follow_up.by_row(~follow_up.censored)
    totals = np.column_stack([np.bincount(stratum, values) for values in x.T])
    means = totals / np.bincount(stratum)[:, None]
    has_events = np.bincount(stratum, events) > 0
    if not has_events.all():
        x, stratum = x[has_events[stratum]], stratum[has_events[stratum]]
    return _gram(x, means, stratum)


def _gram(x: FloatArray, centres: FloatArray, group: IntArray | None = None) -> FloatArray:
    gram, size = np.zeros((x.shape[1], x.shape[1])), max(256, CHUNK_CELLS // x.shape[1])
    if group is None and x.shape[1] <= MOST_BY_KERNEL:
        matrices.add_centred_squares(x, centres[0], np.empty((x.shape[1], 256)), gram)
        return gram
    for first in range(0, len(x), size):
        part = slice(first, first + size)
        own = centres.T if group is None else centres.T.take(group[part], axis=1)
        centred = x[part].T - own
        gram += centred @ centred.T
    return gram
