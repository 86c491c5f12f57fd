"""The covariance of the coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.estimate import Estimate
from statsurv.estimation.linalg import invert
from statsurv.inference.resampling import Replicates, Resampling
from statsurv.inference.units import Units

DESCRIPTIONS = {
    "nonrobust": "observed information",
    "HC0": "sandwich",
    "cluster": "clustered sandwich",
    "opg": "outer product of scores",
    "profile": "profile differences",
    "jackknife": "jackknife",
    "bootstrap": "bootstrap",
}
MODEL_BASED = ("nonrobust", "opg", "profile")
NO_COVARIANCE = "none"  # the kind of a penalized fit, whose matrix is empty
NO_DATA = "This needs the data, which remove_data() has removed. Fit again."


@saved("covariance")
@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, with what is needed to carry it over to curves."""

    kind: str
    matrix: FloatArray
    units: Units | None  # None once the data are removed
    resampling: Resampling
    replicates: Replicates | None = None

    @property
    def required_units(self) -> Units:
        if self.units is None:
            raise ValueError(NO_DATA)
        return self.units


def analytic(
    kind: str, estimate: Estimate, units: Units, profile: Callable[[FloatArray], Estimate]
) -> FloatArray:
    """Compute a covariance without resampling. `profile` solves with the coefficients held."""
    if not len(estimate.params):
        return np.empty((0, 0))
    if kind in ("HC0", "cluster"):
        return units.covariance(estimate.influence())
    information = estimate.information()
    if kind == "opg":
        scores = estimate.influence() @ information
        return invert(scores.T @ (units.weights[:, None] * scores))
    if kind == "profile":
        return invert(_profile_curvature(estimate.params, information, profile))
    return invert(information)


def _profile_curvature(
    params: FloatArray, information: FloatArray, profile: Callable[[FloatArray], Estimate]
) -> FloatArray:
    """Difference the profile score, which takes 2p solves where the likelihood would take 2p²."""
    steps = 1 / np.sqrt(np.diag(information))  # of order n^(-1/2), as the theory asks
    if not np.isfinite(steps).all():
        return np.full_like(information, np.nan)
    rows = [profile(params - h).score() - profile(params + h).score() for h in np.diag(steps)]
    curvature = np.array(rows) / (2 * steps[:, None])
    return (curvature + curvature.T) / 2
