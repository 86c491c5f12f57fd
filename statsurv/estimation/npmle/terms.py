"""The spans' terms of the log-likelihood. Each function also fills in their derivatives."""

import numpy as np

from statsurv._core import terms
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.npmle.layout import CONSTRAINT, Spans
from statsurv.estimation.npmle.sums import State
from statsurv.transformations import Transformation

# Dividing an event's probability by the survival to entry would reward, without bound, incidences
# that sum to 1 by then. So they must sum to less up to the event. An excess of this size costs 1/2,
# and the reward levels off below the same survival. Where neither happens the likelihood is exact.
SLACK = 0.01


def _hazards(g: Transformation, sums: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give G(A) and G(A + D) - G(A), the latter without subtracting."""
    (before, within), (a, b) = sums, g.shape_parameters
    if a == 0:
        return before, within
    value, increment = g(before), g(within / (1 + a * before))
    return value, increment * (1 + a * b * value) if b else increment


def own_terms(g: Transformation, spans: Spans, weight: FloatArray, state: State) -> float:
    """Add up the terms that involve one cause, but for the log of each exact event's jump."""
    (a, b), table = g.shape_parameters, (state.sums, state.gradient, state.hessian)
    exact, single = slice(spans.n_exact), slice(spans.n_single)
    value = g(state.sums[0, single])
    terms.single_terms(weight[single], value, spans.n_exact, a, b, *table)
    total = weight[exact] @ state.event_eta - weight[single] @ value
    if a:
        total += (b - 1) * (weight[exact] @ np.log1p(a * state.sums[0, exact]))
    inner = slice(spans.n_single, spans.n_own)
    value, increment = _hazards(g, state.sums[:, inner])
    probability = np.negative(increment)
    np.negative(np.expm1(probability, out=probability), out=probability)
    terms.interval_terms(weight[inner], value, increment, probability, spans.n_single, a, b, *table)
    return float(
        total + weight[inner] @ np.log(probability, out=probability) - weight[inner] @ value
    )


def shared_terms(
    transformations: tuple[Transformation, ...],
    layout: list[Spans],
    weight: FloatArray,
    no_event: BoolArray,
    states: list[State],
    barrier_threshold: float,
) -> tuple[float, float]:
    """Add up the terms whose probabilities sum over causes. Also give `min_survival`."""
    probability, parts = np.where(no_event, 1.0 - len(layout), 0.0), []
    for g, spans, state in zip(transformations, layout, states, strict=True):
        value, increment = _hazards(g, state.sums[:, spans.n_own :])
        before = mass = np.exp(-value)
        if spans.is_share.any():
            mass = np.where(spans.is_share, -before * np.expm1(-increment), before)
        probability += mass
        parts.append((value, increment, before, before - mass, spans.n_own, *g.shape_parameters))
    root = np.sqrt(np.abs(weight))
    floored = layout[0].entry_of_event
    constraints = np.flatnonzero(layout[0].role[layout[0].n_own :] == CONSTRAINT)
    excess = np.maximum(-probability[constraints] / SLACK, 0.0)
    probability[constraints] = 1.0
    min_survival = np.where(no_event & ~floored, probability / root, np.inf).min()
    if min_survival < barrier_threshold or (probability[floored] < SLACK).any():
        least = np.where(floored, SLACK, barrier_threshold * root * no_event)
        anchor = np.maximum(probability, least)
        below, curvature = probability / anchor - 1, np.full(len(weight), -1.0)
        entries = (weight < 0) & (below < 0)  # these level off, where the others fall ever faster
        below[entries], curvature[entries], root[entries] = below[entries].clip(-1), 1.0, 0.0
        total = float(weight @ (below + curvature * below**2 / 2))
        rate = weight * (1 + curvature * below) / anchor
    else:
        anchor, total, rate = probability, 0.0, weight / probability
    root /= anchor
    total -= float(weight[constraints] @ excess**2) / 2
    rate[constraints] *= excess / SLACK
    root[constraints] *= (excess > 0) / SLACK
    for part, state in zip(parts, states, strict=True):
        terms.shared_terms(rate, root, *part, state.sums, state.gradient, state.hessian)
    return total + float(weight @ np.log(anchor)), min_survival
