"""The spans' terms of the log-likelihood. Each function also fills in their derivatives."""

import numpy as np

from statsurv._core import terms
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.npmle.layout import Spans
from statsurv.estimation.npmle.sums import State
from statsurv.transformations import Transformation


def _hazards(g: Transformation, sums: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give G(A) and G(A + D) - G(A), the latter without subtracting."""
    (before, within), (a, b) = sums, g.shape_parameters
    if a == 0:
        return before, within
    value, rise = g(before), g(within / (1 + a * before))
    return value, rise * (1 + a * b * value) if b else rise


def own_terms(g: Transformation, spans: Spans, weight: FloatArray, state: State) -> float:
    """Add up the terms that involve one cause, but for the log of each exact event's jump."""
    (a, b), table = g.shape_parameters, (state.sums, state.slope, state.bend)
    exact, single = slice(spans.n_exact), slice(spans.n_single)
    value = g(state.sums[0, single])
    terms.single_terms(weight[single], value, spans.n_exact, a, b, *table)
    total = weight[exact] @ state.event_eta - weight[single] @ value
    if a:
        total += (b - 1) * (weight[exact] @ np.log1p(a * state.sums[0, exact]))
    inner = slice(spans.n_single, spans.n_own)
    value, rise = _hazards(g, state.sums[:, inner])
    chance = np.negative(rise)
    np.negative(np.expm1(chance, out=chance), out=chance)
    terms.interval_terms(weight[inner], value, rise, chance, spans.n_single, a, b, *table)
    return float(total + weight[inner] @ np.log(chance, out=chance) - weight[inner] @ value)


def shared_terms(
    transformations: tuple[Transformation, ...],
    layout: list[Spans],
    weight: FloatArray,
    no_event: BoolArray,
    states: list[State],
    ease: float,
) -> tuple[float, float]:
    """Add up the terms whose probabilities sum over causes. Also return a `Position`'s room."""
    chance, parts = np.where(no_event, 1.0 - len(layout), 0.0), []
    for g, spans, state in zip(transformations, layout, states, strict=True):
        value, rise = _hazards(g, state.sums[:, spans.n_own :])
        before = mass = np.exp(-value)
        if spans.is_share.any():
            mass = np.where(spans.is_share, -before * np.expm1(-rise), before)
        chance += mass
        parts.append((value, rise, before, before - mass, spans.n_own, *g.shape_parameters))
    root = np.sqrt(weight)
    room = np.where(no_event, chance / root, np.inf).min()
    if room < ease:
        knee = np.maximum(chance, ease * root * no_event)
        below = chance / knee - 1
        total, rate = float(weight @ (below - below**2 / 2)), weight * (1 - below) / knee
    else:
        knee, total, rate = chance, 0.0, weight / chance
    root /= knee
    for part, state in zip(parts, states, strict=True):
        terms.shared_terms(rate, root, *part, state.sums, state.slope, state.bend)
    return total + float(weight @ np.log(knee)), room
