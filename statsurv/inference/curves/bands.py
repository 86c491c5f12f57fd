"""Estimates on a grid, with their intervals, and the tidy frames that show them."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from statsurv._checks import level
from statsurv._typing import BoolArray, FloatArray

Scale = Literal["identity", "log", "survival", "incidence"]


class Band(Protocol):
    """Estimates with standard errors and limits, all of one shape."""

    @property
    def estimate(self) -> FloatArray: ...

    @property
    def se(self) -> FloatArray: ...

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]: ...


def critical_value(alpha: float) -> float:
    """Give the two-sided normal quantile."""
    return float(-ndtri(level(alpha) / 2))


def normal_alpha(alpha: float, df: float) -> float:
    """Give the level at which a normal interval is as wide as Student's is at `alpha`."""
    if np.isinf(df):
        return alpha
    return max(float(2 * ndtr(stdtrit(df, level(alpha) / 2))), np.finfo(float).tiny)


@dataclass(frozen=True)
class WaldBand:
    """Normal intervals, formed on a scale that keeps them in range.

    "survival" and "incidence" use the log of the cumulative hazard. `top` is the largest value
    that they can take: 1 for a probability, the horizon for a restricted mean.
    """

    estimate: FloatArray
    se: FloatArray
    scale: Scale = "identity"
    top: FloatArray | float = 1.0

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        value, margin = self.estimate, critical_value(alpha) * self.se
        if self.scale == "identity":
            return value - margin, value + margin
        with np.errstate(all="ignore"):
            if self.scale == "log":
                lower, upper = value * np.exp(-margin / value), value * np.exp(margin / value)
            else:
                share, falling = value / self.top, self.scale == "survival"
                hazard = -np.log(share) if falling else -np.log1p(-share)
                factor = np.exp(margin / self.top / (np.exp(-hazard) * hazard))
                ends = -hazard * factor, -hazard / factor
                lower, upper = np.exp(ends) if falling else -np.expm1(ends[::-1])
                lower, upper = lower * self.top, upper * self.top
        # At the edge of its range an estimate has no variance. fmin also absorbs rounding.
        unknown = np.where(np.isnan(self.se), np.nan, 0.0)
        return np.fmin(lower, value) + unknown, np.fmax(upper, value) + unknown


@dataclass(frozen=True)
class PercentileBand:
    """Intervals from draws, which run along the first axis. Over 5% of NaN draws give NaN."""

    estimate: FloatArray
    draws: FloatArray

    @property
    def se(self) -> FloatArray:
        return self._summarize(np.nanstd, ddof=1)

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        tail = level(alpha) / 2
        return self._summarize(np.nanquantile, q=tail), self._summarize(np.nanquantile, q=1 - tail)

    def _summarize(self, statistic: Callable[..., FloatArray], **options: float) -> FloatArray:
        if len(self.draws) < 2:
            return np.full_like(self.estimate, np.nan)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            values = statistic(self.draws, axis=0, **options)
        return np.where(np.isnan(self.draws).mean(axis=0) > 0.05, np.nan, values)


@dataclass(frozen=True)
class Envelope:
    """The narrowest intervals that hold an estimate and several bands. `se` is the first's."""

    estimate: FloatArray
    bands: Sequence[Band]

    @property
    def se(self) -> FloatArray:
        return self.bands[0].se

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        lower = upper = self.estimate
        for band in self.bands:
            low, high = band.limits(alpha)
            lower, upper = np.minimum(lower, low), np.maximum(upper, high)
        return lower, upper


@dataclass(frozen=True)
class Bounded:
    """A band, narrowed where other limits for the same estimates are tighter."""

    band: Band
    bounds: Callable[[float], tuple[FloatArray, FloatArray]]  # of alpha

    @property
    def estimate(self) -> FloatArray:
        return self.band.estimate

    @property
    def se(self) -> FloatArray:
        return self.band.se

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        (lower, upper), (low, high) = self.band.limits(alpha), self.bounds(alpha)
        return np.clip(low, lower, self.estimate), np.clip(high, self.estimate, upper)


@dataclass(frozen=True)
class Masked:
    """A band that is NaN where nothing was estimated."""

    band: Band
    missing: BoolArray

    @property
    def estimate(self) -> FloatArray:
        return np.where(self.missing, np.nan, self.band.estimate)

    @property
    def se(self) -> FloatArray:
        return np.where(self.missing, np.nan, self.band.se)

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        lower, upper = np.where(self.missing, np.nan, self.band.limits(alpha))
        return lower, upper


@dataclass(frozen=True)
class Widened:
    """A band, of which some cells also hold the limits of other bands of one value each."""

    band: Band
    others: Sequence[tuple[int, BoolArray, Band]]  # a curve, some of its points, and their band

    @property
    def estimate(self) -> FloatArray:
        return self.band.estimate

    @property
    def se(self) -> FloatArray:
        return self.band.se

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        lower, upper = np.array(self.band.limits(alpha))
        for curve, points, other in self.others:
            low, high = other.limits(alpha)
            lower[curve, points] = np.fmin(lower[curve, points], low[0])
            upper[curve, points] = np.fmax(upper[curve, points], high[0])
        return lower, upper


def tidy(
    keys: Mapping[str, Iterable[Hashable]],
    axis: str,
    points: FloatArray,
    band: Band,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Lay out a band of shape (curves, points). Each key has one label for each curve."""
    lower, upper = band.limits(alpha)
    n_curves = np.size(band.estimate) // max(len(points), 1)
    labels = {name: as_index(values).repeat(len(points)) for name, values in keys.items()}
    numbers = {"estimate": band.estimate, "se": band.se, "ci_lower": lower, "ci_upper": upper}
    flat = {name: np.ravel(values) for name, values in numbers.items()}
    return pd.DataFrame({**labels, axis: np.tile(points, n_curves), **flat})


def as_index(labels: Iterable[Hashable]) -> pd.Index:
    """Hold labels in one column, even if they are tuples."""
    if isinstance(labels, pd.Index):
        return labels.to_flat_index()
    return pd.Index(list(labels), tupleize_cols=False)
