"""The partial likelihood as an objective, in the coefficients alone."""

import numpy as np

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox.likelihood import Evaluation, PartialLikelihood
from statsurv.estimation.estimate import Settings, UnidentifiedError
from statsurv.estimation.linalg import definite_root, first_dependence
from statsurv.estimation.optimize import Objective, Solution, maximize
from statsurv.estimation.penalty import penalized
from statsurv.estimation.quadratic import DenseQuadratic, Step, diagonal_units

MAXITER = 100
TOL = 1e-16  # of log-likelihood left for each 100 events: about nine digits of a coefficient


class PartialObjective(Objective[Evaluation]):
    def __init__(self, likelihood: PartialLikelihood, unit: float) -> None:
        self.likelihood, self.scale, self.unit = likelihood, likelihood.predictor.scale, unit

    def value(self, point: Evaluation) -> float:
        return point.loglike

    def params(self, point: Evaluation) -> FloatArray:
        return point.params

    def quadratic(self, point: Evaluation) -> DenseQuadratic:
        """Use Fisher scoring where a nonlinear predictor leaves the likelihood not concave."""
        (_, outer, curvature), information = point.derivatives, point.fisher
        units = diagonal_units(outer)  # in which the information's rounding error is about 1e-16
        if isinstance(curvature, np.ndarray) and curvature.any():
            is_concave = np.linalg.eigvalsh(point.information / np.outer(units, units))[0] > 0
            information = point.information if is_concave else information
        return DenseQuadratic(point.score, information, units=units)

    def move(self, point: Evaluation, step: Step, length: float) -> Evaluation:
        return self.likelihood.at(point.params + length * step.params)


def maximize_partial(
    likelihood: PartialLikelihood, unit: float, settings: Settings
) -> Solution[Evaluation]:
    """Maximize. `unit` is the weight of a typical subject."""
    zero = np.zeros(likelihood.predictor.n_params)
    point = likelihood.at(zero if settings.start is None else np.array(settings.start, dtype=float))
    free = settings.free(len(zero))
    if not free.any():
        return Solution(point, True, 0, free)
    maxiter = MAXITER if settings.maxiter is None else settings.maxiter
    tol = TOL * max(likelihood.mass.sum() / unit / 100, 1) if settings.tol is None else settings.tol
    if settings.penalty is None and _dependence(point, free):
        # Far from the data all information vanishes, which is the fault of the start.
        if columns := _dependence(likelihood.at(zero), free):
            raise UnidentifiedError(columns)
        point = likelihood.at(np.where(free, 0.0, point.params)) if maxiter else point
    objective = penalized(PartialObjective(likelihood, unit), settings.penalty)
    return maximize(objective, point, maxiter, tol, free)


def _dependence(point: Evaluation, free: BoolArray) -> list[int]:
    if definite_root(point.fisher, point.derivatives.outer.diagonal()) is not None:
        return []
    units, at = diagonal_units(point.derivatives.outer), np.flatnonzero(free)
    return at[first_dependence((point.fisher / np.outer(units, units))[at][:, at])].tolist()
