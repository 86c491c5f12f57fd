"""The Poisson-augmented EM algorithm, accelerated by SQUAREM.

Given a frailty ξ, each subject has a Poisson count at each jump, with mean ξ λ exp(η). A term's
slope in A is -E(ξ), and its slope in D less that is the expected count per unit of D, so the
E-step is the kernel that evaluates the likelihood. With several causes the same update is a
self-consistency step. It need not climb there, nor with delayed entry, so it is shortened if not.
"""

from dataclasses import replace

import numpy as np

from statsurv._typing import FloatArray
from statsurv.estimation.npmle.likelihood import Likelihood, Position
from statsurv.estimation.npmle.newton import LONGEST_MOVE, Climb, Summit

MAXITER, TOL = 20_000, 1e-5
CHECK_EVERY = 20
SMALLEST = 1e-14  # of the largest jump; a jump that reached 0 could never grow again


def maximize(
    likelihood: Likelihood, position: Position, hold: bool, maxiter: int, tol: float
) -> Summit:
    """Climb by accelerated steps, each of which is three of EM.

    It stops on Newton's conditions, as small changes prove nothing. The Newton step of that last
    check is taken, which sets to 0 the jumps that EM would only ever shrink.
    """
    reach = 1.0
    for iteration in range(1, maxiter + 1):
        position, reach = _accelerated(likelihood, position, hold, reach)
        if iteration % CHECK_EVERY == 0:
            climb = Climb(likelihood, hold)
            step = climb.propose(position, climb.prepare(position), tol)
            if step is not None and step.left < tol:
                return Summit(climb.search(position, step) or position, True, iteration)
    return Summit(position, False, maxiter)


def update(likelihood: Likelihood, position: Position, hold: bool) -> Position:
    """Take one EM step, with one Newton step for the coefficients."""
    exposures, counts = [], []
    for state in position.states:
        frailty = (-state.slope[0]).clip(0)  # what a delayed entry gives back becomes a count
        exposures.append(np.array([frailty, frailty]))
        counts.append(state.slope + exposures[-1])
    jumps, params = position.jumps, position.params
    at_risk = likelihood.spread(position, exposures)
    expected = likelihood.events + jumps * likelihood.spread(position, counts).clip(0)
    inverse = np.divide(1, at_risk, out=np.zeros(len(jumps)), where=at_risk > 0)
    new_jumps, move = expected * inverse, np.zeros(len(params))
    if len(params) and not hold:
        move, change = _coefficient_step(likelihood, position, exposures, new_jumps, inverse)
        new_jumps *= np.exp(change)
    for _ in range(30):
        trial = likelihood.at(params + move, _floored(likelihood, new_jumps))
        if trial.value >= position.value:
            return trial
        move, new_jumps = move / 2, (jumps + new_jumps) / 2
    return position


def _coefficient_step(
    likelihood: Likelihood,
    position: Position,
    exposures: list[FloatArray],
    new_jumps: FloatArray,
    inverse: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Give the step in the coefficients, and the change that it makes in the log of each jump."""
    everywhere = np.arange(len(new_jumps))
    poisson = [
        replace(state, slope=-exposure, bend=np.zeros_like(state.bend))
        for state, exposure in zip(position.states, exposures, strict=True)
    ]
    risk = likelihood.border(poisson, everywhere)
    mean = risk.border * inverse[:, None]
    score = likelihood.border(position.states, everywhere).score
    score = score - (new_jumps - position.jumps) @ risk.border
    information = risk.corner - (position.jumps[:, None] * mean).T @ risk.border
    size = np.outer(likelihood.scale, likelihood.scale)
    if not np.isfinite(information).all():
        return np.zeros(len(score)), np.zeros(len(new_jumps))
    move = np.linalg.lstsq(information / size, score / likelihood.scale, rcond=1e-12)[0]
    move *= LONGEST_MOVE / max(np.abs(move).max(), LONGEST_MOVE) / likelihood.scale
    return move, -mean @ move


def _floored(likelihood: Likelihood, jumps: FloatArray) -> FloatArray:
    return np.where(likelihood.origin, 0.0, jumps.clip(SMALLEST * np.median(jumps[jumps > 0])))


def _accelerated(
    likelihood: Likelihood, start: Position, hold: bool, reach: float
) -> tuple[Position, float]:
    """Extrapolate two steps (Varadhan and Roland 2008), in square roots so jumps stay positive."""
    first = update(likelihood, start, hold)
    second = update(likelihood, first, hold)
    x0, x1, x2 = (
        np.append(np.sqrt(one.jumps), one.params * likelihood.scale)
        for one in (start, first, second)
    )
    speed, turn, m = x1 - x0, x2 - 2 * x1 + x0, len(start.jumps)
    length = min(max(1.0, float(np.linalg.norm(speed) / np.linalg.norm(turn))), reach)
    leap = x0 + 2 * length * speed + length**2 * turn
    params = start.params if hold else leap[m:] / likelihood.scale
    trial = likelihood.at(params, _floored(likelihood, leap[:m] ** 2))
    if trial.value > -np.inf:
        trial = update(likelihood, trial, hold)
    if trial.value >= second.value:
        return trial, 4 * reach if length == reach else reach
    return second, max(length / 4, 1.0)
