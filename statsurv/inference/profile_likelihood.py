"""Likelihood ratios and confidence limits, from fits that hold some coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import ClassVar

import numpy as np
from scipy.optimize import brentq

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.estimate import Estimate, Settings
from statsurv.estimation.linalg import invert
from statsurv.estimation.penalized.firth import firth_penalty
from statsurv.estimation.penalty import Penalty
from statsurv.inference.covariance import NO_DATA

PRECISION = 1e-6  # of a limit, as a share of its distance from the estimate
MOST_STEPS = 12  # outwards, each to at most four times as far


class _NoMaximumError(Exception):
    """A fit with a coefficient held failed."""


@saved("profile.known")
@dataclass
class Known:
    """What has been found of a profile likelihood, which may outlive the data."""

    ratios: dict[tuple[int, ...], float] = field(default_factory=dict)  # by the columns held at 0
    limits: dict[float, FloatArray] = field(default_factory=dict)  # by critical value
    # What each coefficient's deviance is divided by to be chi-squared (Rao and Scott).
    design_effects: FloatArray | float = 1.0


@dataclass(frozen=True)
class ProfileLikelihood:
    """A likelihood, less any penalty, about its maximum. No fit is done twice."""

    solve: Callable[[Settings], Estimate] | None  # None once the data are removed
    estimate: Estimate
    covariance: FloatArray  # only to choose starting points
    penalty: Penalty | None
    known: Known

    shortfall: ClassVar[float] = 1e-3  # of deviance that solvers' tolerances may explain

    def _value(self, estimate: Estimate) -> float:
        if estimate.loglike is None or not (estimate.converged or estimate.diverging.any()):
            return np.nan
        return estimate.loglike - (self.penalty.value(estimate.params) if self.penalty else 0.0)

    def _starts(self, columns: list[int], value: float) -> list[FloatArray]:
        """Follow the quadratic approximation, and failing that start afresh."""
        params, covariance = self.estimate.params, self.covariance
        slopes = covariance[:, columns] @ invert(covariance[np.ix_(columns, columns)])
        near, afresh = params + slopes @ (value - params[columns]), np.zeros(len(params))
        near[columns] = afresh[columns] = value
        is_usable = np.isfinite(near).all() and not self.estimate.diverging.any()
        return [near, afresh] if is_usable and len(columns) < len(params) else [afresh]

    def deviance(self, columns: list[int], value: float) -> float:
        """Give twice the loss from holding these coefficients at a value; NaN if a fit fails."""
        if self.solve is None:
            raise ValueError(NO_DATA)
        hold = np.isin(np.arange(len(self.estimate.params)), columns)
        for start in self._starts(columns, value):
            try:
                held = self.solve(Settings(start=start, hold=hold, penalty=self.penalty))
            except ValueError:  # the hazards are out of range there
                continue
            deviance = 2 * (self._value(self.estimate) - self._value(held))
            if deviance > -self.shortfall:
                return max(deviance, 0.0)
        return np.nan

    def likelihood_ratio(self, columns: Sequence[int]) -> float:
        """Give the statistic for these coefficients being 0."""
        if (key := tuple(columns)) not in self.known.ratios:
            self.known.ratios[key] = self.deviance(list(columns), 0.0)
        return self.known.ratios[key]

    def signed_roots(self) -> FloatArray:
        """Give each coefficient's likelihood-ratio statistic as a normal deviate."""
        params = self.estimate.params
        ratios = np.array([self.likelihood_ratio([j]) for j in range(len(params))])
        return np.sign(params) * np.sqrt(ratios / self.known.design_effects)

    def limits(self, critical: float) -> FloatArray:
        """Find where each signed root is ±`critical`: infinite if nowhere, NaN if a fit fails."""
        if critical not in self.known.limits:
            p = len(self.estimate.params)
            roots = np.broadcast_to(critical * np.sqrt(self.known.design_effects), p)
            found = [self._limit(j, side, roots[j]) for j in range(p) for side in (-1, 1)]
            self.known.limits[critical] = np.reshape(found, (p, 2))
        return self.known.limits[critical].copy()

    def _limit(self, j: int, side: int, z: float) -> float:
        """Search on the root of the deviance, which is nearly linear in the distance."""
        centre, variance = float(self.estimate.params[j]), self.covariance[j, j]
        if np.isnan(z):
            return np.nan
        if self.estimate.diverging[j] and side * centre > 0:
            return side * np.inf

        @cache
        def excess(distance: float) -> float:
            deviance = self.deviance([j], centre + side * distance) if distance else 0.0
            if np.isnan(deviance):
                raise _NoMaximumError
            return float(np.sqrt(deviance)) - z

        is_regular = 0 < variance < np.inf and not self.estimate.diverging[j]
        near, far = 0.0, 2 * float(np.sqrt(variance)) if is_regular else abs(centre) or 1.0
        failed = False
        for _ in range(MOST_STEPS):
            try:
                if excess(far) >= 0:
                    return centre + side * brentq(excess, near, far, xtol=PRECISION * far)
            except _NoMaximumError:
                far, failed = (near + far) / 2, True
                continue
            slope = (excess(far) - excess(near)) / (far - near)
            near, far = far, far + (min(-1.5 * excess(far) / slope, 3 * far) if slope > 0 else far)
            far = max(far, 1.001 * near)
        return np.nan if failed else side * np.inf


class FirthProfile(ProfileLikelihood):
    """The same for Firth's penalized likelihood, which `solve` must maximize."""

    shortfall = 0.5  # with intervals the penalty has small steps, so a held fit may lie higher

    def _value(self, estimate: Estimate) -> float:
        return super()._value(estimate) + firth_penalty(estimate)


def design_effects(estimate: Estimate, covariance: FloatArray, least: float) -> FloatArray:
    """Compare a robust covariance with the inverse information, coefficient by coefficient."""
    return np.maximum(np.diag(covariance) / np.diag(invert(estimate.information())), least)
