"""What `get_prediction` and `standardize` return."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._typing import FloatArray, IntArray
from statsurv.data.schema import NewRows
from statsurv.graphics.curves import plot_curves
from statsurv.inference.curves.bands import Band, Envelope, Scale, WaldBand, normal_alpha, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AXIS_LABELS = {
    "survival": "Survival probability",
    "cif": "Cumulative incidence",
    "state": "Probability of the state",
    "cumhaz": "Cumulative hazard",
    "rmst": "Restricted mean survival time",
    "mean": "Mean number of events",
    "quantile": "Time",
    "linear": "Linear predictor",
}
_SCALES: dict[str, Scale] = {"survival": "survival", "rmst": "survival", "cif": "incidence"}


@dataclass(frozen=True)
class Request:
    """A checked request for curves: one for each of `rows`, at each of `points`."""

    rows: NewRows
    which: str
    points: FloatArray  # times, or probabilities for "quantile"; in any order
    cause: Hashable = None
    entry: FloatArray | None = None  # of each curve, for those given survival so far
    key: str = "cause"  # what `cause` is called in tables and figures

    @property
    def n_curves(self) -> int:
        return len(self.rows.index)

    def part(self, curves: slice) -> "Request":
        """Keep a run of the curves."""
        new, own = self.rows, slice(*np.searchsorted(self.rows.curve, [curves.start, curves.stop]))
        rows = replace(
            new,
            index=new.index[curves],
            valid=new.valid[curves],
            stratum=new.stratum[curves],
            curve=new.curve[own] - curves.start,
            start=new.start[own],
            stop=new.stop[own],
            exog={key: x[own] for key, x in new.exog.items()},
            offset=new.offset[own],
            frame=new.frame.iloc[own],
        )
        return replace(self, rows=rows, entry=None if self.entry is None else self.entry[curves])

    @property
    def axis(self) -> str:
        return "quantile" if self.which == "quantile" else "time"

    @property
    def label(self) -> str:
        """What the curves show, for an axis."""
        label = AXIS_LABELS[self.which]
        return label if self.cause is None else f"{label}, {self.key} {self.cause}"

    def wald_band(self, estimate: FloatArray, se: FloatArray) -> WaldBand:
        """Form intervals on the scale that suits this kind of curve."""
        top = self.points if self.which == "rmst" else 1.0
        return WaldBand(estimate, se, _SCALES.get(self.which, "log"), top)


class Prediction:
    """Predictions with their uncertainty, from ``get_prediction``.

    Attributes
    ----------
    predicted, se : DataFrame
        One row for each new row, and one column for each time or quantile.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("veteran")
    >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
    >>> list(res.get_prediction({"karno": 60}, times=90).summary_frame())
    ['row', 'time', 'estimate', 'se', 'ci_lower', 'ci_upper']
    """

    def __init__(self, request: Request, band: Band, df: float = np.inf) -> None:
        self._df = df  # of Student's t
        self._index, self._points, self._band = request.rows.index, request.points, band
        self._axis, self._cause, self._which = request.axis, request.cause, request.which
        self._key = request.key
        self._missing = np.where(request.rows.valid, 0.0, np.nan)[:, None]

    @property
    def predicted(self) -> pd.DataFrame:
        return self._wide(self._band.estimate)

    @property
    def se(self) -> pd.DataFrame:
        return self._wide(self._band.se)

    def _wide(self, values: FloatArray) -> pd.DataFrame:
        columns = pd.Index(self._points, name=self._axis)
        return pd.DataFrame(values + self._missing, index=self._index, columns=columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give a tidy frame with pointwise ``1 - alpha`` intervals."""
        keys: dict[str, pd.Index | list[Hashable]] = {"row": self._index}
        if self._cause is not None:
            keys[self._key] = [self._cause] * len(self._index)
        frame = tidy(keys, self._axis, self._points, self._band, normal_alpha(alpha, self._df))
        missing = np.isnan(self._missing).repeat(len(self._points))
        frame.loc[missing, ["estimate", "se", "ci_lower", "ci_upper"]] = np.nan
        return frame.drop(columns=self._axis) if self._which == "linear" else frame


