"""The estimator and the fit of the location-scale model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import xlogy

from statsurv._checks import choice, listing
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.estimate import Settings
from statsurv.estimation.location_scale.equation import LARGEST_LOG_SCALE
from statsurv.estimation.location_scale.estimate import LogTimes, RankEstimate
from statsurv.estimation.scores import Scores
from statsurv.inference.diagnostics.concordance import combine, concordance
from statsurv.inference.location_scale import baseline
from statsurv.inference.location_scale.curves import LocationScaleCurves
from statsurv.inference.location_scale.draws import STEEPEST, log_of
from statsurv.models.base.diagnostics import chosen_causes
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.fit import Fit
from statsurv.models.base.notes import Facts, Note

KINDS = ("martingale", "deviance", "score", "dfbeta", "error")
NORMAL_RANGE = 2.0  # normal weights are poor if the median residual is further from 0
TAIL = 0.025  # of the events' residuals
MUCH_HAZARD, LATE_EVENTS = 0.08, 500


@saved("location-scale.estimator")
@dataclass(frozen=True, eq=False)
class LocationScaleEstimator(Estimator):
    rank_weights: str
    tau: float | None
    reference_time: float
    event_times: FloatArray  # a few hundred of them

    name = "LocationScaleModel"
    cov_types = ("HC0", "cluster", "bootstrap")
    no_likelihood = (
        "LocationScaleModel solves rank equations and has no likelihood, so no llf, AIC, BIC or "
        "likelihood-ratio test. Compare models by wald_test or joint_test."
    )

    @property
    def n_location(self) -> int:
        return len(self.data.schema.designs["location"].names)

    @property
    def has_scale(self) -> bool:
        return len(self.data.names) > self.n_location

    def _log_times(self) -> LogTimes:
        sample, seen = self.data.sample, self.data.sample.follow_up
        y, entry = (
            log_of(seen.times[ticks] / self.reference_time) + sample.offset
            for ticks in (seen.stop, seen.entry)
        )
        z = sample.exog.get("scale", np.empty((len(y), 0)))
        data = LogTimes(y, seen.event, sample.exog["location"], z, sample.weights, sample.counts)
        return replace(data, entry=entry) if np.isfinite(entry).any() else data

    def solve(self, settings: Settings) -> RankEstimate:
        data, tau = self._log_times(), np.inf if self.tau is None else self.tau
        try:
            estimate = RankEstimate(data, self.rank_weights, tau, settings)
        except (FloatingPointError, np.linalg.LinAlgError):
            raise ValueError(
                "The rank equations are degenerate at the starting values: the covariates fit the "
                "times exactly, or start_params are far off. Simplify the model."
            ) from None
        origin = estimate.theta * estimate.centre
        origin[: self.n_location] = 0.0
        if abs(origin.sum()) > LARGEST_LOG_SCALE and not estimate.diverging.any():
            raise ValueError(
                f"{self.data.names[np.abs(origin).argmax()]!r} lies so far from zero that "
                "the scale "
                "at zero is out of range. Centre it by subtracting a typical value."
            )
        return estimate

    def scores(self, params: FloatArray) -> Scores:
        """Give the rank equations times their inverse jacobian, which changes no test."""
        data, tau = self._log_times(), np.inf if self.tau is None else self.tau
        held = RankEstimate(data, self.rank_weights, tau, Settings(start=params, maxiter=0))
        influence = held.influence()
        return Scores(data.weights @ influence, np.eye(len(params)), lambda: influence)


@saved("location-scale.fit")
@dataclass(frozen=True, eq=False)
class LocationScaleFit(Fit):
    estimator: LocationScaleEstimator
    estimate: RankEstimate

    title = "Location-Scale Rank Regression"
    lacks: ClassVar[Mapping[str, str]] = {
        "check_fit": "its tests are for hazard models. Test the scale coefficients, or compare "
        "groups with plot_residuals(by=...)",
        "test_proportional_hazards": "it does not assume them. Test the scale coefficients",
    }

    @cached_property
    def curves(self) -> LocationScaleCurves:
        t0, times = self.estimator.reference_time, self.estimator.event_times
        return LocationScaleCurves(*self.curve_basics, self.estimate, t0, times)

    def model_facts(self) -> Facts:
        model = self.estimator
        facts: Facts = [("Rank weights", model.rank_weights)]
        if model.has_scale:
            facts.append(("Reference time", f"{model.reference_time:g}"))
        return facts if model.tau is None else [*facts, ("tau", f"{model.tau:g}")]

    def find_notes(self) -> list[Note]:
        meaning = "A positive location coefficient means earlier events"
        if self.estimator.has_scale:
            meaning += ", and a positive scale coefficient less spread in log time."
        else:
            meaning += ": exp(-coef) is the ratio of times (accelerated failure time model)."
        notes, estimate = [Note(meaning), *super().find_notes()], self.estimate
        if not estimate.converged:
            text = (
                f"No root of the estimating equations was found: the best point is about "
                f"{np.sqrt(estimate.criterion):.2g} standard errors from one. Other rank_weights, "
                "centred covariates or fewer scale terms may give one."
            )
            notes.append(Note(text))
        if estimate.truncation.matters:
            text = "Everyone enters late, so predict survival from a later time, with entry=."
            notes.append(Note(text))
        doubts = (self._far_reference(), self._weak_scale())
        return notes + [Note(text, UserWarning) for text in doubts if text]

    def _far_reference(self) -> str | None:
        """Say if a residual of 0, which is the reference time at covariates zero, is atypical."""
        model, steps = self.estimator, self.estimate.law.steps
        low, middle, high = self.estimate.uncentred(np.quantile(steps, [TAIL, 0.5, 1 - TAIL]))
        advice = (
            "Centre the covariates, and set reference_time= near a typical event time, such as "
            f"{np.median(model.event_times):.3g}."
        )
        if model.rank_weights == "normal" and len(self.params) and abs(middle) > NORMAL_RANGE:
            return (
                f"Normal weights suit residuals near 0, but these lie around {middle:.3g}, which "
                f"loses efficiency. {advice}"
            )
        if not (model.has_scale and model.n_location) or low <= 0 <= high:
            return None
        side = "before" if low > 0 else "after"
        return (
            "With scale=, the location coefficients describe the reference time "
            f"({model.reference_time:g}) at covariates zero, which is {side} nearly all the "
            f"events. In another unit of time, even their signs may differ. {advice}"
        )

    def _weak_scale(self) -> str | None:
        n_scale = len(self.params) - self.estimator.n_location
        events = self.estimate.equation.n_events
        if self.estimate.truncation.hazard < MUCH_HAZARD or events >= LATE_EVENTS * n_scale:
            return None
        return (
            "Everyone enters late, so the data say little of the spread of times. With fewer than "
            f"{LATE_EVENTS} events for each scale coefficient, here {events / n_scale:.0f}, the "
            "confidence intervals are too narrow. Leave out scale=."
        )

    def baseline(self, times: FloatArray | None, alpha: float) -> pd.DataFrame:
        return baseline.cumulative(self.curves, times, alpha)

    def baseline_hazard(
        self, times: FloatArray | None, bandwidth: float | None, kernel: str, alpha: float
    ) -> pd.DataFrame:
        return baseline.smoothed(self.curves, times, bandwidth, kernel, alpha)

    def residuals(self, kind: str, cause: Hashable, collapse: bool) -> pd.Series | pd.DataFrame:
        chosen_causes(None, cause)
        if kind == "schoenfeld":
            raise ValueError(
                "Schoenfeld residuals check proportional hazards, which this model does not "
                f"assume. kind must be one of {listing(KINDS)}."
            )
        sample, estimate = self.sample, self.estimate
        if choice("kind", kind, KINDS) == "score":
            values = estimate.score_terms()
        elif kind == "dfbeta":
            values = estimate.influence() * (sample.weights / sample.counts)[:, None]
        elif kind == "error":
            values = estimate.uncentred(estimate.by_subject(estimate.point.residual, -np.inf))
        else:
            values = self._excess_events(deviance=kind == "deviance")
        order = np.argsort(sample.position)
        index = (sample.ids if collapse else sample.frame.index)[order]
        if values.ndim == 1:
            return pd.Series(values[order], index, name=kind)
        return pd.DataFrame(values[order], index, self.names)

    def _excess_events(self, *, deviance: bool) -> FloatArray:
        estimate, event = self.estimate, self.estimate.equation.event
        law, point = estimate.law, estimate.point
        expected = law.cumhaz[law.reached(point.residual)]
        expected[estimate.equation.late] -= law.cumhaz[law.reached(point.entry_residual)]
        excess = event - expected
        if deviance:
            excess = np.sign(excess) * np.sqrt(
                np.maximum(-2 * (excess + xlogy(event, expected)), 0)
            )
        return estimate.by_subject(excess)

    def concordance(self, cause: Hashable) -> float:
        """Rank by the predicted median, or else by the last quantile that the data identify."""
        chosen_causes(None, cause)
        sample, estimate, p = self.sample, self.estimate, self.estimator.n_location
        risk = combine(sample.exog["location"], self.params[:p]) + sample.offset
        if self.estimator.has_scale:
            middle = np.fmin(estimate.law.quantiles(np.array([0.5])), estimate.law.steps[-1])
            centred = sample.exog["scale"] - (estimate.centre * estimate.unit)[p:]
            risk -= middle * np.exp(np.minimum(-combine(centred, self.params[p:]), STEEPEST))
        return concordance(sample.follow_up, sample.weights, risk)
