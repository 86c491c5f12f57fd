"""The fitted mixed model of a marker, in the user's terms."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data.levels import Levels
from statsurv.data.measurements import TimeBasis
from statsurv.estimation.measurement_error.calibration import Measurements, Populations
from statsurv.inference.curves.bands import critical_value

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
        self,
        data: Measurements,
        weights: FloatArray,
        populations: Populations,
        covariances: Sequence[FloatArray],
        basis: TimeBasis,
        groups: Levels | None,
    ) -> None:
        """Take each group's model, and the covariance of its free parameters."""
        names, turn = basis.names, basis.rotation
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
        for one, covariance in zip(populations, covariances, strict=True):
            values = to_user @ np.concatenate([one.mean, one.cov.ravel(), [one.error]])
            values[0] += data.centre
            jacobian = to_user @ one.jacobian()
            se = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian).clip(0))
            means.append(pd.Series(values[:r], names))
            covs.append(pd.DataFrame(turn @ one.cov @ turn.T, names, names))
            tables.append(pd.DataFrame({"estimate": values, "se": se}, index))
        self.fe_params, self.cov_re = _stack(means, groups), _stack(covs, groups)
        self._table = _stack(tables, groups)
        errors = [one.error for one in populations]
        self.scale: float | pd.Series = errors[0]
        if groups is not None:
            self.scale = pd.Series(errors, pd.Index(groups.labels).set_names(groups.names))
        each = zip(data.models, data.members, populations, strict=True)
        self.llf = sum(model.loglike(weights[own], one) for model, own, one in each)

    def summary(self) -> pd.DataFrame:
        """Tabulate the parameters, with standard errors that allow for the design."""
        return self._table.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give ``ci_lower`` and ``ci_upper`` for the rows of `summary`.

        A variance's interval is normal on the log scale, or on that of the SD if it may be 0.
        """
        value, margin = self._table["estimate"], critical_value(alpha) * self._table["se"]
        is_variance, limits = self._table.index.get_level_values("parameter") == "variance", {}
        with np.errstate(all="ignore"):
            for name, sign in (("ci_lower", -1), ("ci_upper", 1)):
                move = sign * margin / value
                factor = np.where(margin < value, np.exp(move), (1 + move / 2).clip(0) ** 2)
                limits[name] = (value + sign * margin).mask(is_variance, value * factor)
        return pd.DataFrame(limits)

    def __repr__(self) -> str:
        return f"Mixed model of the marker\n{self._table}"


def _stack(parts: list[Table], groups: Levels | None) -> Table:
    if groups is None:
        return parts[0]
    return pd.concat(parts, keys=groups.labels, names=groups.names)
