"""What a fit of the shape-size model offers."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from statsmodels.stats.contrast import ContrastResults

from statsurv._checks import level, warn
from statsurv._typing import FloatArray
from statsurv.data.columns import where
from statsurv.data.schema import NewRows
from statsurv.estimation.shape_size.size import FULL_SHARE
from statsurv.estimation.shape_size.solver import ShapeSizeEstimate
from statsurv.graphics.curves import plot_curves
from statsurv.inference import shape_size as curves
from statsurv.inference import unit_norm, wald
from statsurv.inference.covariance import Covariance
from statsurv.inference.curves.bands import Band, PercentileBand
from statsurv.inference.curves.prediction import Prediction, Request
from statsurv.models.predicting import MOST_PLOTTED
from statsurv.models.results import Note, SurvivalResults
from statsurv.models.summary import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_BRIEF = 0.1  # share of subjects
EVIDENCE = 0.05  # above this p-value, an index may not exist
N_TIMES = 201


class ShapeSizeResults(SurvivalResults):
    """A fit of `ShapeSizeModel`.

    ``predict`` gives the mean count (``which="mean"``) or the size index (``which="linear"``).
    Intervals for curves are percentiles over the bootstrap replicates of the fit.
    """

    _title = "Shape-Size Model for Recurrent Events"
    _ratio_label = "Ratio of mean counts"
    _whiches = ("mean", "linear")
    _takes_paths = False
    _lacks: ClassVar[Mapping[str, str]] = {
        "baseline": "no baseline is shared by all subjects; use predict() for chosen covariates",
        "baseline_hazard": "no baseline is shared by all subjects; use shape_function()",
        "residuals": "its smoothed curves have no theory of residuals; use predict()",
        "check_fit": "its smoothed curves have no theory of residuals; see shape_test()",
        "concordance": "recurrent events have no single time by which to rank subjects",
    }
    _estimate: ShapeSizeEstimate

    def __init__(self, model: Any, estimate: ShapeSizeEstimate, covariance: Covariance) -> None:
        units, problem = covariance.units, estimate.problem
        assert units is not None
        assert problem is not None
        # Each is a score and its covariance, kept so that the tests outlive the data.
        self._scores = {
            key: (units.weights @ terms, units.covariance(terms))
            for key, terms in problem.scores(estimate.surface, units.weights).items()
        }
        self._window = problem.density_window()
        super().__init__(model, estimate, covariance)

    # Tests

    def shape_test(self) -> ContrastResults:
        """Test that no covariate affects the shape, as the proportional rate model assumes.

        It is a log-rank test in reverse time, with a robust variance, and needs no bootstrap. It
        looks for covariates that move events earlier or later, not for changes in spread alone.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and the degrees of freedom in ``df_denom``.
        """
        return wald.wald_test(*self._scores["shape"])

    def _fixed_blocks(self, matrix: FloatArray, target: FloatArray) -> dict[str, FloatArray]:
        values = {
            key: unit_norm.fixed_value(matrix, target, block)
            for key, block in self.model._unit_blocks.items()
        }
        return {key: value for key, value in values.items() if value is not None}

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as for every model, but respect the unit norm.

        Hypotheses that fix all the coefficients of a direction must give it length 1, and then
        have one degree of freedom fewer. The sign of a shape direction is ignored.
        """
        matrix, target = self._constraints(r_matrix)
        for key, value in self._fixed_blocks(matrix, target).items():
            if len(value) == 1 or abs(np.linalg.norm(value) - 1) > unit_norm.NORM_TOLERANCE:
                raise ValueError(_untestable(key, value))
            block = self.model._unit_blocks[key]
            moved = unit_norm.tangent_point(value, self.params[block], signed=key == "size")
            target = target + matrix[:, block] @ (moved - value)
        return super().wald_test((matrix, target), cov_p, use_f, scalar)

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
        return 2 * ndtr(-np.abs(self.tvalues))

    # Tables

    def summary_frame(self, exp: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients, as for every model.

        With `exp`, give the size's rows alone: only they are logs of ratios.
        """
        if exp and self.model.size_link != "exp":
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

    def _describe_model(self) -> Facts:
        model = self.model
        facts: Facts = [("Size link", model.size_link), ("Objective", model.objective)]
        return facts if model.bandwidth == 1 else [*facts, ("Bandwidth factor", model.bandwidth)]

    def _fit_notes(self) -> list[Note]:
        test, blocks = self.shape_test(), self.model._unit_blocks
        notes = [
            Note(
                f"The {' and the '.join(blocks)} coefficients have unit norm: only their ratios "
                "have a meaning, and directions() has better intervals for them. A higher shape "
                "index means earlier events."
            ),
            Note(
                f"Test of one shape for all subjects: chi2({test.df_denom}) = "
                f"{test.statistic:.2f}, p = {test.pvalue:.3g}."
            ),
        ]
        doubts = []
        if not test.pvalue <= EVIDENCE:
            doubts.append(
                "There is no evidence that the shape depends on the covariates. If it does not, "
                "the shape coefficients mean nothing, whatever their standard errors. Consider "
                "ProportionalRateModel."
            )
        if "size" in blocks and not wald.wald_test(*self._scores["size"]).pvalue <= EVIDENCE:
            doubts.append(
                "There is no evidence that the size depends on the covariates. If it does not, "
                "its coefficients of unit norm mean nothing. Consider size_link='exp'."
            )
        doubts += [
            f"The {key} index splits the subjects into groups that do not overlap, as when a "
            "discrete covariate dominates. The data then do not identify how large its "
            f"coefficient is beside the others: do not rely on the {key} coefficients or their "
            "standard errors."
            for key, index in self._estimate.indices.items()
            if index.split
        ]
        if self._estimate.brief > MOST_BRIEF:
            doubts.append(
                f"{self._estimate.brief:.0%} of subjects left before {FULL_SHARE:.0%} of their "
                "events were expected, so the size rests on long projections and may be biased. "
                "Consider ending everyone's follow-up earlier."
            )
        return [*notes, *(Note(text, UserWarning) for text in doubts), *super()._fit_notes()]

    # Curves

    def _whitened(self, rows: NewRows) -> FloatArray:
        x = self._estimate.whitening(rows.exog[""])
        x[~rows.valid] = 0.0
        beyond = curves.outside(self._estimate.surface, x)
        if beyond.any():
            warn(
                f"The index lies outside the range of the fitted subjects in "
                f"{where(beyond, rows.index)}. Unknown functions are held flat there."
            )
        return x

    @property
    def _resampled(self) -> curves.Resampled:
        self._units  # noqa: B018 (raises if the data were removed)
        return curves.Resampled(self._estimate, self._covariance)

    def _default_times(self) -> FloatArray:
        return np.linspace(0.0, self._last_time, N_TIMES)

    def _linear_design(self, request: Request) -> FloatArray:
        x = request.rows.exog[""]
        return np.hstack([np.zeros_like(x), x])

    def _curves(self, request: Request) -> FloatArray:
        return curves.mean(self._estimate.surface, self._whitened(request.rows), request.points)

    def _band(self, request: Request) -> Band:
        x = self._whitened(request.rows)
        return self._resampled.band(partial(curves.mean, x=x, times=request.points))

    def _standardized(self, requests: list[Request]) -> tuple[FloatArray, FloatArray]:
        settings = [self._whitened(request.rows) for request in requests]
        return self._resampled.averages(settings, requests[0].points, self._units.weights)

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
        return self._shape_frame(self._new_rows(exog, {}), times, cumulative, level(alpha))

    def _shape_frame(
        self, rows: NewRows, times: Any, cumulative: bool, alpha: float | None
    ) -> pd.DataFrame:
        request = self._request(rows, "mean", times, None, None)
        density = partial(curves.density, window=self._window, horizon=self._last_time)
        function: Any = curves.cumulative_shape if cumulative else density
        shape = partial(function, x=self._whitened(rows), times=request.points)
        if alpha is None:
            bare = PercentileBand(shape(self._estimate.surface), np.empty(0))
            return Prediction(request, bare).summary_frame()[["row", "time", "estimate"]].copy()
        return Prediction(request, self._resampled.band(shape)).summary_frame(alpha)

    def plot_shape(
        self,
        exog: Any,
        times: Any = None,
        cumulative: bool = False,
        alpha: float | None = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw `shape_function` for a few rows. ``alpha=None`` leaves out the bands."""
        rows = self._new_rows(exog, {})
        if len(rows.index) > MOST_PLOTTED:
            raise ValueError(f"That would draw {len(rows.index)} curves. Pass the few to show.")
        frame = self._shape_frame(rows, times, cumulative, alpha)
        title, names = self._legend(rows)
        title = f"{title} " if title in frame else title
        frame[title] = np.repeat(names, len(frame) // len(names))
        label = "Share of events expected" if cumulative else "Density of event times"
        return plot_curves(frame, [title], ylabel=label, steps=cumulative, ax=ax)


def _untestable(key: str, value: FloatArray) -> str:
    instead = "use shape_test()" if key == "shape" else "fit size_link='exp'"
    fault = (
        "a single one is ±1 and cannot be tested"
        if len(value) == 1
        else f"they cannot be fixed at a vector of length {np.linalg.norm(value):.3g}"
    )
    return f"The {key} coefficients have unit norm, so {fault}. To test for no effect, {instead}."
