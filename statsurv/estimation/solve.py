"""Choose the solver for a problem."""

from statsurv.estimation.cox.solution import solve_partial
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.npmle.solution import solve_npmle


def solve(problem: Problem, settings: Settings) -> HazardEstimate:
    """Maximize the likelihood.

    For Cox's model with exact times the jumps profile out, and nothing is missing for EM to fill
    in, so either method maximizes the partial likelihood.
    """
    if settings.method == "em" and any(
        one.shape_parameters[1] > 1 for one in problem.transformations
    ):
        raise ValueError(
            "method='em' needs a transformation that comes from a frailty, and Box-Cox with "
            "rho > 1 does not. Use method='newton'."
        )
    if problem.is_proportional and not problem.follow_up.interval_censored.any():
        return solve_partial(problem, settings)
    return solve_npmle(problem, settings)
