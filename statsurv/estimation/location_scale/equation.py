"""The rank estimating equations of the location-scale model.

The residual is e = s (y + b'x), with y the log time and s = exp(g'z). With W = (s x, z),

    U = sum over events i of w(e_i) (W_i - mean of W over the rows with e_j >= e_i).

U is a step function. Its jacobian is found by moving the residuals about a standard error each way,
with W held fixed. They move linearly, since a step in (b, g) itself is less linear the further the
times are from the reference time, which would make standard errors depend on the time unit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsurv._core import location_scale
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray

RANK_WEIGHTS = ("logrank", "gehan", "normal")
LARGEST_LOG_SCALE = 20.0
DIVERGENT = 8.0  # two rows whose log scales differ by this much betray an infinite coefficient
CENSORED_SHARE = 0.1  # of the events' weight, given to censored rows when directions are scaled
BATCH_CELLS = 2**15  # moved residuals held at once, so that they stay in the cache


@saved("location-scale.equation")
@dataclass(frozen=True)
class RankEquation:
    """The data, with covariates as (columns, rows) in units of their standard deviations.

    `z` is centred, and so is `x` if there is no `z`. That changes the residuals by a linear map,
    which leaves their ranks alone and is undone for the weight functions.
    """

    y: FloatArray
    x: FloatArray
    z: FloatArray
    event: FloatArray
    weight: FloatArray  # adds up, over the events, to their effective number
    sampling_weight: FloatArray  # the weight of one subject, where a row counts several
    centre: FloatArray  # what was taken from each column of x and z
    rank_weights: str
    tau: float

    @property
    def n_location(self) -> int:
        return len(self.x)

    @property
    def n_events(self) -> float:
        return float(self.weight @ self.event)

    def take(self, rows: IntArray) -> "RankEquation":
        """Reorder the rows."""
        names = ("y", "x", "z", "event", "weight", "sampling_weight")
        return replace(self, **{name: getattr(self, name).take(rows, axis=-1) for name in names})

    def precision(self, gamma: FloatArray) -> FloatArray:
        """Give each row's s."""
        if not len(gamma):
            return np.ones(len(self.y))
        exponent = gamma @ self.z
        if not np.abs(exponent).max() < 2 * LARGEST_LOG_SCALE:
            raise FloatingPointError("The scale runs to infinity.")
        return np.exp(exponent)

    def diverging(self, theta: FloatArray) -> BoolArray:
        """Find the scale coefficients, if any, that shrink some rows' spread to nothing."""
        gamma, found = theta[self.n_location :], np.zeros(len(theta), dtype=bool)
        if len(gamma) and np.ptp(gamma @ self.z) > DIVERGENT:
            reach = np.abs(gamma) * np.ptp(self.z, axis=1)
            found[self.n_location :] = reach >= reach.max() / 2
        return found

    def residuals(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give each row's residual, and its s."""
        s = self.precision(theta[self.n_location :])
        return s * (self.y + theta[: self.n_location] @ self.x), s

    def gradient(self, residual: FloatArray, s: FloatArray) -> FloatArray:
        """Give the residuals' derivatives in the coefficients, (k, n)."""
        return np.vstack([s * self.x, residual * self.z]) if len(self.z) else self.x

    def uncentring(self, theta: FloatArray) -> tuple[float, float]:
        """Give the factor and shift that rotation a residual into that of the uncentred model."""
        p = self.n_location
        exponent = np.clip(
            theta[p:] @ self.centre[p:], -2 * LARGEST_LOG_SCALE, 2 * LARGEST_LOG_SCALE
        )
        return float(np.exp(exponent)), float(theta[:p] @ self.centre[:p])

    def matching(self, gamma: FloatArray, target: FloatArray) -> tuple[FloatArray, float]:
        """Find the coefficients with this `gamma` whose residuals are nearest `target` + constant.

        Return them with the constant. This turns a linear move of the residuals into a step.
        """
        s, share = self.precision(gamma), self.weight / self.weight.sum()
        design, gap = s * self.x, target - s * self.y
        means, mean_gap = design @ share, gap @ share
        design -= means[:, None]
        weighted = design * share
        beta = np.linalg.solve(weighted @ design.T, weighted @ (gap - mean_gap))
        return np.concatenate([beta, gamma]), float(beta @ means - mean_gap)


class Point:
    """The estimating equations at one value of the coefficients.

    Scores are standardized by their variance, and steps are taken along `axes`, on which a unit is
    about a standard error. So a jacobian found at one point serves at its neighbours.
    """

    def __init__(self, equation: RankEquation, theta: FloatArray) -> None:
        self.equation, self.theta = equation, theta
        self.residual, self.s = equation.residuals(theta)
        has_scale = len(equation.z) > 0
        self._covariates = np.vstack([self.s * equation.x, equation.z]) if has_scale else equation.x
        kind = RANK_WEIGHTS.index(equation.rank_weights)
        self._weighting = (kind, *equation.uncentring(theta), equation.tau)
        self.terms = np.empty_like(self._covariates)
        location_scale.score_terms(
            self.residual,
            equation.event,
            equation.weight,
            self._covariates,
            equation.n_location,
            self._weighting,
            self.terms,
        )
        weighted = self.terms * equation.weight
        self.standardizer = _inverse_root((weighted * equation.sampling_weight) @ self.terms.T)
        self.score = self.standardizer @ weighted.sum(axis=1)
        self.criterion = float(self.score @ self.score)

    @cached_property
    def _frame(self) -> tuple[FloatArray, FloatArray]:
        """The residuals' gradient, less what moves no rank, and the axes that standardize it."""
        equation = self.equation
        # Censored rows count a little, so that a level without events still has a finite axis.
        censored = CENSORED_SHARE * equation.n_events / equation.weight.sum()
        weight = equation.weight * np.maximum(equation.event, censored)
        share = weight / weight.sum()
        spread = self.residual - self.residual @ share
        variance = share @ spread**2
        if not variance > 0:
            raise FloatingPointError("The residuals are all equal.")
        raw = equation.gradient(self.residual, self.s)
        gradient = raw - (raw @ share)[:, None]
        if len(equation.z):
            gradient -= np.outer(gradient @ (share * spread) / variance, spread)
        return gradient, _inverse_root((gradient * weight) @ gradient.T / variance).T

    @property
    def axes(self) -> FloatArray:
        """The change of the coefficients for a unit step along each axis, in columns."""
        return self._frame[1]

    def moved(self, step: FloatArray) -> "Point":
        """Take a step along the axes."""
        equation, change = self.equation, self.axes @ step
        theta = self.theta + change
        if not len(equation.z):
            return Point(equation, theta)
        target = self.residual + change @ equation.gradient(self.residual, self.s)
        return Point(equation, equation.matching(theta[equation.n_location :], target)[0])

    def jacobian(self, steps: FloatArray) -> FloatArray:
        """Regress the score's central differences on `steps`, (m, k). Give one row an equation."""
        equation, (gradient, axes) = self.equation, self._frame
        p, n = equation.n_location, len(self.residual)
        size = max(4, BATCH_CELLS // n)
        differences = np.empty_like(steps)
        for first in range(0, len(steps), size):
            batch = slice(first, first + size)
            moves = steps[batch] @ axes.T @ gradient
            changes = np.empty((2, *moves.shape))
            location_scale.score_changes(
                self.residual, equation.event, equation.weight, moves, self._weighting, changes
            )
            differences[batch, :p] = changes[0] @ self._covariates[:p].T
            differences[batch, p:] = changes[1] @ self._covariates[p:].T
        return self.standardizer @ np.linalg.solve(steps.T @ steps, steps.T @ differences).T


def _inverse_root(matrix: FloatArray) -> FloatArray:
    """Give the inverse Cholesky factor. A column of zeros stays finite, and so counts for none."""
    diagonal = np.diag(matrix)
    ridge = 1e-14 * diagonal + 1e-18 * diagonal.max(initial=0.0)
    return np.linalg.inv(np.linalg.cholesky(matrix + np.diag(ridge)))
