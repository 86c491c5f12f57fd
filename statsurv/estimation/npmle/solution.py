"""The fitted coefficients and baselines, and their derivatives in the subjects' weights."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.estimate import Settings, UnidentifiedError
from statsurv.estimation.hazard import Baseline, HazardEstimate, Loadings, Problem
from statsurv.estimation.linalg import invert
from statsurv.estimation.npmle import em, newton
from statsurv.estimation.npmle.layout import lay_out
from statsurv.estimation.npmle.likelihood import Likelihood, Position
from statsurv.estimation.npmle.start import first_position
from statsurv.estimation.npmle.systems import NotConcaveError

ACCURACY = 1e-6  # of the iterative solves behind standard errors
FLAT = 1e-4  # less information than this on a standardized coefficient is none
FAR = 6.0  # a coefficient times its covariate's SD, beyond which it may be running off
REPLICATE_TOL = 1e-3  # a last step that gains so little leaves far under 1% of a standard error
AT_ONCE = 32  # functionals, to bound the memory


def solve_npmle(problem: Problem, settings: Settings) -> "NpmleEstimate":
    """Maximize the likelihood over the coefficients and all baselines."""
    likelihood = Likelihood(problem, lay_out(problem))
    params = np.zeros(len(problem.scale)) if settings.start is None else settings.start
    method = em if settings.method == "em" else newton
    maxiter = method.MAXITER if settings.maxiter is None else settings.maxiter
    with np.errstate(all="ignore"):  # an impossible position has the value -inf, and is refused
        position = first_position(likelihood, params, everywhere=method is em)
        if position.value == -np.inf:
            raise ValueError(
                "The likelihood cannot be computed at the start: the offset, or start_params, "
                "makes the hazards too extreme. Check their units."
            )
        found = method.maximize(
            likelihood, position, settings.hold, maxiter, settings.tol or method.TOL
        )
    estimate = NpmleEstimate(likelihood, found)
    if maxiter and not settings.hold:
        estimate.judge_flat_directions()
    return estimate


class _Curvature:
    """The Hessian on the support of a solution, with the jumps eliminated."""

    def __init__(self, likelihood: Likelihood, position: Position, model: newton.Model | None):
        if model is None:
            at = np.flatnonzero((position.jumps > 0) | likelihood.origin)
            gradient = likelihood.gradient(position, at)
            system = likelihood.system(position, at, gradient)
            model = newton.Model(at, system, np.append(gradient, system.score))
        self.at, self.system, self.gradient = model
        self.is_jump, system = position.jumps[self.at] > 0, model.system
        self._free = np.append(self.is_jump, np.zeros(len(position.params), dtype=bool))
        self.slope = -self.solve(system.border)  # of the jumps, along the profile
        self.information = system.corner + system.border.T @ self.slope
        self.information = (self.information + self.information.T) / 2

    def solve(self, targets: FloatArray) -> FloatArray:
        """Solve with the jumps' block. A ridge, too slight to matter, settles ties between them."""
        system, m = self.system, len(self.at)
        padded = np.zeros((len(self._free), targets.shape[1]), order="F")
        padded[:m] = targets
        for damping in newton.DAMPINGS[:3]:
            try:
                solver = system.solver(self._free, damping)
                return system.solve_columns(solver, padded, ACCURACY)[:m]
            except NotConcaveError:
                continue
        return np.full(targets.shape, np.nan)

    def solve_all(self, on_jumps: FloatArray, on_params: FloatArray) -> FloatArray:
        """Solve with the whole matrix."""
        params = invert(self.information) @ (on_params + self.slope.T @ on_jumps)
        jumps = self.slope @ params
        return np.vstack([jumps + self.solve(on_jumps) if on_jumps.any() else jumps, params])


