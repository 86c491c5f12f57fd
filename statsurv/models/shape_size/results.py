"""The results of the shape-size model."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri
from statsmodels.stats.contrast import ContrastResults

from statsurv._checks import level, warn
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data.schema import NewRows
from statsurv.graphics.curves import plot_curves
from statsurv.inference import unit_norm, wald
from statsurv.inference.curves.bands import PercentileBand
from statsurv.inference.curves.prediction import Prediction
from statsurv.inference.shape_size import cumulative_shape, density
from statsurv.models.base.predictions import Predictions
from statsurv.models.base.results import SurvivalResults
from statsurv.models.shape_size.fit import ShapeSizeFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@saved("shape-size.results")
class ShapeSizeResults(SurvivalResults[ShapeSizeFit]):
    """A fit of `ShapeSizeModel`.

    ``predict`` gives the mean count (``which="mean"``) or the size index (``which="linear"``).
    Intervals for curves are percentiles over the bootstrap replicates of the fit.

    In `wald_test`, hypotheses that fix all the coefficients of a direction must give it length 1,
    and then have one degree of freedom fewer. The sign of a shape direction is ignored.
    """

    def shape_test(self) -> ContrastResults:
        """Test that no covariate affects the shape, as the proportional rate model assumes.

        It is a log-rank test in reverse time, with a robust variance, and needs no bootstrap. It
        looks for covariates that move events earlier or later, not for changes in spread alone.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and the degrees of freedom in ``df_denom``.
        """
        return self._fit.score_test("shape")

    def _fixed_blocks(self, matrix: FloatArray, target: FloatArray) -> dict[str, FloatArray]:
        values = {
            key: unit_norm.fixed_value(matrix, target, block)
            for key, block in self._fit.estimator.unit_blocks.items()
        }
        return {key: value for key, value in values.items() if value is not None}

    def _testable(
        self, matrix: FloatArray, target: FloatArray
    ) -> tuple[FloatArray, FloatArray, int]:
        fixed = self._fixed_blocks(matrix, target)
        for key, value in fixed.items():
            if len(value) == 1 or abs(np.linalg.norm(value) - 1) > unit_norm.NORM_TOLERANCE:
                raise ValueError(_untestable(key, value))
            block = self._fit.estimator.unit_blocks[key]
            moved = unit_norm.tangent_point(value, self.params[block], signed=key == "size")
            target = target + matrix[:, block] @ (moved - value)
        return matrix, target, len(matrix) - len(fixed)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"size.age = 0, shape.x1 = shape.x2"``."""
        for row, target in zip(*self._constraints(r_matrix), strict=True):
            for key, value in self._fixed_blocks(row[None], target[None]).items():
                raise ValueError(_untestable(key, value))
        return super().t_test(r_matrix, cov_p, use_t)

    def _test_columns(self, columns: list[int]) -> ContrastResults:
        zeros = np.zeros(len(columns))
        for key, value in self._fixed_blocks(np.eye(len(self.params))[columns], zeros).items():
            warn(f"The test is NaN. {_untestable(key, value)}")
            return wald.wald_test(zeros, np.full((len(columns), len(columns)), np.nan))
        return super()._test_columns(columns)

    @property
    def tvalues(self) -> FloatArray:
        """The Wald statistics; NaN for a coefficient that its unit norm fixes."""
        return self.params / np.where(self.bse > 0, self.bse, np.nan)

    @property
    def pvalues(self) -> FloatArray:
        """The two-sided p-values of `tvalues`."""
        return 2 * stats.t.sf(
            np.abs(self.tvalues), self.df_resid_inference if self.use_t else np.inf
        )

    def summary_frame(self, exp: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients, as for every model.

        With `exp`, give the size's rows alone: only they are logs of ratios.
        """
        if exp and self._fit.estimator.size_link != "exp":
            raise ValueError(
                "With size_link='monotone' all coefficients have unit norm, and none is the log of "
                "a ratio. Leave out exp=True, or fit size_link='exp'."
            )
        table = super().summary_frame(exp, alpha)
        return table.iloc[len(table) // 2 :] if exp else table

    def directions(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the shape's and the size's coefficients at length 1, with intervals that suit that.

        The intervals stay within ±1, and cover better than those of `conf_int`, most of all for a
        coefficient that is large. Under the exponential link the size is scaled too.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``coef``, ``se``, ``ci_lower`` and ``ci_upper`` for each parameter.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.simulate.shape_size(200, seed=1)
        >>> formula = "Surv(start, stop, event) ~ x1 + x2"
        >>> res = ss.ShapeSizeModel.from_formula(formula, data, subject="id").fit(n_boot=20, seed=1)
        >>> res.directions().index.tolist()
        ['shape.x1', 'shape.x2', 'size.x1', 'size.x2']
        """
        z, covariance = ndtri(1 - level(alpha) / 2), np.asarray(self.cov_params())
        parts = [
            unit_norm.direction(self.params[at], covariance[np.ix_(at, at)], z)
            for at in np.split(np.arange(len(self.params)), 2)
        ]
        columns = ["coef", "se", "ci_lower", "ci_upper"]
        return pd.DataFrame(np.hstack(parts).T, self.model.exog_names, columns)

    def shape_function(
        self, exog: Any = None, times: Any = None, cumulative: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give the shape of the event rate, with pointwise intervals.

        Parameters
        ----------
        exog : DataFrame, optional
            The covariates. By default, the fitted rows.
        times : array_like, optional
            By default, 201 that span the follow-up.
        cumulative : bool
            Give the share of events expected by each time. Otherwise give its density, averaged
            over a window that narrows as the sample grows; that flattens sharp peaks.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Tidy: ``row``, ``time``, ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        rows = Predictions.of(self._fit).new_rows(exog)
        return self._shape_frame(rows, times, cumulative, level(alpha))

    def _shape_frame(
        self, rows: NewRows, times: Any, cumulative: bool, alpha: float | None
    ) -> pd.DataFrame:
        fit, request = self._fit, Predictions.of(self._fit).request(rows, "mean", times)
        smoothed = partial(density, window=fit.density_window, horizon=fit.summary.last_time)
        function: Callable[..., FloatArray] = cumulative_shape if cumulative else smoothed
        shape = partial(function, x=fit.curves.whitened(rows), times=request.points)
        if alpha is None:
            bare = PercentileBand(shape(fit.estimate.surface), np.empty(0))
            return Prediction(request, bare).summary_frame()[["row", "time", "estimate"]]
        return Prediction(request, fit.curves.percentile_band(shape)).summary_frame(alpha)

    def plot_shape(
        self,
        exog: Any,
        times: Any = None,
        cumulative: bool = False,
        alpha: float | None = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw `shape_function` for a few rows. ``alpha=None`` leaves out the bands."""
        asked = Predictions.of(self._fit)
        rows = asked.rows_to_plot(exog)
        frame = self._shape_frame(rows, times, cumulative, alpha)
        label = "Share of events expected" if cumulative else "Density of event times"
        return plot_curves(*asked.labelled(frame, rows), ylabel=label, steps=cumulative, ax=ax)


def _untestable(key: str, value: FloatArray) -> str:
    instead = "use shape_test()" if key == "shape" else "fit size_link='exp'"
    fault = (
        "a single one is ±1 and cannot be tested"
        if len(value) == 1
        else f"they cannot be fixed at a vector of length {np.linalg.norm(value):.3g}"
    )
    return f"The {key} coefficients have unit norm, so {fault}. To test for no effect, {instead}."
