"""Choosing the transformation by its likelihood."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtri
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import choice, level, listing, positive, warn, whole_number
from statsurv._typing import FloatArray
from statsurv.estimation.estimate import Settings
from statsurv.graphics.curves import plot_curves
from statsurv.inference.profile import Point, Profile
from statsurv.transformations import BoxCox, Logarithmic, Transformation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAMILIES = {"logarithmic": Logarithmic, "boxcox": BoxCox}
_AXIS_LABELS = {
    "logarithmic": "r (0: proportional hazards, 1: proportional odds)",
    "boxcox": "ρ (0: proportional odds, 1: proportional hazards)",
}


class ChoosingTransformation:
    """`select_transformation`, for a model that reads `transformation` only when it solves.

    That attribute is one transformation, or a mapping from each cause to its own.
    """

    transformation: Any
    _sample: Any

    def _with_transformation(self, transformation: Any) -> Any:
        """Copy the model, sharing its data, or refuse a transformation that they do not allow."""
        several = isinstance(transformation, Mapping)
        chosen = transformation.values() if several else [transformation]
        if not all(one.is_identity for one in chosen):
            self._require_any_transformation()
        model = copy.copy(self)
        model.transformation = transformation
        return model

    def _require_any_transformation(self) -> None:
        if getattr(self, "ties", None) == "efron":
            raise ValueError(
                "ties='efron' applies only under proportional hazards, so transformations cannot "
                "be compared with it. Leave it out."
            )
        seen = self._sample.follow_up
        if ((seen.start[1:] > seen.stop[:-1]) & (seen.subject[1:] == seen.subject[:-1])).any():
            raise ValueError(
                "Some subjects have gaps between their rows, which only proportional hazards "
                "allows, so transformations cannot be compared. Fill the gaps."
            )

    def select_transformation(
        self, family: str = "logarithmic", grid: Any = None, **fit_options: Any
    ) -> "TransformationChoice":
        """Fit the model over a family of transformations, and compare their likelihoods.

        Parameters
        ----------
        family : {"logarithmic", "boxcox"}
            See `Logarithmic` and `BoxCox`. Each holds proportional hazards and proportional odds.
        grid : array_like, optional
            The values of the family's parameter. By default 0 to 3 in steps of 0.1, or in steps
            of 0.25 with competing risks, where each cause has its own.
        **fit_options
            Passed to `fit` for the best transformation.

        Returns
        -------
        TransformationChoice
            With ``table``, ``best``, ``conf_int()`` and ``plot()``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> model = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data)
        >>> model.select_transformation().best.model.transformation
        Logarithmic(r=0.9)
        """
        fits = _Fits(self, choice("family", family, _FAMILIES), fit_options)
        n_causes = 1 if fits.causes is None else len(fits.causes)
        profile = Profile(fits, _read_grid(grid, n_causes), n_causes)
        return TransformationChoice(fits, profile, fit_options)


def _read_grid(grid: Any, n_causes: int) -> FloatArray:
    if grid is None:
        return np.arange(31) / 10 if n_causes == 1 else np.arange(13) / 4
    values = np.unique(
        [positive("Each value of grid", v, or_zero=True) for v in np.ravel(grid).tolist()]
    )
    if len(values) < 2:
        raise ValueError(f"grid must hold two or more different values, not {grid!r}.")
    return values


class _Fits:
    """The log-likelihood at any parameters. Each fit starts from the one before."""

    def __init__(self, model: Any, family: str, options: Mapping[str, Any]) -> None:
        if model._no_likelihood:
            raise ValueError(f"Transformations cannot be compared. {model._no_likelihood}")
        self.model, self.family = model, family
        several = isinstance(model.transformation, Mapping)
        self.causes = list(model.transformation) if several else None
        maxiter, tol = options.get("maxiter"), options.get("tol")
        self.settings = Settings(
            choice("method", options.get("method", "newton"), model._methods),
            maxiter=None if maxiter is None else whole_number("maxiter", maxiter, 0),
            tol=None if tol is None else positive("tol", tol),
        )

    def model_at(self, point: Point) -> Any:
        chosen: list[Transformation] = [_FAMILIES[self.family](value) for value in point]
        one_each = chosen[0] if self.causes is None else dict(zip(self.causes, chosen, strict=True))
        return self.model._with_transformation(one_each)

    def __call__(self, point: Point) -> float:
        model = self.model_at(point)
        estimate = model._estimate(self.settings)
        if not estimate.converged and self.settings.start is not None:
            estimate = model._estimate(replace(self.settings, start=None))
        is_sound = estimate.converged and not estimate.diverging.any()
        self.settings = replace(self.settings, start=estimate.params if is_sound else None)
        return float(estimate.loglike_full) if estimate.converged else np.nan


class TransformationChoice:
    """The likelihood over a family of transformations, from ``select_transformation``.

    Attributes
    ----------
    table : DataFrame
        ``llf``, the full log-likelihood, at each ``parameter``. With competing risks it has a
        profile for each ``cause``, maximized over the other causes' parameters on the grid.
    best : results
        The fit at the best value of the grid. Its standard errors take that value as known.
    """

    def __init__(self, fits: _Fits, profile: Profile, fit_options: Mapping[str, Any]) -> None:
        self._fits, self._profile, grid = fits, profile, profile.grid
        best = None
        while best != profile.best() or not profile.seen:  # each pass climbs from the best so far
            best = profile.best()
            llf = np.concatenate([profile.curve(cause) for cause in range(profile.n_causes)])
        failed = np.tile(grid, profile.n_causes)[np.isinf(llf)]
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
        keys = {} if fits.causes is None else {"cause": pd.Index(fits.causes).repeat(len(grid))}
        llf = np.where(np.isinf(llf), np.nan, llf)
        self.table = pd.DataFrame(keys | {"parameter": np.tile(grid, profile.n_causes), "llf": llf})
        self.best = fits.model_at(best).fit(**fit_options)

    def __repr__(self) -> str:
        return f"<TransformationChoice: {self.best.model.transformation!r} is best; see table>"

    @property
    def _why_no_interval(self) -> str | None:
        clustered = "A likelihood ratio ignores clusters." if self.best._n_clusters else None
        return self.best._why_not_comparable or clustered

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float] | pd.DataFrame:
        """Give the profile-likelihood interval of the parameter.

        Returns
        -------
        tuple or DataFrame
            The lower and upper limit; with competing risks, a row of them for each cause. A limit
            that lies beyond the grid is NaN.
        """
        drop, causes = chdtri(1, level(alpha)) / 2, self._fits.causes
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
            [] if self._fits.causes is None else ["cause"],
            x="parameter",
            xlabel=_AXIS_LABELS[self._fits.family],
            ylabel="Log-likelihood, from its maximum",
            steps=False,
            reference=None if self._why_no_interval else -drop,
            ax=ax,
        )
