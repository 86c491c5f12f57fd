"""The record of a fit, from which its results compute everything."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data.sample import Sample
from statsurv.data.schema import Schema
from statsurv.data.two_phase import SamplingReport
from statsurv.estimation.estimate import Estimate
from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.penalized.firth import solve_firth
from statsurv.estimation.penalty import Penalty
from statsurv.inference.covariance import MODEL_BASED, Covariance
from statsurv.inference.curves.protocol import Curves
from statsurv.inference.diagnostics.report import FitChecks
from statsurv.inference.profile_likelihood import (
    FirthProfile,
    Known,
    ProfileLikelihood,
    design_effects,
)
from statsurv.inference.units import Units
from statsurv.models.base import small_samples
from statsurv.models.base.covariates import Counted, Covariates
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.notes import Facts, Note

MANY_STRATA, FEW_EVENTS_EACH = 10, 30


@saved("sample-summary")
@dataclass(frozen=True)
class SampleSummary:
    """What the summary and the tests need to know of a sample, once it is removed."""

    is_weighted: bool
    n_units: int
    n_clusters: int | None
    last_time: float
    fingerprint: tuple[float, ...]  # equal for two fits of the same rows and strata
    sampling: SamplingReport | None
    facts: tuple[tuple[str, object], ...] = ()
    most_df: float = np.inf  # of Student's t, which a few heavy weights lower

    @classmethod
    def of(cls, sample: Sample, units: Units) -> Self:
        seen, n_units = sample.follow_up, len(units.copies)
        ends = seen.times[seen.stop]
        return cls(
            sample.is_weighted,
            n_units,
            None if units.cluster is None else n_units,
            float(ends.max()),
            (sample.count(), len(ends), seen.n_strata, sample.counts @ seen.by_subject(ends)),
            sample.cohort.report if sample.cohort else None,
        )


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """A family narrows the types of `estimator` and `estimate`, and supplies its `curves`."""

    estimator: Estimator
    estimate: Estimate
    covariance: Covariance
    summary: SampleSummary
    settings: dict[str, object]  # of the solver, as the user gave them
    use_t: bool = False
    notes: tuple[Note, ...] = ()
    # Found when the data are removed, so that the tables stay as they were.
    kept_profile: Known | None = field(default=None, kw_only=True)
    kept_covariates: Covariates | None = field(default=None, kw_only=True)

    title: ClassVar[str]
    lacks: ClassVar[Mapping[str, str]] = {}  # why a method of the results is not available
    curve_options: ClassVar[tuple[str, ...]] = ()  # the family's own keywords of a prediction

    def completed(self) -> Self:
        """Add all that needs the data and must outlive them. `fit` calls it once."""
        most_df = small_samples.heavy_weights_df(self) if self.use_t else np.inf
        summary = replace(self.summary, facts=tuple(self.sample_facts()), most_df=most_df)
        notes = (*self.estimator.data.notes, *self.find_notes())
        return replace(self, summary=summary, notes=notes)

    def without_data(self) -> Self:
        return replace(
            self,
            estimator=self.estimator.without_data(),
            estimate=self.estimate.without_data(),
            covariance=replace(self.covariance, units=None),
            kept_profile=self._profile_to_keep() if self.has_data else self.kept_profile,
            kept_covariates=self.covariates.anonymous(),
        )

    def _profile_to_keep(self) -> Known | None:
        if self.why_no_profile or not len(self.params):
            return None
        if not self.why_no_likelihood_ratio:
            self.profile.likelihood_ratio(range(len(self.params)))
        if self.why_no_wald:
            self.profile.signed_roots()
            self.profile.limits(self.critical_value(0.05))
        return self.profile.known

    @property
    def has_data(self) -> bool:
        return self.estimator.data.retained is not None

    @property
    def params(self) -> FloatArray:
        return self.estimate.params

    @property
    def names(self) -> list[str]:
        return self.estimator.data.names

    @property
    def schema(self) -> Schema:
        return self.estimator.data.schema

    @property
    def sample(self) -> Sample:
        return self.estimator.data.sample

    @property
    def units(self) -> Units:
        return self.covariance.required_units

    @property
    def is_robust(self) -> bool:
        """Whether tests must take their variance from the units, and not from the information."""
        return self.covariance.kind not in MODEL_BASED

    # Curves

    @cached_property
    @abstractmethod
    def curves(self) -> Curves:
        """The family's predictions."""

    @property
    def curve_basics(self) -> tuple[FloatArray, Covariance, float]:
        """The fields that all `Curves` begin with."""
        return self.params, self.covariance, self.summary.last_time

    def curves_with(self, options: Mapping[str, Any]) -> Curves:
        """Give the curves under the user's values of some of `curve_options`."""
        return self.curves

    def check_fitted_rows(self, changed: Mapping[Hashable, object]) -> None:
        """Refuse to predict for the fitted rows, with some columns set, if more is needed."""
        return

    # The likelihood

    @property
    def why_no_full_likelihood(self) -> str | None:
        """Why the family's `loglike` is only a pseudo-likelihood, if it is."""
        return None

    @property
    def why_not_comparable(self) -> str | None:
        """Why `loglike` does not support AIC or likelihood-ratio tests, if it does not."""
        reason = self.estimator.no_likelihood or self.why_no_full_likelihood
        if self.summary.is_weighted and not reason:
            return "With sampling weights, llf is a pseudo-likelihood. Use Wald tests."
        return reason

    @property
    def why_no_likelihood_ratio(self) -> str | None:
        """Why twice a difference in `loglike` is not chi-squared, if it is not."""
        if self.why_not_comparable:
            return f"No likelihood-ratio test is possible. {self.why_not_comparable}"
        if self.summary.n_clusters is not None:
            return "A likelihood-ratio test ignores clusters. Use a Wald test."
        return None

    @property
    def why_no_profile(self) -> str | None:
        """Why the coefficients have no limits from the profile likelihood, if they have none."""
        return self.estimator.no_likelihood

    @property
    def why_no_wald(self) -> str | None:
        """Why Wald tests are invalid, if they are. The profile likelihood then stands in."""
        if not self.is_firth:
            return None
        return (
            "Wald's tests are unreliable where Firth's correction matters. Use pvalues, conf_int() "
            "or lr_test_terms(), which come from the penalized profile likelihood."
        )

    @property
    def is_firth(self) -> bool:
        return bool(self.settings.get("firth"))

    @property
    def penalty(self) -> Penalty | None:
        """What was subtracted from `loglike`. Fits with coefficients held subtract it too."""
        return None

    @cached_property
    def profile(self) -> ProfileLikelihood:
        given = self.estimate, self.covariance.matrix
        if not self.has_data:
            return ProfileLikelihood(None, *given, None, self.kept_profile or Known())
        known = Known()
        if self.why_no_likelihood_ratio or "nonrobust" not in self.estimator.cov_types:
            # Near separation the sandwich is far too small, so it may only widen the limits.
            is_separated = (
                self.is_firth or self.penalty is not None or self.estimate.diverging.any()
            )
            unit = self.units.weights.sum() / self.units.counts.sum()
            known.design_effects = design_effects(*given, unit if is_separated else 0.0)
        if self.is_firth:
            return FirthProfile(partial(solve_firth, self.estimator.estimate), *given, None, known)
        return ProfileLikelihood(self.estimator.estimate, *given, self.penalty, known)

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of Student's t, which are infinite without ``use_t``."""
        count = self.summary.n_clusters or self.estimator.data.nobs
        return min(count - 1, self.summary.most_df) if self.use_t else np.inf

    @property
    def df_curves(self) -> float:
        """The same for curves."""
        return self.df_inference

    def critical_value(self, alpha: float) -> float:
        """Give the multiple of a standard error that bounds an interval."""
        return float(-stdtrit(self.df_inference, alpha / 2) if self.use_t else -ndtri(alpha / 2))

    @property
    def n_parameters(self) -> float:
        """What AIC and BIC count."""
        return len(self.params)

    @property
    def specification(self) -> object:
        """What two fits must share, beside their data, for one to be nested in the other."""
        return None

    # The summary

    @property
    def heading(self) -> str:
        """The model's usual name, which may depend on its options."""
        return self.title

    @property
    def ratio_label(self) -> str:
        return "exp(coefficient)"

    @property
    def ratio_equations(self) -> list[str]:
        """The equations whose coefficients are logarithms of ratios."""
        return list(self.estimator.data.terms)

    @cached_property
    def covariates(self) -> Covariates:
        if not self.has_data:
            return self.kept_covariates or Covariates({}, {})  # format 1 did not keep them
        has_effects = not (self.why_no_wald and self.why_no_profile)
        return Covariates.of(self.sample, self.estimator.data.terms, self.counted, has_effects)

    def counted(self, equation: str) -> Counted:
        """Say which rows a table counts. An event in an interval is on its subject's last row."""
        seen = self.sample.follow_up
        events = seen.event.copy()
        events[seen.last_row[seen.interval_censored]] = True
        return Counted(True, events)

    @property
    def is_partial(self) -> bool:
        """Whether `loglike` is a partial likelihood."""
        return False

    def model_facts(self) -> Facts:
        return []

    def sample_facts(self) -> Facts:
        """Count the subjects by what is known of their event, and the rows left out."""
        sample, seen = self.sample, self.sample.histories
        in_interval = seen.interval_censored
        from_entry = in_interval & (seen.left == seen.entry)
        events = round(sample.follow_up.by_row(sample.counts) @ seen.event)
        facts: Facts = [("Subjects", sample.count())]
        if seen.is_long:
            facts.append(("Rows", seen.n_rows))
        facts.append(("Exact events" if in_interval.any() else "Events", events))
        recur = events > sample.count(seen.exact)
        optional = {
            "Left-censored": sample.count(from_entry),
            "Interval-censored": sample.count(in_interval & ~from_entry),
            "Right-censored": 0 if recur else sample.count(seen.censored),
            "Delayed entries": sample.count(seen.entry != ORIGIN),
            "Strata": sample.follow_up.n_strata if sample.schema.strata else 0,
            "Rows of zero weight": sample.n_weightless,
        }
        facts += [(label, count) for label, count in optional.items() if count]
        return [*facts, ("Rows dropped (missing)", sample.n_missing)]

    def find_notes(self) -> list[Note]:
        """List what the user must be told about this fit. A family extends it."""
        notes = [Note(str(self.summary.sampling))] if self.summary.sampling else []
        if self.is_firth:
            text = "Firth's correction: z, p-values and limits are from the penalized likelihood."
            notes.append(Note(text))
        notes += [Note(text, ConvergenceWarning) for text in _failures(self)]
        doubts = (_weights_as_counts(self), _small_strata(self), *small_samples.doubts(self))
        return notes + [Note(text, UserWarning) for text in doubts if text]

    # What only some families have. The results' methods of the same names describe them.

    def unavailable(self, method: str) -> NotImplementedError:
        reason = self.lacks.get(method, "the method is not defined for this model")
        return NotImplementedError(f"{self.estimator.name} has no {method}(): {reason}.")

    def baseline(self, times: FloatArray | None, alpha: float) -> pd.DataFrame:
        raise self.unavailable("baseline")

    def baseline_hazard(
        self, times: FloatArray | None, bandwidth: float | None, kernel: str, alpha: float
    ) -> pd.DataFrame:
        raise self.unavailable("baseline_hazard")

    def residuals(self, kind: str, cause: Hashable, collapse: bool) -> pd.Series | pd.DataFrame:
        raise self.unavailable("residuals")

    def concordance(self, cause: Hashable) -> float | pd.Series:
        raise self.unavailable("concordance")

    def check_fit(self, n_sim: int, seed: int, cause: Hashable) -> FitChecks:
        raise self.unavailable("check_fit")


