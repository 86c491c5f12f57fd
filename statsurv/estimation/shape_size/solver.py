"""Both steps of the fit, and their repetition under other weights."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.estimate import Estimate, Settings, UnidentifiedError
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.linalg import first_dependence, standardize
from statsurv.estimation.shape_size import size as links
from statsurv.estimation.shape_size.index_fit import IndexFit
from statsurv.estimation.shape_size.records import Records
from statsurv.estimation.shape_size.shape_curve import ShapeCurve, ShapeSmoother
from statsurv.estimation.shape_size.shape_index import ShapeLikelihood
from statsurv.estimation.shape_size.sphere import unit

MAXITER = 200
TOL = 1e-6
REPLICATE_TOL = 0.01  # times n^(-1/2), which is the order of a standard error
RIVALRY = 20.0  # a peak may win in a replicate if it is lower by less than this / active subjects


@saved("shape-size.whitening")
@dataclass(frozen=True)
class Whitening:
    """The map to uncorrelated covariates of SD 1, on which every unit vector's index has SD 1."""

    centre: FloatArray
    scale: FloatArray
    root: FloatArray  # lower Cholesky factor of the correlations

    @classmethod
    def of(cls, z: FloatArray, counts: FloatArray) -> "Whitening":
        share = counts / counts.sum()
        centred = z - share @ z
        covariance = (centred.T * share) @ centred
        scale = np.sqrt(np.diag(covariance))
        return cls(share @ z, scale, np.linalg.cholesky(covariance / np.outer(scale, scale)))

    def __call__(self, z: FloatArray) -> FloatArray:
        return np.asfortranarray((z - self.centre) / self.scale @ np.linalg.inv(self.root).T)

    def to_user(self, slopes: FloatArray) -> FloatArray:
        return np.linalg.solve(self.root.T, slopes) / self.scale

    def from_user(self, coefficients: FloatArray) -> FloatArray:
        return (coefficients * self.scale) @ self.root


@saved("shape-size.surface")
@dataclass(frozen=True)
class Surface:
    """A fitted mean function of whitened covariates: size(x) × shape(t, x @ direction)."""

    direction: FloatArray
    shape: ShapeCurve
    size: links.LogLinear | links.Monotone


@saved("shape-size.problem")
@dataclass(frozen=True)
class Problem:
    """The data and the choices. Whitening, ranks and bandwidths stay fixed across replicates."""

    x: FloatArray  # (subjects, columns) whitened
    whitening: Whitening
    records: Records
    likelihood: ShapeLikelihood
    smoother: ShapeSmoother
    counts: FloatArray
    monotone: bool

    @classmethod
    def of(
        cls,
        follow_up: FollowUp,
        z: FloatArray,
        counts: FloatArray,
        *,
        bandwidth: float,
        full: bool,
        monotone: bool,
    ) -> "Problem":
        records = Records.of(follow_up)
        # Only subjects with events inform the shape. Full rank among them also bounds the size.
        active = standardize(z[records.n_events > 0] - z[records.subject[0]])[0]
        dependent = first_dependence(active.T @ active / len(active))
        if dependent:
            raise UnidentifiedError(dependent)
        whitening = Whitening.of(z, counts)
        x = whitening(z)
        likelihood = ShapeLikelihood.of(records, x, counts, bandwidth, full)
        smoother = ShapeSmoother.of(records, counts)
        return cls(x, whitening, records, likelihood, smoother, counts, monotone)

    @property
    def n(self) -> float:
        return float(self.counts.sum())

    def normalized(self, weights: FloatArray) -> FloatArray:
        """Scale weights so that a subject has 1 on average."""
        return weights * (self.n / weights.sum())

    def project(
        self, direction: FloatArray, weights: FloatArray
    ) -> tuple[ShapeCurve, links.Projected]:
        """Estimate the shape, and with it project each count to the end of follow-up."""
        shape, seen = self.smoother.fit(self.x @ direction, weights)
        return shape, links.Projected.of(self.x, self.records.n_events, seen, weights)

    def scores(self, surface: Surface, weights: FloatArray) -> dict[str, FloatArray]:
        """Give each subject's terms of the scores for no effect on the shape, and on the size."""
        projected = self.project(surface.direction, self.normalized(weights))[1]
        shape = self.records.lateness_scores(self.x, weights)
        return {"shape": shape, "size": projected.scores()}

    def density_window(self) -> float:
        """Give the half-width over which the shape's density is averaged."""
        times, ranks = self.records.times, self.records.ranks(self.counts)
        return float(np.ptp(np.interp([0.25, 0.75], ranks, times)) * self.n ** (-1 / 6))

    def coefficients(self, direction: FloatArray, slopes: FloatArray) -> FloatArray:
        """Give the shape's coefficients and then the size's, in the user's units."""
        shape, size = self.whitening.to_user(direction), self.whitening.to_user(slopes)
        return np.concatenate([unit(shape), unit(size) if self.monotone else size])


