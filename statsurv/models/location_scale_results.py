"""The results of the location-scale model."""

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import xlogy

from statsurv._checks import choice, listing
from statsurv._typing import FloatArray
from statsurv.data import columns
from statsurv.estimation.location_scale.estimate import ErrorLaw, RankEstimate
from statsurv.graphics.curves import plot_curves
from statsurv.graphics.style import new_axes
from statsurv.inference.covariance import Covariance
from statsurv.inference.curves.bands import tidy
from statsurv.inference.curves.prediction import AXIS_LABELS
from statsurv.inference.diagnostics.concordance import combine, concordance
from statsurv.inference.location_scale import STEEPEST, Curves, Profiles
from statsurv.models.location_scale_curves import LocationScaleCurves, thinned
from statsurv.models.predicting import read_quantiles
from statsurv.models.results import Note
from statsurv.models.summary import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("martingale", "deviance", "score", "dfbeta", "error")
CURVES = ("survival", "cif", "cumhaz")
MOST_GROUPS = 7
NORMAL_RANGE = 2.0  # normal weights are poor if the median residual is further from 0


class LocationScaleResults(LocationScaleCurves):
    """The results of a `LocationScaleModel`.

    Coefficients are named ``location.<term>`` and ``scale.<term>``. ``mle_retvals["criterion"]``
    is the squared distance from a root of the rank equations, in standard errors. Curves get their
    standard errors from the `n_boot` draws that `fit` was given.
    """

    _title = "Location-Scale Rank Regression"
    _lacks: ClassVar[Mapping[str, str]] = {
        "check_fit": "its tests are for hazard models. Test the scale coefficients, or compare "
        "groups with plot_residuals(by=...)",
    }

    def __init__(self, model: Any, estimate: RankEstimate, covariance: Covariance) -> None:
        super().__init__(model, estimate, covariance)
        self.mle_retvals["criterion"] = estimate.criterion

    def _describe_model(self) -> Facts:
        model = self.model
        facts: Facts = [("Rank weights", model.rank_weights)]
        if model._has_scale:
            facts.append(("Reference time", f"{model.reference_time:g}"))
        return facts if model.tau is None else [*facts, ("tau", f"{model.tau:g}")]

    def _fit_notes(self) -> list[Note]:
        meaning = "A positive location coefficient means earlier events"
        if self.model._has_scale:
            meaning += ", and a positive scale coefficient less spread in log time."
        else:
            meaning += ": exp(-coef) is the ratio of times (accelerated failure time model)."
        notes, estimate = [Note(meaning), *super()._fit_notes()], self._estimate
        if not estimate.converged:
            text = (
                f"No root of the estimating equations was found: the best point is about "
                f"{np.sqrt(estimate.criterion):.2g} standard errors from one. Other rank_weights, "
                "centred covariates or fewer scale terms may give one."
            )
            notes.append(Note(text))
        middle = estimate.uncentred(np.median(estimate.law.steps))
        if self.model.rank_weights == "normal" and len(self.params) and abs(middle) > NORMAL_RANGE:
            text = (
                f"Normal weights suit residuals near 0, but these lie around {middle:.3g}, which "
                "loses efficiency. Centre the covariates, and set reference_time= near a typical "
                "event time."
            )
            notes.append(Note(text, UserWarning))
        return notes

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
        >>> res = ss.LocationScaleModel.from_formula(formula, data, scale="C(trt)").fit(seed=1)
        >>> res.quantile_ratio({"trt": 2}, {"trt": 1}, [0.25, 0.9])["estimate"].round(1).tolist()
        [0.7, 1.2]
        """
        new, reference = self._new_rows(exog1, {}), self._new_rows(exog0, {})
        if len(reference.index) not in (1, len(new.index)):
            raise ValueError(
                f"exog0 must have one row or, like exog1, {len(new.index)}; it has "
                f"{len(reference.index)}."
            )
        points = self._request(new, "quantile", None, quantiles, None).points
        self._request(reference, "linear", None, None, None)  # warns of its missing values
        both = Profiles(*map(np.hstack, zip(*map(self._profiles, (new, reference)), strict=True)))
        missing = np.where(new.valid & reference.valid, 0.0, np.nan)[:, None]

        def log_ratio(curves: Curves) -> FloatArray:
            above, below = np.split(curves.log_quantiles(both, points), [len(new.index)], axis=1)
            return above - below + missing

        return tidy({"row": new.index}, "quantile", points, self._log_band(log_ratio), alpha)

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
            quantiles = grid[: max(1, np.isfinite(self._estimate.law.quantiles(grid)).sum())]
        table = self.quantile_ratio(exog1, exog0, quantiles, alpha)
        title, names = self._legend(self._new_rows(exog1, {}))
        title = f"{title} " if title in table else title
        table[title] = np.repeat(names, len(read_quantiles(quantiles)))
        figure, ax = new_axes(ax)
        labels = {"xlabel": "Quantile", "ylabel": "Ratio of event times"}
        plot_curves(table, [title], x="quantile", steps=False, reference=1.0, ax=ax, **labels)
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:g}")
        return figure

    def residuals(
        self, kind: str = "martingale", *, collapse: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Give residuals for the rows that were fitted, on the data's index.

        Parameters
        ----------
        kind : {"martingale", "deviance", "score", "dfbeta", "error"}
            Observed less expected events; the same made more symmetric; the row's term of the
            estimating equations; about how much the row adds to each coefficient; and the model's
            ``e = exp(γ'Z) (log(T / t0) + β'X)``, which is censored where the time is. Only dfbeta
            is weighted.
        collapse : bool
            Index the rows by ``subject=``.

        Returns
        -------
        Series or DataFrame
            Score and dfbeta residuals have a column for each coefficient.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.LocationScaleModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> print(res.residuals("error").idxmin())
        84
        """
        if kind == "schoenfeld":
            raise ValueError(
                "Schoenfeld residuals check proportional hazards, which this model does not "
                f"assume. kind must be one of {listing(KINDS)}."
            )
        sample, estimate = self.model._sample, self._estimate
        if choice("kind", kind, KINDS) == "score":
            values = estimate.score_terms()
        elif kind == "dfbeta":
            values = estimate.influence() * (sample.weights / sample.counts)[:, None]
        elif kind == "error":
            values = estimate.uncentred(estimate.by_subject(estimate.point.residual, -np.inf))
        else:
            values = self._excess_events(deviance=kind == "deviance")
        order = np.argsort(sample.position)
        index = (sample.ids if collapse else sample.frame.index)[order]
        if values.ndim == 1:
            return pd.Series(values[order], index, name=kind)
        return pd.DataFrame(values[order], index, self.model._names)

    def _excess_events(self, *, deviance: bool) -> FloatArray:
        estimate, event = self._estimate, self._estimate.equation.event
        expected = estimate.law.cumhaz[estimate.law.reached(estimate.point.residual)]
        excess = event - expected
        if deviance:
            excess = np.sign(excess) * np.sqrt(
                np.maximum(-2 * (excess + xlogy(event, expected)), 0)
            )
        return estimate.by_subject(excess)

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
            residuals = self._estimate.uncentred(thinned(self._estimate.law.steps))
        points, row = np.array(residuals, dtype=float, ndmin=1), self._at_zero(0.0)
        if points.ndim > 1 or not (len(points) and np.isfinite(points).all()):
            raise ValueError("residuals must hold one or more finite numbers.")
        band = self._hazard_band(lambda one: one.read(one.residuals(row, points), "cumhaz"), which)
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
        labels: Any = {"xlabel": "Residual", "ylabel": AXIS_LABELS[choice("which", which, CURVES)]}
        if by is None:
            table = self.residual_distribution(None, which, alpha)
            return plot_curves(table, x="residual", ax=ax, **labels)
        groups, estimate = self._residual_groups(by), self._estimate
        equation, curves = estimate.equation, []
        for label, rows in groups.groupby(groups, observed=True).indices.items():
            residual = estimate.point.residual[rows]
            law = ErrorLaw.of(residual, equation.event[rows], equation.weight[rows])
            points = estimate.uncentred(np.r_[estimate.law.steps[0], law.steps, residual.max()])
            values = law.curve(which)[np.r_[: len(law.cumhaz), -1]]
            curves.append(pd.DataFrame({"x": points, "estimate": values, "group": str(label)}))
        title = f"{groups.name} "  # apart from the other columns, whatever its name
        table = pd.concat(curves).drop_duplicates(["group", "x"], keep="last")
        return plot_curves(table.rename(columns={"group": title}), [title], x="x", ax=ax, **labels)

    def _residual_groups(self, by: Any) -> pd.Series:
        """Read `by` for the rows of the rank equations."""
        sample = self.model._sample
        if isinstance(by, str) and (by in sample.frame or sample.source is None):
            values = columns.column(sample.frame, by, "by=")
        elif sample.source is None:
            values = columns.resolve(by, pd.DataFrame(index=sample.index), "by").iloc[
                sample.position
            ]
        else:
            values = sample.source.column(by, "by").iloc[sample.position]
        groups = columns.plain(values.iloc[self._estimate.rows]).reset_index(drop=True)
        if groups.dtype.kind in "fi" and groups.nunique() > MOST_GROUPS:
            thirds, edges = pd.qcut(groups, 3, retbins=True, duplicates="drop")
            names = [f"{low:.6g} to {high:.6g}" for low, high in pairwise(edges)]
            groups = thirds.cat.rename_categories(names) if len(set(names)) == 3 else thirds
        if not 0 < groups.nunique() <= 2 * MOST_GROUPS:
            raise ValueError(f"by= has {groups.nunique()} values; a plot needs a few groups.")
        return groups

    def concordance(self) -> float:
        """Give Harrell's C: how often the earlier of two events has the shorter predicted median.

        Only pairs whose order is known count, each with the product of its weights. If the data
        identify no median, the last quantile that they do identify takes its place.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.LocationScaleModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> round(res.concordance(), 4)
        0.7093
        """
        sample, estimate, p = self.model._sample, self._estimate, self.model._n_location
        risk = combine(sample.exog["location"], self.params[:p]) + sample.offset
        if self.model._has_scale:
            middle = np.fmin(estimate.law.quantiles(np.array([0.5])), estimate.law.steps[-1])
            centred = sample.exog["scale"] - (estimate.centre * estimate.unit)[p:]
            risk -= middle * np.exp(np.minimum(-combine(centred, self.params[p:]), STEEPEST))
        return concordance(sample.follow_up, sample.weights, risk)
