"""The predictions of a Cox-Aalen model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import listing, warn
from statsurv._typing import FloatArray
from statsurv.data import columns
from statsurv.estimation.cox_aalen.estimate import AdditiveEstimate
from statsurv.estimation.cox_aalen.stratified import StratifiedEstimate
from statsurv.inference.covariance import MODEL_BASED
from statsurv.inference.cox_aalen import prediction
from statsurv.inference.cox_aalen.bands import ShiftedLogBand
from statsurv.inference.cox_aalen.hazards import CumulativeHazards
from statsurv.inference.cox_aalen.uncertainty import Uncertainty
from statsurv.inference.curves.bands import Band
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.protocol import ConditionalCurves, Curves
from statsurv.inference.curves.steps import trace
from statsurv.inference.resampling import WeightedRefit, run_replicates
from statsurv.transformations import Transformation

MOST_TRACED = 100  # default times of a curve; each costs a solve for its standard error
NOTICEABLE = 0.05  # a fall in a cumulative hazard


@dataclass(frozen=True, eq=False)
class CoxAalenCurves(Curves):
    estimate: AdditiveEstimate
    transformation: Transformation
    additive_names: list[str]  # without the intercept
    additive_range: tuple[FloatArray, FloatArray]
    n_strata: int

    @property
    def is_step(self) -> bool:
        return self.estimate.coefficients.origin is None

    @cached_property
    def uncertainty(self) -> Uncertainty:
        covariance = self.covariance
        units, drawn = covariance.required_units, covariance.replicates
        if drawn is None and isinstance(self.estimate, StratifiedEstimate):
            drawn = run_replicates(WeightedRefit(self.estimate, units), covariance.resampling)
            if drawn.n_failed:
                warn(
                    f"{drawn.n_failed} of {len(drawn.succeeded)} bootstrap replicates failed "
                    "and are left out, so the curves' standard errors may be too small.",
                    ConvergenceWarning,
                )
        model_based = covariance.matrix if covariance.kind in MODEL_BASED else None
        return Uncertainty(
            self.estimate, units, model_based, None if drawn is None else drawn.values
        )

    def default_times(self) -> FloatArray:
        fit = self.estimate.coefficients
        known_to = max(fit.last_determined(np.eye(len(fit.basis.matrix))).min(), 1)
        if self.n_strata > 1:  # the end of one stratum is not that of the others
            known_to = len(fit.knots)
        if fit.origin is not None:
            return np.union1d(np.linspace(0, fit.knots[known_to - 1], 60), fit.knots[:known_to])
        last = self.last_time if known_to == len(fit.knots) else fit.knots[known_to - 1]
        jumps = fit.knots[:known_to]
        return trace(jumps[jumps <= last], last, MOST_TRACED)

    def all_times(self) -> FloatArray:
        return self.estimate.coefficients.knots if self.is_step else super().all_times()

    def _hazards(self, request: Request) -> CumulativeHazards:
        return CumulativeHazards.of(
            self.estimate.coefficients,
            self.params,
            self.transformation,
            request.rows,
            self.n_strata,
        )

    def check(self, request: Request) -> None:
        super().check(request)
        rows, fit, hazards = request.rows, self.estimate.coefficients, self._hazards(request)
        x, (low, high) = rows.exog["additive"], self.additive_range
        slack = 1e-9 * (high - low)
        outside = ((x < low - slack) | (x > high + slack)) & rows.valid[rows.curve, None]
        if outside.any():
            names = np.array(self.additive_names)[outside.any(axis=0)]
            warn(
                f"The additive covariate {listing(names)} lies outside its fitted range, where the "
                f"hazard may be negative: {columns.where(outside.any(axis=1), rows.frame.index)}."
            )
        held = (hazards.ends < fit.position(request.points).max()) & np.isinf(hazards.infinite_at)
        held &= rows.valid & (request.which != "quantile")
        if held.any():
            warn(
                "At the latest times nobody like some rows was still at risk, so their curves are "
                f"held flat from time {fit.knots[max(int(hazards.ends[held].min()) - 1, 0)]:g} or "
                f"later: {columns.where(held, rows.index)}."
            )

    def evaluate(self, request: Request) -> FloatArray:
        hazards = self._hazards(request)
        if request.which == "quantile":
            return prediction.quantiles(hazards, request.points)
        values, fall = prediction.values(hazards, request.which, request.points)
        _warn_of_a_fall(fall)
        return values

    def values(self, request: Request) -> FloatArray:
        return self.evaluate(request)

    def errors(self, request: Request) -> FloatArray:
        return prediction.errors(
            self._hazards(request), request.which, request.points, self.uncertainty
        )

    def band(self, request: Request) -> Band:
        uncertainty, hazards = self.uncertainty, self._hazards(request)
        if request.which == "quantile":
            return prediction.quantile_band(hazards, request.points, uncertainty)
        se = prediction.standard_errors(hazards, request.which, request.points, uncertainty)
        wald = request.wald_band(self.evaluate(request), se)
        return ShiftedLogBand(wald, self.shifts(request))

    def shifts(self, request: Request) -> FloatArray:
        return prediction.shifts(self._hazards(request), request.points)

    def conditional(self) -> Curves:
        return _ConditionalCurves(self.params, self.covariance, self.last_time, self)

    def averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        for request in requests[1:]:
            self.check(request)
        settings, first = [self._hazards(request) for request in requests], requests[0]
        means, covariance, fall = prediction.standardized(
            settings, first.which, first.points, self.uncertainty
        )
        _warn_of_a_fall(fall)
        return means, [Means(means, covariance)]


@dataclass(frozen=True, eq=False)
class _ConditionalCurves(ConditionalCurves):
    whole: CoxAalenCurves
    entries_at_once = 1  # since each curve's errors take a pass over the data at each time

    def band(self, request: Request) -> Band:
        if request.which == "quantile":
            return super().band(request)
        wald = request.wald_band(self.values(request), self.se(request))
        return ShiftedLogBand(wald, self.whole.shifts(request))


def _warn_of_a_fall(fall: float) -> None:
    if fall > NOTICEABLE:
        warn(
            f"The estimated cumulative hazard of some rows falls, by up to {fall:.2g}, which is "
            "more than chance explains: the additive terms do not fit such subjects. Their curves "
            "are made monotone, and may be biased. See check_fit(), or set n_bins=."
        )
