"""The likelihood written out subject by subject, with a jump at every time, and its maximum."""

import numpy as np
from scipy.optimize import minimize


def loglike(data, grid, jumps, eta, transformations):
    """`jumps` is (causes, grid), and `eta` (causes, subjects, grid)."""
    left, right = data["left"].to_numpy(), data["right"].fillna(np.inf).to_numpy()
    cause = data["cause"].to_numpy() if "cause" in data else np.ones(len(data))
    entry = data["entry"].to_numpy() if "entry" in data else np.zeros(len(data))
    chance, entered = np.isinf(right) * 1.0, 1.0
    for k, g in enumerate(transformations):
        hazard = jumps[k] * np.exp(eta[k])
        ends = entry, np.maximum(left, entry), right
        at_entry, at_left, at_right = ((hazard * (grid <= t[:, None])).sum(axis=1) for t in ends)
        free = np.exp(-g(at_left))
        density = (hazard * (grid == left[:, None])).sum(axis=1) * g.derivative(at_left) * free
        event = np.where(left == right, density, free - np.exp(-g(at_right)))
        chance += np.where(np.isinf(right), free - 1, event * np.isin(cause, [k + 1, -1]))
        entered -= 1 - np.exp(-g(at_entry))
    weights = data["w"] if "w" in data else np.ones(len(data))
    return weights @ np.log((chance / entered).clip(1e-300))


def maximum(data, covariates, transformations):
    """Give the coefficients and the log-likelihood. `covariates(grid)` is (subjects, grid, p)."""
    grid = np.unique(data[[name for name in ("right", "entry") if name in data]].stack().dropna())
    grid = grid[grid > 0]
    x, causes = covariates(grid), len(transformations)
    p = causes * x.shape[2]

    def loss(theta):
        eta = np.moveaxis(x @ theta[:p].reshape(causes, -1).T, 2, 0)
        return -loglike(data, grid, theta[p:].reshape(causes, -1) ** 2, eta, transformations)

    start = np.append(np.zeros(p), np.full(causes * len(grid), np.sqrt(0.3 / len(grid))))
    found = minimize(loss, start, method="BFGS", options={"gtol": 1e-5})
    return found.x[:p], -found.fun
