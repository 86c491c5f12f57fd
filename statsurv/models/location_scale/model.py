"""The public class of the location-scale model."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from statsurv import _checks
from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data.reading import Needs
from statsurv.estimation.location_scale.equation import RANK_WEIGHTS
from statsurv.inference.location_scale.curves import thinned
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.location_scale.fit import LocationScaleEstimator, LocationScaleFit
from statsurv.models.location_scale.results import LocationScaleResults

EVENTS_PER_COEFFICIENT = 10
DISTINCT_SHARE, DISTINCT_ENOUGH = 0.2, 50  # event times below both are too tied
FARTHEST_ORIGIN = 1e4  # in standard deviations; beyond it the equations lose their digits
_FIXED_COVARIATES = "its covariates rescale the whole lifetime, so they cannot change over time"


@saved("location-scale.model")
class LocationScaleModel(SurvivalModel[LocationScaleEstimator, LocationScaleResults]):
    """Rank regression for the location and the scale of log time, for right-censored data.

    The model is ``log(T / t0) = -β'X + exp(-γ'Z) e``, with the distribution of ``e`` left free.
    A positive β means earlier events, and a positive γ less spread, so survival curves may cross.
    Without `scale` it is the accelerated failure time model, and ``exp(-β)`` is a ratio of times.

    Parameters
    ----------
    endog : Surv or array_like
        Right-censored times, with or without delayed entry. An event cannot be at time 0.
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
        t0, by default 1 in the unit of the data. With `scale`, the location coefficients describe
        the time t0 at covariates zero, so set it near a typical event time. `fit` warns if it is
        far from the data, or if it is part of the model and was not given.
    **options
        ``status``, ``entry``, ``offset`` (added to β'X), ``weights``, ``freq_weights``,
        ``subject``, ``sampling`` and ``missing``, as in every model.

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
    >>> formula = "Surv(time, status) ~ I(karno - 60) + C(trt)"
    >>> model = ss.LocationScaleModel.from_formula(formula, data, scale="C(trt)", reference_time=80)
    >>> model.fit().params.round(2)
    location.C(trt)[T.2]      0.09
    location.I(karno - 60)   -0.04
    scale.C(trt)[T.2]         0.03
    dtype: float64
    """

    _fit_class, _results_class = LocationScaleFit, LocationScaleResults
    _refused: ClassVar[Mapping[str, str]] = {
        "strata": "all subjects share one error distribution. Put the factor in the formula and "
        "in scale=",
        "start": _FIXED_COVARIATES,
        "time": _FIXED_COVARIATES,
    }
    rank_weights, tau, reference_time = Option[str](), Option[float | None](), Option[float]()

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
        _checks.choice("rank_weights", rank_weights, RANK_WEIGHTS)
        if tau is not None and not (isinstance(tau, Real) and float(tau) > -np.inf):
            raise ValueError(f"tau must be a number on the residuals' scale, or None, not {tau!r}.")
        tau = None if tau is None or tau == np.inf else float(tau)
        t0 = _checks.positive("reference_time", 1.0 if reference_time is None else reference_time)
        source = self._source(endog, exog)
        equations = {"location": source.main} | ({} if scale is None else {"scale": scale})
        data = ModelData.of(self._read(source, options, Needs(), equations))
        _check_outcome(data)
        data = data.noting(*_data_notes(data))
        if data.terms.get("scale"):
            _check_origin(data)
            data = data.noting(*_unit_notes(data, t0, chosen=reference_time is not None))
        seen = data.sample.follow_up
        event_times = thinned(seen.times[np.flatnonzero(np.bincount(seen.stop[seen.event]))])
        self._use(LocationScaleEstimator(data, rank_weights, tau, t0, event_times))


def _check_outcome(data: ModelData) -> None:
    sample, seen = data.sample, data.sample.follow_up
    sample.refuse(
        seen.interval_censored,
        "LocationScaleModel needs exact or right-censored times, but some are left- or "
        "interval-censored",
        "Use TransformationModel.",
    )
    sample.refuse(
        np.diff(seen.first_row) > 1,
        "LocationScaleModel needs one row for each subject, but some have several",
        "Use Surv(entry, time, status) with the first start and the last stop, or "
        "TransformationModel.",
    )
    sample.refuse(
        seen.event & (seen.times[seen.stop] <= 0),
        "LocationScaleModel takes the log of time, but there is an event at time zero",
        "Give such events a small positive time, such as half the unit of recording.",
    )
    events, k = sample.count(seen.event), len(data.names)
    if k and (events <= k + 1 or np.ptp(seen.stop[seen.event]) == 0):
        raise ValueError(
            f"{k} coefficients need more than {k + 1} events, not all at one time, but there "
            f"are {events} at {len(np.unique(seen.stop[seen.event]))} distinct times. Drop "
            "terms, or use more data."
        )


def _check_origin(data: ModelData) -> None:
    x = data.sample.exog["location"]
    far = np.abs(x.mean(axis=0)) > FARTHEST_ORIGIN * x.std(axis=0)
    if far.any():
        names = np.array(data.schema.designs["location"].names)[far]
        raise ValueError(
            f"With scale=, zero of each covariate is part of the model, but {listing(names)} "
            "lies far from zero. Centre it by subtracting a typical value."
        )


def _data_notes(data: ModelData) -> list[Note]:
    seen, k, found = data.sample.follow_up, len(data.names), []
    events = data.sample.count(seen.event)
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


def _unit_notes(data: ModelData, reference_time: float, chosen: bool) -> list[Note]:
    sample = data.sample
    if _spans_groups(sample.exog["location"], sample.exog["scale"]):
        return []
    text = (
        f"With {listing(data.terms['scale'])} in the scale, the reference time "
        f"({reference_time:g}) and the zero of each covariate are part of the model: "
        "other choices give another fit."
    )
    if chosen:
        return [Note(text)]
    advice = " Centre the covariates, and set reference_time= near a typical event time."
    return [Note(text + advice, UserWarning)]


def _spans_groups(x: FloatArray, z: FloatArray) -> bool:
    """Whether `x` and a constant span every function of `z`, as when both hold one factor."""
    # One function with no special form stands for all.
    generic = np.cos((z - z.mean(axis=0)) / z.std(axis=0) @ np.sqrt(np.arange(z.shape[1]) + 2) + 1)
    generic -= generic.mean()
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    rest = generic - x @ np.linalg.solve(x.T @ x, x.T @ generic)
    return bool(rest @ rest <= 1e-14 * (generic @ generic))
