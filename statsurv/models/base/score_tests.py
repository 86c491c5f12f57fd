"""Score tests of a fit: for its own coefficients, and for columns that it might gain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import ndtr

from statsurv._checks import listing, warn
from statsurv._typing import FloatArray, IntArray
from statsurv.data.time_terms import GeneralPaths, ProductPaths, TimeTerms
from statsurv.estimation.cox.exact import ExactEstimate
from statsurv.estimation.cox.score_tests import Scan
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.estimation.linalg import first_dependence
from statsurv.inference.covariance import NO_DATA
from statsurv.inference.diagnostics.proportional_hazards import (
    FittedCoefficients,
    ProportionalHazardsTest,
    TimeScale,
)
from statsurv.inference.score_tests import UNINFORMED, EfficientScore
from statsurv.models.base.candidates import Candidates, Centred
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.fit import Fit
from statsurv.models.base.hypotheses import count_coefficients, term_columns

BLOCK = 32  # columns at once: enough for BLAS, and the information on them costs their square
FEWEST_EVENTS = 10  # expected among the carriers of a rare value


def require_fit(fit: Fit, method: str) -> None:
    """Refuse a fit from which no score test can start."""
    if method in fit.lacks:
        raise fit.unavailable(method)
    if not fit.has_data:
        raise ValueError(NO_DATA)
    if fit.why_no_wald and fit.why_no_profile:
        raise ValueError(fit.why_no_wald)
    if fit.is_firth:
        raise ValueError(f"{method}() starts from a score of 0, so it needs a fit without firth=.")
    if not (fit.estimate.converged or fit.estimate.diverging.any()):
        raise ValueError(f"{method}() needs a fit that converged; see its summary.")


def null_test(fit: Fit) -> tuple[float, int]:
    """Test that all coefficients are 0."""
    require_fit(fit, "score_test")
    every = np.arange(len(fit.params))
    scores = fit.estimator.scores(np.zeros(len(every)))
    return EfficientScore(scores, every, every[:0], fit.units, fit.is_robust).joint()


def time_test(fit: Fit, transform: str) -> ProportionalHazardsTest:
    """Test that the coefficients are constant in time."""
    require_fit(fit, "test_proportional_hazards")
    count_coefficients(fit)
    if (diverging := fit.estimate.diverging).any():
        raise ValueError(
            f"The coefficient of {listing(np.array(fit.names)[diverging])} may be infinite, so no "
            "change in it can be tested. Merge levels or drop it."
        )
    if isinstance(fit.estimate, ExactEstimate):
        raise ValueError(
            "The test of proportional hazards needs Schoenfeld residuals, which ties='exact' does "
            "not have. Fit with ties='efron' for the test."
        )
    scale = TimeScale.of(transform, fit.sample.follow_up, fit.sample.counts)
    named = fit.params, fit.names, term_columns(fit)
    fitted = FittedCoefficients(
        *named, fit.estimate.time_scores, fit.units, fit.is_robust, fit.critical_value
    )
    try:
        return ProportionalHazardsTest(fitted, scale, transform)
    except NotImplementedError:
        raise fit.unavailable("test_proportional_hazards") from None


class AddedColumns:
    """The tests for adding columns to every equation of a fit."""

    def __init__(self, fit: Fit, candidates: Candidates) -> None:
        self.fit, self.candidates, sample = fit, candidates, fit.sample
        self.equations = fit.estimator.data.terms
        counts, weights = map(sample.follow_up.by_row, (sample.counts, sample.weights))
        events = [fit.counted(key).events for key in self.equations]
        self.n_events = [float(counts @ one) for one in events]
        # The information on a standardized column is of the order of the events' weight.
        self.gross = np.array([1.0 if fit.estimator.no_likelihood else weights @ e for e in events])

    def joint(self) -> tuple[float, int]:
        """Test all the columns together."""
        names, sample = self.candidates.names, self.fit.sample
        if len(names) * len(self.equations) >= sum(self.n_events):
            raise ValueError(
                f"The events are too few to test {len(names)} columns together. To test each "
                "alone, pass joint=False."
            )
        x = self.candidates.centred(slice(None)).standardized()
        faulty = self._dependence(x)[-1:]
        if not faulty:
            test = self._efficient(x)
            faulty = [j % len(names) for j in test.dependence]
        if faulty:
            raise ValueError(
                f"Column {names[faulty[0]]!r} of X cannot be tested: it is constant, or collinear "
                f"with the model's {'strata, its ' if sample.schema.strata else ''}terms or the "
                "columns before it. Remove it."
            )
        return test.joint()

    def each(self) -> pd.DataFrame:
        """Test each column alone, in each equation."""
        names = self.candidates.names
        z, skewness = np.empty((len(self.equations), len(names))), np.empty(len(names))
        # Without an information matrix, columns that are added together cannot be told apart.
        size = 1 if self.fit.estimator.no_likelihood else BLOCK
        for block in (slice(at, at + size) for at in range(0, len(names), size)):
            centred = self.candidates.centred(block)
            z[:, block], skewness[block] = self._scan(centred), centred.skewness
        labels = np.array([None, *names], dtype=object)[1:]
        if (untested := np.isnan(z).all(axis=0)).any():
            warn(
                f"The test is NaN for {listing(labels[untested], 5)}: each is constant, or "
                "collinear with the model."
            )
        # For an indicator of frequency f the squared skewness is about 1 / f.
        if (rare := ~untested & (FEWEST_EVENTS * skewness**2 > min(self.n_events))).any():
            warn(
                f"{rare.sum()} of {len(names)} columns are too rare or too skewed for the normal "
                f"approximation: {listing(labels[rare], 5)}. Under {FEWEST_EVENTS} events are "
                "expected at their unusual values, so small p-values may be far too small. Fit "
                "those columns, and use lr_test_terms()."
            )
        index = self.candidates.table.columns
        if len(self.equations) > 1:
            index = pd.Index([f"{key}.{name}" for key in self.equations for name in names])
        return pd.DataFrame({"z": z.ravel(), "pvalue": 2 * ndtr(-np.abs(z.ravel()))}, index)

    @cached_property
    def _quick(self) -> Scan | None:
        estimate = self.fit.estimate
        return (
            estimate.scan()
            if isinstance(estimate, PartialEstimate) and not self.fit.is_robust
            else None
        )

    def _scan(self, centred: Centred) -> FloatArray:
        if self._quick is None:
            return self._deviates(centred.standardized())
        score, information = self._quick(centred.x)
        is_informed = information > UNINFORMED * self.gross * centred.variance
        return score / np.sqrt(np.where(is_informed, information, np.nan))

    def _deviates(self, x: FloatArray) -> FloatArray:
        """Test a block, or its halves if its information is singular."""
        k = x.shape[1]
        if not self._dependence(x):
            test = self._efficient(x)
            if not test.dependence:
                return test.each(np.arange(len(test.score)).reshape(-1, k).T).T
        if k == 1:
            return np.full((len(self.equations), 1), np.nan)
        return np.hstack([self._deviates(half) for half in np.array_split(x, 2, axis=1)])

    @cached_property
    def _span(self) -> FloatArray:
        """An orthonormal basis of the model's own columns, which are centred."""
        own = np.hstack(list(self.fit.sample.exog.values()))
        own = own - self.candidates.shares @ own
        size = np.linalg.norm(own, axis=0)
        return linalg.orth(own[:, size > 0] / size[size > 0]) if size.any() else own[:, :0]

    def _dependence(self, x: FloatArray) -> list[int]:
        explained = self._span.T @ x
        return first_dependence((x.T @ x - explained.T @ explained) / len(x), UNINFORMED)

    def _efficient(self, x: FloatArray) -> EfficientScore:
        fit, k = self.fit, x.shape[1]
        ends = np.cumsum([sum(map(len, terms.values())) for terms in self.equations.values()])
        is_added = np.insert(np.zeros(len(fit.params), dtype=bool), ends.repeat(k), True)
        params = np.insert(fit.params, ends.repeat(k), 0.0)
        names = np.insert(np.array(fit.names, dtype=object), ends.repeat(k), "X").tolist()
        scores = _enlarged(fit.estimator, x, names).scores(params)
        tested, own = np.flatnonzero(is_added), np.flatnonzero(~is_added)
        gross = self.gross.repeat(k)
        return EfficientScore(scores, tested, own, fit.units, fit.is_robust, gross)


