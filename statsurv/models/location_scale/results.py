"""The results of the location-scale model."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, warn
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data import columns
from statsurv.estimation.location_scale.estimate import ErrorLaw
from statsurv.graphics.curves import plot_curves
from statsurv.graphics.style import new_axes
from statsurv.inference.curves.bands import tidy
from statsurv.inference.curves.prediction import AXIS_LABELS
from statsurv.inference.location_scale.curves import thinned
from statsurv.inference.location_scale.draws import Draws, Profiles
from statsurv.models.base.predictions import Predictions
from statsurv.models.base.results import SurvivalResults
from statsurv.models.location_scale.fit import LocationScaleFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CURVES = ("survival", "cif", "cumhaz")
MOST_GROUPS = 7


@saved("location-scale.results")
class LocationScaleResults(SurvivalResults[LocationScaleFit]):
    """The results of a `LocationScaleModel`.

    Coefficients are named ``location.<term>`` and ``scale.<term>``. ``mle_retvals["criterion"]``
    is the squared distance from a root of the rank equations, in standard errors. Curves get their
    standard errors from the `n_boot` draws that `fit` was given.

    ``residuals("error")`` gives the model's ``e = exp(γ'Z) (log(T / t0) + β'X)``, which is censored
    where the time is. `concordance` ranks subjects by their predicted median.
    """

    def _use(self, fit: LocationScaleFit) -> None:
        super()._use(fit)
        self.mle_retvals["criterion"] = fit.estimate.criterion

    def quantile_ratio(
        self, exog1: Any, exog0: Any, quantiles: Any = 0.5, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Compare the event times of two profiles, quantile by quantile.

        The ratio is constant if the profiles have the same scale. Where it passes 1, their
        survival curves cross.

        Parameters
        ----------
        exog1, exog0 : DataFrame
            The ratio is `exog1`'s quantile over `exog0`'s. `exog0` has one row, or one for each
            row of `exog1`, in order.
        quantiles : array_like
            Probabilities of the event. One beyond what the data identify is NaN, with a warning.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``row`` (`exog1`'s index) and ``quantile``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> formula = "Surv(time, status) ~ C(trt)"
        >>> options = {"scale": "C(trt)", "reference_time": 80}
        >>> res = ss.LocationScaleModel.from_formula(formula, data, **options).fit(seed=1)
        >>> res.quantile_ratio({"trt": 2}, {"trt": 1}, [0.25, 0.9])["estimate"].round(1).tolist()
        [0.7, 1.2]
        """
        asked, curves = Predictions.of(self._fit), self._fit.curves
        new, reference = asked.new_rows(exog1), asked.new_rows(exog0)
        if len(reference.index) not in (1, len(new.index)):
            raise ValueError(
                f"exog0 must have one row or, like exog1, {len(new.index)}; it has "
                f"{len(reference.index)}."
            )
        points = asked.request(new, "quantile", None, quantiles).points
        asked.request(reference, "linear")  # warns of its missing values
        curves.check_start(curves.profiles(reference), None, reference.valid)
        curves.check_tails(points)
        both = Profiles(*map(np.hstack, zip(*map(curves.profiles, (new, reference)), strict=True)))
        missing = np.where(new.valid & reference.valid, 0.0, np.nan)[:, None]

        def log_ratio(draws: Draws) -> FloatArray:
            above, below = np.split(draws.log_quantiles(both, points), [len(new.index)], axis=1)
            return above - below + missing

        return tidy({"row": new.index}, "quantile", points, curves.log_band(log_ratio), alpha)

    def plot_quantile_ratio(
        self,
        exog1: Any,
        exog0: Any,
        quantiles: Any = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw `quantile_ratio` on a log scale, by default from 0.05 to 0.95 as the data allow."""
        if quantiles is None:
            grid = np.arange(2, 39) / 40
            shown = ~self._fit.curves.in_tails(grid)
            quantiles = grid[shown] if shown.any() else grid[:1]
        table = self.quantile_ratio(exog1, exog0, quantiles, alpha)
        asked = Predictions.of(self._fit)
        table, by = asked.labelled(table, asked.new_rows(exog1))
        figure, ax = new_axes(ax)
        labels = {"xlabel": "Quantile", "ylabel": "Ratio of event times"}
        plot_curves(table, by, x="quantile", steps=False, reference=1.0, ax=ax, **labels)
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:g}")
        return figure

    def residual_distribution(
        self, residuals: Any = None, which: str = "survival", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give the distribution of the error ``e``, by the Nelson-Aalen estimator.

        Parameters
        ----------
        residuals : array_like, optional
            Values of ``e``. By default those of the events, thinned to a few hundred. The curve
            is flat after the last.
        which : {"survival", "cif", "cumhaz"}
        alpha : float
            The intervals have level ``1 - alpha``, and allow for the estimated coefficients.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``residual``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.LocationScaleModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> res.residual_distribution([1, 2, 3])["estimate"].round(1).tolist()
        [0.9, 0.5, 0.2]
        """
        choice("which", which, CURVES)
        if residuals is None:
            residuals = self._fit.estimate.uncentred(thinned(self._fit.estimate.law.steps))
        points, row = np.array(residuals, dtype=float, ndmin=1), self._fit.curves.at_zero(0.0)
        if points.ndim > 1 or not (len(points) and np.isfinite(points).all()):
            raise ValueError("residuals must hold one or more finite numbers.")
        if (hidden := self._fit.estimate.truncation).matters:
            first = self._fit.estimate.uncentred(hidden.first)
            warn(f"Everyone enters late, so this is the distribution given e > {first:.3g}.")
        band = self._fit.curves.hazard_band(
            lambda one: one.read(one.residuals(row, points), "cumhaz"), which
        )
        return tidy({}, "residual", points, band, alpha)

    def plot_residuals(
        self,
        by: Any = None,
        which: str = "survival",
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the residuals' distribution, as a whole with its band, or by group.

        If the model holds, the curves of all groups coincide.

        Parameters
        ----------
        by : str or array_like, optional
            A column of the data, or one value for each row. Numbers with more than seven distinct
            values are cut into thirds.
        which, alpha
            As in `residual_distribution`.
        ax : matplotlib axes, optional
        """
        label = AXIS_LABELS[choice("which", which, CURVES)]
        if by is None:
            table = self.residual_distribution(None, which, alpha)
            return plot_curves(table, x="residual", xlabel="Residual", ylabel=label, ax=ax)
        groups, estimate = self._residual_groups(by), self._fit.estimate
        equation, curves = estimate.equation, []
        for name, rows in groups.groupby(groups, observed=True).indices.items():
            residual = estimate.point.residual[rows]
            law = ErrorLaw.at(equation.take(rows), estimate.theta)
            points = estimate.uncentred(np.r_[estimate.law.steps[0], law.steps, residual.max()])
            values = law.curve(which)[np.r_[: len(law.cumhaz), -1]]
            curves.append(pd.DataFrame({"x": points, "estimate": values, "group": str(name)}))
        title = f"{groups.name} "  # apart from the other columns, whatever its name
        table = pd.concat(curves).drop_duplicates(["group", "x"], keep="last")
        return plot_curves(
            table.rename(columns={"group": title}),
            [title],
            x="x",
            xlabel="Residual",
            ylabel=label,
            ax=ax,
        )

    def _residual_groups(self, by: Any) -> pd.Series:
        """Read `by` for the rows of the rank equations."""
        sample = self._fit.sample
        if isinstance(by, str) and by in sample.frame:
            values = sample.frame[by]
        else:
            values = sample.column(by, "by").iloc[sample.position]
        groups = columns.plain(values.iloc[self._fit.estimate.rows]).reset_index(drop=True)
        if groups.dtype.kind in "fi" and groups.nunique() > MOST_GROUPS:
            thirds, edges = pd.qcut(groups, 3, retbins=True, duplicates="drop")
            names = [f"{low:.6g} to {high:.6g}" for low, high in pairwise(edges)]
            groups = thirds.cat.rename_categories(names) if len(set(names)) == 3 else thirds
        if not 0 < groups.nunique() <= 2 * MOST_GROUPS:
            raise ValueError(f"by= has {groups.nunique()} values; a plot needs a few groups.")
        return groups
