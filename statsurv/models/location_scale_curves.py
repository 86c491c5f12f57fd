"""The curves of the location-scale model: predictions and the baseline."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, listing, positive, warn
from statsurv._typing import FloatArray
from statsurv.data.schema import NewRows
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.estimation.location_scale.estimate import RankEstimate
from statsurv.inference.covariance import Covariance
from statsurv.inference.curves.bands import Band, WaldBand, tidy
from statsurv.inference.curves.baseline_rate import FEW_AT_RISK, N_TIMES
from statsurv.inference.curves.prediction import Request
from statsurv.inference.curves.smoothing import KERNELS, RateBand, Smoother, choose_bandwidth
from statsurv.inference.location_scale import Curves, Profiles, draw_curves, log_of, spread
from statsurv.models.predicting import read_times
from statsurv.models.results import SurvivalResults

MOST_POINTS = 200
KEPT_CELLS = 2**20  # draws × subjects that are kept between calls
OPEN_END = 0.05  # a survival curve that ends above this leaves much unsaid
RATE_BINS = 1000


class LocationScaleCurves(SurvivalResults):
    """Reads every curve from the residuals' distribution, and its spread from draws of that."""

    _estimate: RankEstimate
    _takes_paths = False

    def __init__(self, model: Any, estimate: RankEstimate, covariance: Covariance) -> None:
        super().__init__(model, estimate, covariance)
        seen = model._sample.follow_up
        self._grid = thinned(seen.times[np.flatnonzero(np.bincount(seen.stop[seen.event]))])

    @property
    def _fitted(self) -> Curves:
        return Curves(self._estimate.theta[None], [self._estimate.law])

    @cached_property
    def _kept_draws(self) -> list[Curves]:
        return list(draw_curves(self._estimate, self._covariance))

    def _draws(self, cells: int) -> Iterator[Curves]:
        """Give the draws in batches that suit a result with so many cells."""
        is_small = len(self._units.weights) * self._covariance.resampling.n_boot <= KEPT_CELLS
        batches = self._kept_draws if is_small else draw_curves(self._estimate, self._covariance)
        return (part for batch in batches for part in batch.split(cells))

    def _with_se(self, value: Callable[[Curves], FloatArray]) -> tuple[FloatArray, FloatArray]:
        estimate = value(self._fitted)[0]
        return estimate, spread(estimate, map(value, self._draws(estimate.size)))

    def _log_band(self, log_value: Callable[[Curves], FloatArray]) -> WaldBand:
        logs, se = self._with_se(log_value)
        with np.errstate(over="ignore", invalid="ignore"):
            return WaldBand(np.exp(logs), np.exp(logs) * se, "log")

    def _hazard_band(self, cumhaz: Callable[[Curves], FloatArray], which: str) -> WaldBand:
        """Take the spread on the scale of the cumulative hazard, whose draws are less skewed."""
        hazard, se = self._with_se(cumhaz)
        if which == "cumhaz":
            return WaldBand(hazard, se, "log")
        if which == "survival":
            return WaldBand(np.exp(-hazard), np.exp(-hazard) * se, "survival")
        return WaldBand(-np.expm1(-hazard), np.exp(-hazard) * se, "incidence")

    def _profiles(self, rows: NewRows) -> Profiles:
        shift = rows.offset - np.log(self.model.reference_time)
        return Profiles.of(self._estimate, np.hstack(list(rows.exog.values())), shift)

    def _at_zero(self, shift: float) -> Profiles:
        return Profiles.of(self._estimate, np.zeros((1, len(self.params))), np.array([shift]))

    def _default_times(self) -> FloatArray:
        # A row's curve steps at times of its own, so the gaps between event times matter too.
        return np.union1d(self._grid, np.linspace(0.0, self._last_time, N_TIMES))

    def _times(self, times: Any) -> FloatArray:
        # Where the data end depends on the row, so `_request` gives the warning.
        return self._default_times() if times is None else read_times(times)

    def _request(
        self, rows: NewRows, which: str | None, times: Any, quantiles: Any, cause: Any
    ) -> Request:
        request = super()._request(rows, which, times, quantiles, cause)
        if request.which == "quantile":
            self._check_quantiles(request.points)
        elif request.which != "linear":
            self._check_times(self._profiles(rows), request.points.max(), rows.valid)
        return request

    def _check_times(self, rows: Profiles, time: float, valid: Any = True) -> None:
        late = time > self._last_time * (1 + RELATIVE_TIE)
        left = self._estimate.law.curve("survival")[-1]
        reach = self._fitted.residuals(rows, log_of(np.array([time])))[0, :, 0]
        beyond = reach > self._estimate.last_residual + self._estimate.law.allowance
        if late or (left > OPEN_END and (beyond & valid).any()):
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
        return self._fitted.at(self._profiles(request.rows), request.which, request.points)[0]

    def _band(self, request: Request) -> Band:
        rows, which, points = self._profiles(request.rows), request.which, request.points
        if which == "quantile":
            return self._log_band(lambda curves: curves.log_quantiles(rows, points))
        if which == "rmst":
            return request.wald_band(*self._with_se(lambda one: one.at(rows, which, points)))
        return self._hazard_band(lambda curves: curves.at(rows, "cumhaz", points), which)

    def _standardized(self, requests: list[Request]) -> tuple[FloatArray, FloatArray]:
        settings = [self._profiles(request.rows) for request in requests]
        which, times = requests[0].which, requests[0].points

        def means(curves: Curves) -> FloatArray:
            return np.stack([curves.mean(rows, which, times) for rows in settings], axis=1)

        weights = self._units.weights
        estimate = means(replace(self._fitted, weights=weights[None]))[0]
        batches = self._draws(len(weights) * len(times))
        drawn = np.array([one for batch in batches for one in means(batch)])
        if len(drawn) < 2:
            return estimate, np.full((len(times), len(settings), len(settings)), np.nan)
        drawn -= drawn.mean(axis=0)
        return estimate, np.einsum("bit,bjt->tij", drawn, drawn) / (len(drawn) - 1)

    @property
    def _baseline_row(self) -> Profiles:
        return self._at_zero(-np.log(self.model.reference_time))

    def _baseline_times(self, residual: FloatArray) -> FloatArray:
        """Give the times at which a subject with covariates of zero has these residuals."""
        log_times = self._estimate.uncentred(residual) + np.log(self.model.reference_time)
        if np.abs(log_times).max() > np.log(np.finfo(float).max) / 4:
            raise ValueError(
                "Covariates of zero lie so far from the data that the baseline is out of range. "
                "Centre them, or use get_prediction."
            )
        return np.exp(log_times)

    def baseline(self, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the cumulative hazard at covariates and offset zero.

        Parameters
        ----------
        times : array_like, optional
            By default the times of its jumps, thinned to a few hundred.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``time``.
        """
        row = self._baseline_row
        if times is None:
            points = self._baseline_times(thinned(self._estimate.law.steps))
        else:
            points = read_times(times)
            self._check_times(row, points.max())
        if self._covariance.units is None:
            warn("The baseline has no intervals, since remove_data() has removed the data.")
            estimate = self._fitted.at(row, "cumhaz", points)[0]
            return tidy({}, "time", points, WaldBand(estimate, estimate * np.nan), alpha)
        band = self._hazard_band(lambda curves: curves.at(row, "cumhaz", points), "cumhaz")
        return tidy({}, "time", points, band, alpha)

    def baseline_hazard(
        self,
        times: Any = None,
        bandwidth: float | None = None,
        kernel: str = "epanechnikov",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Give the rate of `baseline`, smoothed by a kernel that is corrected at the boundaries.

        It is estimated until ten subjects remain at risk, and is NaN later. The intervals leave
        out the bias of smoothing, which flattens peaks.

        Parameters
        ----------
        times : array_like, optional
            By default 101, evenly spaced.
        bandwidth : float, optional
            In units of time: the half-width of Epanechnikov's kernel, or the standard deviation
            of the Gaussian. By default, the one with the least estimated error.
        kernel : {"epanechnikov", "gaussian"}
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``time``. ``attrs["bandwidths"]`` holds the bandwidth.
        """
        choice("kernel", kernel, KERNELS)
        width = np.nan if bandwidth is None else positive("bandwidth", bandwidth)
        draws, row = self._draws(RATE_BINS), self._baseline_row
        ends = self._baseline_times(np.sort(self._estimate.point.residual))
        last = ends[-FEW_AT_RISK if len(ends) > 4 * FEW_AT_RISK else -1]
        points = np.linspace(0, last, N_TIMES) if times is None else read_times(times)
        # Each draw jumps at its own times, so all are gathered into the same narrow bins.
        edges = np.linspace(0, last, RATE_BINS + 1)
        jumps = np.diff(self._fitted.at(row, "cumhaz", edges)[0, 0])
        drawn = np.vstack(
            [np.empty((0, len(edges))), *(b.at(row, "cumhaz", edges)[:, 0] for b in draws)]
        )
        smoother = Smoother((edges[1:] + edges[:-1]) / 2, 0.0, last, width, kernel)
        if bandwidth is None:
            if len(drawn) < 2:
                raise ValueError("Choosing a bandwidth needs standard errors. Pass bandwidth=.")
            smoother = choose_bandwidth(
                smoother,
                jumps,
                lambda at: (len(ends) - ends.searchsorted(at)).astype(float),
                lambda cuts: np.cov(np.diff(drawn[:, cuts]), rowvar=False),
            )
        inside = points <= last
        if not inside.all():
            warn(f"The smoothed hazard is NaN after {last:g}, where few subjects remain at risk.")
        rate, se, nearby = np.full((3, len(points)), np.nan)
        nearby[inside], rate[inside] = smoother.rates(jumps, points[inside])
        se[inside] = spread(rate[inside], [np.diff(drawn) @ smoother.weights(points[inside]).T])
        frame = tidy({}, "time", points, RateBand(np.maximum(rate, 0.0), se, nearby), alpha)
        frame.attrs["bandwidths"] = [smoother.bandwidth]
        return frame

    def remove_data(self) -> None:
        super().remove_data()
        self.__dict__.pop("_kept_draws", None)


def thinned(values: FloatArray) -> FloatArray:
    """Keep a few hundred of the sorted values, evenly by rank."""
    return values[np.linspace(0, len(values) - 1, min(len(values), MOST_POINTS)).astype(int)]
