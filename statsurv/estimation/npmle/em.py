"""The Poisson-augmented EM algorithm, accelerated by SQUAREM.

Given a frailty ξ, each subject has a Poisson count at each jump, with mean ξ λ exp(η). A term's
derivative in A is -E(ξ), and that in D less that is the expected count per unit of D, so the
E-step is the kernel that evaluates the likelihood. With several causes the same update is a
self-consistency step. It need not ascend there, nor with delayed entry, so it is shortened if not.
"""

from dataclasses import replace

import numpy as np

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation import optimize
from statsurv.estimation.npmle import newton
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.npmle.newton import LONGEST_STEP
from statsurv.estimation.optimize import Solution

MAXITER, TOL = 20_000, 1e-5
CHECK_EVERY = 20
SMALLEST = 1e-14  # of the largest jump; a jump that reached 0 could never grow again


def maximize(
    likelihood: Likelihood, current: Evaluation, free: BoolArray, maxiter: int, tol: float
) -> Solution[Evaluation]:
    """Take accelerated steps, each of which is three of EM.

    It stops on Newton's conditions, as small changes prove nothing. Newton's method then ends the
    fit, which sets to 0 the jumps that EM would only ever shrink, and tells of separation.
    """
    longest = 1.0
    for iteration in range(1, maxiter + 1):
        current, longest = _accelerated(likelihood, current, free, longest)
        if iteration % CHECK_EVERY == 0:
            step = optimize.maximize(newton.NpmleObjective(likelihood), current, 0, tol, free).step
            if step is not None and step.derivative < 2 * tol * likelihood.unit:
                return replace(newton.maximize(likelihood, current, free)[0], iterations=iteration)
    return Solution(current, False, maxiter, np.zeros_like(free))


def update(likelihood: Likelihood, current: Evaluation, free: BoolArray) -> Evaluation:
    """Take one EM step, with one Newton step for the coefficients."""
    exposures, counts = [], []
    for state in current.states:
        frailty = (-state.gradient[0]).clip(0)  # what a delayed entry gives back becomes a count
        exposures.append(np.array([frailty, frailty]))
        counts.append(state.gradient + exposures[-1])
    jumps, params = current.jumps, current.params
    at_risk = likelihood.spread(current, exposures)
    expected = likelihood.events + jumps * likelihood.spread(current, counts).clip(0)
    inverse = np.divide(1, at_risk, out=np.zeros(len(jumps)), where=at_risk > 0)
    new_jumps, move = expected * inverse, np.zeros(len(params))
    if free.any():
        move, change = _coefficient_step(likelihood, current, exposures, new_jumps, inverse, free)
        new_jumps *= np.exp(change)
    for _ in range(30):
        trial = likelihood.at(params + move, _floored(likelihood, new_jumps))
        if trial.value >= current.value:
            return trial
        move, new_jumps = move / 2, (jumps + new_jumps) / 2
    return current


def _coefficient_step(
    likelihood: Likelihood,
    current: Evaluation,
    exposures: list[FloatArray],
    new_jumps: FloatArray,
    inverse: FloatArray,
    free: BoolArray,
) -> tuple[FloatArray, FloatArray]:
    """Give the step in the coefficients, and the change that it makes in the log of each jump."""
    everywhere = np.arange(len(new_jumps))
    poisson = [
        replace(state, gradient=-exposure, hessian=np.zeros_like(state.hessian))
        for state, exposure in zip(current.states, exposures, strict=True)
    ]
    risk = likelihood.border(poisson, everywhere)
    mean = risk.border * inverse[:, None]
    score = likelihood.border(current.states, everywhere).score
    score = score - (new_jumps - current.jumps) @ risk.border
    information = risk.corner - (current.jumps[:, None] * mean).T @ risk.border
    size = np.outer(likelihood.scale, likelihood.scale)
    if not np.isfinite(information).all():
        return np.zeros(len(score)), np.zeros(len(new_jumps))
    move, scaled = np.zeros(len(score)), (information / size)[np.ix_(free, free)]
    move[free] = np.linalg.lstsq(scaled, (score / likelihood.scale)[free], rcond=1e-12)[0]
    move *= LONGEST_STEP / max(np.abs(move).max(), LONGEST_STEP) / likelihood.scale
    return move, -mean @ move


def _floored(likelihood: Likelihood, jumps: FloatArray) -> FloatArray:
    return np.where(likelihood.origin, 0.0, jumps.clip(SMALLEST * np.median(jumps[jumps > 0])))


def _accelerated(
    likelihood: Likelihood, start: Evaluation, free: BoolArray, longest: float
) -> tuple[Evaluation, float]:
    """Extrapolate two steps (Varadhan and Roland 2008), in square roots so jumps stay positive."""
    first = update(likelihood, start, free)
    second = update(likelihood, first, free)
    x0, x1, x2 = (
        np.append(np.sqrt(one.jumps), one.params * likelihood.scale)
        for one in (start, first, second)
    )
    first_difference, second_difference, m = x1 - x0, x2 - 2 * x1 + x0, len(start.jumps)
    length = min(
        max(1.0, float(np.linalg.norm(first_difference) / np.linalg.norm(second_difference))),
        longest,
    )
    extrapolated = x0 + 2 * length * first_difference + length**2 * second_difference
    params = np.where(free, extrapolated[m:] / likelihood.scale, start.params)
    trial = likelihood.at(params, _floored(likelihood, extrapolated[:m] ** 2))
    if trial.value > -np.inf:
        trial = update(likelihood, trial, free)
    if trial.value >= second.value:
        return trial, 4 * longest if length == longest else longest
    return second, max(length / 4, 1.0)