@saved("npmle.estimate")
class NpmleEstimate(HazardEstimate):
    """It keeps the jumps at every candidate point, from which all else can be found again."""

    needs_large_strata = True
    _model: newton.Model | None = None

    def __init__(self, likelihood: Likelihood, summit: newton.Summit) -> None:
        position, self.converged, self.iterations, self._model = summit
        self.problem, self.params, self._jumps = likelihood.problem, position.params, position.jumps
        self.unseen = self.problem.follow_up.times[likelihood.layout[0].unseen]
        self._likelihood, self._position = likelihood, position
        self._diverging = np.zeros(len(self.params), dtype=bool)
        self.loglike = likelihood.unit * likelihood.without_barrier(position)
        self.baselines = [self._baseline(k) for k in range(len(likelihood.layout))]

    def __getstate__(self) -> dict[str, object]:
        cached = ("_likelihood", "_position", "_model", "_curvature")
        return {name: value for name, value in vars(self).items() if name not in cached}

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.problem, lay_out(self.problem))

    @cached_property
    def _position(self) -> Position:
        with np.errstate(all="ignore"):
            return self._likelihood.at(self.params, self._jumps)

    @cached_property
    def _curvature(self) -> _Curvature:
        with np.errstate(all="ignore"):
            return _Curvature(self._likelihood, self._position, self._model)

    def _baseline(self, cause: int) -> Baseline:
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
            seen.times[spans.earliest[at]].clip(0) if intervals else None,
            # One cause's incidence cannot rise to 1, so there the curve just stops.
            seen.times[spans.falls] if intervals and len(likelihood.layout) == 1 else None,
        )

    def judge_flat_directions(self) -> None:
        """Where the likelihood is flat, tell a coefficient that runs off from one that is idle."""
        scale = self.problem.scale
        information, travelled = (
            self._curvature.information / np.outer(scale, scale),
            self.params * scale,
        )
        values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
        if not (self.converged and (values > 0).all()):
            self._diverging = np.abs(travelled) > FAR
        along = travelled @ vectors
        is_flat = np.abs(values) < (FLAT if self.converged else 100 * FLAT)
        suspect = is_flat | ((values < 1) & (np.abs(along) > FAR))
        if not (suspect.any() and np.isfinite(information).all()):
            return
        # Coming back from an escape costs far more than the curvature says. Along an idle
        # direction it costs nothing.
        back = self.params - vectors[:, suspect] @ along[suspect] / scale
        other = solve_npmle(self.problem, Settings(start=back, hold=True))
        cost = self._position.value - other._position.value
        involved = np.abs(vectors) > 0.1 * np.abs(vectors).max(axis=0)
        if self.converged and is_flat.any() and abs(cost) < 1e-5:
            raise UnidentifiedError(np.flatnonzero(involved[:, is_flat.argmax()]).tolist())
        if cost > 5 * values[suspect] @ along[suspect] ** 2:
            self._diverging |= involved[:, suspect].any(axis=1)

    @property
    def diverging(self) -> BoolArray:
        return self._diverging

    def score(self) -> FloatArray:
        return self._likelihood.unit * self._curvature.system.score

    def information(self) -> FloatArray:
        return self._likelihood.unit * self._curvature.information

    def _influence(self, on_jumps: FloatArray, on_params: FloatArray) -> FloatArray:
        likelihood, curvature = self._likelihood, self._curvature
        with np.errstate(all="ignore"):
            along = curvature.solve_all(on_jumps, on_params) / likelihood.unit
            return likelihood.subject_changes(self._position, curvature.at, along)

    def influence(self) -> FloatArray:
        p = len(self.params)
        if not p:
            return np.empty((len(self.problem.weights), 0))
        return self._influence(np.zeros((len(self._curvature.at), p)), np.eye(p))

    def _batches(self, loadings: Loadings) -> list[slice]:
        return [slice(at, at + AT_ONCE) for at in range(0, loadings.shape[1], AT_ONCE)]

    def _on_support(self, loadings: Loadings, batch: slice) -> FloatArray:
        spread = np.zeros((len(self._curvature.at), len(range(loadings.shape[1])[batch])))
        spread[self._curvature.is_jump] = (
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
        return loadings.T @ self._curvature.slope[self._curvature.is_jump]

    def baseline_covariance(self, loadings: Loadings) -> FloatArray:
        curvature, covariance = self._curvature, np.empty((loadings.shape[1],) * 2)
        for batch in self._batches(loadings):
            with np.errstate(all="ignore"):
                solved = curvature.solve(self._on_support(loadings, batch))
            covariance[:, batch] = loadings.T @ solved[curvature.is_jump]
        return (covariance + covariance.T) / (2 * self._likelihood.unit)

    def replicate(self, weights: FloatArray) -> FloatArray | None:
        again = self.resolve(replace(self.problem, weights=weights), REPLICATE_TOL)
        return again.params if again.converged else None

    def resolve(self, problem: Problem, tol: float = newton.TOL) -> Self:
        likelihood = Likelihood(problem, self._likelihood.layout, self._likelihood)
        with np.errstate(all="ignore"):
            position = likelihood.at(self.params, self._jumps)
            if position.value == -np.inf:
                position = first_position(likelihood, self.params, everywhere=False)
            found = newton.maximize(likelihood, position, False, newton.MAXITER, tol)
        return type(self)(likelihood, found)

    def response(self, problem: Problem) -> tuple[FloatArray, FloatArray]:
        curvature, m = self._curvature, len(self._curvature.at)
        likelihood = Likelihood(problem, self._likelihood.layout, self._likelihood)
        with np.errstate(all="ignore"):
            position = likelihood.at(self.params, self._jumps)
            score = likelihood.border(position.states, curvature.at).score
            gradient = np.append(likelihood.gradient(position, curvature.at), score)
            change = gradient - curvature.gradient
            moved = curvature.solve_all(change[:m, None], change[m:, None])[:, 0]
        return moved[m:], moved[:m][curvature.is_jump]
