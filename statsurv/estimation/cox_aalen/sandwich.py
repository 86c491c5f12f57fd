"""The estimating equations U at their solution, and each subject's influence on it.

The influence on a functional c'θ of θ = (jumps, β) is v'U_i, where -J'v = c and J = ∂U/∂θ. J is
never formed: a product with it takes two passes over the rows.
"""

import numpy as np

from statsurv._core import cox_aalen
from statsurv._typing import FloatArray
from statsurv.estimation.cox_aalen.estimate import AdditiveProblem
from statsurv.estimation.cox_aalen.risk_sets import RiskSets
from statsurv.transformations import Transformation

RELATIVE_ERROR = 1e-7  # of the adjoint solve
RESTART, MOST_RESTARTS = 20, 25


def frailty(transformation: Transformation, cumhaz: FloatArray, failed: FloatArray) -> FloatArray:
    """Give g = G'(S) - δ G''(S) / G'(S)."""
    a, b = transformation.shape_parameters
    base = 1 + a * cumhaz
    return ((base**b if b else 1.0) + failed * (a * (1 - b))) / base


def frailty_derivative(
    transformation: Transformation, cumhaz: FloatArray, failed: FloatArray
) -> FloatArray:
    """Give dg/dS, which is 0 where S was floored."""
    a, b = transformation.shape_parameters
    base = 1 + a * cumhaz
    return np.where(cumhaz > 0, a * (b - 1) * (base**b + failed * a) / base**2, 0.0)


class Linearization:
    """The equations around standardized coefficients `params` and subjects' S."""

    def __init__(
        self, problem: AdditiveProblem, rows: RiskSets, params: FloatArray, cumhaz: FloatArray
    ) -> None:
        self.problem, self.rows, self.cumhaz = problem, rows, cumhaz
        self.frailty = frailty(problem.transformation, cumhaz, rows.failed)
        self.risk, self.events = rows.risk(params), rows.event_sums(problem.weights)
        weight = (problem.weights * self.frailty)[rows.subject]
        self.fitted = rows.regress(weight * self.risk, self.events, keep=True)
        self.hazard = rows.hazard(self.risk, self.fitted.jumps)
        self.expected = weight * self.hazard
        self.jacobian = (rows.z.T * self.expected) @ rows.z - self.fitted.explained
        self.exposure = np.empty((rows.n_subjects, len(params)))  # ∂S/∂β
        for j, z in enumerate(rows.z.T):
            self.exposure[:, j] = rows.by_subject(self.hazard * z)

    def score(self) -> FloatArray:
        rows = self.rows
        return self.problem.weights[rows.event_subject] @ rows.event_z - self.expected @ rows.z

    def loglikes(self) -> tuple[float, float]:
        """Give the log-likelihood, partial if the model is a stratified Cox model, and the full."""
        rows, weights, g = self.rows, self.problem.weights, self.problem.transformation
        x, jump, counted = rows.event_x, rows.event_jump, weights[rows.event_subject]
        inverse = self.fitted.inverse.take(jump, axis=0)
        share = self.risk[rows.event] * np.einsum(
            "ei,ei->e", np.einsum("eij,ej->ei", inverse, x), x
        )
        if rows.is_saturated:
            own = self.risk[rows.event] * np.einsum("ei,ei->e", self.fitted.jumps.take(jump, 0), x)
        else:
            # Tied events can make a subject's own fitted jump negative. This is positive, and is
            # that jump whenever the tied events share their x.
            own = share * self.events[jump, 0]
        cumhaz = rows.by_subject(self.hazard).clip(0.0)
        density = own * g.derivative(cumhaz[rows.event_subject])
        full = float(counted @ np.log(density) - weights @ g(cumhaz))
        is_cox = rows.is_saturated and g.is_identity
        return float(counted @ np.log(share)) if is_cox else full, full

    def _solve_fixed(
        self, loadings: FloatArray, on_params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Solve -J'v = c exactly, for the J of equations whose g does not move."""
        fitted, is_loaded = self.fitted, loadings.any()
        if is_loaded:
            on_params = on_params - np.tensordot(fitted.sensitivity, loadings, 2)
        try:
            beta = np.linalg.solve(self.jacobian.T, on_params)
        except np.linalg.LinAlgError:
            beta = np.full_like(on_params, np.nan)
        jumps = np.tensordot(fitted.mean, -beta, (0, 0))
        if is_loaded:
            jumps += fitted.inverse @ loadings
        return jumps, beta

    def _expected(self, jumps: FloatArray, beta: FloatArray) -> FloatArray:
        """Give v' times each subject's compensator, without its g."""
        rows, out = self.rows, self.exposure @ beta
        cox_aalen.add_by_subject(
            rows.stop, rows.subject, self.risk, rows.x, self.fitted.jumps, jumps, out
        )
        return out

    def adjoint(self, loadings: FloatArray, on_params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Solve -J'v = c for several c at once. Return the parts of v for the jumps and for β."""
        jumps, beta = self._solve_fixed(loadings, on_params)
        g, rows = self.problem.transformation, self.rows
        if g.is_identity or not (jumps.size and np.isfinite(beta).all()):
            return jumps, beta
        from scipy.sparse.linalg import LinearOperator, gmres

        moves = (self.problem.weights * frailty_derivative(g, self.cumhaz, rows.failed))[:, None]

        def feedback(expected: FloatArray) -> tuple[FloatArray, FloatArray]:
            values, sums = moves * expected, np.empty_like(jumps)
            cox_aalen.risk_sums(rows.stop, rows.subject, self.risk, rows.x, values, sums)
            return self._solve_fixed(sums, self.exposure.T @ values)

        # The unknowns are the subjects' terms, scaled as they enter the influence. The columns
        # share one operator, so they are solved as one system in as many steps as one would take.
        first = self._expected(jumps, beta)
        weight = (np.sqrt(self.problem.weights) / (1 + self.cumhaz))[:, None]
        unit = weight / (np.linalg.norm(weight * first, axis=0) + np.finfo(float).tiny ** 0.5)

        def product(flat: FloatArray) -> FloatArray:
            return (
                flat + (unit * self._expected(*feedback(flat.reshape(unit.shape) / unit))).ravel()
            )

        solution, failed = gmres(
            LinearOperator((unit.size, unit.size), product, dtype=float),
            (unit * first).ravel(),
            rtol=RELATIVE_ERROR,
            restart=RESTART,
            maxiter=MOST_RESTARTS,
        )
        less = feedback(solution.reshape(unit.shape) / unit * (np.nan if failed else 1.0))
        return jumps - less[0], beta - less[1]

    def influence(self, jumps: FloatArray, beta: FloatArray) -> FloatArray:
        """Give v'U_i for a solution of `adjoint`."""
        rows, influence = self.rows, self._expected(jumps, beta)
        influence *= -self.frailty[:, None]
        own = np.einsum("ei,eik->ek", rows.event_x, jumps.take(rows.event_jump, axis=0))
        influence[rows.event_subject] += own + rows.event_z @ beta
        return influence
