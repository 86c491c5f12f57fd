"""The fit of a Cox-Aalen model."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from statsurv._checks import choice, listing
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.cox_aalen.bins import quantiles
from statsurv.estimation.cox_aalen.bounded import BinnedEstimate
from statsurv.estimation.cox_aalen.estimate import AdditiveEstimate
from statsurv.estimation.cox_aalen.stratified import StratifiedEstimate
from statsurv.inference.cox_aalen.checks import AdditiveResiduals
from statsurv.inference.cox_aalen.curves import CoxAalenCurves
from statsurv.inference.cox_aalen.residuals import martingale
from statsurv.inference.diagnostics.concordance import concordance
from statsurv.inference.diagnostics.episodes import combine
from statsurv.inference.diagnostics.report import FitChecks
from statsurv.inference.diagnostics.residuals import on_last_row
from statsurv.inference.diagnostics.supremum import Test, grid_size, run_tests
from statsurv.models.base.diagnostics import KINDS, Diagnostics, chosen_causes, fit_checks, on_rows
from statsurv.models.base.fit import Fit
from statsurv.models.base.notes import Facts, Note
from statsurv.models.cox_aalen.estimator import BINNED, NO_MAXIMUM, CoxAalenEstimator

CONCORDANCE_POINTS = 20
NO_RESIDUALS = {
    "deviance": "an additive hazard may be estimated as negative",
    "schoenfeld": "a subject's share of an event may be estimated as negative",
}


class NoCriterionError(AttributeError, ValueError):
    """A refusal of AIC or BIC that ``hasattr`` understands too."""


@saved("cox-aalen.fit")
@dataclass(frozen=True, eq=False)
class CoxAalenFit(Fit):
    estimator: CoxAalenEstimator
    estimate: AdditiveEstimate

    title = "Cox-Aalen Model"
    lacks: ClassVar[Mapping[str, str]] = {
        "test_proportional_hazards": "check_fit() tests proportionality beside additive terms"
    }

    @cached_property
    def curves(self) -> CoxAalenCurves:
        own, names = self.estimator, self.schema.designs["additive"].names
        additive = names, own.additive_range, len(own.intercept_names)
        return CoxAalenCurves(*self.curve_basics, self.estimate, own.transformation, *additive)

    @property
    def directions(self) -> FloatArray:
        """One row for each of `additive_names`, which picks it out of the working coefficients."""
        terms, q = self.estimate.coefficients.basis.terms, len(self.curves.additive_names) + 1
        return np.vstack([terms[0], terms[0] + terms[q:], terms[1:q]])

    @property
    def n_parameters(self) -> float:
        if self.estimator.kind != BINNED:
            raise NoCriterionError(
                "The additive terms have a free jump at every event, which AIC and BIC cannot "
                "count. Fit each model with the same n_bins=, or use compare_lr_test or Wald tests."
            )
        return len(self.params) + self.estimate.coefficients.n_determined

    @property
    def ratio_label(self) -> str:
        return "Hazard ratio" if self.estimator.transformation.is_identity else "exp(coefficient)"

    @property
    def why_not_comparable(self) -> str | None:
        return super().why_not_comparable if self.estimator.is_maximum else NO_MAXIMUM

    @property
    def why_no_profile(self) -> str | None:
        return None if self.estimator.is_maximum else NO_MAXIMUM

    @property
    def specification(self) -> object:
        own, knots = self.estimator, self.estimate.coefficients.knots.tolist()
        return own.transformation.shape_parameters, own.kind, set(own.additive_names), knots

    @property
    def is_partial(self) -> bool:
        value = self.estimate.loglike
        return value is not None and value != self.estimate.loglike_full and np.isfinite(value)

    def model_facts(self) -> Facts:
        facts: Facts = [("Transformation", str(self.estimator.transformation))]
        facts.append(("Estimator", self.estimator.kind))
        n_bins = len(self.estimate.coefficients.knots)
        return facts if self.curves.is_step else [*facts, ("Bins", n_bins)]

    def find_notes(self) -> list[Note]:
        notes = [
            Note(
                f"Additive terms: {', '.join(self.estimator.additive_names)}. See "
                "cumulative_coefficients() and test_additive()."
            )
        ]
        if not self.sample.follow_up.event.any():
            notes.append(Note("With no exact event times, intervals for curves are approximate."))
        return [*notes, *self._undetermined(), *self._unbounded(), *super().find_notes()]

    def _undetermined(self) -> list[Note]:
        """Say where the data do not determine the additive effects."""
        fit, names, notes = self.estimate.coefficients, np.array(self.estimator.additive_names), []
        directions = self.directions
        if self.schema.strata is not None:  # strata begin and end at their own times
            names, directions = names[self.curves.n_strata :], directions[self.curves.n_strata :]
        if not len(names):
            return []
        known = np.array([fit.determined(direction) for direction in directions])
        late = np.arange(len(fit.knots)) >= fit.last_determined(directions)[:, None]
        edges = fit.knots if fit.origin is None else np.append(fit.origin, fit.knots)
        if late.any():
            # The last few subjects at risk are always too few, which deserves no warning.
            first = late.any(axis=0).argmax()
            few = max(len(self.directions), len(fit.knots) / 20)
            is_usual = self.curves.is_step and len(fit.knots) - first <= few
            text = (
                f"From time {edges[first]:g} on, those at risk are too few or too alike to "
                f"determine {listing(names[late.any(axis=1)])}. Each is then NaN."
            )
            notes.append(Note(text, None if is_usual else UserWarning))
        skipped = ~known & ~late
        if skipped.any():
            at = np.flatnonzero(skipped.any(axis=0))
            cells = "risk sets" if self.curves.is_step else "bins"
            text = (
                f"In {len(at)} of the {len(fit.knots)} {cells}, "
                f"from time {edges[at[0]]:g} to {fit.knots[at[-1]]:g}, the subjects are too few or "
                f"too alike to determine {listing(names[skipped.any(axis=1)])}. Each such curve "
                "gains nothing there."
            )
            notes.append(Note(text, UserWarning))
        return notes

    def _unbounded(self) -> list[Note]:
        if not (isinstance(self.estimate, BinnedEstimate) and self.estimate.unbounded.any()):
            return []
        text = (
            f"In the bin from time {self.estimate.cuts[self.estimate.unbounded.argmax()]:g} the "
            "hazard of some subjects has no finite estimate, so later curves mean nothing. Lower "
            "n_bins."
        )
        return [Note(text, UserWarning)]

    def event_quantiles(self, count: int) -> FloatArray:
        """Give times from 10% to 90% of the events, taking each interval at its middle."""
        seen, weights = self.sample.follow_up, self.sample.weights
        ends = seen.times[np.stack([seen.left, seen.right])[:, ~seen.censored]]
        shares = np.linspace(0.1, 0.9, count)
        return np.unique(quantiles(ends.clip(0.0).mean(axis=0), weights[~seen.censored], shares))

    def concordance(self, cause: Hashable) -> float:
        """Rank by the mean of S over the middle 80% of the event times."""
        chosen_causes(None, cause)
        sample, problem, fit = self.sample, self.estimate.problem, self.estimate.coefficients
        mean = fit.at(fit.position(self.event_quantiles(CONCORDANCE_POINTS))).mean(axis=0)
        additive = fit.basis.terms @ mean
        eta = combine(problem.predictor.x, self.params) + problem.predictor.offset
        risk = np.exp(eta - eta.max()) * (additive[0] + combine(problem.x, additive[1:]))
        return concordance(sample.follow_up, sample.weights, risk)

    def check_fit(self, n_sim: int, seed: int, cause: Hashable) -> FitChecks:
        chosen_causes(None, cause)
        if isinstance(self.estimate, StratifiedEstimate):
            return Diagnostics.of(self, self.estimate.inner, None, None).check_fit(n_sim, seed)
        return fit_checks(self, self._tests(n_sim, seed))

    def _tests(self, n_sim: int, seed: int) -> Iterator[tuple[Test, str, Hashable]]:
        names, units = [*self.names, *self.curves.additive_names], self.units
        if names:
            sums = AdditiveResiduals(self.estimate)
            listed = sums.processes(self.sample.exog["additive"], grid_size(units))
            for test in run_tests(sums, len(sums.row), listed, units, n_sim, [seed, 0]):
                yield test, "" if test.column is None else names[test.column], ""

    def residuals(self, kind: str, cause: Hashable, collapse: bool) -> pd.Series | pd.DataFrame:
        sample, estimate = self.sample, self.estimate
        chosen_causes(None, cause)
        if choice("kind", kind, KINDS) in NO_RESIDUALS:
            raise ValueError(f"There are no {kind} residuals, since {NO_RESIDUALS[kind]}.")
        if kind == "martingale":
            values = martingale(estimate)[:, None]
        elif kind == "dfbeta":
            dfbeta = estimate.influence() * (sample.weights / sample.counts)[:, None]
            values = on_last_row(sample.follow_up, dfbeta)
        elif self.estimator.is_maximum:
            values = on_last_row(sample.follow_up, estimate.influence() @ estimate.information())
        else:
            raise ValueError("Without a likelihood there are no score residuals. Use 'dfbeta'.")
        if collapse and sample.has_subject:
            table = sample.by_subject(sample.follow_up.by_subject(values))
        else:
            table = on_rows(sample, values)
        return table[0].rename(kind) if kind == "martingale" else table.set_axis(self.names, axis=1)
