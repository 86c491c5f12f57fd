"""Curves of the shape-size model, for the fit and for its bootstrap replicates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from statsurv._checks import fits_in_memory, warn
from statsurv._typing import BoolArray, FloatArray
from statsurv.data.columns import where
from statsurv.data.schema import NewRows
from statsurv.estimation.shape_size.size import Monotone
from statsurv.estimation.shape_size.solver import ShapeSizeEstimate, Surface
from statsurv.inference.curves.bands import PercentileBand
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.protocol import Curves, errors_of_draws, means_of_draws

N_TIMES = 201


def mean(surface: Surface, x: FloatArray, times: FloatArray) -> FloatArray:
    """Give the mean counts of whitened rows, (rows, times)."""
    return surface.size(x)[:, None] * cumulative_shape(surface, x, times)


def cumulative_shape(surface: Surface, x: FloatArray, times: FloatArray) -> FloatArray:
    """Give the shares of events expected by each time, (rows, times)."""
    return surface.shape.interpolator(x @ surface.direction) @ surface.shape.at(times)


def density(
    surface: Surface, x: FloatArray, times: FloatArray, window: float, horizon: float
) -> FloatArray:
    """Give the derivative of `cumulative_shape`, averaged within `window` of each time."""
    slopes = surface.shape.slope(times, window, horizon)
    return surface.shape.interpolator(x @ surface.direction) @ slopes


def average_mean(
    surface: Surface, x: FloatArray, times: FloatArray, weights: FloatArray
) -> FloatArray:
    """Average `mean` over the rows, without forming it for each."""
    sizes = weights * surface.size(x) / weights.sum()
    return sizes @ surface.shape.interpolator(x @ surface.direction) @ surface.shape.at(times)


def outside(surface: Surface, x: FloatArray) -> BoolArray:
    """Find the rows with an index at which an unknown function was not estimated."""
    spans = [(surface.direction, surface.shape.span)]
    if isinstance(surface.size, Monotone):
        spans.append((surface.size.slopes, surface.size.span))
    beyond = [
        np.abs(x @ b - (low + high) / 2) > (high - low) / 2 + 1e-8 for b, (low, high) in spans
    ]
    return np.any(beyond, axis=0)


@dataclass(frozen=True, eq=False)
class ShapeSizeCurves(Curves):
    """Mean counts. The replicates' curves are rebuilt on demand from their seeds."""

    estimate: ShapeSizeEstimate

    @property
    def kinds(self) -> tuple[str, ...]:
        return "mean", "linear"

    @property
    def takes_paths(self) -> bool:
        return False

    def default_times(self) -> FloatArray:
        return np.linspace(0.0, self.last_time, N_TIMES)

    def linear_design(self, request: Request) -> FloatArray:
        x = request.rows.exog[""]
        return np.hstack([np.zeros_like(x), x])

    def whitened(self, rows: NewRows) -> FloatArray:
        x = self.estimate.whitening(rows.exog[""])
        x[~rows.valid] = 0.0
        if (beyond := outside(self.estimate.surface, x)).any():
            warn(
                f"The index lies outside the range of the fitted subjects in "
                f"{where(beyond, rows.index)}. Unknown functions are held flat there."
            )
        return x

    def _surfaces(self) -> Iterator[tuple[Surface, FloatArray]]:
        """Give each successful replicate's surface and subject weights."""
        drawn, units = self.covariance.replicates, self.covariance.required_units
        assert drawn is not None
        for number, values in zip(np.flatnonzero(drawn.succeeded), drawn.values, strict=True):
            weights = units.draw(self.covariance.resampling.generator(int(number)))
            yield self.estimate.replicate_surface(values, weights), weights

    def percentile_band(self, curves: Callable[[Surface], FloatArray]) -> PercentileBand:
        estimate, n_boot = curves(self.estimate.surface), self.covariance.resampling.n_boot
        advice = "Ask for fewer rows or times at once."
        fits_in_memory("Bootstrapping these curves", 3 * n_boot * estimate.size, advice)
        return PercentileBand(estimate, np.array([curves(one) for one, _ in self._surfaces()]))

    def evaluate(self, request: Request) -> FloatArray:
        return mean(self.estimate.surface, self.whitened(request.rows), request.points)

    def errors(self, request: Request) -> FloatArray:
        band = self.band(request)
        return errors_of_draws(band.draws, band.estimate)

    def band(self, request: Request) -> PercentileBand:
        return self.percentile_band(
            partial(mean, x=self.whitened(request.rows), times=request.points)
        )

    def averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        settings, times = [self.whitened(one.rows) for one in requests], requests[0].points
        fitted = self.estimate.surface, self.covariance.required_units.weights
        estimate, *draws = (
            np.array([average_mean(surface, x, times, weights) for x in settings])
            for surface, weights in chain([fitted], self._surfaces())
        )
        return means_of_draws(estimate, draws)
