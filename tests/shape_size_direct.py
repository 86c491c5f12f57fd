"""The shape-size model's definitions, evaluated on every pair with no grid and no sweep."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

import statsurv as ss
from statsurv.estimation.shape_size.shape_index import bandwidths


def model(data, **options):
    """Build the model on every column whose name has an x in it."""
    formula = "Surv(start, stop, event) ~ " + " + ".join(data.filter(like="x"))
    return ss.ShapeSizeModel.from_formula(formula, data, subject="id", **options)


def problem(data, **options):
    return model(data, **options)._estimator.problem()


def triweight(u):
    v = np.maximum(1 - u * u, 0.0)
    return v * v * v


@dataclass
class Direct:
    """Subjects 0, 1, ... with their events in order of time."""

    end: np.ndarray
    who: np.ndarray
    time: np.ndarray

    @classmethod
    def of(cls, data):
        events = data[data["event"] == 1].sort_values("stop")
        end = data.groupby("id")["stop"].max().to_numpy()
        return cls(end, events["id"].to_numpy(), events["stop"].to_numpy())

    @property
    def at_risk(self):
        """Whether the row's event is in the risk set at the column's."""
        return (self.time[:, None] <= self.time) & (self.time <= self.end[self.who, None])

    def objective(self, index, full=True):
        """Give the shape's pseudo-likelihood per event."""
        in_index, in_time = bandwidths(len(index), 1.0)
        rank = (rankdata(self.time) - 0.5) / len(self.time)
        near = triweight((index[self.who, None] - index[self.who]) / in_index)
        # The risk set at each time, as running sums of the events less those who have left.
        order = np.argsort(self.end[self.who])
        entered = np.searchsorted(self.time, self.time, side="right")
        left = np.searchsorted(self.end[self.who][order], self.time)
        gone = np.pad(near[:, order].cumsum(axis=1), [(0, 0), (1, 0)])
        risk = near.cumsum(axis=1)[:, entered - 1] - gone[:, left]
        density = (near * triweight((rank[:, None] - rank) / in_time)).sum(axis=1)
        integral = np.divide(near, risk, where=self.at_risk, out=np.zeros_like(risk)).sum(axis=1)
        return np.mean(np.log(density / np.diag(risk)) - full * integral)

    def product_limit(self, weights, prior, times):
        """Give one node's reverse-time product-limit, from the subjects' weights there."""
        mass = weights[self.who]
        distinct, first = np.unique(self.time, return_index=True)
        factors = 1 - np.add.reduceat(mass, first) / (prior + (mass @ self.at_risk)[first])
        return np.array([factors[distinct > t].prod() for t in times])
