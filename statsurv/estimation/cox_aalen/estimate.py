"""The problem that the Cox-Aalen estimators share, and the form of their answer."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.cox_aalen.design import Basis
from statsurv.estimation.estimate import Estimate, UnidentifiedError
from statsurv.estimation.follow_up import RELATIVE_TIE, FollowUp, count_up_to
from statsurv.estimation.predictor import Stepwise
from statsurv.transformations import Transformation

SINGULAR = 1e-10  # an eigenvalue this far below the largest is rounding error
OUT_OF_RANGE = 1e-6  # a direction with this share of its length in a null space is undetermined
MOST_REPLICATED = 1000  # knots at which a bootstrap replicate keeps its curves
STEPS_IN_A_BIN = 1024
ISOTONIC_NODES = 256  # the cost of a predicted curve is in proportion
_KEPT_WITHOUT_DATA = (
    "params",
    "converged",
    "iterations",
    "loglike",
    "_loglike_full",
    "_diverging",
    "coefficients",
)


@saved("cox-aalen.problem")
@dataclass(frozen=True)
class AdditiveProblem:
    """Λ(t) = G(∫ exp(β'z) (1, x)'dA)."""

    follow_up: FollowUp
    weights: FloatArray  # of each subject, counts included
    counts: FloatArray
    predictor: Stepwise
    x: FloatArray  # (rows, q - 1) the additive covariates, without the intercept
    transformation: Transformation


@saved("cox-aalen.null-space")
class NullSpace(NamedTuple):
    """A run of knots at which the subjects at risk do not determine every increment."""

    first: int
    stop: int
    null: FloatArray  # (q, q) projects on the directions that they leave open


@saved("cox-aalen.coefficients")
@dataclass(frozen=True)
class Coefficients:
    """The cumulative coefficients A, in working coordinates and at centred z.

    A *position* counts the increments that have accrued by some time. It is fractional where A
    is linear between knots.
    """

    knots: FloatArray
    increments: FloatArray  # (knots, q)
    basis: Basis
    centre: FloatArray  # of z
    shift: float  # subtracted from the offset
    undetermined: list[NullSpace]
    origin: float | None = None  # where the first bin begins; None if A is a step function
    infinite_at: FloatArray | None = None  # (q,) the time at which each coordinate becomes infinite

    @cached_property
    def levels(self) -> FloatArray:
        """A at each whole position: (knots + 1, q)."""
        return np.cumsum(np.pad(self.increments, [(1, 0), (0, 0)]), axis=0)

    def position(self, times: FloatArray) -> FloatArray:
        if self.origin is None:
            return count_up_to(self.knots, times).astype(float)
        return np.interp(times, [self.origin, *self.knots], np.arange(len(self.knots) + 1))

    def at(self, position: FloatArray) -> FloatArray:
        """Evaluate A, adding an axis for its coordinates."""
        whole = np.minimum(position.astype(np.intp), len(self.knots) - 1)
        return self.levels[whole] + (position - whole)[..., None] * self.increments[whole]

    def accrued(self, position: FloatArray) -> FloatArray:
        """Give the share of each increment that has accrued: (knots, positions)."""
        return np.clip(position - np.arange(len(self.knots))[:, None], 0.0, 1.0)

    def loadings(self, position: FloatArray, weights: FloatArray, x: FloatArray) -> FloatArray:
        """Differentiate the sum over rows of weights × x'A(position) in the increments.

        `position` and `weights` are (rows, k), and the result is (knots, q, k).
        """
        (m, q), count = self.increments.shape, weights.shape[1]
        whole = np.minimum(position.astype(np.intp), m - (self.origin is not None))
        cell = np.broadcast_to(whole * count + np.arange(count), weights.shape).ravel()
        parts = [(cell, weights)]
        if self.origin is not None:
            later = weights * (position - whole)
            parts = [(cell, weights - later), (cell + count, later)]
        on_levels = np.zeros((q, (m + 1) * count))
        for sums, column in zip(on_levels, x.T[:, :, None], strict=True):
            for cells, shares in parts:
                sums += np.bincount(cells, (shares * column).ravel(), len(sums))
        # Each increment is part of all later levels.
        on_levels = on_levels.reshape(q, m + 1, count).transpose(1, 0, 2)
        return np.cumsum(on_levels[:0:-1], axis=0)[::-1].copy()

    @property
    def n_determined(self) -> int:
        """How many of the increments' coordinates the data determine."""
        lost = sum((one.stop - one.first) * np.trace(one.null) for one in self.undetermined)
        return self.increments.size - round(lost)

    @cached_property
    def isotonic_nodes(self) -> tuple[IntArray, FloatArray]:
        """The positions at which predictions are made monotone, and the weight of each.

        A weight is the inverse of the levels' total variance, by Aalen's estimator, so the few
        subjects who are left at the end do not sway the earlier part of a curve.
        """
        m = len(self.knots)
        nodes = np.unique(np.linspace(0, m, ISOTONIC_NODES + 1).round().astype(np.intp))
        variance = np.append(0.0, np.cumsum((self.increments**2).sum(axis=1)))[nodes]
        return nodes, 1 / (variance / (variance[-1] or 1.0) + 1e-100)

    def determined(self, direction: FloatArray) -> BoolArray:
        """Find the knots at which the data determine ``increments @ direction``."""
        known = np.ones(len(self.knots), dtype=bool)
        for space in self.undetermined:
            known[space.first : space.stop] = not _is_open(direction, space.null)
        return known

    def last_determined(self, directions: FloatArray) -> IntArray:
        """Give the position after which the data say no more of each ``A @ direction``."""
        known_to = np.full(len(directions), len(self.knots))
        for space in reversed(self.undetermined):
            known_to[(known_to == space.stop) & _is_open(directions, space.null)] = space.first
        return known_to

    def infinite_from(self, directions: FloatArray) -> FloatArray:
        """Give the time from which each ``A @ direction`` needs an infinite coordinate."""
        if self.infinite_at is None:
            return np.full(len(directions), np.inf)
        size = np.abs(directions)
        needed = size > OUT_OF_RANGE * size.max(axis=1, keepdims=True)
        return np.where(needed, self.infinite_at, np.inf).min(axis=1) * (1 - RELATIVE_TIE)

    @cached_property
    def step_grid(self) -> tuple[FloatArray, FloatArray]:
        """The times at which A jumps, and a time within each level, the first included.

        A curve that is linear within bins is cut into steps too fine to matter.
        """
        if self.origin is None:
            return self.knots, np.append(-1.0, self.knots)
        fine = np.linspace(0, len(self.knots), STEPS_IN_A_BIN * len(self.knots) + 1)
        times = np.interp(fine, np.arange(len(self.knots) + 1), [self.origin, *self.knots])
        return (times[:-1] + times[1:]) / 2, times

    @cached_property
    def replicated(self) -> IntArray:
        """The knots that a bootstrap replicate keeps: all, or a selection that is dense early."""
        last = len(self.knots) - 1
        if last < MOST_REPLICATED:
            return np.arange(last + 1)
        return np.unique((np.linspace(0, 1, MOST_REPLICATED) ** 2 * last).round().astype(np.intp))


def _is_open(directions: FloatArray, null: FloatArray) -> BoolArray:
    size = np.linalg.norm(directions, axis=-1)
    return np.linalg.norm(directions @ null, axis=-1) > OUT_OF_RANGE * size


def null_spaces(knots: IntArray, moments: FloatArray) -> list[NullSpace]:
    """Find the runs of these knots at which the sum of xx' over those at risk is singular."""
    values, vectors = np.linalg.eigh(moments)
    vanishing = values <= SINGULAR * values[:, -1:]
    singular = vanishing.any(axis=1)
    knots, vectors = knots[singular], vectors[singular] * vanishing[singular, None, :]
    null = vectors @ vectors.transpose(0, 2, 1)
    new = np.ones(len(knots), dtype=bool)
    new[1:] = (np.diff(knots) > 1) | (np.abs(np.diff(null, axis=0)).max(axis=(1, 2)) > 1e-7)
    starts = np.flatnonzero(new)
    ends = np.append(starts[1:], len(knots))[: len(starts)] - 1
    return [
        NullSpace(int(knots[first]), int(knots[last]) + 1, null[first].copy())
        for first, last in zip(starts, ends, strict=True)
    ]


class AdditiveEstimate(Estimate):
    """β and the cumulative coefficients.

    Loadings, of shape (knots, q, k), define k linear functionals of the increments.
    """

    coefficients: Coefficients
    problem: AdditiveProblem  # absent after `without_data`
    _diverging: BoolArray
    _loglike_full: float

    @property
    def loglike_full(self) -> float:
        return self._loglike_full

    @property
    def diverging(self) -> BoolArray:
        return self._diverging

    def joint_influence(self, loadings: FloatArray, on_params: FloatArray) -> FloatArray:
        """Differentiate the functionals, plus ``params @ on_params``, in each subject's weight."""
        raise NotImplementedError

    def term_derivatives(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Differentiate each subject's log-likelihood in S at its left end, right end and entry.

        Give the first and second derivatives, (3, subjects), and the mixed one in the two ends.
        """
        raise NotImplementedError

    def profile(self, loadings: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the functionals' derivative in β, (d, k), and F with covariance F'F for known β."""
        raise NotImplementedError

    @abstractmethod
    def resolve(self, problem: AdditiveProblem) -> Self:
        """Solve from here the same problem under other weights."""

    def refit(self, weights: FloatArray) -> FloatArray | None:
        again = self.resolve(replace(self.problem, weights=weights))
        if not again.converged or again.diverging.any():
            return None
        levels = again.coefficients.levels[self.coefficients.replicated + 1]
        return np.concatenate([again.params, levels.ravel()])

    def without_data(self) -> Self:
        slim = object.__new__(type(self))
        vars(slim).update({name: getattr(self, name) for name in _KEPT_WITHOUT_DATA})
        return slim


def uninformed(jacobian: FloatArray) -> BoolArray:
    """Find coefficients along which the score is flat, from its standardized jacobian per event."""
    _, values, vectors = np.linalg.svd(jacobian)
    return (np.abs(vectors[values < SINGULAR][-1:]) > 1e-3).any(axis=0)


def check_identified(jacobian: FloatArray) -> None:
    """Refuse coefficients that are `uninformed`."""
    columns = np.flatnonzero(uninformed(jacobian))
    if len(columns):
        raise UnidentifiedError(columns.tolist())
