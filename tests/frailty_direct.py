"""The frailty likelihood row by row, with a jump at every time and a fine grid for b."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize

import statsurv as ss

COX = ss.Logarithmic(0.0)


def normal(root, points=41):
    """Give b = root @ u on a grid, (nodes, effects), with its probabilities."""
    u = np.array(list(product(np.linspace(-6, 6, points), repeat=np.shape(root)[1])))
    density = np.exp(-(u**2).sum(axis=1) / 2)
    return u @ np.transpose(root), density / density.sum()


def gamma(variance, loadings=(1.0,)):
    """The grid is in s, for b = s - exp(-s), so that it reaches far into the left tail."""
    s = np.linspace(-4.5, 4, 90)
    b = s - np.exp(-s)
    density = np.exp((b - np.exp(b)) / variance) * (1 + np.exp(-s))
    return np.outer(b, loadings), density / density.sum()


class Direct:
    """Each row of `data` has a left and a right, and holds from its `start` until the next row.

    Optional columns: `id` joins rows, of which only those `counted` add a term; `at_risk_after` is
    a late entry given b, and `entry` one that the cluster was sampled for; `stratum`.
    `x` is (rows, params), or a function of the times that gives (rows, times, params).
    """

    def __init__(self, data, x, design=None, g=COX):
        defaults = {"id": np.arange(len(data)), "stratum": 0, "counted": True}
        defaults |= dict.fromkeys(["start", "entry", "at_risk_after"], 0.0)
        data = data.assign(**{name: one for name, one in defaults.items() if name not in data})
        ends = data[["stratum", "right"]].dropna().drop_duplicates()
        self.stratum, self.grid = ends.sort_values(["stratum", "right"]).to_numpy(float).T
        self.x = x(self.grid) if callable(x) else np.asarray(x, float)[:, None]
        self.design, self.g = np.ones((len(data), 1)) if design is None else design, g
        data["until"] = data.groupby("id")["start"].shift(-1).fillna(np.inf)
        self.column = {name: data[name].to_numpy(float)[:, None] for name in data}
        self.holds = (self.grid > self.column["start"]) & (self.grid <= self.column["until"])
        self.holds &= self.column["stratum"] == self.stratum
        self.same_subject = sparse.csr_array(1.0 * (self.column["id"] == self.column["id"].T))
        self.member = pd.get_dummies(data["cluster"]).to_numpy(float).T * data["counted"].to_numpy()

    def posterior(self, beta, jumps, effects):
        """Give each cluster's likelihood times the prior, at each node, and the same for entry."""
        (b, prior), column, g = effects, self.column, self.g
        hazard = self.same_subject @ (np.exp(self.x @ np.asarray(beta)) * jumps * self.holds)
        ratio = np.exp(self.design @ b.T)

        def total(name, counts=np.less_equal):
            return (hazard * counts(self.grid, column[name])).sum(axis=1)[:, None] * ratio

        left = total("left")
        survived = g(left)
        event = np.where(
            column["left"] == column["right"],
            total("right", np.equal) * g.derivative(left),
            -np.expm1(np.minimum(survived - g(total("right")), 0)),
        )
        value = np.log(np.where(np.isnan(column["right"]), 1.0, event.clip(1e-300))) - survived
        terms = value + g(total("at_risk_after")), -g(total("entry"))
        return [np.exp(self.member @ one) * prior for one in terms]

    def loglike(self, beta, jumps, effects):
        seen, entered = (one.sum(axis=1) for one in self.posterior(beta, jumps, effects))
        return np.log(seen / entered).sum()

    def jumps(self, res):
        """Read a fit's jumps at covariates zero."""
        table = res.baseline(times=np.unique(self.grid))
        levels = table["estimate"].to_numpy().reshape(-1, len(np.unique(self.grid)))
        jumps = np.diff(levels.clip(max=1e8), prepend=0.0)
        return jumps[self.stratum.astype(int), np.searchsorted(np.unique(self.grid), self.grid)]

    def maximum(self, effects, theta):
        """Give the coefficients, θ and the log-likelihood. `effects` is a function of θ."""
        p, k = self.x.shape[2], len(theta)

        def loss(v):
            return -self.loglike(v[:p], v[p + k :] ** 2, effects(v[p : p + k]))

        start = np.r_[np.zeros(p), theta, np.full(len(self.grid), len(self.grid) ** -0.5)]
        found = minimize(loss, start, method="BFGS", options={"gtol": 1e-4})
        return found.x[:p], found.x[p : p + k], -found.fun
