"""Predictions from the residuals' distribution, with their spread from draws of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsurv._checks import listing, warn
from statsurv._typing import BoolArray, FloatArray
from statsurv.data.schema import NewRows
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.estimation.location_scale.estimate import RankEstimate
from statsurv.inference.curves.bands import Band, WaldBand
from statsurv.inference.curves.baseline_rate import N_TIMES
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.protocol import Curves, errors_of_draws, means_of_draws
from statsurv.inference.location_scale.draws import Draws, Profiles, draw_curves, log_of, spread

MOST_POINTS = 200
KEPT_CELLS = 2**20  # draws × subjects that are kept between calls
FEW_EVENTS = 5
OPEN_END = 0.05  # a survival curve that ends above this leaves much unsaid


@dataclass(frozen=True, eq=False)
class LocationScaleCurves(Curves):
    estimate: RankEstimate
    reference_time: float
    event_times: FloatArray

    @property
    def takes_paths(self) -> bool:
        return False

    @property
    def fitted(self) -> Draws:
        return Draws(self.estimate.theta[None], [self.estimate.law])

    @cached_property
    def _kept_draws(self) -> list[Draws]:
        return list(draw_curves(self.estimate, self.covariance))

    def draws(self, cells: int) -> Iterator[Draws]:
        """Give the draws in batches that suit a result with so many cells."""
        size = len(self.covariance.required_units.weights) * self.covariance.resampling.n_boot
        is_small = size <= KEPT_CELLS
        batches = self._kept_draws if is_small else draw_curves(self.estimate, self.covariance)
        return (part for batch in batches for part in batch.split(cells))

    def _with_se(self, value: Callable[[Draws], FloatArray]) -> tuple[FloatArray, FloatArray]:
        estimate = value(self.fitted)[0]
        return estimate, spread(estimate, map(value, self.draws(estimate.size)))

    def log_band(self, log_value: Callable[[Draws], FloatArray]) -> WaldBand:
        logs, se = self._with_se(log_value)
        with np.errstate(over="ignore", invalid="ignore"):
            return WaldBand(np.exp(logs), np.exp(logs) * se, "log")

    def hazard_band(self, cumhaz: Callable[[Draws], FloatArray], which: str) -> WaldBand:
        """Take the spread on the scale of the cumulative hazard, whose draws are less skewed."""
        hazard, se = self._with_se(cumhaz)
        if which == "cumhaz":
            return WaldBand(hazard, se, "log")
        if which == "survival":
            return WaldBand(np.exp(-hazard), np.exp(-hazard) * se, "survival")
        return WaldBand(-np.expm1(-hazard), np.exp(-hazard) * se, "incidence")

    def profiles(self, rows: NewRows) -> Profiles:
        shift = rows.offset - np.log(self.reference_time)
        return Profiles.of(self.estimate, np.hstack(list(rows.exog.values())), shift)

    def at_zero(self, shift: float) -> Profiles:
        return Profiles.of(self.estimate, np.zeros((1, len(self.params))), np.array([shift]))

    def default_times(self) -> FloatArray:
        # A row's curve steps at times of its own, so the gaps between event times matter too.
        return np.union1d(self.event_times, np.linspace(0.0, self.last_time, N_TIMES))

    def check(self, request: Request) -> None:
        self.check_start(self.profiles(request.rows), request.entry, request.rows.valid)
        if request.which == "quantile":
            self._check_quantiles(request.points)
        else:
            self.check_reach(self.profiles(request.rows), request.points.max(), request.rows.valid)

    def check_start(
        self, rows: Profiles, entry: FloatArray | None = None, valid: BoolArray | bool = True
    ) -> None:
        """Warn of curves that begin before anyone with their residual was at risk."""
        if not self.estimate.truncation.matters:
            return
        first = self.first_times(rows)
        early = valid & (first > (0.0 if entry is None else entry))
        if early.any():
            warn(
                "Everyone enters late, so the data hold no hazard for these covariates before time "
                f"{first[early].max():.4g}, and survival from an earlier time is too high. Predict "
                "with entry= at that time or later."
            )

    def first_times(self, rows: Profiles) -> FloatArray:
        """Give the time from which the data show each row's hazard."""
        slope, level = self.fitted.lines(rows)
        with np.errstate(over="ignore"):
            return np.exp((self.estimate.truncation.first - level[0]) / slope[0])

    def check_reach(self, rows: Profiles, time: float, valid: BoolArray | bool = True) -> None:
        late = time > self.last_time * (1 + RELATIVE_TIE)
        left = self.estimate.law.curve("survival")[-1]
        reach = self.fitted.residuals(rows, log_of(np.array([time])))[0, :, 0]
        beyond = reach > self.estimate.last_residual + self.estimate.law.allowance
        if late or (left > OPEN_END and (beyond & valid).any()):
            warn(
                "Some times lie beyond the data: past the last observed time, or past the largest "
                f"residual, from where a curve is held flat at a survival of {left:.3g}."
            )

    def _check_quantiles(self, quantiles: FloatArray) -> None:
        law = self.estimate.law
        unknown = quantiles[np.isnan(law.quantiles(quantiles))]
        if len(unknown):
            warn(
                f"The quantile {listing(unknown)} is beyond what the data identify, and is NaN: "
                f"the residuals' distribution reaches only {law.curve('cif')[-1]:.4g}."
            )

    def in_tails(self, quantiles: FloatArray) -> BoolArray:
        """Find the quantiles with too few events on one side for a normal approximation."""
        law = self.estimate.law
        reached = law.reached(law.quantiles(quantiles))
        return np.minimum(reached, len(law.steps) - reached) < FEW_EVENTS

    def check_tails(self, quantiles: FloatArray) -> None:
        doubtful = self.in_tails(quantiles) & ~np.isnan(self.estimate.law.quantiles(quantiles))
        if doubtful.any():
            warn(
                f"Fewer than {FEW_EVENTS} events lie beyond the quantile "
                f"{listing(quantiles[doubtful])}, so its confidence interval is too narrow. Report "
                "a quantile nearer the middle of the events."
            )

    def evaluate(self, request: Request) -> FloatArray:
        return self.fitted.at(self.profiles(request.rows), request.which, request.points)[0]

    def values(self, request: Request) -> FloatArray:
        return self.evaluate(request)

    def errors(self, request: Request) -> FloatArray:
        rows, estimate = self.profiles(request.rows), self.evaluate(request)
        batches = (one.at(rows, request.which, request.points) for one in self.draws(estimate.size))
        return errors_of_draws([draw for batch in batches for draw in batch], estimate)

    def band(self, request: Request) -> Band:
        rows, which, points = self.profiles(request.rows), request.which, request.points
        if which == "quantile":
            self.check_tails(points)
            return self.log_band(lambda curves: curves.log_quantiles(rows, points))
        if which == "rmst":
            return request.wald_band(*self._with_se(lambda one: one.at(rows, which, points)))
        return self.hazard_band(lambda curves: curves.at(rows, "cumhaz", points), which)

    def averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        settings = [self.profiles(request.rows) for request in requests]
        which, times = requests[0].which, requests[0].points

        def means(draws: Draws) -> FloatArray:
            return np.stack([draws.mean(rows, which, times) for rows in settings], axis=1)

        weights = self.covariance.required_units.weights
        estimate = means(replace(self.fitted, weights=weights[None]))[0]
        batches = self.draws(len(weights) * len(times))
        return means_of_draws(estimate, [one for batch in batches for one in means(batch)])


def thinned(values: FloatArray) -> FloatArray:
    """Keep a few hundred of the sorted values, evenly by rank."""
    return values[np.linspace(0, len(values) - 1, min(len(values), MOST_POINTS)).astype(int)]
