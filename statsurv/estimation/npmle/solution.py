"""The fitted coefficients and baselines, and their derivatives in the subjects' weights."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.estimate import Settings, UnidentifiedError
from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.hazard import Baseline, HazardEstimate, Loadings, Problem
from statsurv.estimation.linalg import invert
from statsurv.estimation.npmle import em, newton
from statsurv.estimation.npmle.layout import lay_out
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.npmle.outliers import solve_with_outliers
from statsurv.estimation.npmle.proportional import likelihood_of
from statsurv.estimation.npmle.start import first_evaluation
from statsurv.estimation.npmle.time_scores import time_scores
from statsurv.estimation.optimize import DAMPINGS, FAR, Solution
from statsurv.estimation.quadratic import NotConcaveError
from statsurv.estimation.scores import Scores, TimeBasis

ACCURACY = 1e-6  # of the iterative solves behind standard errors
FLAT = 1e-4  # less information than this on a standardized coefficient is none
REPLICATE_TOL = 1e-3  # a last step that gains so little leaves far under 1% of a standard error
UNCHANGED = 1e-7  # in the log-likelihood
AT_ONCE = 32  # functionals, to bound the memory


def solve_npmle(problem: Problem, settings: Settings) -> "NpmleEstimate":
    """Maximize the likelihood over the coefficients and all baselines."""
    return solve_with_outliers(_solve, problem, settings)


def _solve(problem: Problem, settings: Settings) -> "NpmleEstimate":
    likelihood = likelihood_of(problem, lay_out(problem))
    params = np.zeros(len(problem.scale)) if settings.start is None else settings.start
    free, use_em = settings.free(len(params)), settings.method == "em" and settings.penalty is None
    method = em if use_em else newton
    maxiter = method.MAXITER if settings.maxiter is None else settings.maxiter
    with np.errstate(all="ignore"):  # an impossible point has the value -inf, and is refused
        start = first_evaluation(likelihood, params, everywhere=use_em)
        if start.value == -np.inf:
            raise ValueError(
                "The likelihood cannot be computed at the start: the offset, or start_params, "
                "makes the hazards too extreme. Check their units."
            )
        given = likelihood, start, free, maxiter, settings.tol or method.TOL
        found = (em.maximize(*given), None) if use_em else newton.maximize(*given, settings.penalty)
    estimate = NpmleEstimate(likelihood, *found)
    if estimate.converged and (problem.follow_up.entry != ORIGIN).any():
        estimate.merge_tied_points()
    if maxiter and free.any() and settings.penalty is None:
        estimate.check_identified(free)
    return estimate


class _Profile:
    """The Hessian on the support of a solution, with the jumps eliminated."""

    def __init__(
        self, likelihood: Likelihood, current: Evaluation, known: newton.SupportQuadratic | None
    ) -> None:
        if known is None:
            self.at = np.flatnonzero((current.jumps > 0) | likelihood.origin)
            gradient = likelihood.gradient(current, self.at)
            self.system = likelihood.system(current, self.at, gradient)
            self.gradient = np.append(gradient, self.system.score)
        else:
            self.at, self.system, self.gradient = known.at, known.system, known.gradient
        self.is_jump, system = current.jumps[self.at] > 0, self.system
        self._free = np.append(self.is_jump, np.zeros(len(current.params), dtype=bool))
        self.jacobian = -self.solve(system.border)  # of the jumps, along the profile
        self.information = system.corner + system.border.T @ self.jacobian
        self.information = (self.information + self.information.T) / 2

    def solve(self, targets: FloatArray) -> FloatArray:
        """Solve with the jumps' block. A ridge, too slight to matter, settles ties between them."""
        system, m = self.system, len(self.at)
        padded = np.zeros((len(self._free), targets.shape[1]), order="F")
        padded[:m] = targets
        for damping in DAMPINGS[:3]:
            try:
                solver = system.solver(self._free, damping)
                return system.solve_columns(solver, padded, ACCURACY)[:m]
            except NotConcaveError:
                continue
        return np.full(targets.shape, np.nan)

    def solve_all(self, on_jumps: FloatArray, on_params: FloatArray) -> FloatArray:
        """Solve with the whole matrix."""
        params = invert(self.information) @ (on_params + self.jacobian.T @ on_jumps)
        jumps = self.jacobian @ params
        return np.vstack([jumps + self.solve(on_jumps) if on_jumps.any() else jumps, params])


