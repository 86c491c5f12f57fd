"""From a model and a user's penalty to the solver's arrays, and back to a fit."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, listing, suggestion
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.penalized.descent import Descent, Minimum
from statsurv.estimation.penalized.design import Design, row_shares
from statsurv.estimation.penalized.estimate import PenalizedEstimate
from statsurv.estimation.penalized.likelihood import RowLikelihood
from statsurv.estimation.penalized.penalties import ElasticNet
from statsurv.inference.covariance import NO_COVARIANCE, Covariance
from statsurv.inference.resampling import Resampling
from statsurv.inference.units import Units
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.fit import Fit, SampleSummary
from statsurv.models.base.notes import Facts, Note
from statsurv.models.penalized.fit import PenalizedFit

SMALLEST_SCALE = 1e-100


def read_penalties(estimator: Estimator, given: Any, option: str, default: float) -> FloatArray:
    """Read a number for each coefficient: one for all, a list, or some by the names of terms."""
    names = estimator.data.names
    if isinstance(given, pd.Series) and set(given.index) == set(names):
        given = given[names].to_numpy()
    elif isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index):
        given = given.to_dict()
    if isinstance(given, Mapping):
        if np.isnan(default):
            given = _complete(estimator, given, option)
        else:
            given = _by_name(estimator, given, option, default)
    values = np.asarray(given)
    if values.dtype.kind not in "fiu" or values.shape not in ((), (len(names),)):
        raise ValueError(
            f"{option} must be a number, or one for each of the {len(names)} coefficients, "
            f"{listing(names)}."
        )
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise ValueError(f"{option} must be finite and 0 or more, not {listing(values[bad], 3)}.")
    return np.broadcast_to(values, len(names)).astype(float)


def _by_name(estimator: Estimator, given: Mapping[Any, Any], option: str, rest: float) -> list[Any]:
    data = estimator.data
    known = {name: [j] for j, name in enumerate(data.names)}
    for key, terms in data.terms.items():
        for term, columns in terms.items():
            if key:
                known[f"{key}.{term}"] = columns
            known[term] = [*known.get(term, []), *columns]
    values: list[Any] = [rest] * len(data.names)
    for name, value in given.items():
        if name not in known:
            raise ValueError(f"{option} names {name!r}, which is no term.{suggestion(name, known)}")
        for j in known[name]:
            values[j] = value
    return values


def _complete(estimator: Estimator, given: Mapping[Any, Any], option: str) -> list[Any]:
    values = _by_name(estimator, given, option, np.nan)
    if lacking := [
        name for name, one in zip(estimator.data.names, values, strict=True) if one is np.nan
    ]:
        raise ValueError(f"{option} has no value for {listing(lacking)}. Give one for every term.")
    return values


def read_mixture(l1_wt: Any) -> float:
    """Read the lasso's share of an elastic net."""
    if not isinstance(l1_wt, Real) or not 0 <= float(l1_wt) <= 1:
        raise ValueError(f"L1_wt must lie between 0 (ridge) and 1 (lasso), not {l1_wt!r}.")
    return float(l1_wt)


def mixture_name(l1_wt: float) -> str:
    return {1.0: "lasso", 0.0: "ridge"}.get(l1_wt, f"elastic net, {l1_wt:g}")


def require_penalizable(estimator: Estimator, what: str) -> None:
    """Refuse a model that has no penalized fit."""
    if not estimator.takes_penalty:
        raise NotImplementedError(
            f"{estimator.name} has no {what}. TransformationModel, CompetingRisksModel, FineGray "
            "and ProportionalRateModel do."
        )


