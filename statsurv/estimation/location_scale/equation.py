"""The rank estimating equations of the location-scale model.

The residual is e = s (y + b'x), with y the log time and s = exp(g'z). With W = (s x, z),

    U = sum over events i of w(e_i) (W_i - mean of W over the rows at risk at e_i).

A row is at risk up to its own residual, and only above that of its entry, if that is delayed.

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
    entry: FloatArray | None = None  # on the scale of y; -inf for those followed from time 0

    @property
    def n_location(self) -> int:
        return len(self.x)

    @property
    def n_events(self) -> float:
        return float(self.weight @ self.event)

    def take(self, rows: IntArray) -> "RankEquation":
        """Reorder the rows."""
        names = ["y", "x", "z", "event", "weight", "sampling_weight"]
        names += [] if self.entry is None else ["entry"]
        return replace(self, **{name: getattr(self, name).take(rows, axis=-1) for name in names})

    @property
    def late(self) -> IntArray:
        """The rows whose entry is delayed."""
        return np.flatnonzero([] if self.entry is None else self.entry > -np.inf)

    def signed(self, values: FloatArray) -> FloatArray:
        """Give each row's value, followed by minus that for each delayed entry."""
        return values if self.entry is None else np.concatenate([values, -values[self.late]])

    def with_entries(self) -> "RankEquation":
        """Append each delayed entry as a censored row of negative weight, for the kernels."""
        if self.entry is None:
            return self
        late = self.late
        return replace(
            self.take(np.append(np.arange(len(self.y)), late)),
            y=np.append(self.y, self.entry[late]),
            event=np.append(self.event, np.zeros(len(late))),
            weight=self.signed(self.weight),
            entry=None,
        )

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
        return _stacked(self.x, s, self.z, residual) if len(self.z) else self.x

    def uncentring(self, theta: FloatArray) -> tuple[float, float]:
        """Give the factor and shift that turn a residual into that of the uncentred model."""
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
        n, ends = len(equation.y), equation.with_entries()
        self._ends, (self._residual, self._s) = ends, ends.residuals(theta)
        self.residual, self.entry_residual = np.split(self._residual, [n])
        self._covariates = _stacked(ends.x, self._s, ends.z, 1.0) if len(ends.z) else ends.x
        kind = RANK_WEIGHTS.index(equation.rank_weights)
        self._weighting = (kind, *equation.uncentring(theta), equation.tau)
        terms = np.empty_like(self._covariates)
        location_scale.score_terms(
            self._residual,
            ends.event,
            ends.weight,
            self._covariates,
            equation.n_location,
            self._weighting,
            terms,
        )
        self.terms = terms[:, :n]
        self.terms[:, equation.late] -= terms[:, n:]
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
        n, centred = len(share), self._residual - self.residual @ share
        variance = share @ centred[:n] ** 2
        if not variance > 0:
            raise FloatingPointError("The residuals are all equal.")
        raw = self._ends.gradient(self._residual, self._s)
        gradient = raw - (raw[:, :n] @ share)[:, None]
        at_exit = gradient[:, :n]
        if len(equation.z):
            for row, slope in zip(
                gradient, at_exit @ (share * centred[:n]) / variance, strict=True
            ):
                row -= slope * centred
        return gradient, _inverse_root((at_exit * weight) @ at_exit.T / variance).T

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
        target = self.residual + change @ equation.gradient(
            self.residual, self._s[: len(equation.y)]
        )
        return Point(equation, equation.matching(theta[equation.n_location :], target)[0])

    def jacobian(self, steps: FloatArray) -> FloatArray:
        """Regress the score's central differences on `steps`, (m, k). Give one row an equation."""
        ends, (gradient, axes) = self._ends, self._frame
        p, n = ends.n_location, len(ends.y)
        size = max(4, BATCH_CELLS // n)
        differences = np.empty_like(steps)
        for first in range(0, len(steps), size):
            batch = slice(first, first + size)
            moves = steps[batch] @ axes.T @ gradient
            changes = np.empty((2, *moves.shape))
            location_scale.score_changes(
                self._residual, ends.event, ends.weight, moves, self._weighting, changes
            )
            differences[batch, :p] = changes[0] @ self._covariates[:p].T
            differences[batch, p:] = changes[1] @ self._covariates[p:].T
        return self.standardizer @ np.linalg.solve(steps.T @ steps, steps.T @ differences).T


def _stacked(x: FloatArray, a: FloatArray, z: FloatArray, b: FloatArray | float) -> FloatArray:
    """Put a x above b z, without copies of either."""
    both = np.empty((len(x) + len(z), x.shape[1]))
    np.multiply(x, a, out=both[: len(x)])
    np.multiply(z, b, out=both[len(x) :])
    return both


def _inverse_root(matrix: FloatArray) -> FloatArray:
    """Give the inverse Cholesky factor. A column of zeros stays finite, and so counts for none."""
    diagonal = np.diag(matrix)
    ridge = 1e-14 * diagonal + 1e-18 * diagonal.max(initial=0.0)
    return np.linalg.inv(np.linalg.cholesky(matrix + np.diag(ridge)))
