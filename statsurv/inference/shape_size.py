"""Curves of the shape-size model, for the fit and for its bootstrap replicates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from statsurv._checks import fits_in_memory
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.shape_size.size import Monotone
from statsurv.estimation.shape_size.solver import ShapeSizeEstimate, Surface
from statsurv.inference.covariance import Covariance
from statsurv.inference.curves.bands import PercentileBand


def mean(surface: Surface, x: FloatArray, times: FloatArray) -> FloatArray:
    """Give the mean counts of whitened rows, (rows, times)."""
    return surface.size(x)[:, None] * cumulative_shape(surface, x, times)


def cumulative_shape(surface: Surface, x: FloatArray, times: FloatArray) -> FloatArray:
    """Give the shares of events expected by each time, (rows, times)."""
    return surface.shape.interpolator(x @ surface.direction) @ surface.shape.at(times)


def density(
    surface: Surface, x: FloatArray, times: FloatArray, window: float, horizon: float
) -> FloatArray:
    """Give the slope of `cumulative_shape`, averaged within `window` of each time."""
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


@dataclass(frozen=True)
class Resampled:
    """A fit with its replicates, whose curves are rebuilt on demand from their seeds."""

    estimate: ShapeSizeEstimate
    covariance: Covariance

    def surfaces(self) -> Iterator[tuple[Surface, FloatArray]]:
        """Give each successful replicate's surface and subject weights."""
        drawn, units = self.covariance.replicates, self.covariance.units
        assert drawn is not None
        assert units is not None
        for number, values in zip(np.flatnonzero(drawn.succeeded), drawn.values, strict=True):
            weights = units.draw(self.covariance.resampling.generator(int(number)))
            yield self.estimate.replicate_surface(values, weights), weights

    def band(self, curves: Callable[[Surface], FloatArray]) -> PercentileBand:
        """Give the fit's curves, with percentile intervals."""
        estimate, n_boot = curves(self.estimate.surface), self.covariance.resampling.n_boot
        advice = "Ask for fewer rows or times at once."
        fits_in_memory("Bootstrapping these curves", 3 * n_boot * estimate.size, advice)
        return PercentileBand(estimate, np.array([curves(one) for one, _ in self.surfaces()]))

    def averages(
        self, settings: list[FloatArray], times: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Average the mean over each setting's rows. Give that and its covariance at each time."""
        fits = [(self.estimate.surface, weights)]
        estimate, *draws = (
            np.array([average_mean(surface, x, times, share) for x in settings])
            for group in (fits, self.surfaces())
            for surface, share in group
        )
        if len(draws) < 2:
            return estimate, np.full((len(times), len(settings), len(settings)), np.nan)
        spread = np.array(draws) - np.mean(draws, axis=0)
        return estimate, np.einsum("bit,bjt->tij", spread, spread) / (len(draws) - 1)
