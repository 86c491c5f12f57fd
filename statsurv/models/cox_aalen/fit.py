"""The fit of a Cox-Aalen model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from statsurv._checks import choice, listing
from statsurv._saved import saved
from statsurv.estimation.cox_aalen.bounded import BinnedEstimate
from statsurv.estimation.cox_aalen.estimate import AdditiveEstimate
from statsurv.inference.cox_aalen.curves import CoxAalenCurves
from statsurv.inference.cox_aalen.residuals import martingale
from statsurv.inference.diagnostics.residuals import on_last_row
from statsurv.models.base.diagnostics import KINDS, chosen_causes, on_rows
from statsurv.models.base.fit import Fit
from statsurv.models.base.notes import Facts, Note
from statsurv.models.cox_aalen.estimator import NO_MAXIMUM, CoxAalenEstimator

NO_RESIDUALS = {
    "deviance": "an additive hazard may be estimated as negative",
    "schoenfeld": "a subject's share of an event may be estimated as negative",
}


@saved("cox-aalen.fit")
@dataclass(frozen=True, eq=False)
class CoxAalenFit(Fit):
    estimator: CoxAalenEstimator
    estimate: AdditiveEstimate

    title = "Cox-Aalen Model"
    lacks: ClassVar[Mapping[str, str]] = {
        "check_fit": "its residual processes have no known null distribution; see test_additive",
        "concordance": "additive effects change over time, so no one score ranks the subjects",
    }

    @cached_property
    def curves(self) -> CoxAalenCurves:
        g, names = self.estimator.transformation, self.estimator.additive_names
        limits = self.estimator.additive_range
        return CoxAalenCurves(*self.curve_basics, self.estimate, g, names, limits)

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
        return [*notes, *self._undetermined(), *super().find_notes()]

    def _undetermined(self) -> list[Note]:
        """Say where the data do not determine the additive effects."""
        fit, names, notes = self.estimate.coefficients, np.array(self.estimator.additive_names), []
        known = np.array([fit.determined(direction) for direction in fit.basis.terms])
        late = np.arange(len(fit.knots)) >= fit.reach(fit.basis.terms)[:, None]
        edges = fit.knots if fit.origin is None else np.append(fit.origin, fit.knots)
        if late.any():
            # The last few subjects at risk are always too few, which deserves no warning.
            first = late.any(axis=0).argmax()
            few = max(len(names), len(fit.knots) / 20)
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
        if isinstance(self.estimate, BinnedEstimate) and self.estimate.unbounded.any():
            text = (
                f"In the bin from time {edges[self.estimate.unbounded.argmax()]:g} the hazard of "
                "some subjects has no finite estimate, so later curves mean nothing. Lower n_bins."
            )
            notes.append(Note(text, UserWarning))
        return notes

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
