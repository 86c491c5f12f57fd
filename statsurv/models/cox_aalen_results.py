"""The results of a Cox-Aalen model: its summary and its predictions."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import choice, listing, warn
from statsurv._typing import FloatArray
from statsurv.data import columns
from statsurv.estimation.cox_aalen.bounded import BinnedEstimate
from statsurv.estimation.cox_aalen.estimate import AdditiveEstimate, Coefficients
from statsurv.inference.covariance import MODEL_BASED, Covariance
from statsurv.inference.cox_aalen import prediction
from statsurv.inference.cox_aalen.residuals import martingale
from statsurv.inference.cox_aalen.spread import Spread
from statsurv.inference.cox_aalen.totals import Totals
from statsurv.inference.curves.bands import Band
from statsurv.inference.curves.prediction import Request
from statsurv.inference.curves.steps import trace
from statsurv.inference.diagnostics.residuals import on_last_row
from statsurv.inference.resampling import run_replicates
from statsurv.models.cox_aalen_effects import AdditiveEffects
from statsurv.models.diagnostics import KINDS, Diagnostics
from statsurv.models.results import Note
from statsurv.models.summary import Facts

EQUATIONS, STRATIFIED, BINNED = "estimating equations", "stratified NPMLE", "binned likelihood"
NO_MAXIMUM = (
    "The estimating equations do not maximize the likelihood unless the additive part is one "
    "factor. Use Wald tests, or set n_bins= for maximum likelihood."
)
NO_RESIDUALS = {
    "deviance": "an additive hazard may be estimated as negative",
    "schoenfeld": "a subject's share of an event may be estimated as negative",
}
MOST_TRACED = 100  # default times of a curve; each costs a solve for its standard error
NOTICEABLE = 1e-6  # a change in a probability


class CoxAalenResults(AdditiveEffects, Diagnostics):
    """The results of `CoxAalenModel`. `params` holds the multiplicative effects only."""

    _title = "Cox-Aalen Model"
    _estimate: AdditiveEstimate
    _lacks: ClassVar[Mapping[str, str]] = {
        "check_fit": "its residual processes have no known null distribution; see test_additive",
        "concordance": "additive effects change over time, so no one score ranks the subjects",
    }

    def __init__(self, model: Any, estimate: AdditiveEstimate, covariance: Covariance) -> None:
        super().__init__(model, estimate, covariance)
        seen = model._sample.follow_up
        self._first_time = max(float(seen.times[seen.entry.min()]), 0.0)
        self._n_events = model._sample.count(~seen.censored)

    @property
    def _coefficients(self) -> Coefficients:
        return self._estimate.coefficients

    @property
    def _steps(self) -> bool:  # type: ignore[override]
        return self._coefficients.origin is None

    @property
    def _spread(self) -> Spread:
        if "spread" not in self._cache:
            units, drawn = self._units, self._covariance.replicates
            if drawn is None and self.model._estimator == STRATIFIED:
                task = self.model._replicate_task(self._estimate, units)
                drawn = run_replicates(task, self._covariance.resampling)
                if drawn.n_failed:
                    warn(
                        f"{drawn.n_failed} of {len(drawn.succeeded)} bootstrap replicates failed "
                        "and are left out, so the curves' standard errors may be too small.",
                        ConvergenceWarning,
                    )
            model_based = self._covariance.matrix if self.cov_type in MODEL_BASED else None
            replicates = None if drawn is None else drawn.values
            self._cache["spread"] = Spread(self._estimate, units, model_based, replicates)
        return self._cache["spread"]

    # The summary

    @property
    def _ratio_label(self) -> str:  # type: ignore[override]
        return "Hazard ratio" if self.model.transformation.is_identity else "exp(coefficient)"

    @property
    def _why_not_comparable(self) -> str | None:
        return super()._why_not_comparable if self.model._is_maximum else NO_MAXIMUM

    @property
    def _specification(self) -> Any:
        model = self.model
        knots = self._coefficients.knots.tolist()
        return (
            model.transformation.shape_parameters,
            model._estimator,
            set(model._additive_names),
            knots,
        )

    @property
    def _likelihood_label(self) -> str:
        label = super()._likelihood_label
        is_partial = self.llf != self.llf_full and np.isfinite(self.llf)
        return f"Partial {label.lower()}" if is_partial else label

    def _describe_model(self) -> Facts:
        model = self.model
        facts: Facts = [("Transformation", str(model.transformation))]
        facts.append(("Estimator", model._estimator))
        return facts if self._steps else [*facts, ("Bins", len(self._coefficients.knots))]

    def _fit_notes(self) -> list[Note]:
        model = self.model
        notes = [
            Note(
                f"Additive terms: {', '.join(model._additive_names)}. See "
                "cumulative_coefficients() and test_additive()."
            )
        ]
        if not model._sample.follow_up.event.any():
            notes.append(Note("With no exact event times, intervals for curves are approximate."))
        return [*notes, *self._undetermined(), *super()._fit_notes()]

    def _undetermined(self) -> list[Note]:
        """Say where the data do not determine the additive effects."""
        fit, names, notes = self._coefficients, np.array(self.model._additive_names), []
        known = np.array([fit.determined(direction) for direction in fit.basis.terms])
        late = np.arange(len(fit.knots)) >= fit.reach(fit.basis.terms)[:, None]
        edges = fit.knots if fit.origin is None else np.append(fit.origin, fit.knots)
        if late.any():
            # The last few subjects at risk are always too few, which deserves no warning.
            first = late.any(axis=0).argmax()
            few = max(len(names), len(fit.knots) / 20)
            is_usual = self._steps and len(fit.knots) - first <= few
            text = (
                f"From time {edges[first]:g} on, those at risk are too few or too alike to "
                f"determine {listing(names[late.any(axis=1)])}. Each is then NaN."
            )
            notes.append(Note(text, None if is_usual else UserWarning))
        skipped = ~known & ~late
        if skipped.any():
            at = np.flatnonzero(skipped.any(axis=0))
            text = (
                f"In {len(at)} of the {len(fit.knots)} {'risk sets' if self._steps else 'bins'}, "
                f"from time {edges[at[0]]:g} to {fit.knots[at[-1]]:g}, the subjects are too few or "
                f"too alike to determine {listing(names[skipped.any(axis=1)])}. Each such curve "
                "gains nothing there."
            )
            notes.append(Note(text, UserWarning))
        if isinstance(self._estimate, BinnedEstimate) and self._estimate.unbounded.any():
            text = (
                f"In the bin from time {edges[self._estimate.unbounded.argmax()]:g} the hazard of "
                "some subjects has no finite estimate, so later curves mean nothing. Lower n_bins."
            )
            notes.append(Note(text, UserWarning))
        return notes

    def residuals(
        self, kind: str = "martingale", *, cause: Hashable = None, collapse: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Give residuals for the rows that were fitted, as for `TransformationModel`.

        `kind` is ``"martingale"``, ``"dfbeta"``, or where the fit maximizes a likelihood
        ``"score"``. In long data the last two stand on each subject's last row.
        """
        sample, estimate = self.model._sample, self._estimate
        self._chosen_causes(cause)
        if choice("kind", kind, KINDS) in NO_RESIDUALS:
            raise ValueError(f"There are no {kind} residuals, since {NO_RESIDUALS[kind]}.")
        if kind == "martingale":
            values = martingale(estimate)[:, None]
        elif kind == "dfbeta":
            dfbeta = estimate.influence() * (sample.weights / sample.counts)[:, None]
            values = on_last_row(sample.follow_up, dfbeta)
        elif self.model._is_maximum:
            values = on_last_row(sample.follow_up, estimate.influence() @ estimate.information())
        else:
            raise ValueError("Without a likelihood there are no score residuals. Use 'dfbeta'.")
        if choice("collapse", collapse, (False, True)) and sample.has_subject:
            table = pd.DataFrame(sample.follow_up.by_subject(values), sample.ids)
        else:
            table = self._on_rows(values)
        if kind == "martingale":
            return table[0].rename(kind)
        return table.set_axis(self.model._names, axis=1)

    # Prediction

    def _default_times(self) -> FloatArray:
        fit = self._coefficients
        reach = max(fit.reach(np.eye(len(fit.basis.matrix))).min(), 1)
        if fit.origin is not None:
            return np.union1d(np.linspace(0, fit.knots[reach - 1], 60), fit.knots[:reach])
        last = self._last_time if reach == len(fit.knots) else fit.knots[reach - 1]
        jumps = fit.knots[:reach]
        return trace(jumps[jumps <= last], last, MOST_TRACED)

    def _totals(self, request: Request) -> Totals:
        """Prepare new rows, and warn of those that the data do not support."""
        rows, fit = request.rows, self._coefficients
        totals = Totals.of(fit, self.params, self.model.transformation, rows)
        x, (low, high) = rows.exog["additive"], self.model._additive_range
        slack = 1e-9 * (high - low)
        outside = ((x < low - slack) | (x > high + slack)) & rows.valid[rows.curve, None]
        if outside.any():
            names = np.array(self.model._additive_names[1:])[outside.any(axis=0)]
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
        return totals

    def _values(self, totals: Totals, request: Request) -> FloatArray:
        if request.which == "quantile":
            return prediction.quantiles(totals, request.points)
        values, change = prediction.values(totals, request.which, request.points)
        _warn_of_a_fall(change)
        return values

    def _curves(self, request: Request) -> FloatArray:
        return self._values(self._totals(request), request)

    def _band(self, request: Request) -> Band:
        spread, totals = self._spread, self._totals(request)
        if request.which == "quantile":
            return prediction.quantile_band(totals, request.points, spread)
        se = prediction.standard_errors(totals, request.which, request.points, spread)
        return request.wald_band(self._values(totals, request), se)

    def _standardized(self, requests: list[Request]) -> tuple[FloatArray, FloatArray]:
        settings, first = [self._totals(request) for request in requests], requests[0]
        means, covariance, change = prediction.standardized(
            settings, first.which, first.points, self._spread
        )
        _warn_of_a_fall(change)
        return means, covariance


def _warn_of_a_fall(change: float) -> None:
    if change > NOTICEABLE:
        warn(
            "The estimated cumulative hazard falls at some times, as an additive one can. Its "
            f"running maximum is used, which changes a probability by up to {change:.2g}."
        )
