"""A new subject's survival, averaged over what its measurements and its survival so far say of θ.

Given the measurements, θ = μ + R v for a standard normal v. A baseline with m jumps has the
*levels* 0 to m.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.joint.terms import SIZE, Interpolation
from statsurv.estimation.measurement_error.calibration import Populations
from statsurv.estimation.random_effects.aligned import AlignedNodes
from statsurv.estimation.random_effects.quadrature import posterior_moments

ACCURACY = 1e-4  # of a survival probability, as the next smaller rule gives it
CHECKED_LEVELS = 8
LARGEST_ETA = 200.0
CELLS = 2**20  # numbers in a block of work


def given_measurements(populations: Populations, group: IntArray, factor: FloatArray) -> FloatArray:
    """Give each subject's [μ R], from the R of its measurements [F W] = QR."""
    mean, root, error = (
        np.array(one)[group]
        for one in zip(*((p.mean, p.root, p.error) for p in populations), strict=True)
    )
    scaled = factor[:, :-1] / np.sqrt(error)[:, None, None]
    loaded = scaled[:, :, :-1] @ root
    precision = np.eye(root.shape[1]) + loaded.transpose(0, 2, 1) @ loaded
    spread = root @ np.linalg.inv(np.linalg.cholesky(precision)).transpose(0, 2, 1)
    residual = scaled[:, :, -1:] - scaled[:, :, :-1] @ mean[:, :, None]
    moved = spread @ (scaled[:, :, :-1] @ spread).transpose(0, 2, 1) @ residual
    return np.concatenate([mean[:, :, None] + moved, spread], axis=2)


@dataclass(frozen=True)
class LevelHazards:
    """The hazard up to each level, at a marker of 0, as it falls to the points of interpolation."""

    hazards: FloatArray  # (levels, points)
    basis: FloatArray  # (points, r)

    @classmethod
    def of(
        cls,
        jumps: FloatArray,
        interpolation: Interpolation,
        effect: float,
        populations: Populations,
    ) -> "LevelHazards":
        if not len(jumps):
            return cls(np.zeros((1, 1)), np.zeros((1, interpolation.basis.shape[1])))
        edges = interpolation.edges(effect, populations)
        weights, basis = interpolation.table(edges)
        hazards = np.zeros((len(jumps) + 1, len(basis)))
        for k, (begin, end) in enumerate(pairwise(edges)):
            own = jumps[begin:end, None] * weights[begin:end]
            hazards[begin + 1 : end + 1, k * SIZE : (k + 1) * SIZE] = own
        return cls(hazards.cumsum(axis=0), basis)


