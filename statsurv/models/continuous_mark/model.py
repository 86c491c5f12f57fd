"""The public class of the continuous-mark model."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from statsurv._checks import positive, whole_number
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data.reading import Needs
from statsurv.estimation.continuous_mark.sieve import CUBIC, Sieve, Spline, weighted_quantiles
from statsurv.estimation.follow_up import FollowUp
from statsurv.models.base.estimator import Equation, ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.continuous_mark.fit import (
    ContinuousMarkEstimator,
    ContinuousMarkFit,
    read_marks,
)
from statsurv.models.continuous_mark.results import ContinuousMarkResults
from statsurv.transformations import as_transformation

EVENTS_PER_COEFFICIENT = 5
TIED_SHARE = 0.2  # of the marks, beyond which one value is an atom and no rounding
LEAST_SPREAD = 0.25  # of the marks' range, for the middle 90% of them to cover
_AS_CAUSES = "group the marks into causes for CompetingRisksModel"


@saved("continuous-mark.model")
class ContinuousMarkModel(SurvivalModel[ContinuousMarkEstimator, ContinuousMarkResults]):
    """Regression for events that carry a continuous mark, with effects that vary with it.

    The cumulative incidence per unit of mark x is ``∫ exp(φ(t, x) + β(x)'Z) dt``, with penalized
    splines for φ and β. So ``exp β(x)`` is a ratio of cumulative incidences, not of hazards, and a
    positive effect means more events with that mark. The model suits low or moderate incidence.

    Parameters
    ----------
    endog : Interval
        ``Interval(left, right, mark)``, with ``left == right`` at an exact time. An event whose
        mark is NaN is kept, as missing at random. A censored subject's mark is ignored.
    exog : array_like, optional
        The covariates, without an intercept.
    mark_df : int
        The number of cubic B-splines in the mark, at least 4. Knots lie at quantiles.
    time_df : int
        The same in time, for the baseline. It is lowered to the number of distinct times.
    penalty : float
        The weight of the squared second differences of spline coefficients. It leaves a constant
        effect alone, and fades as events accrue. Below 0.1, small samples may not converge.
    transformation : {"ph"}
        The model has no other.
    **options
        ``offset``, ``weights``, ``freq_weights``, ``subject``, ``start``, ``sampling`` and
        ``missing``, which all models share.

    Notes
    -----
    `loglike` leaves out the penalty, as ``llf`` does. `score` and `hessian` include it.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.simulate.continuous_mark(4000, seed=1)
    >>> res = ss.ContinuousMarkModel.from_formula("Interval(left, right, mark) ~ trt", data).fit()
    >>> res.efficacy("trt", [0.2, 0.8]).round(2)
      term  mark  estimate    se  ci_lower  ci_upper
    0  trt   0.2      0.61  0.07      0.44      0.73
    1  trt   0.8      0.18  0.13     -0.12      0.40
    """

    _fit_class, _results_class = ContinuousMarkFit, ContinuousMarkResults
    _refused: ClassVar[dict[str, str]] = {
        "status": "write the outcome as Interval(left, right, mark)",
        "entry": "it models the incidence from time 0, which late entrants do not show",
        "strata": "few strata could support a baseline in time and mark. Add a term C(stratum)",
        "time": "split each subject's follow-up into rows, with subject= and start=",
    }
    mark_df, time_df, penalty = Option[int](), Option[int](), Option[float]()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        mark_df: int = 6,
        time_df: int = 5,
        penalty: float = 1.0,
        transformation: str = "ph",
        **options: Any,
    ) -> None:
        if not as_transformation(transformation).is_identity:
            raise ValueError(
                "ContinuousMarkModel takes only transformation='ph': any other would act on a "
                "density, so the fit would depend on the unit of the mark."
            )
        mark_df = whole_number("mark_df", mark_df, CUBIC + 1)
        time_df = whole_number("time_df", time_df, CUBIC + 1)
        penalty = positive("penalty", penalty, or_zero=True)
        sample = self._read(self._source(endog, exog), options, Needs(label="mark"))
        assert sample.labels is not None
        data = ModelData.of(sample, {"": _SplineTerms.of(sample.schema.designs[""], mark_df)})
        marks, seen = read_marks(sample), sample.follow_up
        known = ~np.isnan(marks)
        marks, weights = marks[known], sample.weights[known]
        doubts = list(_check_marks(marks, sample.counts[known], mark_df, len(data.names)))
        sieve = _place_knots(seen, marks, weights, mark_df, time_df)
        percentiles = weighted_quantiles(marks, weights, np.linspace(0, 1, 101))
        notes = [Note(text, UserWarning) for text in (*doubts, *_check_spread(percentiles))]
        if ignored := sample.count(sample.labels.notna().to_numpy()[seen.last_row] & seen.censored):
            notes.append(Note(f"Marks of censored subjects are ignored; {ignored} had one."))
        data, name = data.noting(*notes), str(sample.labels.name)
        self._use(
            ContinuousMarkEstimator(data, mark_df, time_df, penalty, sieve, name, percentiles)
        )


class _SplineTerms(NamedTuple):
    """An equation in which each column has its own run of spline coefficients."""

    names: list[str]
    terms: dict[str, list[int]]

    @classmethod
    def of(cls, design: Equation, size: int) -> "_SplineTerms":
        names = [f"basis{j + 1}.{name}" for name in design.names for j in range(size)]
        terms = {
            term: [size * column + j for column in at for j in range(size)]
            for term, at in design.terms.items()
        }
        return cls(names, terms)


def _check_marks(
    marks: FloatArray, counts: FloatArray, mark_df: int, n_params: int
) -> Iterator[str]:
    values, position = np.unique(marks, return_inverse=True)
    needed, n_marked = 2 * mark_df, round(counts.sum())
    lower = "Lower mark_df, or " if mark_df > CUBIC + 1 else "Instead, "
    if n_marked < needed:
        raise ValueError(
            f"Too few events for the spline: {n_marked} have a mark, and "
            f"mark_df={mark_df} needs {needed}. {lower}fit a TransformationModel."
        )
    if len(values) < needed:
        raise ValueError(
            f"The marks take only {len(values)} distinct values, and mark_df={mark_df} "
            f"needs {needed}. {lower}{_AS_CAUSES}."
        )
    shares = np.bincount(position, counts) / n_marked
    if shares.max() > TIED_SHARE:
        yield (
            f"{shares.max():.0%} of the marks equal {values[shares.argmax()]:g}, but the model "
            f"takes marks as continuous. If that value is a class of its own, {_AS_CAUSES}."
        )
    if n_marked < EVENTS_PER_COEFFICIENT * n_params:
        yield (
            f"Only {n_marked} events have a mark, for {n_params} spline coefficients. "
            f"With under {EVENTS_PER_COEFFICIENT} for each, intervals and tests may mislead. "
            f"{lower}use fewer terms."
        )


def _place_knots(
    seen: FollowUp, marks: FloatArray, weights: FloatArray, mark_df: int, time_df: int
) -> Sieve:
    knots = weighted_quantiles(marks, weights, np.linspace(0, 1, mark_df - CUBIC + 1))
    tied = np.diff(knots) <= 1e-9 * (knots[-1] - knots[0])
    if tied.any():
        raise ValueError(
            f"So many marks are at or near {knots[tied.argmax()]:g} that the spline's knots "
            f"are tied. Lower mark_df, or {_AS_CAUSES}."
        )
    is_end = np.zeros(len(seen.times), dtype=bool)
    is_end[seen.left] = is_end[seen.right] = True
    times = seen.times[is_end & (seen.times > 0) & np.isfinite(seen.times)]
    if not len(times):
        raise ValueError("Every time is 0, so there is no follow-up to model.")
    return Sieve.of(Spline(knots), times, time_df)


def _check_spread(percentiles: FloatArray) -> Iterator[str]:
    """Warn of a long tail, which takes up a whole knot span and flattens the curve in it."""
    least, low, high, most = percentiles[[0, 5, 95, 100]]
    if high - low < LEAST_SPREAD * (most - least):
        yield (
            f"The marks are skewed or have outliers: 90% lie from {low:.4g} to {high:.4g}, but "
            f"they range from {least:.4g} to {most:.4g}. The spline may miss real changes in "
            "the effect. Check the extremes, or use the logarithm or rank of the mark."
        )