@dataclass(frozen=True)
class Means:
    """Standardized means, (settings, times), and their covariance, (times, settings, settings)."""

    estimate: FloatArray
    covariance: FloatArray

    @property
    def variance(self) -> FloatArray:
        return np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2).T, 0.0)

    def contrast(self, others: IntArray, base: int, kind: str) -> WaldBand:
        below, variance = self.estimate[base], self.variance
        value = _compare(self.estimate[others], below, kind)
        ratio, unit = (value, below) if kind == "ratio" else (1.0, 1.0)
        with np.errstate(all="ignore"):
            cross = self.covariance[:, others, base].T
            total = variance[others] + ratio**2 * variance[base] - 2 * ratio * cross
            se = np.sqrt(np.maximum(total, 0.0)) / unit
        return WaldBand(value, se, "log" if kind == "ratio" else "identity")


def _compare(values: FloatArray, reference: FloatArray, kind: str) -> FloatArray:
    with np.errstate(all="ignore"):
        return values / reference if kind == "ratio" else values - reference


class StandardizedCurves:
    """Curves averaged over the sample, with some columns set, from ``standardize``.

    Attributes
    ----------
    curves : DataFrame
        Tidy, keyed by the columns that were set.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("veteran")
    >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ trt + karno", data).fit()
    >>> list(res.standardize({"trt": [1, 2]}, times=90).contrast())
    ['trt', 'time', 'estimate', 'se', 'ci_lower', 'ci_upper']
    """

    def __init__(
        self,
        settings: pd.DataFrame,
        request: Request,
        estimate: FloatArray,
        versions: Sequence[Means],
        alpha: float,
        steps: bool,
    ) -> None:
        """Take estimates, (settings, times). Their intervals hold those of all `versions`."""
        self._settings, self._times, self._which = settings, request.points, request.which
        self._estimate, self._versions = estimate, versions
        self._alpha, self._steps, self._label = alpha, steps, request.label
        bands = [request.wald_band(one.estimate, np.sqrt(one.variance)) for one in versions]
        band = Envelope(estimate, bands)
        self.curves = tidy(dict(settings.items()), "time", self._times, band, alpha)

    def contrast(self, reference: Hashable = None, kind: str = "difference") -> pd.DataFrame:
        """Compare each setting with a reference.

        Parameters
        ----------
        reference : scalar or tuple, optional
            The values of the reference setting. By default, the first.
        kind : {"difference", "ratio"}

        Returns
        -------
        DataFrame
            Tidy, keyed by the other settings.
        """
        if kind not in ("difference", "ratio"):
            raise ValueError(f"kind must be 'difference' or 'ratio', not {kind!r}.")
        known = list(self._settings.itertuples(index=False, name=None))
        if len(known) < 2:
            raise ValueError("A contrast needs at least two settings.")
        wanted = known[0] if reference is None else reference
        wanted = wanted if isinstance(wanted, tuple) else (wanted,)
        if wanted not in known:
            raise ValueError(f"reference must be one of {listing(known)}, not {reference!r}.")
        base = known.index(wanted)
        others = np.delete(np.arange(len(known)), base)
        bands = [one.contrast(others, base, kind) for one in self._versions]
        band = Envelope(_compare(self._estimate[others], self._estimate[base], kind), bands)
        keys = dict(self._settings.iloc[others].items())
        return tidy(keys, "time", self._times, band, self._alpha)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the curves with their intervals."""
        label = f"{self._label}, standardized"
        steps = self._steps and self._which != "rmst"
        return plot_curves(self.curves, list(self._settings), ylabel=label, steps=steps, ax=ax)
