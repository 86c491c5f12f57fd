"""Predictions from a continuous-mark fit: over all marks, a range of them, or at each."""

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from statsurv._checks import fits_in_memory, warn
from statsurv._typing import FloatArray
from statsurv.data.schema import NewRows
from statsurv.estimation.continuous_mark.sieve import Nodes
from statsurv.graphics.curves import plot_curves
from statsurv.inference.continuous_mark import MarkCurves
from statsurv.inference.covariance import MODEL_BASED
from statsurv.inference.curves.bands import Band, WaldBand, tidy
from statsurv.inference.curves.prediction import Prediction, Request, StandardizedCurves
from statsurv.models.predicting import MOST_PLOTTED, Predicting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MarkPredicting(Predicting):
    """The shared prediction methods, each with ``marks=``, and `mark_incidence`."""

    _estimate: Any
    _full_covariance: FloatArray  # of all coefficients, the baseline's included
    _covariance: Any
    _units: Any
    _read_marks: Any
    _whiches = ("survival", "cif", "cumhaz", "quantile", "rmst")
    _steps = False
    _mark_range: tuple[float, float] | None = None

    def predict(self, *args: Any, marks: Any = None, **kwargs: Any) -> Any:
        """Predict as any model does. Curves count events of every mark, unless `marks` is given.

        Parameters
        ----------
        marks : (low, high), optional
            Give the cumulative incidence of events whose mark lies in this range. `which` is
            then "cif".
        """
        return Predicting.predict(self._within(marks), *args, **kwargs)

    def get_prediction(self, *args: Any, marks: Any = None, **kwargs: Any) -> Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`."""
        return Predicting.get_prediction(self._within(marks), *args, **kwargs)

    def standardize(self, *args: Any, marks: Any = None, **kwargs: Any) -> StandardizedCurves:
        """Average curves over the sample as any model does, with `marks` as in `predict`."""
        return Predicting.standardize(self._within(marks), *args, **kwargs)

    def plot(self, *args: Any, marks: Any = None, **kwargs: Any) -> "Figure":
        """Draw predicted curves as any model does, with `marks` as in `predict`."""
        return Predicting.plot(self._within(marks), *args, **kwargs)

    def mark_incidence(
        self, exog: Any, time: Any, marks: Any = None, *, alpha: float = 0.05, **rows: Any
    ) -> pd.DataFrame:
        """Estimate the cumulative incidence per unit of mark, as a curve in the mark.

        The area under it between two marks is what ``predict(..., marks=(low, high))`` gives.

        Parameters
        ----------
        exog : DataFrame
            The covariates.
        time : float
            Events are counted up to this time.
        marks : array_like, optional
            By default, 101 across the observed range. Outside it the estimate is NaN.
        alpha : float
            The intervals have level ``1 - alpha``.
        **rows
            As in `predict`.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``row`` and ``mark``.
        """
        if time is None or np.ndim(time):
            raise ValueError(f"time must be one number, not {time!r}.")
        request = self._request(self._new_rows(exog, rows), "cif", time, None, None)
        new, points, spline = request.rows, self._read_marks(marks), self._estimate.sieve.mark
        fits_in_memory("This prediction", 8 * len(new.index) * len(points), "Ask for fewer rows.")
        estimate, se = np.empty((2, len(new.index), len(points)))
        for j, basis in enumerate(spline(points)):
            curves = MarkCurves(
                self._estimate, Nodes(basis[None], np.array([1 / spline.width])), new
            )
            with np.errstate(all="ignore"):
                estimate[:, [j]] = values = curves.incidence(request.points)
                se[:, j] = self._se(next(curves.gradients("density", request.points, values)))
        estimate[~new.valid] = se[~new.valid] = np.nan
        return tidy({"row": new.index}, "mark", points, WaldBand(estimate, se, "log"), alpha)

    def plot_mark_incidence(
        self,
        exog: Any,
        time: Any,
        marks: Any = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        **rows: Any,
    ) -> "Figure":
        """Draw `mark_incidence` with pointwise intervals, a curve for each new row."""
        title, names = self._legend(self._new_rows(exog, rows))
        if len(names) > MOST_PLOTTED:
            raise ValueError(f"That would draw {len(names)} curves. Pass the few rows to show.")
        curves = self.mark_incidence(exog, time, marks, alpha=alpha, **rows)
        title = f"{title} " if title in curves else title
        curves[title] = np.repeat(names, len(curves) // len(names))
        xlabel, ylabel = self.model._mark_name, "Cumulative incidence per unit of mark"
        return plot_curves(
            curves, [title], x="mark", xlabel=xlabel, ylabel=ylabel, steps=False, ax=ax
        )

    def _within(self, marks: Any) -> Self:
        """Give a view of the fit whose curves count only the events in a range of marks."""
        if marks is None:
            return self
        try:
            low, high = map(float, marks)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise ValueError(
                f"marks must be a range (low, high), not {marks!r}. For single marks, see "
                "mark_incidence."
            )
        first, last = self._estimate.sieve.mark.knots[[0, -1]]
        if high <= first or low >= last:
            raise ValueError(
                f"marks={marks!r} is outside the observed range, {first:g} to {last:g}."
            )
        view = copy.copy(self)
        view._mark_range = low, high
        return view

    def _request(self, rows: NewRows, which: str | None, *args: Any, **kwargs: Any) -> Request:
        if which == "linear":
            raise ValueError("The linear predictor changes with the mark. See mark_effect.")
        if self._mark_range is not None:
            if which not in (None, "cif"):
                raise ValueError(
                    f"marks= gives an incidence, so it conflicts with which={which!r}."
                )
            which = "cif"
        return super()._request(rows, which, *args, **kwargs)

    def _default_times(self) -> FloatArray:
        return np.linspace(0.0, self._estimate.sieve.edges[-1], 101)

    def _evaluate(self, request: Request) -> tuple[MarkCurves, FloatArray]:
        """Give the request's curves with their values, and warn if any is clipped."""
        sieve = self._estimate.sieve
        nodes = sieve.nodes if self._mark_range is None else sieve.nodes_between(*self._mark_range)
        curves = MarkCurves(self._estimate, nodes, request.rows)
        with np.errstate(all="ignore"):
            if request.which != "quantile":
                over = ~(curves.incidence(request.points.max(keepdims=True)) <= 1)
                if over.any():
                    warn(
                        f"The predicted incidence passes 1 for {over.sum()} of {len(over)} curves, "
                        "and is clipped there. The model does not hold at those covariates."
                    )
            return curves, curves.values(request.which, request.points)

    def _curves(self, request: Request) -> FloatArray:
        return self._evaluate(request)[1]

    def _se(self, gradient: FloatArray) -> FloatArray:
        return np.sqrt(np.einsum("ij,ij->i", gradient @ self._full_covariance, gradient))

    def _band(self, request: Request) -> Band:
        curves, values = self._evaluate(request)
        with np.errstate(all="ignore"):
            gradients = curves.gradients(request.which, request.points, values)
            se = np.column_stack([self._se(gradient) for gradient in gradients])
        # A clipped curve is no more certain for having no slope.
        se[(se == 0) & (request.points > 0)] = np.nan
        return request.wald_band(values, se)

    def _standardized(self, requests: list[Request]) -> tuple[FloatArray, FloatArray]:
        units, first = self._units, requests[0]
        shares = units.weights / units.weights.sum()
        curves, values = zip(*map(self._evaluate, requests), strict=True)
        with np.errstate(all="ignore"):
            means = np.array([shares @ each for each in values])
            slopes = np.array(
                [
                    [shares @ at for at in one.gradients(first.which, first.points, each)]
                    for one, each in zip(curves, values, strict=True)
                ]
            ).transpose(1, 2, 0)
            covariance = slopes.swapaxes(1, 2) @ self._full_covariance @ slopes
            for t, slope in enumerate(slopes):
                # The other covariates are a sample too, and have their own influence on the mean.
                direct = np.column_stack([each[:, t] for each in values]) - means[:, t]
                direct /= units.weights.sum()
                covariance[t] += units.covariance(direct)
                if self._covariance.kind not in MODEL_BASED:
                    through_fit = units.contributions(self._estimate.full_influence @ slope)
                    shared = through_fit.T @ units.contributions(direct)
                    covariance[t] += shared + shared.T
        return means, covariance
