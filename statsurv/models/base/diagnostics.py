"""Residuals, concordance and tests of fit for a `HazardEstimate`, in the user's labels."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from statsurv._checks import choice, warn
from statsurv._typing import BoolArray, FloatArray
from statsurv.data.sample import Sample
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.linalg import invert
from statsurv.inference.diagnostics import residuals
from statsurv.inference.diagnostics.concordance import concordance_of_fit
from statsurv.inference.diagnostics.fitted import Fitted
from statsurv.inference.diagnostics.report import FitChecks
from statsurv.inference.diagnostics.supremum import Test, supremum_tests
from statsurv.models.base.fit import Fit

KINDS = ("martingale", "deviance", "score", "dfbeta", "schoenfeld")
FEW_UNITS = 30  # with fewer, the multipliers' covariance is too rough


def chosen_causes(labels: Sequence[Hashable] | None, cause: Hashable) -> dict[int, Hashable]:
    """Give the labels of the causes asked for, by their number. A lone cause has none."""
    if cause is None:
        return dict(enumerate(labels or [""]))
    if labels is None:
        raise ValueError("cause= needs a model of several causes.")
    return {list(labels).index(choice("cause", cause, labels)): cause}


def on_rows(sample: Sample, values: FloatArray, wanted: BoolArray | None = None) -> pd.DataFrame:
    """Label a value of each row of the sample, in the order of the user's data."""
    order = np.argsort(sample.position, kind="stable")
    order = order if wanted is None else order[wanted[order]]
    return pd.DataFrame(values[order], sample.index[sample.position[order]])


@dataclass(frozen=True)
class Diagnostics:
    """The diagnostics of some causes of a fit that has its data."""

    fit: Fit
    estimate: HazardEstimate
    sample: Sample
    causes: dict[int, Hashable]

    @classmethod
    def of(
        cls, fit: Fit, estimate: HazardEstimate, labels: Sequence[Hashable] | None, cause: Hashable
    ) -> Self:
        return cls(fit, estimate, fit.sample, chosen_causes(labels, cause))

    def residuals(self, kind: str, collapse: bool) -> pd.Series | pd.DataFrame:
        sample, causes, collapse = self.sample, self.causes, collapse and self.sample.has_subject
        if choice("kind", kind, KINDS) == "schoenfeld":
            if collapse:
                raise ValueError("Schoenfeld residuals belong to events, so they cannot collapse.")
            return self._schoenfeld()
        if kind == "deviance":
            if collapse and sample.pieces is not None:
                raise ValueError(
                    "Deviance residuals cannot collapse where weights or strata change within a "
                    "subject. Use martingale residuals."
                )
            values = residuals.deviance(self.estimate, by_subject=collapse)
        else:
            values = self._additive_residuals(kind)
            values = self.estimate.problem.follow_up.by_subject(values) if collapse else values
        table = sample.by_subject(values) if collapse else on_rows(sample, values)
        if kind in ("score", "dfbeta"):
            return self._by_coefficient(table)
        if len(causes) == 1:
            return table[next(iter(causes))].rename(kind)
        return table.set_axis(pd.Index(list(causes.values()), name="cause"), axis=1)

    def _additive_residuals(self, kind: str) -> FloatArray:
        if kind == "martingale":
            return residuals.martingale(self.estimate)
        scores, problem = residuals.score(self.estimate), self.estimate.problem
        if kind == "score":
            return scores
        weights = problem.follow_up.by_row(problem.weights / problem.counts)
        return weights[:, None] * scores @ invert(self.estimate.information())

    def _schoenfeld(self) -> pd.DataFrame:
        problem = self.estimate.problem
        follow_up, wanted = problem.follow_up, problem.follow_up.event
        if follow_up.interval_censored.any() and not wanted.any():
            raise ValueError(
                "Schoenfeld residuals need exact event times, and these events lie in intervals. "
                "check_fit() tests proportionality for any censoring."
            )
        values = np.full((follow_up.n_rows, len(self.estimate.params)), np.nan)
        for k in self.causes:
            events, own = residuals.schoenfeld(self.estimate, k)
            values[events, problem.columns[k]] = own
        if problem.cause is not None:
            wanted = wanted & follow_up.by_row(np.isin(problem.cause, list(self.causes)))
        return self._by_coefficient(on_rows(self.sample, values, wanted))

    def _by_coefficient(self, table: pd.DataFrame) -> pd.DataFrame:
        """Name a column for each coefficient, and keep those of the causes."""
        names, columns = self.fit.names, self.estimate.problem.columns
        kept = [j for k in self.causes for j in range(len(names))[columns[k]]]
        return table.set_axis(names, axis=1).iloc[:, kept]

    def concordance(self) -> float | pd.Series:
        values = [concordance_of_fit(self.estimate, k) for k in self.causes]
        index = pd.Index(list(self.causes.values()), name="cause")
        return values[0] if len(values) == 1 else pd.Series(values, index, name="concordance")

    def check_fit(self, n_sim: int, seed: int) -> FitChecks:
        return fit_checks(self.fit, self.tests(n_sim, seed))

    def tests(self, n_sim: int, seed: int) -> Iterator[tuple[Test, str, Hashable]]:
        """Give each supremum test, with its term and its cause."""
        fit, estimate, fitted = self.fit, self.estimate, Fitted(self.estimate)
        for k, label in self.causes.items():
            names = fit.names[estimate.problem.columns[k]]
            if len(estimate.baselines) > 1:
                names = list(fit.schema.designs.values())[k].names
            if names and len(estimate.baselines[k].jumps):
                for test in supremum_tests(fitted, k, fit.units, n_sim, seed):
                    yield test, "" if test.column is None else names[test.column], label


def fit_checks(fit: Fit, pending: Iterator[tuple[Test, str, Hashable]]) -> FitChecks:
    """Run tests, each with its term and cause, if the fit allows them."""
    if not fit.estimate.converged or fit.estimate.diverging.any():
        raise ValueError(
            "The tests need a fit that converged to finite coefficients; see its summary."
        )
    if fit.is_firth:
        raise ValueError("The tests start from a score of 0, so they need a fit without firth=.")
    tests = list(pending)
    if not tests:
        raise ValueError(
            "There is nothing to check: the model has no covariates, or fits the data exactly."
        )
    units = fit.summary.n_clusters or fit.estimator.data.nobs
    if units < FEW_UNITS:
        what = "clusters" if fit.summary.n_clusters else "subjects"
        warn(f"With only {units} {what}, the p-values of check_fit are rough.")
    return FitChecks(tests)
