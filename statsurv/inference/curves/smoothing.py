"""The rate of a step function, by a kernel that is corrected at the ends of follow-up."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtr

from statsurv._core import smoothing
from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.bands import WaldBand

KERNELS = ("epanechnikov", "gaussian")
GAUSSIAN_WIDTH = 2.214  # the half-width of Epanechnikov's kernel that smooths as much as SD 1
N_BINS = 80  # for choosing a bandwidth
FEWEST_JUMPS = 8  # to choose one from


@dataclass(frozen=True)
class Smoother:
    """Smooths jumps at sorted `places` that were watched for from `first` to `last`.

    `bandwidth` is the half-width of Epanechnikov's kernel, or the SD of the Gaussian.
    """

    places: FloatArray
    first: float
    last: float
    bandwidth: float
    kernel: str = "epanechnikov"

    def weights(self, times: FloatArray, local_linear: bool = True) -> FloatArray:
        """Give the weight of each jump in the rate at each time in the span: (times, jumps).

        Near an end the weights make a linear rate come out exactly, so some are negative. Without
        `local_linear` they are only scaled up, which makes a constant rate come out exactly.
        """
        times, weights = np.ascontiguousarray(times), np.zeros((len(times), len(self.places)))
        flat, linear = self._lines(times)
        lines = linear if local_linear else flat
        smoothing.weigh(self.places, times, self.bandwidth, self._is_gaussian, lines, weights)
        return weights

    def rates(self, jumps: FloatArray, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the scaled-up and the local linear rate, without forming the weights."""
        times, sums = np.ascontiguousarray(times), np.empty((2, len(times)))
        smoothing.smooth(self.places, jumps, times, self.bandwidth, self._is_gaussian, sums)
        flat, linear = self._lines(times)
        return (flat * sums).sum(axis=0), (linear * sums).sum(axis=0)

    @property
    def _is_gaussian(self) -> bool:
        return self.kernel == "gaussian"

    def _lines(self, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the (a, b) in (a + bu) K(u) of the scaled-up and of the local linear estimate."""
        m0, m1, m2 = self._moments(self.last - times) - self._moments(self.first - times)
        return np.array([1 / m0, np.zeros(len(times))]), np.array([m2, -m1]) / (m0 * m2 - m1**2)

    def _moments(self, distance: FloatArray) -> FloatArray:
        """Integrate K(u), uK(u) and u²K(u) from 0."""
        u = distance / self.bandwidth
        if self._is_gaussian:
            u = np.clip(u, -40, 40)
            peak, mass, drop = (2 * np.pi) ** -0.5, ndtr(u) - 0.5, np.expm1(-(u**2) / 2)
            return np.array([mass, -peak * drop, mass - u * peak * (1 + drop)])
        u = np.clip(u, -1, 1)
        return 0.75 * np.array([u**k / k - u ** (k + 2) / (k + 2) for k in (1, 2, 3)])


@dataclass(frozen=True)
class RateBand:
    """Intervals for a smoothed rate that cannot be negative.

    They have the skew of the log scale, taken from `nearby`, the scaled-up rate. That is the
    estimate itself except near an end, where the estimate can be 0 and have no logarithm. An
    estimate that dips there has too small an error, so its upper limit has its own, greater skew.
    """

    estimate: FloatArray
    se: FloatArray
    nearby: FloatArray

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        dipped = np.clip(self.estimate, self.nearby / 2, self.nearby)
        lower = WaldBand(self.nearby, self.se, "log").limits(alpha)[0]
        upper = WaldBand(dipped, self.se, "log").limits(alpha)[1]
        with np.errstate(invalid="ignore"):
            lower, upper = lower + (self.estimate - self.nearby), upper + (self.estimate - dipped)
        return np.clip(lower, 0.0, self.estimate), np.maximum(upper, self.estimate)


def choose_bandwidth(
    smoother: Smoother,
    jumps: FloatArray,
    at_risk: Callable[[FloatArray], FloatArray],
    covariance: Callable[[IntArray], FloatArray],
) -> Smoother:
    """Set the bandwidth that has the least squared error, weighted by the number at risk.

    The bias is that of smoothing a pilot curve. `covariance` gives that of the sums of the jumps
    between some positions, so the variance is right for any censoring, weights or clusters.
    """
    span, width = smoother.last - smoother.first, GAUSSIAN_WIDTH if smoother._is_gaussian else 1.0
    if len(jumps) < FEWEST_JUMPS:
        return replace(smoother, bandwidth=span / 2 / width)
    edges = _bin_edges(smoother)
    middles, sizes = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    cuts = np.concatenate([[0], np.searchsorted(smoother.places, edges[1:-1]), [len(jumps)]])
    rates = np.diff(np.append(0.0, np.cumsum(jumps))[cuts]) / sizes
    importance, noise = at_risk(middles) * sizes, covariance(cuts)
    pilot = _pilot(edges, rates, importance)
    # Narrower than this, the kernel would show the single jumps, or the bins.
    least = 2 * max(np.median(np.diff(smoother.places)), np.median(sizes))

    def error(bandwidth: float) -> float:
        weights = replace(smoother, places=middles, bandwidth=bandwidth).weights(middles)
        weights /= (weights @ sizes)[:, None]  # undo the coarseness of the bins
        bias = weights @ (pilot * sizes) - pilot
        return importance @ (bias**2 + np.einsum("ij,ij->i", weights @ noise, weights))

    candidates = np.geomspace(least, max(least, span / 2), 30) / width
    return replace(smoother, bandwidth=float(candidates[np.argmin([error(h) for h in candidates])]))


def _bin_edges(smoother: Smoother) -> FloatArray:
    """Cut the span into bins that are narrower where the jumps are dense."""
    shares = np.linspace(0, 1, N_BINS + 1)
    by_jumps = np.quantile(
        np.concatenate([[smoother.first], smoother.places, [smoother.last]]), shares
    )
    return (by_jumps + smoother.first + shares * (smoother.last - smoother.first)) / 2


def _pilot(edges: FloatArray, rates: FloatArray, weights: FloatArray) -> FloatArray:
    """Fit a cubic spline to the rates in the bins, with as many segments as the BIC allows."""
    middles, root, fits = (edges[1:] + edges[:-1]) / 2, np.sqrt(weights), []
    for segments in (1, 2, 3, 4, 6, 8, 12):
        knots = np.pad(np.quantile(edges, np.linspace(0, 1, segments + 1)), 3, "edge")
        basis = BSpline.design_matrix(middles, knots, 3).toarray()
        fitted = basis @ np.linalg.lstsq(basis * root[:, None], rates * root, rcond=None)[0]
        # The BIC, exponentiated so that a perfect fit is no special case.
        fits.append((weights @ (rates - fitted) ** 2 * N_BINS ** (segments / N_BINS), fitted))
    return min(fits, key=lambda fit: fit[0])[1]
