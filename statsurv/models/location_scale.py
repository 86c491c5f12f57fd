"""Rank regression for the location and the scale of log time."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from statsurv import _checks
from statsurv._checks import listing
from statsurv._typing import FloatArray
from statsurv.data.reading import Needs
from statsurv.estimation.estimate import Settings
from statsurv.estimation.location_scale.equation import LARGEST_LOG_SCALE, RANK_WEIGHTS
from statsurv.estimation.location_scale.estimate import LogTimes, RankEstimate
from statsurv.models.location_scale_results import LocationScaleResults
from statsurv.models.model import SurvivalModel
from statsurv.models.results import Note

EVENTS_PER_COEFFICIENT = 10
DISTINCT_SHARE, DISTINCT_ENOUGH = 0.2, 50  # event times below both are too tied
FARTHEST_ORIGIN = 1e4  # in standard deviations; beyond it the equations lose their digits
_FIXED_COVARIATES = "its covariates rescale the whole lifetime, so they cannot change over time"


class LocationScaleModel(SurvivalModel):
    """Rank regression for the location and the scale of log time, for right-censored data.

    The model is ``log(T / t0) = -β'X + exp(-γ'Z) e``, with the distribution of ``e`` left free.
    A positive β means earlier events, and a positive γ less spread, so survival curves may cross.
    Without `scale` it is the accelerated failure time model, and ``exp(-β)`` is a ratio of times.

    Parameters
    ----------
    endog : Surv or array_like
        Right-censored times. An event cannot be at time 0.
    exog : array_like
        The covariates X of the location, without an intercept.
    scale : str or array_like, optional
        The covariates Z of the scale: the right side of a formula, or columns.
    rank_weights : {"logrank", "gehan", "normal"}
        All are valid for any errors. Log-rank weights are efficient for Weibull times, Gehan
        weights play down the last residuals, and normal weights are efficient if ``e`` is
        standard normal.
    tau : float, optional
        Leave events with a larger residual out of the equations. It is no time: a residual is
        ``exp(γ'Z) (log(T / t0) + β'X)``.
    reference_time : float, optional
        t0, by default 1 in the unit of the data. It is part of the model unless the scale is one
        factor that is also in the location, and `fit` then warns if it is not given.
    **options
        ``status``, ``offset`` (added to β'X), ``weights``, ``freq_weights``, ``subject``,
        ``sampling`` and ``missing``, as in every model.

    Notes
    -----
    There is no likelihood. `fit` takes ``cov_type="HC0"`` (the default), ``"cluster"`` or
    ``"bootstrap"``. Its `tol` is the squared distance from a root, in standard errors, at which
    to stop. Its `seed` and `n_boot` govern the bootstrap and the intervals of curves; the
    coefficients and their sandwich covariance are the same in every run.

    References
    ----------
    Burke, Eriksson and Pipper (2019). Semiparametric multi-parameter regression survival modelling.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("veteran")
    >>> formula = "Surv(time, status) ~ karno + C(trt)"
    >>> model = ss.LocationScaleModel.from_formula(formula, data, scale="C(trt)")
    >>> model.fit().params.round(2)
    location.C(trt)[T.2]    0.03
    location.karno         -0.04
    scale.C(trt)[T.2]       0.03
    dtype: float64
    """

    _results_class = LocationScaleResults
    _cov_types = ("HC0", "cluster", "bootstrap")
    _no_likelihood = (
        "LocationScaleModel solves rank equations and has no likelihood, so no llf, AIC, BIC or "
        "likelihood-ratio test. Compare models by wald_test or joint_test."
    )
    _refused: ClassVar[Mapping[str, str]] = {
        "strata": "all subjects share one error distribution. Put the factor in the formula and "
        "in scale=",
        "entry": "its rank equations do not allow for delayed entry",
        "start": _FIXED_COVARIATES,
        "time": _FIXED_COVARIATES,
    }

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        scale: Any = None,
        rank_weights: str = "logrank",
        tau: float | None = None,
        reference_time: float | None = None,
        **options: Any,
    ) -> None:
        self.rank_weights = _checks.choice("rank_weights", rank_weights, RANK_WEIGHTS)
        if tau is not None and not (isinstance(tau, Real) and float(tau) > -np.inf):
            raise ValueError(f"tau must be a number on the residuals' scale, or None, not {tau!r}.")
        self.tau = None if tau is None or tau == np.inf else float(tau)
        self.reference_time = _checks.positive(
            "reference_time", 1.0 if reference_time is None else reference_time
        )
        source = self._source(endog, exog)
        equations = {"location": source.main} | ({} if scale is None else {"scale": scale})
        self._read(source, options, Needs(), equations)
        self._check_outcome()
        self._check_origin()
        self._notes += self._data_notes() + self._unit_notes(reference_time is not None)

    @property
    def _n_location(self) -> int:
        return len(self._schema.designs["location"].names)

    @property
    def _has_scale(self) -> bool:
        return len(self._names) > self._n_location

    def _check_outcome(self) -> None:
        sample, seen = self._sample, self._sample.follow_up
        sample.refuse(
            seen.interval_censored,
            "LocationScaleModel needs exact or right-censored times, but some are left- or "
            "interval-censored",
            "Use TransformationModel.",
        )
        sample.refuse(
            (seen.times[seen.entry] > 0) | (np.diff(seen.first_row) > 1),
            "LocationScaleModel needs one row for each subject, followed from time 0, but there "
            "is delayed entry or long data",
            "Use Surv(time, status), or TransformationModel.",
        )
        sample.refuse(
            seen.event & (seen.times[seen.stop] <= 0),
            "LocationScaleModel takes the log of time, but there is an event at time zero",
            "Give such events a small positive time, such as half the unit of recording.",
        )
        events, k = sample.count(seen.event), len(self._names)
        if k and (events <= k + 1 or np.ptp(seen.stop[seen.event]) == 0):
            raise ValueError(
                f"{k} coefficients need more than {k + 1} events, not all at one time, but there "
                f"are {events} at {len(np.unique(seen.stop[seen.event]))} distinct times. Drop "
                "terms, or use more data."
            )

    def _check_origin(self) -> None:
        if not self._has_scale:
            return
        x = self._sample.exog["location"]
        far = np.abs(x.mean(axis=0)) > FARTHEST_ORIGIN * x.std(axis=0)
        if far.any():
            names = np.array(self._schema.designs["location"].names)[far]
            raise ValueError(
                f"With scale=, zero of each covariate is part of the model, but {listing(names)} "
                "lies far from zero. Centre it by subtracting a typical value."
            )

    def _data_notes(self) -> list[Note]:
        seen, k, found = self._sample.follow_up, len(self._names), []
        events = self._sample.count(seen.event)
        distinct = np.count_nonzero(np.bincount(seen.stop[seen.event]))
        if events < EVENTS_PER_COEFFICIENT * k:
            found.append(
                f"There are only {events} events for {k} coefficients. With fewer than "
                f"{EVENTS_PER_COEFFICIENT} for each, intervals tend to be too short."
            )
        if k and distinct < min(DISTINCT_SHARE * events, DISTINCT_ENOUGH):
            found.append(
                f"The {events} events are heavily tied, at {distinct} distinct times. Rank "
                "regression assumes continuous times, and may be biased. For grouped times, use "
                "TransformationModel with Interval(left, right)."
            )
        return [Note(text, UserWarning) for text in found]

    def _unit_notes(self, chosen: bool) -> list[Note]:
        sample = self._sample
        if not self._has_scale or _spans_groups(sample.exog["location"], sample.exog["scale"]):
            return []
        text = (
            f"With {listing(self._terms['scale'])} in the scale, the reference time "
            f"({self.reference_time:g}) and the zero of each covariate are part of the model: "
            "other choices give another fit."
        )
        if chosen:
            return [Note(text)]
        advice = " Centre the covariates, and set reference_time= near a typical event time."
        return [Note(text + advice, UserWarning)]

    def _log_times(self) -> LogTimes:
        sample, seen = self._sample, self._sample.follow_up
        with np.errstate(divide="ignore"):
            y = np.log(seen.times[seen.stop] / self.reference_time) + sample.offset
        z = sample.exog.get("scale", np.empty((len(y), 0)))
        return LogTimes(y, seen.event, sample.exog["location"], z, sample.weights, sample.counts)

    def _solve(self, settings: Settings) -> RankEstimate:
        data, tau = self._log_times(), np.inf if self.tau is None else self.tau
        try:
            estimate = RankEstimate(data, self.rank_weights, tau, settings)
        except (FloatingPointError, np.linalg.LinAlgError):
            raise ValueError(
                "The rank equations are degenerate at the starting values: the covariates fit the "
                "times exactly, or start_params are far off. Simplify the model."
            ) from None
        origin = estimate.theta * estimate.centre
        origin[: self._n_location] = 0.0
        if abs(origin.sum()) > LARGEST_LOG_SCALE and not estimate.diverging.any():
            raise ValueError(
                f"{self._names[np.abs(origin).argmax()]!r} lies so far from zero that the scale "
                "at zero is out of range. Centre it by subtracting a typical value."
            )
        return estimate


def _spans_groups(x: FloatArray, z: FloatArray) -> bool:
    """Whether `x` and a constant span every function of `z`, as when both hold one factor."""
    # One function with no special form stands for all.
    generic = np.cos((z - z.mean(axis=0)) / z.std(axis=0) @ np.sqrt(np.arange(z.shape[1]) + 2) + 1)
    generic -= generic.mean()
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    rest = generic - x @ np.linalg.solve(x.T @ x, x.T @ generic)
    return bool(rest @ rest <= 1e-14 * (generic @ generic))