def _failures(fit: Fit) -> list[str]:
    estimate, drawn, found = fit.estimate, fit.covariance.replicates, []
    if estimate.diverging.any():
        remedy = "Merge levels or drop it."
        if fit.estimator.takes_penalty:
            remedy = "Use fit(firth=True), merge levels or drop it."
        found.append(
            f"The coefficient of {listing(np.array(fit.names)[estimate.diverging])} "
            "may be infinite: the covariate separates earlier events from later ones or none. "
            f"Its estimate, standard error and Wald test mean nothing. {remedy}"
        )
    if not estimate.converged:
        found.append(
            f"The fit did not converge in {estimate.iterations} iterations, so its numbers "
            "are not reliable. Raise maxiter, or simplify the model."
        )
    if drawn is not None and drawn.n_failed:
        found.append(
            f"{drawn.n_failed} of {len(drawn.succeeded)} bootstrap replicates failed and are "
            "left out, so the standard errors may be too small."
        )
    skipped = drawn is not None and not len(drawn.succeeded)
    if not (skipped or found or (np.diag(fit.covariance.matrix) >= 0).all()):
        why = "the data are too few"
        if fit.covariance.kind == "jackknife":
            why = "without one of its subjects or clusters, the model has no estimate"
        found.append(f"The standard errors cannot be computed: {why}.")
    return found


def _weights_as_counts(fit: Fit) -> str | None:
    kind = fit.covariance.kind
    if fit.summary.is_weighted and kind in MODEL_BASED:
        return f"cov_type={kind!r} treats the sampling weights as counts. Prefer 'HC0'."
    return None


def _small_strata(fit: Fit) -> str | None:
    seen = fit.sample.follow_up
    if not (fit.estimate.needs_large_strata and len(fit.params) and seen.n_strata >= MANY_STRATA):
        return None
    each = fit.sample.count(~seen.censored) / seen.n_strata
    if each >= FEW_EVENTS_EACH:
        return None
    return (
        f"With {seen.n_strata} strata of {each:.2g} events on average, the coefficients are "
        "biased away from 0: this likelihood fits a free baseline to each. Merge the "
        "strata, or pass them to fit() as groups= instead."
    )
