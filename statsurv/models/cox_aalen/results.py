"""The results of a Cox-Aalen model, and what they say of its additive terms."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statsurv._checks import choice, fits_in_memory, level, listing, positive, warn
from statsurv._saved import saved
from statsurv._typing import FloatArray, Seed
from statsurv.graphics.curves import plot_curves
from statsurv.graphics.style import new_panels, text
from statsurv.inference.cox_aalen.effects import Effect
from statsurv.inference.cox_aalen.uncertainty import Gradient
from statsurv.inference.curves.accumulation import runs
from statsurv.inference.curves.bands import Band, WaldBand, as_index, tidy
from statsurv.inference.supremum import N_SIM, SimultaneousBand
from statsurv.models.base.predictions import read_times
from statsurv.models.base.results import SurvivalResults
from statsurv.models.cox_aalen.fit import CoxAalenFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None

TEST_POINTS, BAND_POINTS, RATE_POINTS = 20, 50, 60
Terms = str | Sequence[str] | None
Weights = Callable[[Effect, FloatArray], FloatArray]  # of each increment, at some times


@saved("cox-aalen.results")
class CoxAalenResults(SurvivalResults[CoxAalenFit]):
    """The results of `CoxAalenModel`. `params` holds the multiplicative effects only.

    `residuals` gives the kinds ``"martingale"``, ``"dfbeta"``, and where the fit maximizes a
    likelihood ``"score"``. In long data the last two stand on each subject's last row.

    `concordance` ranks subjects by their cumulative hazard before G, averaged over the middle 80%
    of the event times. `aic` and `bic` need ``n_bins=``, and count each term in each bin.
    """

    def _effects(self, terms: Terms, z: FloatArray) -> dict[str, Effect]:
        fit, names = self._fit.estimate.coefficients, self._fit.estimator.additive_names
        count, design = self._fit.curves.n_strata, self._fit.schema.designs["additive"]
        columns = {term: [count + j for j in at] for term, at in design.terms.items()}
        columns["Intercept"] = list(range(count))
        chosen: list[int] = []
        for term in names if terms is None else [terms] if isinstance(terms, str) else terms:
            choice("Each of terms", term, list(dict.fromkeys([*names, *columns])))
            chosen += [names.index(term)] if term in names else columns[term]
        if not chosen:
            raise ValueError(f"terms must name one or more of {listing(names)}.")
        span = self._fit.estimator.first_time, self._fit.summary.last_time
        directions = self._fit.directions
        return {names[j]: Effect(fit, directions[j], z - fit.centre, *span) for j in chosen}

    def _table(
        self,
        weigh: Weights,
        times: FloatArray,
        terms: Terms,
        alpha: float,
        simultaneous: tuple[int, Seed] | None = None,
        *,
        is_default: bool = False,
    ) -> pd.DataFrame:
        """Tabulate weighted sums of the increments at z = 0.

        If the times are the default ones, each curve stops where its term does.
        """
        fit, alpha = self._fit.estimate.coefficients, level(alpha)
        effects = self._effects(terms, np.zeros(len(self.params)))
        has_data = self._fit.covariance.units is not None
        if not has_data:
            warn("Standard errors of curves need the data, which remove_data() has removed.")
        shape = (len(effects), len(times))
        if simultaneous:
            size = len(times) * (len(effects) * len(times) + 2 * self._fit.curves.uncertainty.width)
            fits_in_memory("This band", size, "Ask for fewer times.")
        estimate = np.full(shape, np.nan)
        error = np.full((*shape, len(times)) if simultaneous else shape, np.nan)
        for j, effect in enumerate(effects.values()):
            known = np.flatnonzero(times <= effect.end)
            for part in runs(len(known), len(fit.step_grid[0])):
                estimate[j, known[part]] = effect.estimate(weigh(effect, times[known[part]]))
            known = np.flatnonzero(np.isfinite(estimate[j]))
            gradient = partial(_gradient, effect, weigh, times[known])
            if len(known) and simultaneous:
                error[j][np.ix_(known, known)] = self._fit.curves.uncertainty.covariance(
                    gradient, len(known)
                )
            elif len(known) and has_data:
                error[j, known] = self._fit.curves.uncertainty.errors(gradient, len(known))
        ended = [name for name, effect in effects.items() if times.max() > effect.end]
        if ended and not is_default:
            end = max(min(effects[name].end for name in ended), 0.0)
            warn(f"The data do not determine {listing(ended)} after time {end:g}, so it is NaN.")
        band: Band = (
            SimultaneousBand(estimate, error, *simultaneous)
            if simultaneous
            else WaldBand(estimate, error)
        )
        table = tidy({"term": list(effects)}, "time", times, band, alpha)
        if weigh is Effect.cumulative and not simultaneous:
            for j, (name, effect) in enumerate(effects.items()):
                if name in self._fit.estimator.intercept_names:
                    limits = effect.log_band(times, estimate[j], error[j]).limits(alpha)
                    table.loc[table["term"] == name, ["ci_lower", "ci_upper"]] = np.transpose(
                        limits
                    )
        if is_default:
            known = np.concatenate([times <= effect.end for effect in effects.values()])
            table = table[known].reset_index(drop=True)
        exponent = -fit.centre @ self.params - fit.shift
        if abs(exponent) > 600:
            raise ValueError(
                "The curves at multiplicative covariates of 0 are too large or small to show, "
                "since 0 is so far from the data. Centre them, as in center(year)."
            )
        table[["estimate", "se", "ci_lower", "ci_upper"]] *= np.exp(exponent)
        return table

    def cumulative_coefficients(
        self,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        terms: Terms = None,
        simultaneous: bool = False,
        n_sim: int = N_SIM,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Give A(t), each additive term's effect accumulated from time 0.

        The curves are those at multiplicative covariates of 0, so centre these if 0 is far from
        the data. A term is NaN once the subjects at risk no longer determine it. The
        intercept's pointwise intervals are formed on the log scale, as a baseline's are.

        Parameters
        ----------
        times : array_like, optional
            By default, up to 100 that trace the curves. For a simultaneous band they run from
            10% to 90% of the events, where the normal approximation is good.
        alpha : float
            The intervals have level ``1 - alpha``.
        terms : str or list of str, optional
            By default, all.
        simultaneous : bool
            Give limits that hold at all the times at once, for each term apart.
        n_sim, seed : int
            For the normal draws behind a simultaneous band.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``term`` and ``time``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("sTRACE")
        >>> formula = "Surv(time_unique, status > 0) ~ center(age)"
        >>> res = ss.CoxAalenModel.from_formula(formula, data, additive="chf").fit()
        >>> print(res.cumulative_coefficients([2.0], terms="chf").round(3))
          term  time  estimate     se  ci_lower  ci_upper
        0  chf   2.0     0.225  0.053     0.121     0.329
        """
        is_default = times is None and self._fit.curves.n_strata > 1
        if times is None:
            times = (
                self._fit.event_quantiles(BAND_POINTS)
                if simultaneous
                else self._fit.curves.default_times()
            )
        draws = (n_sim, seed) if simultaneous else None
        return self._table(
            Effect.cumulative, read_times(times), terms, alpha, draws, is_default=is_default
        )

    def coefficient_rates(
        self,
        times: ArrayLike | None = None,
        bandwidth: float | None = None,
        alpha: float = 0.05,
        *,
        terms: Terms = None,
    ) -> pd.DataFrame:
        """Give dA/dt, each additive term's effect on the hazard, by kernel smoothing.

        Parameters
        ----------
        times : array_like, optional
            By default, an even grid over the follow-up.
        bandwidth : float, optional
            The half-width of Epanechnikov's kernel, which is rescaled near either end of the
            follow-up. By default, half the follow-up over the fifth root of the events.
        alpha, terms
            As in `cumulative_coefficients`. The intervals do not allow for the bias of smoothing.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``term`` and ``time``.
        """
        is_default = times is None and self._fit.curves.n_strata > 1
        if times is None:
            times = np.linspace(
                self._fit.estimator.first_time, self._fit.curves.default_times()[-1], RATE_POINTS
            )
        if bandwidth is None:
            bandwidth = (
                (self._fit.summary.last_time - self._fit.estimator.first_time)
                / 2
                / self._fit.estimator.n_events**0.2
            )
        weigh = partial(Effect.smoothed, bandwidth=positive("bandwidth", bandwidth))
        return self._table(weigh, read_times(times), terms, alpha, is_default=is_default)

    def baseline(self, times: ArrayLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the intercept's cumulative coefficient: the baseline at covariates of 0."""
        return self._by_stratum(self.cumulative_coefficients(times, alpha, terms="Intercept"))

    def _by_stratum(self, table: pd.DataFrame) -> pd.DataFrame:
        """Key a table of the intercepts as a baseline is keyed."""
        strata, terms = self._fit.schema.strata, table.pop("term")
        if strata is not None:
            codes = pd.Index(self._fit.estimator.intercept_names).get_indexer(terms)
            table.insert(0, "stratum", as_index(strata.labels)[codes])
        return table

    def baseline_hazard(  # type: ignore[override]  # its kernel is fixed
        self, times: ArrayLike | None = None, bandwidth: float | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give the intercept's smoothed rate; see `coefficient_rates`."""
        return self._by_stratum(self.coefficient_rates(times, bandwidth, alpha, terms="Intercept"))

    def test_additive(self, n_sim: int = N_SIM, seed: Seed = 0) -> pd.DataFrame:
        """Test that each additive term has no effect, and that its rate is constant.

        The statistics are the largest ``|A(t)|`` and the largest ``|A(t) - A(t*) t / t*|``, over
        20 times from 10% to 90% of the events, of which t* is the last. They are taken at the
        mean of the multiplicative covariates.

        Parameters
        ----------
        n_sim, seed : int
            For the normal draws from which the p-values come.

        Returns
        -------
        DataFrame
            One row for each term, with ``no_effect_stat``, ``no_effect_pvalue``,
            ``constant_stat`` and ``constant_pvalue``.
        """
        sample, fit = self._fit.sample, self._fit.estimate.coefficients
        z = np.average(sample.exog[""][sample.follow_up.first_row[:-1]], 0, sample.weights)
        grid, effects = self._fit.event_quantiles(TEST_POINTS), self._effects(None, z)
        table = pd.DataFrame(
            [
                np.ravel(one.tests(grid, self._fit.curves.uncertainty, n_sim, seed))
                for one in effects.values()
            ],
            pd.Index(effects, name="term"),
            ["no_effect_stat", "no_effect_pvalue", "constant_stat", "constant_pvalue"],
        )
        table[["no_effect_stat", "constant_stat"]] *= np.exp((z - fit.centre) @ self.params)
        return table

    def plot_cumulative_coefficients(
        self,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        terms: Terms = None,
        simultaneous: bool = False,
        ax: "Panels" = None,
    ) -> "Figure":
        """Draw `cumulative_coefficients` with their bands, in one panel, or one of `ax`, each."""
        table = self.cumulative_coefficients(times, alpha, terms=terms, simultaneous=simultaneous)
        return _panels(
            table, "Cumulative coefficient", self._fit.estimate.coefficients.origin is None, ax
        )

    def plot_coefficient_rates(
        self,
        times: ArrayLike | None = None,
        bandwidth: float | None = None,
        alpha: float = 0.05,
        *,
        terms: Terms = None,
        ax: "Panels" = None,
    ) -> "Figure":
        """Draw `coefficient_rates` with their bands, in one panel, or one of `ax`, each."""
        table = self.coefficient_rates(times, bandwidth, alpha, terms=terms)
        return _panels(table, "Additive rate", False, ax)


def _gradient(effect: Effect, weigh: Weights, times: FloatArray, part: slice) -> Gradient:
    return effect.gradient(weigh(effect, times[part]))


def _panels(table: pd.DataFrame, label: str, steps: bool, axes: "Panels") -> "Figure":
    terms = table.groupby("term", sort=False)
    figure, panels = new_panels(len(terms), axes)
    for (term, curve), ax in zip(terms, panels, strict=True):
        plot_curves(curve, ylabel=label, steps=steps, reference=0.0, ax=ax)
        ax.set_title(text(term))
    return figure
