"""The results of the continuous-mark model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from statsurv._checks import choice, fits_in_memory, listing, suggestion, warn
from statsurv._saved import saved
from statsurv._typing import FloatArray, Seed
from statsurv.data import columns
from statsurv.data.formula.design import Design
from statsurv.estimation.continuous_mark.sieve import Nodes
from statsurv.graphics.continuous_mark import EffectScale, plot_effects
from statsurv.graphics.curves import plot_curves
from statsurv.inference import wald
from statsurv.inference.continuous_mark import Incidence
from statsurv.inference.curves.bands import WaldBand, tidy
from statsurv.inference.supremum import N_SIM, SupremumTest, band_critical_value, supremum_test
from statsurv.models.base.predictions import Predictions
from statsurv.models.base.results import SurvivalResults
from statsurv.models.continuous_mark.fit import ContinuousMarkFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NULLS = ("zero", "constant")
KINDS = ("wald", "sup")
BAND_POINTS = 12  # in each knot span


@saved("continuous-mark.results")
class ContinuousMarkResults(SurvivalResults[ContinuousMarkFit]):
    """The results of `ContinuousMarkModel`.

    `params` holds spline coefficients, which mean little one by one. Read the fit through
    `mark_effect`, `efficacy` and `test_mark_effect`.

    Curves count events of every mark. With ``marks=(low, high)``, `predict`, `get_prediction`,
    `standardize` and `plot` give the cumulative incidence of events whose mark lies in that range.
    """

    @property
    def effective_df(self) -> float:
        """The number of coefficients, the baseline's included, after the penalty has shrunk them.

        `aic` and `bic` count these, so they can compare values of `mark_df` and `penalty`.
        """
        return self._fit.n_parameters

    @property
    def _design(self) -> Design:
        return self._fit.schema.designs[""]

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
        low, high = self._fit.estimate.sieve.mark.knots[[0, -1]]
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
        spline = self._fit.estimate.sieve.mark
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
        spline = self._fit.estimate.sieve.mark
        if kind == "wald":
            rows = np.identity(spline.size)
            rows = rows if null == "zero" else np.diff(rows, axis=0)
        else:
            rows = spline(self._fit.estimator.percentiles[2:-1:2])
            rows = rows if null == "zero" else rows - rows.mean(axis=0)
        contrasts = np.kron(np.eye(len(self._design.names))[self._columns(term)], rows)
        effect, covariance = (
            contrasts @ self.params,
            contrasts @ self._fit.null_covariance @ contrasts.T,
        )
        if kind == "wald":
            return wald.wald_test(effect, covariance)
        return supremum_test(effect, covariance, standardized=True, n_sim=n_sim, seed=seed)

    def _test_columns(self, columns: list[int]) -> ContrastResults:
        return wald.wald_test(
            self.params[columns], self._fit.null_covariance[np.ix_(columns, columns)]
        )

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

    def plot_coefficients(
        self, exp: bool = False, alpha: float = 0.05, ax: Any = None, *, labels: Any = None
    ) -> "Figure":
        """Draw every effect as `plot_mark_effect` does, or with `exp` as a ratio of incidences."""
        if labels is not None:
            raise ValueError("labels= names the lines of table(), which this model does not have.")
        return self._plot_effects("ratio" if exp else "effect", None, None, alpha, ax)

    def _plot_effects(
        self, scale: EffectScale, term: str | None, marks: Any, alpha: float, ax: Any
    ) -> "Figure":
        tabulate = self.efficacy if scale == "efficacy" else self.mark_effect
        points = np.sort(self._read_marks(marks))
        points = points[np.isfinite(self._fit.estimate.sieve.mark(points)[:, 0])]
        if not len(points):
            raise ValueError("No mark lies in the observed range, so there is nothing to draw.")
        curves, band = (
            tabulate(term=term, marks=points, alpha=alpha, simultaneous=whole)
            for whole in (False, True)
        )
        curves[["band_lower", "band_upper"]] = band[["ci_lower", "ci_upper"]]
        return plot_effects(curves, scale, self._fit.estimator.mark_name, alpha, ax)

    def _tables(self, coefficients: pd.DataFrame, alpha: float) -> list[pd.DataFrame]:
        """Show the tests, then the effects at the marks' quartiles, in place of coefficients."""
        if not len(self.params):
            return []
        tests = {}
        for term in self._design.terms:
            for null in NULLS:
                by_wald: ContrastResults = self.test_mark_effect(term, null, "wald")
                sup = self.test_mark_effect(term, null, "sup")
                tests[f"{term}: {null} effect"] = (
                    by_wald.statistic,
                    by_wald.df_denom,
                    float(by_wald.pvalue),
                    *sup,
                )
        names = ["Wald chi2", "df", "Wald p", "sup |z|", "sup p"]
        effects = self.mark_effect(self._fit.estimator.percentiles[[25, 50, 75]], alpha=alpha)
        effects.index = [f"{row.term} at mark {row.mark:.4g}" for row in effects.itertuples()]
        effects = effects.drop(columns=["term", "mark"])
        effects.columns = ["log ratio", "std err", *coefficients.columns[-2:]]
        return [pd.DataFrame.from_dict(tests, "index", columns=names), effects]

    def mark_incidence(
        self, exog: Any, time: Any, marks: Any = None, *, alpha: float = 0.05, **rows: Any
    ) -> pd.DataFrame:
        """Estimate the cumulative incidence per unit of mark, as a curve in the mark.

        The area under it between two marks is what ``predict(..., marks=(low, high))`` gives.

        Parameters
        ----------
        exog : DataFrame
            The covariates.
        time : float
            Events are counted up to this time.
        marks : array_like, optional
            By default, 101 across the observed range. Outside it the estimate is NaN.
        alpha : float
            The intervals have level ``1 - alpha``.
        **rows
            As in `predict`.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``row`` and ``mark``.
        """
        if time is None or np.ndim(time):
            raise ValueError(f"time must be one number, not {time!r}.")
        asked = Predictions.of(self._fit, rows)
        request = asked.request(asked.new_rows(exog), "cif", time)
        new, points, spline = request.rows, self._read_marks(marks), self._fit.estimate.sieve.mark
        fits_in_memory("This prediction", 8 * len(new.index) * len(points), "Ask for fewer rows.")
        estimate, se = np.empty((2, len(new.index), len(points)))
        for j, basis in enumerate(spline(points)):
            curves = Incidence(
                self._fit.estimate, Nodes(basis[None], np.array([1 / spline.width])), new
            )
            with np.errstate(all="ignore"):
                estimate[:, [j]] = values = curves.incidence(request.points)
                se[:, j] = self._fit.curves.delta_se(
                    next(curves.gradients("density", request.points, values))
                )
        estimate[~new.valid] = se[~new.valid] = np.nan
        return tidy({"row": new.index}, "mark", points, WaldBand(estimate, se, "log"), alpha)

    def plot_mark_incidence(
        self,
        exog: Any,
        time: Any,
        marks: Any = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        **rows: Any,
    ) -> "Figure":
        """Draw `mark_incidence` with pointwise intervals, a curve for each new row."""
        asked = Predictions.of(self._fit, rows)
        new = asked.rows_to_plot(exog)
        table, by = asked.labelled(self.mark_incidence(exog, time, marks, alpha=alpha, **rows), new)
        xlabel, ylabel = self._fit.estimator.mark_name, "Cumulative incidence per unit of mark"
        return plot_curves(table, by, x="mark", xlabel=xlabel, ylabel=ylabel, steps=False, ax=ax)
