"""The product integral and its derivatives, against products of matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv._core import multi_state

ORIGIN, TARGET = np.tile([0, 0, 1, 1], 3).astype(np.intp), np.tile([1, 2, 0, 2], 3).astype(np.intp)
FIRST, UNTIL = np.array([0, 4, 8, 12], np.intp), np.array([2, 3], np.intp)


def by_matrices(hazard, spread, when, begin, level):
    moving, occupied, moment, read = hazard / (1 + spread * hazard), np.eye(3)[0], 0.0, []
    for step in range(begin, 3):
        own, flow = slice(4 * step, 4 * step + 4), np.zeros((3, 3))
        flow[ORIGIN[own], TARGET[own]] = moving[own]
        flow /= np.maximum(flow.sum(axis=1, keepdims=True), 1)
        change = occupied @ (flow - np.diag(flow.sum(axis=1)))
        occupied, moment = occupied + change, moment + when[4 * step] * change
        read.append((occupied, moment))
    return np.array(
        [at * occupied - moment for at, (occupied, moment) in zip(level, read[-2:], strict=True)]
    )


@pytest.mark.parametrize("size", [0.3, 3.0])  # at 3, more would leave a state than are in it
@pytest.mark.parametrize("is_area", [False, True])
@pytest.mark.parametrize("begin", [0, 1])
def test_values_and_derivatives(size, is_area, begin):
    rng = np.random.default_rng(0)
    hazard, spread = size * rng.random(12), 0.3 * rng.random(12)
    cell = rng.permutation(12).astype(np.intp)
    when = np.repeat([1.0, 2.0, 3.5], 4) * is_area
    level, wanted = np.array([2.5, 4.0]) if is_area else np.ones(2), np.array([0.0, 1.0, 0.0])
    chain = hazard[None], cell, spread, ORIGIN, TARGET, FIRST, when, np.array([begin], np.intp)
    chain += UNTIL, level[None], 0

    def direct(values):
        return by_matrices(values[cell], spread, when, begin, level)

    states, gradient = np.empty((1, 2, 3)), np.zeros((1, 2, 12))
    multi_state.occupy(*chain, np.empty((5, 12)), states)
    multi_state.differentiate(*chain, wanted, np.empty((5, 12)), gradient)
    assert_allclose(states[0], direct(hazard), atol=1e-14)
    slopes = [(direct(hazard + h) - direct(hazard - h)) @ wanted / 2e-6 for h in 1e-6 * np.eye(12)]
    assert_allclose(gradient[0].T, slopes, atol=1e-8)
