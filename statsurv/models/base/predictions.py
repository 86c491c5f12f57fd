"""From a user's call to a checked request for curves, and from the curves to frames and figures."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from statsurv._checks import choice, fits_in_memory, level, listing, warn
from statsurv._typing import FloatArray
from statsurv.data import columns
from statsurv.data.schema import NewRows
from statsurv.graphics.curves import plot_curves
from statsurv.inference.curves.bands import WaldBand, normal_alpha
from statsurv.inference.curves.prediction import (
    AXIS_LABELS,
    Prediction,
    Request,
    StandardizedCurves,
)
from statsurv.inference.curves.protocol import Curves
from statsurv.models.base.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PLOTTED, MOST_PANELS = 50, 12
ROW_OPTIONS = ("strata", "offset", "subject", "start")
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


@dataclass(frozen=True)
class Predictions:
    """A fit's curves, under the keywords of one call."""

    fit: Fit
    curves: Curves
    row_options: Mapping[str, Any]
    entry: Any = None

    @classmethod
    def of(cls, fit: Fit, options: Mapping[str, Any] | None = None, entry: Any = None) -> Self:
        given = options or {}
        for name in given:
            choice("A keyword of a prediction", name, (*ROW_OPTIONS, *fit.curve_options))
        curves = fit.curves_with({name: given[name] for name in fit.curve_options if name in given})
        curves = curves if entry is None else curves.conditional()
        return cls(fit, curves, {name: given[name] for name in ROW_OPTIONS if name in given}, entry)

    # Reading the call

    def new_rows(self, exog: Any) -> NewRows:
        """Read the user's rows. None stands for the fitted ones."""
        schema, options = self.fit.schema, self.row_options
        if exog is not None:
            rows = self.curves.schema_of_new(schema).read(exog, **options)
        elif options:
            raise ValueError(f"{listing(options)} describes new rows, but none were given.")
        elif schema.variables or schema.strata or schema.has_offset:
            rows = self._fitted_rows({}, paths=False)
        else:
            rows = schema.read(pd.DataFrame(index=[0]))
        if rows.is_path and not self.curves.takes_paths:
            raise ValueError(f"{self.fit.estimator.name} takes no time-varying covariates.")
        return rows

    def _fitted_rows(self, changes: Mapping[Hashable, object], paths: bool) -> NewRows:
        """Read the fitted rows as new ones, with some columns set."""
        self.fit.check_fitted_rows(changes)
        sample = self.fit.sample
        (frame, offset), seen = sample.with_values(changes), sample.follow_up
        if not (paths and seen.is_long and self.curves.takes_paths):
            rows = seen.first_row[:-1] if paths else np.argsort(sample.position)
            return sample.schema.read(frame.iloc[rows], offset=offset[rows])
        start = np.maximum(seen.times[seen.start], 0.0)
        start[seen.first_row[:-1]] = 0.0
        return sample.schema.read(frame, offset=offset, subject=seen.subject, start=start)

    def request(
        self,
        rows: NewRows,
        which: str | None,
        times: Any = None,
        quantiles: Any = None,
        cause: Hashable = None,
    ) -> Request:
        """Check what is asked for, and warn where the data do not support it."""
        which = self._read_which(self.curves.default_kind(cause) if which is None else which)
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
            points = self.curves.default_times() if times is None else read_times(times)
        fits_in_memory("This prediction", len(rows.index) * len(points), _FEWER)
        entry = self._read_entry(rows)
        if entry is not None:
            rows, entry = replace(rows, valid=rows.valid & ~np.isnan(entry)), np.nan_to_num(entry)
        if not rows.valid.all():
            warn(
                f"The prediction is NaN where a needed value is missing: "
                f"{columns.where(~rows.valid, rows.index)}."
            )
        request = self.curves.request(rows, which, points, cause, entry)
        if which != "linear":
            self.curves.check(request)
        return request

    def _read_which(self, which: Any) -> str:
        model, kinds = self.fit.estimator.name, self.curves.kinds
        if isinstance(which, str) and which in AXIS_LABELS and which not in kinds:
            raise ValueError(
                f"which={which!r} does not apply to a {model}: {self.curves.why_not(which)}. "
                f"which must be one of {listing(kinds)}."
            )
        return choice(f"which for a {model}", which, kinds)

    def _read_entry(self, rows: NewRows) -> FloatArray | None:
        """Give each curve's entry time, from a number, a column or an array."""
        if self.entry is None:
            return None
        if np.ndim(self.entry) == 0 and not isinstance(self.entry, str):
            return np.full(len(rows.index), read_times(self.entry, "entry")[0])
        if rows.is_path and not isinstance(self.entry, str):
            raise ValueError("With covariate paths, entry= must be a number or a column's name.")
        given = columns.resolve(self.entry, rows.frame, "entry")
        times = columns.finite(columns.times(given, "entry"), given, "entry", "Correct it.")
        entry = times[np.searchsorted(rows.curve, np.arange(len(rows.index)))]
        differs = (times != entry[rows.curve]) & ~np.isnan(entry[rows.curve])
        columns.refuse(differs, given.index, "entry changes within a path", "Give each one time.")
        return entry

    # Answering it

    def estimates(self, request: Request) -> pd.DataFrame | pd.Series:
        index, missing = request.rows.index, np.where(request.rows.valid, 0.0, np.nan)
        if request.which == "linear":
            eta = self._linear_design(request) @ self.fit.params + request.rows.offset
            return pd.Series(eta + missing, index=index, name="linear")
        values = self.curves.values(request)
        values += missing[:, None]
        return pd.DataFrame(values, index, pd.Index(request.points, name=request.axis), copy=False)

    def prediction(self, request: Request) -> Prediction:
        fits_in_memory("This prediction", 8 * len(request.rows.index) * len(request.points), _FEWER)
        if request.which != "linear":
            return Prediction(request, self.curves.band(request), self.fit.df_curves)
        x = self._linear_design(request)
        se = np.sqrt(np.maximum(np.einsum("ij,ij->i", x @ self.fit.covariance.matrix, x), 0.0))
        eta = x @ self.fit.params + request.rows.offset
        return Prediction(request, WaldBand(eta[:, None], se[:, None]), self.fit.df_inference)

    def _linear_design(self, request: Request) -> FloatArray:
        if self.fit.schema.time_terms:
            raise ValueError("With time=, the linear predictor changes over time. Ask for a curve.")
        return self.curves.linear_design(request)

    def standardize(
        self,
        values: Mapping[Any, Any],
        times: Any,
        which: str | None,
        cause: Hashable,
        alpha: float,
    ) -> StandardizedCurves:
        if self.row_options:
            raise ValueError(f"{listing(self.row_options)} describes new rows, not the sample's.")
        if not (isinstance(values, Mapping) and values):
            raise ValueError("values must map columns to their settings, as in {'trt': [0, 1]}.")
        if which in ("quantile", "linear"):
            raise ValueError(f"which={which!r} cannot be standardized. Ask for a curve.")
        alpha, curves = normal_alpha(level(alpha), self.fit.df_curves), self.curves
        for name in values:
            choice("A column to set", name, self._columns())
        grids = [[one] if np.ndim(one) == 0 else list(one) for one in values.values()]
        settings = pd.DataFrame(list(product(*grids)), columns=list(values))
        if not len(settings) or settings.isna().any(axis=None):
            raise ValueError("Each column to set needs one or more values, and none missing.")
        changed = [self._fitted_rows(one, paths=True) for one in settings.to_dict("records")]
        times = curves.plotted_times() if times is None else times
        first = self.request(changed[0], which, times, None, cause)
        averages = curves.averages([replace(first, rows=rows) for rows in changed])
        return StandardizedCurves(settings, first, *averages, alpha, curves.is_step)

    def plot(
        self,
        exog: Any,
        which: str | None,
        times: Any,
        quantiles: Any,
        cause: Hashable,
        alpha: float | None,
        ax: "Axes | None",
    ) -> "Figure":
        if which == "linear":
            raise ValueError("The linear predictor is no curve. See plot_coefficients.")
        if which == "quantile" and quantiles is None:
            quantiles = np.arange(1, 20) / 20
        elif which != "quantile" and times is None:
            times = self.curves.plotted_times()
        new = self.rows_to_plot(exog)
        request = self.request(new, which, times, quantiles, cause)
        if alpha is None:
            estimate = np.where(new.valid[:, None], self.curves.values(request), np.nan)
            grid = np.tile(request.points, len(estimate))
            frame = pd.DataFrame({request.axis: grid, "estimate": estimate.ravel()})
        else:
            frame = self.prediction(request).summary_frame(alpha)
        return plot_curves(
            *self.labelled(frame, new),
            x=request.axis,
            xlabel="Quantile" if which == "quantile" else "Time",
            ylabel=request.label,
            steps=self.curves.is_step and which not in ("quantile", "rmst"),
            ax=ax,
        )

    def rows_to_plot(self, exog: Any) -> NewRows:
        new = self.new_rows(exog)
        if len(new.index) > MOST_PLOTTED:
            raise ValueError(
                f"That would draw {len(new.index)} curves. Pass a frame with the few rows to "
                "show, or use standardize(...).plot() for an average."
            )
        return new

    def panels(self, exog: Any) -> tuple[NewRows, list[str]]:
        """Read rows that get a panel each, and give the panels' titles."""
        new = self.new_rows(exog)
        if len(new.index) > MOST_PANELS:
            raise ValueError(f"That would draw {len(new.index)} panels. Pass the few rows to show.")
        title, names = self.legend(new)
        titles = [f"{title}: {name}" if title else name for name in names]
        return new, titles if len(titles) > 1 else [""]

    def labelled(self, frame: pd.DataFrame, new: NewRows) -> tuple[pd.DataFrame, list[str]]:
        """Add the legend's entries to a tidy frame of these rows' curves, and name that column."""
        title, names = self.legend(new)
        title = f"{title} " if title in frame else title
        return frame.assign(**{title: np.repeat(names, len(frame) // len(names))}), [title]

    def legend(self, new: NewRows) -> tuple[str, list[str]]:
        """Name each curve by the user's own labels, or else by the covariates that differ."""
        index, frame = new.index, new.frame
        if index.is_unique and (new.is_path or not pd.api.types.is_numeric_dtype(index)):
            return str(index.name or ""), [str(label) for label in index]
        differing = [
            name for name in self._columns() if name in frame and frame[name].nunique() > 1
        ]
        names = [
            ", ".join(f"{value:.4g}" if isinstance(value, float) else str(value) for value in row)
            for row in frame[differing].itertuples(index=False)
        ]
        if 0 < len(differing) <= 3 and len(set(names)) == len(index):
            return ", ".join(map(str, differing)), names
        return "Row", [str(label) for label in (index if index.is_unique else range(len(index)))]

    def _columns(self) -> list[Hashable]:
        schema = self.fit.schema
        strata = schema.strata.names if schema.strata else []
        return list(dict.fromkeys([*schema.variables, *strata]))