@saved("shape-size.estimate")
@dataclass
class ShapeSizeEstimate(Estimate):
    """A fit of the shape-size model."""

    params: FloatArray
    converged: bool
    iterations: int
    whitening: Whitening
    surface: Surface
    brief: float  # the share of subjects who were seen too briefly to count in full
    indices: dict[str, IndexFit]  # "shape", and "size" under a monotone link
    maxiter: int
    problem: Problem | None  # None once the data are removed

    def influence(self) -> FloatArray:
        raise NotImplementedError("The shape-size model has the bootstrap only.")

    def refit(self, weights: FloatArray) -> FloatArray | None:
        """Climb from the estimate. After the coefficients come the whitened ones and the level."""
        problem = self.problem
        assert problem is not None
        weights, tol = problem.normalized(weights), REPLICATE_TOL / np.sqrt(problem.n)
        shape = self.indices["shape"].again(
            problem.likelihood.objective(weights), self.maxiter, tol
        )
        # The sign rule, applied afresh, could split the replicates into two camps.
        direction = shape.direction * np.copysign(1, shape.direction @ self.surface.direction)
        projected = problem.project(direction, weights)[1]
        if problem.monotone:
            peak = self.indices["size"].again(projected.rank_objective(), self.maxiter, tol)
            slopes, intercept, converged = peak.direction, 0.0, peak.converged
        else:
            size = projected.log_linear(self.surface.size.slopes, self.maxiter, tol)
            slopes, intercept, converged = size.slopes, size.intercept, size.converged
        if not (shape.converged and converged):
            return None
        params = problem.coefficients(direction, slopes)
        return np.concatenate([params, direction, slopes, [intercept]])

    def replicate_surface(self, replicate: FloatArray, weights: FloatArray) -> Surface:
        """Rebuild the curves of what `refit` returned for these weights."""
        problem = self.problem
        assert problem is not None
        direction, slopes = np.split(replicate[len(self.params) : -1], 2)
        weights = problem.normalized(weights)
        shape, projected = problem.project(direction, weights)
        if problem.monotone:
            return Surface(direction, shape, projected.monotone(slopes))
        return Surface(direction, shape, links.LogLinear(replicate[-1], slopes, True))

    def without_data(self) -> "ShapeSizeEstimate":
        return replace(self, problem=None)


def solve(problem: Problem, weights: FloatArray, settings: Settings) -> ShapeSizeEstimate:
    """Search for the shape index, project the counts along it, and fit the size to them."""
    x, weights = problem.x, problem.normalized(weights)
    maxiter = MAXITER if settings.maxiter is None else settings.maxiter
    tol = settings.tol or TOL
    starts = [None, None] if settings.start is None else np.split(settings.start, 2)
    shape_start, size_start = (
        None if one is None else problem.whitening.from_user(one) for one in starts
    )
    maximize = partial(IndexFit.of, x=x, counts=problem.counts, maxiter=maxiter, tol=tol)

    lateness = weights @ problem.records.lateness_scores(x, weights)
    margin = RIVALRY / float(problem.counts @ (problem.records.n_events > 0))
    objective = problem.likelihood.objective(weights)
    indices = {"shape": maximize(objective, shape_start, lateness, even=True, margin=margin)}
    peak = indices["shape"].best
    direction = peak.direction * (-1 if peak.direction @ lateness > 0 else 1)
    shape, projected = problem.project(direction, weights)

    size: links.LogLinear | links.Monotone
    if problem.monotone:
        objective, guess = projected.rank_objective(), weights @ projected.scores()
        indices["size"] = maximize(objective, size_start, guess, even=False, margin=np.inf)
        size = projected.monotone(indices["size"].best.direction)
        converged = indices["size"].best.converged
    else:
        # These equations have one solution, so they need no start of the user's.
        size = projected.log_linear(np.zeros(x.shape[1]), maxiter, tol)
        converged = size.converged
    return ShapeSizeEstimate(
        problem.coefficients(direction, size.slopes),
        peak.converged and converged,
        peak.iterations,
        problem.whitening,
        Surface(direction, shape, size),
        float(weights @ (projected.trust < 1) / problem.n),
        indices,
        maxiter,
        problem,
    )
