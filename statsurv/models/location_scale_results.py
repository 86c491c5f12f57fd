"""The results of the location-scale model."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from statsurv._checks import choice, listing, warn
from statsurv._typing import FloatArray
from statsurv.data.schema import NewRows
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.estimation.location_scale.estimate import ErrorLaw, RankEstimate
from statsurv.graphics.curves import plot_curves
from statsurv.graphics.style import new_axes
from statsurv.inference.bands import Band, WaldBand, tidy
from statsurv.inference.covariance import Covariance
from statsurv.inference.location_scale import Curves, Profiles, draw_curves, spread
from statsurv.inference.prediction import Request
from statsurv.models.predicting import read_quantiles, read_times
from statsurv.models.results import Note, SurvivalResults
from statsurv.models.summary import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_POINTS = 200
MOST_GROUPS = 6
KEPT_CELLS = 2**20  # draws × subjects that are kept between calls
OPEN_END = 0.05  # a survival curve that ends above this leaves much unsaid
NORMAL_RANGE = 2.0


class LocationScaleResults(SurvivalResults):
    """The results of a `LocationScaleModel`.

    Coefficients are named ``location.<term>`` and ``scale.<term>``. ``mle_retvals["criterion"]``
    is the squared distance from a root of the rank equations, in standard errors. Curves get their
    standard errors from the `n_boot` draws that `fit` was given.
    """

    _estimate: RankEstimate
    _title = "Location-Scale Rank Regression"
    _takes_paths = False
    _lacks: ClassVar[Mapping[str, str]] = {
        "check_fit": "its tests are for hazard models. Test the scale coefficients, or compare "
        "groups with plot_residuals(by=...)",
    }

    def __init__(self, model: Any, estimate: RankEstimate, covariance: Covariance) -> None:
        super().__init__(model, estimate, covariance)
        self.mle_retvals["criterion"] = estimate.criterion
        seen = model._sample.follow_up
        self._grid = _thinned(seen.times[np.flatnonzero(np.bincount(seen.stop[seen.event]))])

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

    # Curves

    @property
    def _fitted(self) -> Curves:
        return Curves(self._estimate.theta, self._estimate.law)

    @cached_property
    def _kept_draws(self) -> list[tuple[Curves, FloatArray]]:
        return list(draw_curves(self._estimate, self._covariance))

    def _draws(self) -> Iterable[tuple[Curves, FloatArray]]:
        if len(self._units.weights) * self._covariance.resampling.n_boot <= KEPT_CELLS:
            return self._kept_draws
        return draw_curves(self._estimate, self._covariance)

    def _with_se(self, value: Callable[[Curves], FloatArray]) -> tuple[FloatArray, FloatArray]:
        estimate = value(self._fitted)
        return estimate, spread(estimate, (value(curves) for curves, _ in self._draws()))

    def _log_band(self, log_value: Callable[[Curves], FloatArray]) -> WaldBand:
        logs, se = self._with_se(log_value)
        with np.errstate(over="ignore", invalid="ignore"):
            return WaldBand(np.exp(logs), np.exp(logs) * se, "log")

    def _profiles(self, rows: NewRows) -> Profiles:
        shift = rows.offset - np.log(self.model.reference_time)
        return Profiles.of(self._estimate, np.hstack(list(rows.exog.values())), shift)

    def _at_zero(self, shift: float) -> Profiles:
        return Profiles.of(self._estimate, np.zeros((1, len(self.params))), np.array([shift]))

    def _default_times(self) -> FloatArray:
        return np.unique([0.0, *self._grid, self._last_time])

    def _times(self, times: Any) -> FloatArray:
        # Where the data end depends on the row, so `_request` gives the warning.
        return self._default_times() if times is None else read_times(times)

    def _request(
        self, rows: NewRows, which: str | None, times: Any, quantiles: Any, cause: Any
    ) -> Request:
        request = super()._request(rows, which, times, quantiles, cause)
        if request.which == "quantile":
            self._check_quantiles(request.points)
        elif times is not None:
            self._check_times(self._profiles(rows), request.points.max(), rows.valid)
        return request

    def _check_times(self, rows: Profiles, time: float, valid: Any = True) -> None:
        late = time > self._last_time * (1 + RELATIVE_TIE)
        left = self._estimate.law.curve("survival")[-1]
        if late or (left > OPEN_END and (self._fitted.beyond(rows, time) & valid).any()):
            warn(
                "Some times lie beyond the data: past the last observed time, or past the largest "
                f"residual, from where a curve is held flat at a survival of {left:.3g}."
            )

    def _check_quantiles(self, quantiles: FloatArray) -> None:
        law = self._estimate.law
        unknown = quantiles[np.isnan(law.quantiles(quantiles))]
        if len(unknown):
            warn(
                f"The quantile {listing(unknown)} is beyond what the data identify, and is NaN: "
                f"the residuals' distribution reaches only {law.curve('cif')[-1]:.4g}."
            )

    def _curves(self, request: Request) -> FloatArray:
        return self._fitted.at(self._profiles(request.rows), request.which, request.points)

    def _band(self, request: Request) -> Band:
        rows, which, points = self._profiles(request.rows), request.which, request.points
        if which == "quantile":
            return self._log_band(lambda curves: curves.log_quantiles(rows, points))
        return request.wald_band(*self._with_se(lambda curves: curves.at(rows, which, points)))

    def _standardized(self, requests: list[Request]) -> tuple[FloatArray, FloatArray]:
        settings = [self._profiles(request.rows) for request in requests]
        which, times = requests[0].which, requests[0].points

        def means(curves: Curves, weights: FloatArray) -> FloatArray:
            return np.array([curves.mean(rows, weights, which, times) for rows in settings])

        estimate = means(self._fitted, self._units.weights)
        drawn = np.array([means(*draw) for draw in self._draws()])
        if len(drawn) < 2:
            return estimate, np.full((len(times), len(settings), len(settings)), np.nan)
        drawn -= drawn.mean(axis=0)
        return estimate, np.einsum("bit,bjt->tij", drawn, drawn) / (len(drawn) - 1)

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
        """
        new, reference = self._new_rows(exog1, {}), self._new_rows(exog0, {})
        if len(reference.index) not in (1, len(new.index)):
            raise ValueError(
                f"exog0 must have one row or, like exog1, {len(new.index)}; it has "
                f"{len(reference.index)}."
            )
        points = self._request(new, "quantile", None, quantiles, None).points
        super()._request(reference, "quantile", None, quantiles, None)  # for its missing values
        above, below = self._profiles(new), self._profiles(reference)
        missing = np.where(new.valid & reference.valid, 0.0, np.nan)[:, None]
        band = self._log_band(
            lambda one: (
                one.log_quantiles(above, points) - one.log_quantiles(below, points) + missing
            )
        )
        return tidy({"row": new.index}, "quantile", points, band, alpha)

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
        ax.set_yscale("log")
        return figure

    def baseline(self, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the cumulative hazard of a subject whose covariates are all zero, as a tidy frame."""
        rows, points = self._at_zero(-np.log(self.model.reference_time)), self._times(times)
        if times is not None:
            self._check_times(rows, points.max())
        band = WaldBand(*self._with_se(lambda curves: curves.at(rows, "cumhaz", points)), "log")
        return tidy({}, "time", points, band, alpha)

    def remove_data(self) -> None:
        super().remove_data()
        vars(self).pop("_kept_draws", None)


def _thinned(values: FloatArray) -> FloatArray:
    """Keep a few hundred of the sorted values, evenly by rank."""
    return values[np.linspace(0, len(values) - 1, min(len(values), MOST_POINTS)).astype(int)]
