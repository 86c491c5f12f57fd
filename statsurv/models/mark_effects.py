"""Effects as curves in the mark: estimates, bands, tests and plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from statsurv._checks import choice, listing, suggestion, warn
from statsurv._typing import FloatArray, Seed
from statsurv.data import columns
from statsurv.graphics.continuous_mark import EffectScale, plot_effects
from statsurv.inference import wald
from statsurv.inference.curves.bands import WaldBand, tidy
from statsurv.inference.supremum import N_SIM, SupremumTest, band_critical_value, supremum_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NULLS = ("zero", "constant")
KINDS = ("wald", "sup")
BAND_POINTS = 12  # in each knot span


class MarkEffects:
    """What a continuous-mark fit says about β(x)."""

    model: Any
    params: FloatArray
    cov_params: Any
    _estimate: Any
    _null_covariance: FloatArray  # of params, without the allowance for smoothing bias

    @property
    def _design(self) -> Any:
        return self.model._schema.designs[""]

    def _columns(self, term: str | None) -> list[int]:
        """Find the columns of a term, one column by its name, or all of them."""
        names = self._design.names
        if term is None and names:
            return list(range(len(names)))
        if not names:
            raise ValueError("The model has no covariates, so it has no effects.")
        known = {name: [j] for j, name in enumerate(names)} | self._design.terms
        unspaced = {name.replace(" ", ""): at for name, at in known.items()}
        found = known.get(str(term), unspaced.get(str(term).replace(" ", "")))
        if found is None:
            raise ValueError(
                f"The model has no term {term!r}.{suggestion(term, known)} "
                f"Its terms are {listing(self._design.terms, 30)}."
            )
        return found

    def _read_marks(self, marks: Any) -> FloatArray:
        """Read requested marks, and warn of any beyond the data."""
        low, high = self._estimate.sieve.mark.knots[[0, -1]]
        if marks is None:
            return np.linspace(low, high, 101)
        given = columns.as_series([marks] if np.ndim(marks) == 0 else marks, "marks")
        values = columns.numbers(given, "marks")
        if not (len(values) and np.isfinite(values).all()):
            raise ValueError("marks must hold one or more finite numbers.")
        outside = (values < low) | (values > high)
        if outside.any():
            warn(
                f"The observed marks range from {low:g} to {high:g}. The estimate is NaN outside "
                f"that range, at {listing(values[outside], 5)}."
            )
        return values

    def mark_effect(
        self,
        marks: Any = None,
        term: str | None = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        n_sim: int = N_SIM,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Estimate β(x), the log ratio of cumulative incidences at mark x.

        Parameters
        ----------
        marks : array_like, optional
            By default, 101 across the observed range. Outside it the estimate is NaN.
        term : str, optional
            A term of the formula, or one of its columns. By default, all.
        alpha : float
            The limits have level ``1 - alpha``.
        simultaneous : bool
            Give a band that holds for each curve over the whole observed range at once, whichever
            `marks` are shown.
        n_sim, seed
            The number of normal draws that set the band's width, and their seed.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``term`` and ``mark``.
        """
        chosen, points = self._columns(term), self._read_marks(marks)
        spline = self._estimate.sieve.mark
        basis, shape = spline(points), (-1, spline.size)
        blocks = self.cov_params().reshape(len(self._design.names), spline.size, *shape)
        blocks = blocks[chosen, :, chosen]
        with np.errstate(invalid="ignore"):
            se = np.sqrt(np.einsum("cij,gi,gj->cg", blocks, basis, basis))
        band = WaldBand(self.params.reshape(shape)[chosen] @ basis.T, se)
        frame = tidy({"term": [self._design.names[j] for j in chosen]}, "mark", points, band, alpha)
        if simultaneous:
            grid = spline(np.unique(np.linspace(spline.knots[:-1], spline.knots[1:], BAND_POINTS)))
            critical = [
                band_critical_value(grid @ block @ grid.T, alpha, n_sim=n_sim, seed=seed)
                for block in blocks
            ]
            reach = np.repeat(critical, len(points)) * frame["se"]
            frame["ci_lower"], frame["ci_upper"] = (
                frame["estimate"] - reach,
                frame["estimate"] + reach,
            )
        return frame

    def efficacy(
        self,
        term: str | None = None,
        marks: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        n_sim: int = N_SIM,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Estimate 1 - exp β(x): the share of events with mark x that a unit of `term` prevents.

        Code a treatment as 0 and 1, or as a factor. The arguments are those of `mark_effect`.
        """
        effect = self.mark_effect(
            marks, term, alpha=alpha, simultaneous=simultaneous, n_sim=n_sim, seed=seed
        )
        with np.errstate(over="ignore"):
            return effect.assign(
                estimate=-np.expm1(effect["estimate"]),
                se=np.exp(effect["estimate"]) * effect["se"],
                ci_lower=-np.expm1(effect["ci_upper"]),
                ci_upper=-np.expm1(effect["ci_lower"]),
            )

    def test_mark_effect(
        self,
        term: str,
        null: str = "zero",
        kind: str = "wald",
        *,
        n_sim: int = N_SIM,
        seed: Seed = 0,
    ) -> ContrastResults | SupremumTest:
        """Test that a term has no effect at any mark, or the same effect at all.

        Parameters
        ----------
        term : str
            A term of the formula, or one of its columns.
        null : {"zero", "constant"}
        kind : {"wald", "sup"}
            Wald's test of the spline coefficients, or the largest standardized departure of the
            curve from the null, over the 2nd to 98th percentiles of the marks.
        n_sim, seed
            The number of normal draws behind the supremum's p-value, and their seed.

        Returns
        -------
        test
            With ``statistic`` and ``pvalue``. Wald's has its degrees of freedom in ``df_denom``.
        """
        choice("null", null, NULLS)
        choice("kind", kind, KINDS)
        spline = self._estimate.sieve.mark
        if kind == "wald":
            rows = np.identity(spline.size)
            rows = rows if null == "zero" else np.diff(rows, axis=0)
        else:
            rows = spline(self.model._percentiles[2:-1:2])
            rows = rows if null == "zero" else rows - rows.mean(axis=0)
        contrasts = np.kron(np.eye(len(self._design.names))[self._columns(term)], rows)
        effect, covariance = (
            contrasts @ self.params,
            contrasts @ self._null_covariance @ contrasts.T,
        )
        if kind == "wald":
            return wald.wald_test(effect, covariance)
        return supremum_test(effect, covariance, standardized=True, n_sim=n_sim, seed=seed)

    def _test_columns(self, columns: list[int]) -> ContrastResults:
        return wald.wald_test(self.params[columns], self._null_covariance[np.ix_(columns, columns)])

    def plot_mark_effect(
        self, term: str | None = None, marks: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw β(x), with pointwise intervals shaded and the simultaneous band dotted.

        The arguments are those of `mark_effect`. Each column has a panel, and `ax` holds as many
        matplotlib axes.
        """
        return self._plot_effects("effect", term, marks, alpha, ax)

    def plot_efficacy(
        self, term: str | None = None, marks: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw `efficacy` as `plot_mark_effect` does. Limits below -100% are cut off."""
        return self._plot_effects("efficacy", term, marks, alpha, ax)

    def plot_coefficients(self, exp: bool = False, alpha: float = 0.05, ax: Any = None) -> "Figure":
        """Draw every effect as `plot_mark_effect` does, or with `exp` as a ratio of incidences."""
        return self._plot_effects("ratio" if exp else "effect", None, None, alpha, ax)

    def _plot_effects(
        self, scale: EffectScale, term: str | None, marks: Any, alpha: float, ax: Any
    ) -> "Figure":
        tabulate = self.efficacy if scale == "efficacy" else self.mark_effect
        points = np.sort(self._read_marks(marks))
        points = points[np.isfinite(self._estimate.sieve.mark(points)[:, 0])]
        if not len(points):
            raise ValueError("No mark lies in the observed range, so there is nothing to draw.")
        curves, band = (
            tabulate(term=term, marks=points, alpha=alpha, simultaneous=whole)
            for whole in (False, True)
        )
        curves[["band_lower", "band_upper"]] = band[["ci_lower", "ci_upper"]]
        return plot_effects(curves, scale, self.model._mark_name, alpha, ax)
