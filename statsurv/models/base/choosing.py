"""Choosing the transformation by its likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtri
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import choice, level, listing, positive, warn
from statsurv._typing import FloatArray
from statsurv.estimation.estimate import Settings
from statsurv.graphics.curves import plot_curves
from statsurv.inference.profile import Point, Profile
from statsurv.models.base.estimator import Estimator, Transformations
from statsurv.transformations import BoxCox, Logarithmic, Transformation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAMILIES = {"logarithmic": Logarithmic, "boxcox": BoxCox}
_AXIS_LABELS = {
    "logarithmic": "r (0: proportional hazards, 1: proportional odds)",
    "boxcox": "ρ (0: proportional odds, 1: proportional hazards)",
}

Results = TypeVar("Results")
OwnEstimator = TypeVar("OwnEstimator", bound=Estimator)


def _read_grid(grid: Any, n_causes: int) -> FloatArray:
    if grid is None:
        return np.arange(31) / 10 if n_causes == 1 else np.arange(13) / 4
    values = np.unique(
        [positive("Each value of grid", v, or_zero=True) for v in np.ravel(grid).tolist()]
    )
    if len(values) < 2:
        raise ValueError(f"grid must hold two or more different values, not {grid!r}.")
    return values


@dataclass
class _Likelihood(Generic[OwnEstimator]):
    """The log-likelihood at any parameters of a family. Each fit starts from the one before."""

    estimator: OwnEstimator  # with a field `transformation`
    causes: list[object] | None
    family: str
    settings: Settings

    def transformations(self, point: Point) -> Transformations:
        chosen: list[Transformation] = [_FAMILIES[self.family](value) for value in point]
        seen = self.estimator.data.sample.follow_up
        has_gaps = (seen.start[1:] > seen.stop[:-1]) & (seen.subject[1:] == seen.subject[:-1])
        if has_gaps.any() and not all(one.is_identity for one in chosen):
            raise ValueError(
                "Some subjects have gaps between their rows, which only proportional hazards "
                "allows, so transformations cannot be compared. Fill the gaps."
            )
        return chosen[0] if self.causes is None else dict(zip(self.causes, chosen, strict=True))

    def estimator_at(self, point: Point) -> OwnEstimator:
        return replace(self.estimator, transformation=self.transformations(point))  # type: ignore[call-arg]

    def __call__(self, point: Point) -> float:
        estimator = self.estimator_at(point)
        estimate = estimator.estimate(self.settings)
        if not estimate.converged and self.settings.start is not None:
            estimate = estimator.estimate(replace(self.settings, start=None))
        is_sound = estimate.converged and not estimate.diverging.any()
        self.settings = replace(self.settings, start=estimate.params if is_sound else None)
        full = estimate.loglike_full
        return float(full) if estimate.converged and full is not None else np.nan


class TransformationChoice(Generic[Results]):
    """The likelihood over a family of transformations, from ``select_transformation``.

    Attributes
    ----------
    table : DataFrame
        ``llf``, the full log-likelihood, at each ``parameter``. With competing risks it has a
        profile for each ``cause``, maximized over the other causes' parameters on the grid.
    best : results
        The fit at the best value of the grid. Its standard errors take that value as known.
    """

    def __init__(
        self,
        estimator: OwnEstimator,
        causes: list[object] | None,
        family: str,
        grid: Any,
        settings: Settings,
        fit: Callable[[OwnEstimator], Results],
        has_groups: bool,
    ) -> None:
        likelihood = _Likelihood(estimator, causes, choice("family", family, _FAMILIES), settings)
        n_causes, sample = 1 if causes is None else len(causes), estimator.data.sample
        grid = _read_grid(grid, n_causes)
        profile, best = Profile(likelihood, grid, n_causes), None
        while best != profile.best() or not profile.seen:  # each pass starts from the best so far
            best = profile.best()
            llf = np.concatenate([profile.curve(cause) for cause in range(n_causes)])
        failed = np.tile(grid, n_causes)[np.isinf(llf)]
        if len(failed) == len(llf):
            raise ValueError("The fit converged under no transformation. Look at fit() first.")
        if len(failed):
            message = (
                f"The fit did not converge at {listing(np.unique(failed))}, so llf is NaN there."
            )
            warn(message, ConvergenceWarning)
        if max(best) == grid[-1] and len(grid) > 2:
            warn(
                f"The likelihood is highest at the end of the grid, {grid[-1]:g}. Extend the grid."
            )
        self._profile, self._causes, self._family = profile, causes, family
        self._chosen, self._why_no_interval = likelihood.transformations(best), ""
        if sample.is_weighted:
            self._why_no_interval = "With sampling weights, llf is a pseudo-likelihood."
        elif has_groups or sample.cluster is not None:
            self._why_no_interval = "A likelihood ratio ignores clusters."
        keys = {} if causes is None else {"cause": pd.Index(causes).repeat(len(grid))}
        llf = np.where(np.isinf(llf), np.nan, llf)
        self.table = pd.DataFrame(keys | {"parameter": np.tile(grid, n_causes), "llf": llf})
        self.best = fit(likelihood.estimator_at(best))

    def __repr__(self) -> str:
        return f"<TransformationChoice: {self._chosen!r} is best; see table>"

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float] | pd.DataFrame:
        """Give the profile-likelihood interval of the parameter.

        Returns
        -------
        tuple or DataFrame
            The lower and upper limit; with competing risks, a row of them for each cause. A limit
            that lies beyond the grid is NaN.
        """
        drop, causes = chdtri(1, level(alpha)) / 2, self._causes
        if self._why_no_interval:
            raise ValueError(f"The parameter has no likelihood interval. {self._why_no_interval}")
        limits = [self._profile.interval(cause, drop) for cause in range(self._profile.n_causes)]
        if np.isnan(limits).any():
            warn("The interval reaches beyond the grid, so a limit is NaN. Extend the grid.")
        if causes is None:
            return limits[0]
        return pd.DataFrame(limits, pd.Index(causes, name="cause"), ["ci_lower", "ci_upper"])

    def plot(self, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Draw the log-likelihood below its maximum, and the line that bounds the interval."""
        drop = chdtri(1, level(alpha)) / 2
        curves = self.table.assign(estimate=self.table["llf"] - self.table["llf"].max())
        return plot_curves(
            curves,
            [] if self._causes is None else ["cause"],
            x="parameter",
            xlabel=_AXIS_LABELS[self._family],
            ylabel="Log-likelihood, from its maximum",
            steps=False,
            reference=None if self._why_no_interval else -drop,
            ax=ax,
        )