@saved("npmle.estimate")
class NpmleEstimate(HazardEstimate):
    """It keeps the jumps at every candidate point, from which all else can be found again."""

    needs_large_strata = True
    _quadratic: newton.SupportQuadratic | None = None

    def __init__(
        self,
        likelihood: Likelihood,
        found: Solution[Evaluation],
        quadratic: newton.SupportQuadratic | None,
    ) -> None:
        current, self._quadratic, self._diverging = found.point, quadratic, found.diverging
        self.converged, self.iterations = found.converged, found.iterations
        self.problem, self.params, self._jumps = likelihood.problem, current.params, current.jumps
        self.unseen = self.problem.follow_up.times[likelihood.layout[0].unseen]
        self._likelihood, self._point = likelihood, current
        self.loglike = likelihood.unit * likelihood.without_barrier(current)
        self.baselines = [
            self._baseline(k, one.earliest) for k, one in enumerate(likelihood.layout)
        ]

    def __getstate__(self) -> dict[str, object]:
        cached = ("_likelihood", "_point", "_quadratic", "_profile")
        return {name: value for name, value in vars(self).items() if name not in cached}

    @cached_property
    def _likelihood(self) -> Likelihood:
        return likelihood_of(self.problem, lay_out(self.problem))

    @cached_property
    def _point(self) -> Evaluation:
        with np.errstate(all="ignore"):
            return self._likelihood.at(self.params, self._jumps)

    @cached_property
    def _profile(self) -> _Profile:
        with np.errstate(all="ignore"):
            return _Profile(self._likelihood, self._point, self._quadratic)

    def _baseline(self, cause: int, earliest: IntArray) -> Baseline:
        likelihood, seen = self._likelihood, self.problem.follow_up
        spans, jumps = likelihood.layout[cause], self._jumps[likelihood.points[cause]]
        at, predictor = np.flatnonzero(jumps > 0), self.problem.predictors[cause]
        intervals = seen.interval_censored.any()
        return Baseline(
            np.searchsorted(at, np.append(np.flatnonzero(spans.origin), len(jumps))),
            spans.ticks[at],
            seen.times[spans.ticks[at]],
            jumps[at],
            predictor.centre(spans.ticks[at]),
            predictor.shift,
            likelihood.columns[cause],
            self.problem.transformations[cause],
            seen.times[earliest[at]].clip(0) if intervals else None,
            # One cause's incidence cannot rise to 1, so there the curve just stops.
            seen.times[spans.infinite_at] if intervals and len(likelihood.layout) == 1 else None,
        )

    def merge_tied_points(self) -> None:
        """Join neighbouring jumps between which the likelihood is flat.

        Under delayed entry they may lie in the same intervals, with equal risks at both.
        """
        likelihood, at, system = self._likelihood, self._profile.at, self._profile.system
        movable = self._profile.is_jump & (system.own == 0)
        tied = np.flatnonzero(system.flat[:-1] & movable[:-1] & movable[1:])
        if not len(tied):
            return
        jumps = self._jumps.copy()
        earliest = np.concatenate([spans.earliest for spans in likelihood.layout])
        for first, second in zip(at[tied], at[tied + 1], strict=True):
            jumps[first], jumps[second] = 0.0, jumps[first] + jumps[second]
            earliest[second] = earliest[first]
        with np.errstate(all="ignore"):
            merged = likelihood.at(self.params, jumps)
        if merged.value > self._point.value - UNCHANGED:
            self._point, self._jumps, self._quadratic = merged, jumps, None
            del self._profile
            self.baselines = [
                self._baseline(k, earliest[own]) for k, own in enumerate(likelihood.points)
            ]

    def check_identified(self, free: BoolArray) -> None:
        """Where the likelihood is flat, tell a coefficient that has run off from an idle one."""
        at, scale = np.flatnonzero(free), self._likelihood.scale[free]
        information = self._profile.information[np.ix_(at, at)] / np.outer(scale, scale)
        if not np.isfinite(information).all():
            return
        values, vectors = np.linalg.eigh(information)
        along = self.params[at] * scale @ vectors
        is_flat = np.abs(values) < (FLAT if self.converged else 100 * FLAT)
        suspect = is_flat | ((values < 1) & (np.abs(along) > FAR))
        if not suspect.any():
            return
        # Coming back from infinity costs far more than the curvature says. Along an idle
        # direction it costs nothing.
        back = self.params.copy()
        back[at] -= vectors[:, suspect] @ along[suspect] / scale
        cost = self._point.value - self._value_held_at(back)
        involved = np.abs(vectors) > 0.1 * np.abs(vectors).max(axis=0)
        if self.converged and is_flat.any() and abs(cost) < 1e-5:
            raise UnidentifiedError(at[involved[:, is_flat.argmax()]].tolist())
        if cost > 5 * values[suspect] @ along[suspect] ** 2:
            self._diverging[at] |= involved[:, suspect].any(axis=1)

    def _value_held_at(self, params: FloatArray) -> float:
        likelihood, held = self._likelihood, np.zeros(len(params), dtype=bool)
        with np.errstate(all="ignore"):
            start = first_evaluation(likelihood, params, everywhere=False)
            if start.value == -np.inf:
                return np.nan
            return newton.maximize(likelihood, start, held)[0].point.value

    @property
    def diverging(self) -> BoolArray:
        return self._diverging

    def score(self) -> FloatArray:
        return self._likelihood.unit * self._profile.system.score

    def information(self) -> FloatArray:
        return self._likelihood.unit * self._profile.information

    def time_scores(self, basis: TimeBasis) -> Scores:
        profile = self._profile
        return time_scores(self._likelihood, self._point, profile.at, profile.solve, basis)

    def _influence(self, on_jumps: FloatArray, on_params: FloatArray) -> FloatArray:
        likelihood, profile = self._likelihood, self._profile
        with np.errstate(all="ignore"):
            along = profile.solve_all(on_jumps, on_params) / likelihood.unit
            return likelihood.subject_changes(self._point, profile.at, along)

    def influence(self) -> FloatArray:
        p = len(self.params)
        if not p:
            return np.empty((len(self.problem.weights), 0))
        return self._influence(np.zeros((len(self._profile.at), p)), np.eye(p))

    def _batches(self, loadings: Loadings) -> list[slice]:
        return [slice(at, at + AT_ONCE) for at in range(0, loadings.shape[1], AT_ONCE)]

    def _on_support(self, loadings: Loadings, batch: slice) -> FloatArray:
        spread = np.zeros((len(self._profile.at), len(range(loadings.shape[1])[batch])))
        spread[self._profile.is_jump] = (
            loadings[:, batch]
            if isinstance(loadings, np.ndarray)
            else sparse.csc_array(loadings)[:, batch].toarray()
        )
        return spread

    def baseline_influence(self, loadings: Loadings) -> FloatArray:
        influence = np.empty((len(self.problem.weights), loadings.shape[1]))
        for batch in self._batches(loadings):
            on_jumps = self._on_support(loadings, batch)
            on_params = np.zeros((len(self.params), on_jumps.shape[1]))
            influence[:, batch] = self._influence(on_jumps, on_params)
        return influence

    def baseline_jacobian(self, loadings: Loadings) -> FloatArray:
        return loadings.T @ self._profile.jacobian[self._profile.is_jump]

    def baseline_covariance(self, loadings: Loadings) -> FloatArray:
        profile, covariance = self._profile, np.empty((loadings.shape[1],) * 2)
        for batch in self._batches(loadings):
            with np.errstate(all="ignore"):
                solved = profile.solve(self._on_support(loadings, batch))
            covariance[:, batch] = loadings.T @ solved[profile.is_jump]
        return (covariance + covariance.T) / (2 * self._likelihood.unit)

    def replicate(self, weights: FloatArray) -> FloatArray | None:
        again = self.resolve(replace(self.problem, weights=weights), REPLICATE_TOL)
        return again.params if again.converged else None

    def resolve(self, problem: Problem, tol: float = newton.TOL) -> Self:
        likelihood = likelihood_of(problem, self._likelihood.layout, self._likelihood)
        with np.errstate(all="ignore"):
            current = likelihood.at(self.params, self._jumps)
            if current.value == -np.inf:
                current = first_evaluation(likelihood, self.params, everywhere=False)
            found = newton.maximize(likelihood, current, np.ones(len(self.params), bool), tol=tol)
        return type(self)(likelihood, *found)

    def response(self, problem: Problem) -> tuple[FloatArray, FloatArray]:
        profile, m = self._profile, len(self._profile.at)
        likelihood = likelihood_of(problem, self._likelihood.layout, self._likelihood)
        with np.errstate(all="ignore"):
            current = likelihood.at(self.params, self._jumps)
            score = likelihood.border(current.states, profile.at).score
            gradient = np.append(likelihood.gradient(current, profile.at), score)
            change = gradient - profile.gradient
            moved = profile.solve_all(change[:m, None], change[m:, None])[:, 0]
        return moved[m:], moved[:m][profile.is_jump]
