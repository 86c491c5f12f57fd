"""The joint model by brute force: every jump, and a dense grid for each subject's curve."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import logsumexp, roots_hermitenorm
from scipy.stats import multivariate_normal

import statsurv as ss


def study(n=80, seed=1, **options):
    subjects, visits = ss.simulate.joint(n, seed=seed, **{"effect": 1.0} | options)
    return subjects.assign(site=np.where(subjects["id"] % 2, "a", "b")), visits


def model(subjects, visits, terms="z", **options):
    outcome = "Interval(left, right)" if "left" in subjects else "Surv(time, status)"
    formula = terms if "~" in terms else f"{outcome} ~ {terms}"
    options = {"subject": "id", "marker": "w ~ t", "time": "t"} | options
    return ss.JointModel.from_formula(formula, subjects, measurements=visits, **options)


def fit(subjects, visits, terms="z", **options):
    return model(subjects, visits, terms, **options).fit()


def line(times):
    return np.vander(np.asarray(times, dtype=float), 2, increasing=True)


class Direct:
    """A fit's parameters in the user's units, as one vector: β, γ, the mixed model, log jumps."""

    def __init__(self, res, basis=line, nodes=24):
        table, marker = res.baseline(), res.marker_model
        table = table[np.isfinite(table["estimate"])]
        self.times, self.basis, self.r = table["time"].to_numpy(), basis, len(marker.fe_params)
        self.end = res.baseline()["time"].iloc[len(table) :].min()  # of an infinite jump, or NaN
        root = np.linalg.cholesky(marker.cov_re)[np.tril_indices(self.r)]
        jumps = np.log(np.diff(table["estimate"], prepend=0))
        self.x = np.r_[res.params, marker.fe_params, root, np.log(marker.scale), jumps]
        z, weights = roots_hermitenorm(nodes)
        index = np.array(list(product(range(nodes), repeat=self.r))).T
        self.z, self.log_weights = z[index], np.log(weights / weights.sum())[index].sum(axis=0)

    def _given(self, x, visits):
        """Give the measurements' log density, and nodes for the curve given them."""
        r, k = self.r, len(x) - len(self.times)
        mean, root, f = x[2 : 2 + r], np.zeros((r, r)), self.basis(visits[:, 0])
        root[np.tril_indices(r)] = x[2 + r : k - 1]
        cov, density = root @ root.T, 0.0
        if len(visits):
            total = f @ cov @ f.T + np.exp(x[k - 1]) * np.eye(len(f))
            density = multivariate_normal.logpdf(visits[:, 1], f @ mean, total)
            gain = np.linalg.solve(total, f @ cov).T
            mean, cov = mean + gain @ (visits[:, 1] - f @ mean), cov - gain @ f @ cov
        return density, mean[:, None] + np.linalg.cholesky(cov) @ self.z

    def _hazards(self, x, theta, z):
        log_jumps = x[len(x) - len(self.times) :, None]
        return np.exp(log_jumps + x[0] * self.basis(self.times) @ theta + x[1] * z)

    def log_survival(self, x, visits, z, time):
        hazards = self._hazards(x, self._given(x, visits)[1], z)
        return logsumexp(self.log_weights - (self.times <= time) @ hazards)

    def loglikes(self, x, subjects, visits):
        """Give each subject's term."""
        if "left" not in subjects:
            right = subjects["time"].where(subjects["status"] == 1)
            subjects = subjects.assign(left=subjects["time"], right=right)
        found, owner, visits = [], visits["id"].to_numpy(), visits[["t", "w"]].to_numpy()
        for one in subjects.itertuples():
            density, theta = self._given(x, visits[owner == one.id])
            hazards = self._hazards(x, theta, one.z)
            given = -((self.times <= one.left) @ hazards)
            if one.left == one.right:
                given += np.log(hazards[self.times == one.left][0])
            elif not (pd.isna(one.right) or one.right >= self.end):
                within = ((self.times > one.left) & (self.times <= one.right)) @ hazards
                given += np.log(-np.expm1(-within))
            found.append(density + logsumexp(self.log_weights + given))
            if "entry" in subjects:
                found[-1] -= self.log_survival(x, visits[:0], one.z, one.entry)
        return np.array(found)
