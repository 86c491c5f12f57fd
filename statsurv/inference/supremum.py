"""Simultaneous bands and supremum tests, for estimates on a grid that are jointly normal.

Grid points whose estimate or variance is NaN are left out. Nothing here depends on units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsurv._checks import fits_in_memory, level, whole_number
from statsurv._typing import FloatArray, Seed
from statsurv.inference.curves.bands import critical_value
from statsurv.inference.resampling import definite

N_SIM = 10_000
NEGLIGIBLE = 1e-20  # a variance this far below the largest is rounding error


class SupremumTest(NamedTuple):
    statistic: float
    pvalue: float


def normal_draws(covariance: FloatArray, n_sim: int = N_SIM, seed: Seed = 0) -> FloatArray:
    """Draw (n_sim, points) from a centred normal. The covariance may be singular."""
    n_sim = whole_number("n_sim", n_sim, 1)
    fits_in_memory("This simulation", 2 * n_sim * len(covariance), "Lower n_sim.")
    se = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    unit = np.where(se > 0, se, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    # The symmetric root is unique, so a seed gives the same draws whatever signs LAPACK picks.
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return np.random.default_rng(definite(seed)).standard_normal((n_sim, len(se))) @ (root * se)


def simulated_pvalue(statistic: float, simulated: FloatArray) -> float:
    """Give (1 + exceedances) / (1 + draws), which is never 0."""
    return float((1 + np.count_nonzero(simulated >= statistic)) / (1 + len(simulated)))


def supremum_test(
    estimate: FloatArray,
    covariance: FloatArray,
    *,
    standardized: bool = False,
    n_sim: int = N_SIM,
    seed: Seed = 0,
) -> SupremumTest:
    """Test that the mean is 0 at every point, by the largest |estimate| or |estimate| / se.

    The result is NaN if no point has a positive variance.
    """
    usable = _varying(covariance, np.isfinite(estimate))
    draws = normal_draws(covariance[np.ix_(usable, usable)], n_sim, seed)
    if not len(usable):
        return SupremumTest(np.nan, np.nan)
    unit = np.sqrt(np.diag(covariance)[usable]) if standardized else 1.0
    statistic = float(np.abs(estimate[usable] / unit).max())
    return SupremumTest(statistic, simulated_pvalue(statistic, np.abs(draws / unit).max(axis=1)))


def band_critical_value(
    covariance: FloatArray, alpha: float = 0.05, *, n_sim: int = N_SIM, seed: Seed = 0
) -> float:
    """Give c such that estimate ± c·se covers every point with probability 1 - alpha."""
    usable = _varying(covariance)
    draws = normal_draws(covariance[np.ix_(usable, usable)], n_sim, seed)
    largest = np.abs(draws / np.sqrt(np.diag(covariance)[usable])).max(axis=1, initial=0.0)
    # Simulation error must not make the band narrower than the pointwise intervals.
    return max(float(np.quantile(largest, 1 - level(alpha))), critical_value(alpha))


@dataclass(frozen=True)
class SimultaneousBand:
    """A `Band` whose limits hold at all the points of a curve at once, for each curve apart."""

    estimate: FloatArray  # (curves, points)
    covariance: FloatArray  # (curves, points, points)
    n_sim: int = N_SIM
    seed: Seed = 0

    @property
    def se(self) -> FloatArray:
        return np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), 0.0))

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        critical = [
            band_critical_value(one, alpha, n_sim=self.n_sim, seed=self.seed)
            for one in self.covariance
        ]
        margin = np.array(critical)[:, None] * self.se
        return self.estimate - margin, self.estimate + margin


def _varying(covariance: FloatArray, known: np.ndarray | bool = True) -> np.ndarray:
    variance = np.where(known & np.isfinite(np.diag(covariance)), np.diag(covariance), 0.0)
    return np.flatnonzero(variance > NEGLIGIBLE * variance.max(initial=0.0))