@dataclass(frozen=True)
class Outlook:
    """Some subjects of one stratum, each of whom has survived to a level."""

    levels: LevelHazards
    effect: float
    curve: FloatArray  # (subjects, r, r + 1) [μ R]
    eta: FloatArray  # of the other covariates
    entry: IntArray

    def survival(self, at: IntArray) -> FloatArray:
        """Give the probability of surviving on to levels, (subjects, k), from the entries."""
        found = np.empty(at.shape)
        for some, nodes in self._blocks(at.shape[1]):
            found[some] = self._survival(some, nodes, at[some])
        return found

    def marker(self) -> tuple[FloatArray, FloatArray]:
        """Give the mean and the covariance of θ."""
        mean, covariance = np.empty(self.curve.shape[:2]), np.empty(self.curve[:, :, 1:].shape)
        for some, nodes in self._blocks(1):
            posterior = self._posteriors(some, nodes, self.entry[some, None])[1][:, 0]
            theta = self.curve[some] @ _with_ones(nodes.points)
            mean[some], covariance[some] = posterior_moments(theta, posterior)
        return mean, covariance

    def gradients(self, at: IntArray, grid: IntArray) -> tuple[FloatArray, FloatArray]:
        """Differentiate the log of `survival`.

        The derivatives are in β [μ R], (subjects, k, r, r + 1), and in the logarithm of a factor
        on the jumps between each two levels of a grid, (subjects, k, cells).
        """
        (hazards, basis), at = (self.levels.hazards, self.levels.basis), self._after_entry(at)
        in_curve = np.empty((*at.shape, *self.curve.shape[1:]))
        in_cells = np.empty((*at.shape, len(grid) - 1))
        for some, nodes in self._blocks(at.shape[1]):
            risk, posterior, _ = self._posteriors(some, nodes, at[some])
            for c, v in enumerate(_with_ones(nodes.points).transpose(1, 0, 2)):
                mean = (posterior * v[:, None]) @ risk.transpose(0, 2, 1)
                total = mean * hazards[at[some]]
                in_curve[some, :, :, c] = -total @ basis
                if c == 0:
                    early = grid < at[some, :, None]
                    reached = np.where(early, mean @ hazards[grid].T, total.sum(2, keepdims=True))
                    in_cells[some] = -np.diff(reached, axis=2)
        return in_curve[:, 1:] - in_curve[:, :1], in_cells[:, 1:] - in_cells[:, :1]

    def _after_entry(self, at: IntArray) -> IntArray:
        """Put the entry first, and let no level come before it."""
        return np.column_stack([self.entry, np.maximum(at, self.entry[:, None])])

    def _risk(self, some: IntArray | slice, v: FloatArray) -> FloatArray:
        """Give exp(η) at the points of interpolation, for v that are (subjects, r, nodes)."""
        eta = self.effect * self.levels.basis @ self.curve[some] @ _with_ones(v)
        eta += self.eta[some, None, None]
        return np.exp(np.minimum(eta, LARGEST_ETA, out=eta), out=eta)

    def _posteriors(
        self, some: IntArray, nodes: AlignedNodes, at: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give the risks, and for survival to each level the nodes' shares and its logarithm."""
        risk = self._risk(some, nodes.points)
        shares = nodes.log_weights[:, None, :] - np.abs(self.levels.hazards[at] @ risk)
        top = shares.max(axis=2, keepdims=True)
        total = np.exp(np.subtract(shares, top, out=shares), out=shares).sum(axis=2, keepdims=True)
        return risk, np.divide(shares, total, out=shares), (top + np.log(total))[:, :, 0]

    def _survival(self, some: IntArray, nodes: AlignedNodes, at: IntArray) -> FloatArray:
        entry = self.entry[some, None]
        logs = self._posteriors(some, nodes, np.hstack([entry, at]))[2]
        return np.where(at > entry, np.exp(np.minimum(logs[:, 1:] - logs[:, :1], 0.0)), 1.0)

    @cached_property
    def _nodes(self) -> AlignedNodes:
        """Nodes for the posterior at entry, turned to where the hazard after it varies most."""
        hazards, everyone = self.levels.hazards, slice(None)
        loaded = self.effect * self.levels.basis @ self.curve[:, :, 1:]

        def survived(v: FloatArray, at: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            terms = hazards[at] * self._risk(everyone, v[:, :, None])[:, :, 0]
            weighed = (loaded * terms[:, :, None]).transpose(0, 2, 1)
            return -terms.sum(axis=1), -weighed.sum(axis=2), weighed @ loaded

        nodes = AlignedNodes.of_prior(*self.curve.shape[:2])
        moved = nodes.adapted(lambda v: survived(v, self.entry))
        at, risk = self._checked, self._risk(everyone, moved.centre[:, :, None])
        gained = ((hazards[at] - hazards[self.entry, None]) @ risk)[:, :, 0]
        typical = at[np.arange(len(at)), (gained[:, :-1] < 1).sum(axis=1)]
        nodes = replace(nodes, centre=moved.centre, root=moved.root)
        return nodes.aligned(survived(moved.centre, typical)[2])

    @cached_property
    def _checked(self) -> IntArray:
        left = len(self.levels.hazards) - 1 - self.entry[:, None]
        shares = np.linspace(0, 1, CHECKED_LEVELS + 1)[1:] ** 2
        return self.entry[:, None] + np.ceil(left * shares).astype(np.intp)

    @cached_property
    def _sizes(self) -> IntArray:
        """Give each subject the first rule that agrees with the one before it."""
        first, *later = self._nodes.sizes[1:]
        sizes, waiting = np.full(len(self.entry), first), np.arange(len(self.entry))
        known = np.full(self._checked.shape, np.inf)
        for size in (first, *later):
            before, sizes[waiting] = known.copy(), size
            for some, nodes in self._of_size(waiting, size, CHECKED_LEVELS):
                known[some] = self._survival(some, nodes, self._checked[some])
            waiting = np.flatnonzero(np.abs(known - before).max(axis=1) > ACCURACY)
        return sizes

    def _blocks(self, n_levels: int) -> Iterator[tuple[IntArray, AlignedNodes]]:
        for size in np.unique(self._sizes).tolist():
            yield from self._of_size(np.flatnonzero(self._sizes == size), size, n_levels)

    def _of_size(
        self, subjects: IntArray, size: int, n_levels: int
    ) -> Iterator[tuple[IntArray, AlignedNodes]]:
        nodes, n_points = replace(self._nodes, size=size), len(self.levels.basis)
        n_nodes = len(nodes.standard[1])
        step = 1 + CELLS // (n_nodes * (n_points + n_levels) + n_points * n_levels)
        for begin in range(0, len(subjects), step):
            some = subjects[begin : begin + step]
            yield some, replace(nodes, centre=nodes.centre[some], root=nodes.root[some])


def _with_ones(v: FloatArray) -> FloatArray:
    return np.concatenate([np.ones_like(v[:, :1]), v], axis=1)
