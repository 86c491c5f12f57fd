"""Choose the solver for a problem."""

from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate, Problem


def solve(problem: Problem, settings: Settings) -> HazardEstimate:
    """Maximize the likelihood."""
    one_cause = len(problem.predictors) == 1
    if (
        one_cause
        and problem.transformations[0]._is_identity
        and not problem.follow_up.bracketed.any()
    ):
        from statsurv.estimation.partial import solve_partial

        return solve_partial(problem, settings)
    from statsurv.estimation.npmle import solve_npmle

    return solve_npmle(problem, settings)
