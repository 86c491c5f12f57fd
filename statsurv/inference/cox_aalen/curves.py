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
from statsurv.inference.cox_aalen.spread import Spread
from statsurv.inference.cox_aalen.totals import Totals
from statsurv.inference.curves.bands import Band
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.protocol import Curves
from statsurv.inference.curves.steps import trace
from statsurv.inference.resampling import WeightedRefit, run_replicates
from statsurv.transformations import Transformation

MOST_TRACED = 100  # default times of a curve; each costs a solve for its standard error
NOTICEABLE = 1e-6  # a change in a probability


@dataclass(frozen=True, eq=False)
class CoxAalenCurves(Curves):
    estimate: AdditiveEstimate
    transformation: Transformation
    additive_names: list[str]
    additive_range: tuple[FloatArray, FloatArray]

    @property
    def is_step(self) -> bool:
        return self.estimate.coefficients.origin is None

    @cached_property
    def spread(self) -> Spread:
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
        return Spread(self.estimate, units, model_based, None if drawn is None else drawn.values)

    def default_times(self) -> FloatArray:
        fit = self.estimate.coefficients
        reach = max(fit.reach(np.eye(len(fit.basis.matrix))).min(), 1)
        if fit.origin is not None:
            return np.union1d(np.linspace(0, fit.knots[reach - 1], 60), fit.knots[:reach])
        last = self.last_time if reach == len(fit.knots) else fit.knots[reach - 1]
        jumps = fit.knots[:reach]
        return trace(jumps[jumps <= last], last, MOST_TRACED)

    def all_times(self) -> FloatArray:
        return self.estimate.coefficients.knots if self.is_step else super().all_times()

    def _totals(self, request: Request) -> Totals:
        return Totals.of(self.estimate.coefficients, self.params, self.transformation, request.rows)

    def check(self, request: Request) -> None:
        super().check(request)
        rows, fit, totals = request.rows, self.estimate.coefficients, self._totals(request)
        x, (low, high) = rows.exog["additive"], self.additive_range
        slack = 1e-9 * (high - low)
        outside = ((x < low - slack) | (x > high + slack)) & rows.valid[rows.curve, None]
        if outside.any():
            names = np.array(self.additive_names[1:])[outside.any(axis=0)]
            warn(
                f"The additive covariate {listing(names)} lies outside its fitted range, where the "
                f"hazard may be negative: {columns.where(outside.any(axis=1), rows.frame.index)}."
            )
        held = (totals.ends < fit.position(request.points).max()) & np.isinf(totals.falls)
        held &= rows.valid & (request.which != "quantile")
        if held.any():
            warn(
                "At the latest times nobody like some rows was still at risk, so their curves are "
                f"held flat from time {fit.knots[max(int(totals.ends[held].min()) - 1, 0)]:g} or "
                f"later: {columns.where(held, rows.index)}."
            )

    def evaluate(self, request: Request) -> FloatArray:
        totals = self._totals(request)
        if request.which == "quantile":
            return prediction.quantiles(totals, request.points)
        values, change = prediction.values(totals, request.which, request.points)
        _warn_of_a_fall(change)
        return values

    def values(self, request: Request) -> FloatArray:
        return self.evaluate(request)

    def errors(self, request: Request) -> FloatArray:
        return prediction.errors(self._totals(request), request.which, request.points, self.spread)

    def band(self, request: Request) -> Band:
        spread, totals = self.spread, self._totals(request)
        if request.which == "quantile":
            return prediction.quantile_band(totals, request.points, spread)
        se = prediction.standard_errors(totals, request.which, request.points, spread)
        return request.wald_band(self.evaluate(request), se)

    def averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        for request in requests[1:]:
            self.check(request)
        settings, first = [self._totals(request) for request in requests], requests[0]
        means, covariance, change = prediction.standardized(
            settings, first.which, first.points, self.spread
        )
        _warn_of_a_fall(change)
        return means, [Means(means, covariance)]


def _warn_of_a_fall(change: float) -> None:
    if change > NOTICEABLE:
        warn(
            "The estimated cumulative hazard falls at some times, as an additive one can. Its "
            f"running maximum is used, which changes a probability by up to {change:.2g}."
        )