def _enlarged(estimator: Estimator, x: FloatArray, names: list[str]) -> Estimator:
    """Add columns after those of each equation."""
    data, sample = estimator.data, estimator.data.sample
    keys = [key for key in sample.exog if key in data.terms] or list(sample.exog)
    exog = sample.exog | {key: np.hstack([sample.exog[key], x]) for key in keys}
    in_time = {
        key: _WithColumns(one.design, one.time, one.span, one.pivots, x)
        for key, one in sample.schema.time_terms.items()
        if key in keys
    }
    schema = replace(sample.schema, time_terms=sample.schema.time_terms | in_time)
    enlarged = replace(sample, exog=exog, schema=schema)
    return replace(estimator, data=replace(data, retained=enlarged, names=names))


@dataclass(frozen=True)
class _WithColumns(TimeTerms):
    """Terms in time, followed by columns that are constant on each fitted row."""

    x: FloatArray

    def on(self, rows: pd.DataFrame, times: FloatArray) -> ProductPaths | GeneralPaths:
        paths = super().on(rows, times)
        if isinstance(paths, GeneralPaths):
            return _PathsWithColumns(paths.design, paths.time, paths.rows, paths.times, self.x)
        constant = np.ones((len(times), self.x.shape[1]))
        return ProductPaths(np.hstack([paths.by_row, self.x]), np.hstack([paths.by_time, constant]))


@dataclass(frozen=True)
class _PathsWithColumns(GeneralPaths):
    x: FloatArray

    def __call__(self, rows: IntArray, times: IntArray) -> FloatArray:
        return np.hstack([super().__call__(rows, times), self.x[rows]])
