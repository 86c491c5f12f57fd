"""The calls that every model's curves go through. A model supplies only the numbers."""

from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from statsurv._checks import choice, fits_in_memory, level, listing, warn
from statsurv._typing import FloatArray
from statsurv.data import columns
from statsurv.data.schema import NewRows
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.graphics.curves import plot_curves
from statsurv.inference.curves.bands import Band, WaldBand
from statsurv.inference.curves.prediction import (
    AXIS_LABELS,
    Means,
    Prediction,
    Request,
    StandardizedCurves,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PLOTTED = 50
_FEWER = "Ask for fewer rows or times at once."


def read_times(times: Any, name: str = "times") -> FloatArray:
    """Read requested times: a number or a list, in any order."""
    given = [times] if np.ndim(times) == 0 else times
    values = columns.times(columns.as_series(given, name), name)
    if not (len(values) and np.isfinite(values).all()):
        raise ValueError(f"{name} must hold one or more finite numbers.")
    return values


def read_quantiles(quantiles: Any) -> FloatArray:
    """Read requested probabilities."""
    values = np.array(0.5 if quantiles is None else quantiles, ndmin=1)
    is_list = values.ndim == 1 and len(values) and all(isinstance(one, Real) for one in values)
    if not (is_list and ((values > 0) & (values < 1)).all()):
        raise ValueError(f"quantiles must lie between 0 and 1, not {quantiles!r}.")
    return values.astype(float)


class Predicting:
    """`predict`, `get_prediction`, `standardize` and `plot`.

    A results class supplies `_default_times`, `_curves`, `_band` and `_standardized`.
    """

    model: Any
    params: FloatArray
    cov_params: Any
    _last_time: float
    _whiches: ClassVar[tuple[str, ...]] = (
        "survival",
        "cif",
        "cumhaz",
        "quantile",
        "rmst",
        "linear",
    )
    _steps = True  # whether curves are step functions
    _takes_paths = True  # whether covariates may change over time in a prediction
    _lacks: ClassVar[Mapping[str, str]] = {}  # why a results method is not available

    def _default_times(self) -> FloatArray:
        """Give the times at which to show a whole curve: a few hundred at most."""
        raise NotImplementedError

    def _curves(self, request: Request) -> FloatArray:
        """Give the estimates, (curves, points)."""
        raise NotImplementedError

    def _band(self, request: Request) -> Band:
        """Give the estimates with their uncertainty."""
        raise NotImplementedError

    def _standardized(self, requests: list[Request]) -> tuple[FloatArray, FloatArray]:
        """Average each request's curves, one for each subject, with the sample's weights.

        Return the means, (requests, times), and their covariance, (times, requests, requests).
        """
        raise NotImplementedError

    def _averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        """Give the standardized means, and each version of them that their intervals must hold."""
        means = Means(*self._standardized(requests))
        return means.estimate, [means]

    def _plotted_times(self) -> FloatArray:
        """Give the times that show a whole curve and its band."""
        return self._default_times()

    def _read_cause(self, cause: Any, which: str) -> Any:
        if cause is not None:
            raise ValueError(f"cause= does not apply to a {type(self.model).__name__}.")

    def _linear_design(self, request: Request) -> FloatArray:
        """Give the rows that, times `params`, make the linear predictor without its offset."""
        schema = self.model._schema
        if schema.time is not None:
            raise ValueError("With time=, the linear predictor changes over time. Ask for a curve.")
        x = next(iter(request.rows.exog.values()))
        return np.pad(x, [(0, 0), (0, len(self.params) - x.shape[1])])

    def _fitted_rows(self, changes: Mapping[Any, Any] | None = None, paths: bool = True) -> NewRows:
        """Read the fitted rows as new ones, with some columns set."""
        sample = self.model._sample
        frame, seen = sample.frame.copy(), sample.follow_up
        for name, value in (changes or {}).items():
            frame[name] = value
        if not (paths and seen.is_long and self._takes_paths):
            rows = seen.first_row[:-1] if paths else np.argsort(sample.position)
            return sample.schema.read(frame.iloc[rows], offset=sample.offset[rows])
        start = np.maximum(seen.times[seen.start], 0.0)
        start[seen.first_row[:-1]] = 0.0
        return sample.schema.read(frame, offset=sample.offset, subject=seen.subject, start=start)

    def _new_rows(self, exog: Any, options: Mapping[str, Any]) -> NewRows:
        for name in options:
            choice("A keyword of a prediction", name, ("strata", "offset", "subject", "start"))
        schema = self.model._schema
        if exog is not None:
            rows = schema.read(exog, **options)
        elif options:
            raise ValueError(f"{listing(options)} describes new rows, but none were given.")
        elif schema.variables or schema.strata or schema.has_offset:
            rows = self._fitted_rows(paths=False)
        else:
            rows = schema.read(pd.DataFrame(index=[0]))
        if rows.is_path and not self._takes_paths:
            raise ValueError(f"{type(self.model).__name__} needs covariates that do not change.")
        return rows

    def _request(
        self, rows: NewRows, which: str | None, times: Any, quantiles: Any, cause: Any
    ) -> Request:
        which = self._whiches[0] if which is None else which
        self._check_which(which)
        if quantiles is not None and which != "quantile":
            raise ValueError(f"quantiles= conflicts with which={which!r}. Use which='quantile'.")
        if times is not None and which in ("quantile", "linear"):
            raise ValueError(f"times= does not apply to which={which!r}.")
        if which == "linear":
            if rows.is_path:
                raise ValueError("A path has no single linear predictor. Leave out start=.")
            points = np.zeros(1)
        elif which == "quantile":
            points = read_quantiles(quantiles)
        else:
            points = self._times(times)
        fits_in_memory("This prediction", len(rows.index) * len(points), _FEWER)
        if not rows.valid.all():
            warn(
                f"The prediction is NaN where a needed value is missing: "
                f"{columns.where(~rows.valid, rows.index)}."
            )
        return Request(rows, which, points, self._read_cause(cause, which))

    def _check_which(self, which: Any) -> None:
        model = type(self.model).__name__
        if isinstance(which, str) and which in AXIS_LABELS and which not in self._whiches:
            raise ValueError(
                f"which={which!r} does not apply to a {model}: {self._why_not(which)}. "
                f"which must be one of {listing(self._whiches)}."
            )
        choice(f"which for a {model}", which, self._whiches)

    def _why_not(self, which: str) -> str:
        """Say why this model lacks a kind of prediction that others have."""
        if which == "mean":
            return "that counts recurrent events, and a mean time is 'rmst'"
        if which == "linear":
            return "it has no single linear predictor"
        if "mean" in self._whiches:
            return "that describes the time to a single event, and these events recur"
        if which in ("survival", "rmst"):
            return "that needs every cause, and this model describes one"
        return "its method does not estimate that"

    def _times(self, times: Any) -> FloatArray:
        """Read requested times, and warn of any beyond the data."""
        points = self._default_times() if times is None else read_times(times)
        if points.max() > self._last_time * (1 + RELATIVE_TIE):
            warn(
                f"Some times lie beyond the last observed time, {self._last_time:g}. The data say "
                "nothing there, and the curve is held flat."
            )
        return points

    def predict(
        self,
        exog: Any = None,
        which: str | None = None,
        times: Any = None,
        *,
        quantiles: Any = None,
        cause: Any = None,
        **rows: Any,
    ) -> Any:
        """Predict for new rows.

        Parameters
        ----------
        exog : DataFrame, optional
            The covariates, and the columns of any strata and offset. By default, the fitted rows.
        which : {"survival", "cif", "cumhaz", "quantile", "rmst", "linear", "mean"}, optional
            Survival, cumulative incidence, cumulative hazard, quantiles of the event time, mean
            survival time up to each of `times`, the linear predictor, or the mean number of
            recurrent events. The default is survival where the model has it.
        times : array_like, optional
            By default, up to a few hundred that trace the whole curve.
        quantiles : array_like, default 0.5
            Probabilities of the event. A quantile that the curve never reaches is NaN.
        cause : label, optional
            With competing risks.
        **rows
            ``strata=`` and ``offset=``, if `exog` lacks their columns. ``subject=`` and
            ``start=`` join rows into covariate paths, each row holding from its start on.

        Returns
        -------
        DataFrame or Series
            `exog`'s index (or the paths' subjects) by times; a Series for ``"linear"``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> res.predict({"karno": 60}, times=[30, 90]).round(2).to_numpy().tolist()
        [[0.73, 0.46]]
        """
        request = self._request(self._new_rows(exog, rows), which, times, quantiles, cause)
        index, missing = request.rows.index, np.where(request.rows.valid, 0.0, np.nan)
        if request.which == "linear":
            eta = self._linear_design(request) @ self.params + request.rows.offset
            return pd.Series(eta + missing, index=index, name="linear")
        values = self._curves(request)
        values += missing[:, None]
        return pd.DataFrame(values, index, pd.Index(request.points, name=request.axis), copy=False)

    def get_prediction(
        self,
        exog: Any = None,
        which: str | None = None,
        times: Any = None,
        *,
        quantiles: Any = None,
        cause: Any = None,
        **rows: Any,
    ) -> Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha=0.05)`` is tidy.
        """
        return self._prediction(
            self._request(self._new_rows(exog, rows), which, times, quantiles, cause)
        )

    def _prediction(self, request: Request) -> Prediction:
        fits_in_memory("This prediction", 8 * len(request.rows.index) * len(request.points), _FEWER)
        if request.which != "linear":
            return Prediction(request, self._band(request))
        x = self._linear_design(request)
        se = np.sqrt(np.maximum(np.einsum("ij,ij->i", x @ self.cov_params(), x), 0.0))
        eta = x @ self.params + request.rows.offset
        return Prediction(request, WaldBand(eta[:, None], se[:, None]))

    def standardize(
        self,
        values: Mapping[Any, Any],
        times: Any = None,
        which: str | None = None,
        *,
        cause: Any = None,
        alpha: float = 0.05,
    ) -> StandardizedCurves:
        """Average the predicted curves over the sample, with some columns set for everyone.

        The standard errors allow for the fit, and for the other covariates being a sample.

        Parameters
        ----------
        values : dict
            Each column to set, with its values, as in ``{"trt": [0, 1]}``. Several are crossed.
        times, which, cause
            As in `predict`. Quantiles and the linear predictor cannot be averaged.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        StandardizedCurves
            With ``curves``, ``contrast()`` and ``plot()``.
        """
        if not (isinstance(values, Mapping) and values):
            raise ValueError("values must map columns to their settings, as in {'trt': [0, 1]}.")
        if which in ("quantile", "linear"):
            raise ValueError(f"which={which!r} cannot be standardized. Ask for a curve.")
        schema, alpha = self.model._schema, level(alpha)
        for name in values:
            known = [*schema.variables, *(schema.strata.names if schema.strata else [])]
            choice("A column to set", name, known)
        grids = [[one] if np.ndim(one) == 0 else list(one) for one in values.values()]
        settings = pd.DataFrame(list(product(*grids)), columns=list(values))
        if not len(settings) or settings.isna().any(axis=None):
            raise ValueError("Each column to set needs one or more values, and none missing.")
        changed = [self._fitted_rows(setting) for setting in settings.to_dict("records")]
        times = self._plotted_times() if times is None else times
        first = self._request(changed[0], which, times, None, cause)
        requests = [Request(rows, first.which, first.points, first.cause) for rows in changed]
        return StandardizedCurves(settings, first, *self._averages(requests), alpha, self._steps)

    def plot(
        self,
        exog: Any = None,
        which: str | None = None,
        times: Any = None,
        *,
        quantiles: Any = None,
        cause: Any = None,
        alpha: float | None = 0.05,
        ax: "Axes | None" = None,
        **rows: Any,
    ) -> "Figure":
        """Draw predicted curves with pointwise bands, one for each new row.

        The arguments are those of `predict`. ``alpha=None`` leaves out the bands, and `ax` is
        the matplotlib axes to draw on.
        """
        if which == "linear":
            raise ValueError("The linear predictor is no curve. See plot_coefficients.")
        if which == "quantile" and quantiles is None:
            quantiles = np.arange(1, 20) / 20
        elif which != "quantile" and times is None:
            times = self._plotted_times()
        new = self._new_rows(exog, rows)
        if len(new.index) > MOST_PLOTTED:
            raise ValueError(
                f"That would draw {len(new.index)} curves. Pass a frame with the few rows to "
                "show, or use standardize(...).plot() for an average."
            )
        request = self._request(new, which, times, quantiles, cause)
        if alpha is None:
            estimate = np.where(new.valid[:, None], self._curves(request), np.nan)
            grid = np.tile(request.points, len(estimate))
            curves = pd.DataFrame({request.axis: grid, "estimate": estimate.ravel()})
        else:
            curves = self._prediction(request).summary_frame(alpha)
        title, names = self._legend(new)
        title = f"{title} " if title in curves else title
        curves[title] = np.repeat(names, len(request.points))
        label = AXIS_LABELS[request.which]
        return plot_curves(
            curves,
            [title],
            x=request.axis,
            xlabel="Quantile" if which == "quantile" else "Time",
            ylabel=label if request.cause is None else f"{label}, cause {request.cause}",
            steps=self._steps and which not in ("quantile", "rmst"),
            ax=ax,
        )

    def _legend(self, new: NewRows) -> tuple[str, list[str]]:
        """Name each curve by the user's own labels, or else by the covariates that differ."""
        schema, index = self.model._schema, new.index
        if index.is_unique and (new.is_path or not pd.api.types.is_numeric_dtype(index)):
            return str(index.name or ""), [str(label) for label in index]
        known = dict.fromkeys([*schema.variables, *(schema.strata.names if schema.strata else [])])
        differing = [name for name in known if name in new.frame and new.frame[name].nunique() > 1]
        names = [
            ", ".join(f"{value:.4g}" if isinstance(value, float) else str(value) for value in row)
            for row in new.frame[differing].itertuples(index=False)
        ]
        if 0 < len(differing) <= 3 and len(set(names)) == len(index):
            return ", ".join(map(str, differing)), names
        return "Row", [str(label) for label in (index if index.is_unique else range(len(index)))]