class PenalizedProblem:
    """A model's likelihood and standardized covariates, with the fit of its unpenalized terms."""

    def __init__(
        self, estimator: Estimator, family: type[Fit], factors: FloatArray, standardize: Any
    ) -> None:
        """`factors` multiplies the penalty of each coefficient."""
        sample = estimator.data.sample
        if sample.schema.time_terms:
            raise ValueError(
                "A penalized fit does not take terms in time=. Split the rows where the effect "
                "may change, and use long data."
            )
        if getattr(estimator, "ties", None) == "exact":
            raise ValueError("A penalized fit does not take ties='exact'. Use 'efron'.")
        self.estimator, self.family, self.factors = estimator, family, factors
        self.standardize = bool(choice("standardize", standardize, (False, True)))
        self.exogs = [sample.exog[key] for key in sample.schema.designs]
        seen, unit = sample.follow_up, sample.weights.sum() / sample.counts.sum()
        shares = row_shares(sample.histories) * seen.by_row(sample.weights)
        self.design = Design(self.exogs, shares, seen.by_row(seen.stratum))
        scale = self.design.scale
        if (extreme := ~((scale > SMALLEST_SCALE) & (scale < 1 / SMALLEST_SCALE))).any():
            raise ValueError(
                f"The covariate {listing(np.array(estimator.data.names)[extreme])} is too large or "
                "too small to compute with. Change its unit."
            )
        null, is_free = self._unpenalized(np.zeros(len(scale), dtype=bool)), factors == 0
        self.guess, self.diverging = np.zeros(len(scale)), np.zeros(len(scale), dtype=bool)
        if is_free.any():
            # Only these can run to infinity, and they do so with the others if they do alone.
            alone = self._unpenalized(is_free)
            self.guess[is_free] = alone.params * scale[is_free]
            self.diverging[is_free] = alone.diverging
        fitted, n = null.problem.follow_up, unit * sample.count()
        exact = fitted.by_subject(fitted.event.astype(float))
        self.events = sample.weights * (exact + fitted.interval_censored)  # of each subject
        events = float(self.events.sum())
        self.n_events = events / unit
        self.descent = Descent(RowLikelihood.of(null, sample.offset), self.design, n, events / n)

    def _unpenalized(self, chosen: BoolArray) -> HazardEstimate:
        data, parts = self.estimator.data, np.split(chosen, self.design.edges[1:-1])
        exog = {
            key: x[:, own]
            for key, x, own in zip(data.schema.designs, self.exogs, parts, strict=True)
        }
        names = [data.names[j] for j in np.flatnonzero(chosen)]
        if len(names) >= data.sample.follow_up.n_rows:
            raise ValueError(
                f"{len(names)} terms have no penalty, which is too many for the data. Give them "
                "one above 0."
            )
        data = replace(data, retained=replace(data.sample, exog=exog), names=names)
        estimate = replace(self.estimator, data=data).estimate(Settings())
        assert isinstance(estimate, HazardEstimate)
        return estimate

    def penalty(self, l1_wt: float, kind: type[ElasticNet] = ElasticNet) -> ElasticNet:
        """Give the penalty on the standardized coefficients."""
        unit = 1.0 if self.standardize else 1 / self.design.scale
        return kind(l1_wt * self.factors * unit, (1 - l1_wt) * self.factors * unit**2)

    def fit(
        self,
        found: Minimum,
        facts: Facts,
        settings: dict[str, object],
        notes: tuple[Note, ...] = (),
    ) -> PenalizedFit:
        """Fit the baselines at these coefficients, and make the record."""
        params, edges = found.params / self.design.scale, self.design.edges
        parts = zip(self.exogs, np.split(params, edges[1:-1]), strict=True)
        as_offset = self.descent.likelihood.estimate(np.array([x @ own for x, own in parts]))
        sample = self.estimator.data.sample
        return PenalizedFit(
            self.estimator,
            PenalizedEstimate(
                params, edges, as_offset, found.converged, found.iterations, self.diverging
            ),
            Covariance(NO_COVARIANCE, np.empty((0, 0)), None, Resampling(0, 0)),
            SampleSummary.of(sample, Units(sample.weights, sample.counts)),
            {"optimizer": "coordinate descent", **settings},
            notes=notes,
            family=self.family,
            penalty_facts=tuple(facts),
            by_size=np.argsort(-np.abs(found.params), kind="stable"),
        ).completed()


def fit_regularized(
    estimator: Estimator,
    family: type[Fit],
    alpha: Any,
    l1_wt: Any,
    standardize: Any,
    settings: Settings,
) -> PenalizedFit:
    """Fit at one penalty."""
    require_penalizable(estimator, "fit_regularized()")
    alphas, l1_wt = read_penalties(estimator, alpha, "alpha", np.nan), read_mixture(l1_wt)
    problem = PenalizedProblem(estimator, family, alphas, standardize)
    given = {"maxiter": settings.maxiter, "tol": settings.tol}
    descent = problem.descent
    descent = replace(
        descent,
        tol=settings.tol or descent.tol,
        maxiter=descent.maxiter if settings.maxiter is None else settings.maxiter,
    )
    guess = problem.guess if settings.start is None else settings.start * problem.design.scale
    found = descent.minimize(problem.penalty(l1_wt), descent.at(guess))
    distinct = np.unique(alphas[alphas > 0])
    shown = "by term" if len(distinct) > 1 else f"{distinct.sum():.4g}"
    facts: Facts = [("Penalty", mixture_name(l1_wt)), ("Alpha", shown)]
    return problem.fit(found, facts, {"alpha": alpha, "L1_wt": l1_wt, **given})
