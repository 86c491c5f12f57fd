"""The fitted mixed model of a marker, in the user's terms."""

from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from statsurv._saved import saved
from statsurv.data.levels import Levels
from statsurv.data.measurements import TimeBasis
from statsurv.estimation.measurement_error.induced import InducedEstimate
from statsurv.inference.units import Units

Table = TypeVar("Table", pd.Series, pd.DataFrame)


@saved("marker-model")
class MarkerModel:
    """A marker's mixed model, fitted by maximum likelihood: ``res.marker_model``.

    The attributes are named as in statsmodels' ``MixedLMResults``. With a model for each group of
    subjects, each but `llf` has the group as the outer level of its index.

    Attributes
    ----------
    fe_params : Series
        The coefficients of the mean curve.
    cov_re : DataFrame
        The covariance of subjects' own coefficients.
    scale : float or Series
        The variance of a measurement's error.
    llf : float
        The log-likelihood of the measurements.
    """

    def __init__(
        self, estimate: InducedEstimate, units: Units, basis: TimeBasis, groups: Levels | None
    ) -> None:
        data, names, turn = estimate.predictor.calibration.measurements, basis.names, basis.rotation
        r, (row, column) = len(names), np.tril_indices(len(names))
        labels = [("mean", name) for name in names]
        labels += [
            ("variance", names[j]) if j == k else ("covariance", f"{names[k]}, {names[j]}")
            for j, k in zip(row, column, strict=True)
        ]
        index = pd.MultiIndex.from_tuples(
            [*labels, ("variance", "error")], names=["parameter", "term"]
        )
        to_user = block_diag(turn, np.kron(turn, turn)[row * r + column], 1.0)
        means, covs, tables = [], [], []
        for one, own, on_free in zip(
            estimate.populations, data.members, estimate.marker_influence, strict=True
        ):
            values = to_user @ np.concatenate([one.mean, one.cov.ravel(), [one.error]])
            values[0] += data.centre
            influence = np.zeros((len(data.group), len(values)))
            influence[own] = on_free @ (to_user @ one.jacobian()).T
            se = np.sqrt(np.diag(units.covariance(influence)))
            means.append(pd.Series(values[:r], names))
            covs.append(pd.DataFrame(turn @ one.cov @ turn.T, names, names))
            tables.append(pd.DataFrame({"estimate": values, "se": se}, index))
        self.fe_params, self.cov_re = _stack(means, groups), _stack(covs, groups)
        self._table = _stack(tables, groups)
        errors = [one.error for one in estimate.populations]
        self.scale: float | pd.Series = errors[0]
        if groups is not None:
            self.scale = pd.Series(errors, pd.Index(groups.labels).set_names(groups.names))
        self.llf = sum(one.loglike for one in estimate.marker_fits)

    def summary(self) -> pd.DataFrame:
        """Tabulate the parameters, with sandwich standard errors that allow for the design."""
        return self._table.copy()

    def __repr__(self) -> str:
        return f"Mixed model of the marker\n{self._table}"


def _stack(parts: list[Table], groups: Levels | None) -> Table:
    if groups is None:
        return parts[0]
    return pd.concat(parts, keys=groups.labels, names=groups.names)
