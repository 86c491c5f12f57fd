"""What a family supplies for its curves, and all that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from statsurv._checks import warn
from statsurv._progress import slowly
from statsurv._typing import FloatArray
from statsurv.data.columns import where
from statsurv.data.schema import NewRows, Schema
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.inference.covariance import Covariance
from statsurv.inference.curves.accumulation import runs
from statsurv.inference.curves.bands import Band, Envelope, Widened
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.steps import ROUNDING, InvertedBand, finite

BLOCK_CELLS = 2**22  # numbers in the errors of one block of curves
TIMES_AT_ONCE = 32
ENTRIES_AT_ONCE = 64
MOST_AT_ENTRIES = 2**16  # curves × the different entries at which they are evaluated at once
SMOOTH_POINTS = 2001  # on which a curve without steps is integrated or inverted
SINGLE_EVENT = ("survival", "cif", "cumhaz", "quantile", "rmst", "linear")


@dataclass(frozen=True, eq=False)
class Curves(ABC):
    """The predictions of one fit.

    A family supplies `default_times`, `evaluate` and `errors`. Confidence intervals, quantiles,
    restricted means, standardizing and conditioning on survival follow from those. A family with an
    exact or a faster route to one of them overrides `values`, `band` or `averages`.
    """

    params: FloatArray
    covariance: Covariance
    last_time: float  # of the follow-up

    # What can be asked for

    @property
    def kinds(self) -> tuple[str, ...]:
        """The valid values of `which`."""
        return SINGLE_EVENT

    @property
    def is_step(self) -> bool:
        return True

    @property
    def takes_paths(self) -> bool:
        """Whether a prediction may have time-varying covariates."""
        return True

    def default_kind(self, cause: Hashable) -> str:
        return self.kinds[0]

    def why_not(self, which: str) -> str:
        """Say why this family lacks a kind of prediction that others have."""
        if which == "mean":
            return "that counts recurrent events, and a mean time is 'rmst'"
        if which == "state":
            return "that needs a MultiStateModel"
        if which == "linear":
            return "it has no single linear predictor"
        if "mean" in self.kinds:
            return "that describes the time to a single event, and these events recur"
        if which in ("survival", "rmst"):
            return "that needs every cause, and this model describes one"
        return "its method does not estimate that"

    def read_cause(self, cause: Hashable, which: str) -> Hashable:
        """Check the user's `cause`, and give the label that the request carries."""
        if cause is not None:
            raise ValueError("cause= does not apply to a model without competing risks.")
        return None

    def schema_of_new(self, schema: Schema) -> Schema:
        """Give what new rows must hold, if it is less than the fitted ones did."""
        return schema

    def request(
        self,
        rows: NewRows,
        which: str,
        points: FloatArray,
        cause: Hashable,
        entry: FloatArray | None,
    ) -> Request:
        """Put a request together. A family may add to it."""
        return Request(rows, which, points, self.read_cause(cause, which), entry)

    def check(self, request: Request) -> None:
        """Warn where the data do not support a request."""
        if request.which != "quantile":
            self.check_times(request.points)

    def check_times(self, times: FloatArray) -> None:
        if times.max() > self.last_time * (1 + RELATIVE_TIE):
            warn(
                f"Some times lie beyond the last observed time, {self.last_time:g}. The data say "
                "nothing there, and the curve is held flat."
            )

    # What a family supplies

    @abstractmethod
    def default_times(self) -> FloatArray:
        """Give the sorted times, from 0, at which to show a whole curve: a few hundred at most."""

    @abstractmethod
    def evaluate(self, request: Request) -> FloatArray:
        """Give a curve in time, such as survival: (curves, times)."""

    @abstractmethod
    def errors(self, request: Request) -> FloatArray:
        """Give independent terms of the sampling error of `evaluate`: (terms, curves, times).

        Their cross-products over the first axis are the covariances. They may be units' influence,
        a gradient times a root of a covariance, or centred draws. A term must mean the same in
        every request at the same times.
        """

    def plotted_times(self) -> FloatArray:
        """Give the times that show a whole curve and its band."""
        return self.default_times()

    def all_times(self) -> FloatArray:
        """Give every time at which a step curve changes, or else a fine grid."""
        return np.linspace(0.0, self.last_time, SMOOTH_POINTS)

    def variants(self) -> Sequence["Curves"]:
        """Give the curves whose intervals a band must hold, if the data leave a choice."""
        return [self]

    def linear_design(self, request: Request) -> FloatArray:
        """Give the rows that, times `params`, make the linear predictor without its offset."""
        x = next(iter(request.rows.exog.values()))
        return np.pad(x, [(0, 0), (0, len(self.params) - x.shape[1])])

    # What follows

    def values(self, request: Request) -> FloatArray:
        """Give any kind of prediction: (curves, points)."""
        if request.which not in ("quantile", "rmst"):
            return self.evaluate(request)
        base, read = self._underlying(request, self.all_times())
        blocks = list(runs(request.n_curves, len(base.points)))
        return finite(
            np.vstack([read(self.evaluate(base.part(block))) for block in slowly(blocks, "Curves")])
        )

    def band(self, request: Request) -> Band:
        """Give the estimates with their standard errors and confidence limits."""
        estimate = self.values(request)
        if request.which == "quantile":
            base, read = self._underlying(request, self.default_times())
            incidence = self.band(base)

            def crossings(alpha: float) -> tuple[FloatArray, FloatArray]:
                late, early = map(read, incidence.limits(alpha))
                return np.fmin(early, estimate), np.fmax(late, estimate)

            return InvertedBand(estimate, crossings)
        bands = [
            request.wald_band(estimate if one is self else one.values(request), one.se(request))
            for one in self.variants()
        ]
        return Envelope(estimate, bands)

    def se(self, request: Request) -> FloatArray:
        """Give the standard errors of a curve or a restricted mean: (curves, times)."""
        se = np.empty((request.n_curves, len(request.points)))
        for curves, times, errors in self._error_blocks(request):
            se[curves, times] = np.sqrt(np.einsum("kct,kct->ct", errors, errors))
        return se

    def averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        """Average each request's curves, one for each subject, with the sample's weights.

        Give the means, (requests, times), and each version of them that their intervals must hold.
        """
        units = self.covariance.required_units
        total = units.weights.sum()
        shares, each = units.weights / total, np.stack([self.values(one) for one in requests], 1)
        means, terms = np.tensordot(shares, each, 1), dict[int, FloatArray]()
        for number, request in enumerate(requests):
            for curves, times, errors in self._error_blocks(request):
                shape = len(errors), len(requests), errors.shape[2]
                summed = terms.setdefault(times.start, np.zeros(shape))
                summed[:, number] += np.tensordot(errors, shares[curves], (1, 0))
        covariance = np.concatenate([np.einsum("kat,kbt->tab", one, one) for one in terms.values()])
        # The covariates are a sample too. A correct model's scores are uncorrelated with them.
        covariance += [units.covariance(one.T / total) for one in (each - means).T]
        return means, [Means(means, covariance)]

    def conditional(self) -> "Curves":
        """Give the curves given no event by each request's `entry`."""
        if "survival" not in self.kinds:
            raise ValueError(f"entry= conditions on survival: {self.why_not('survival')}.")
        return ConditionalCurves(self.params, self.covariance, self.last_time, self)

    def _underlying(
        self, request: Request, times: FloatArray
    ) -> tuple[Request, Callable[[FloatArray], FloatArray]]:
        """Give the curve behind a quantile or restricted mean, and the map that reads it."""
        points = request.points
        if request.which == "quantile":
            grid = np.union1d(0.0, times)
            base = replace(request, which="cif", points=grid)
            return base, lambda incidence: _first_times(incidence, grid, points, self.is_step)
        grid = np.union1d(np.append(0.0, points), times[times < points.max()])
        base, at = replace(request, which="survival", points=grid), np.searchsorted(grid, points)
        return base, lambda survival: _areas(survival, grid, self.is_step)[..., at]

    def _error_blocks(self, request: Request) -> Iterator[tuple[slice, slice, FloatArray]]:
        """Give the errors a few curves and times at once, so that memory stays bounded."""
        is_area, count = request.which == "rmst", len(request.points)
        for times in runs(count, 1, count if is_area else TIMES_AT_ONCE):
            base, read = replace(request, points=request.points[times]), None
            if is_area:
                base, read = self._underlying(base, self.default_times())
            first, size = 0, 1
            while first < request.n_curves:
                curves = slice(first, min(first + size, request.n_curves))
                errors = self.errors(base.part(curves))
                yield curves, times, errors if read is None else read(errors)
                first, size = curves.stop, max(1, BLOCK_CELLS * size // max(errors.size, 1))


def _areas(heights: FloatArray, grid: FloatArray, is_step: bool) -> FloatArray:
    cells = heights[..., :-1] if is_step else (heights[..., :-1] + heights[..., 1:]) / 2
    areas = np.zeros_like(heights)
    np.cumsum(cells * np.diff(grid), axis=-1, out=areas[..., 1:])
    return areas


def _first_times(
    incidence: FloatArray, grid: FloatArray, probabilities: FloatArray, is_step: bool
) -> FloatArray:
    """Give the time at which each curve reaches each probability; inf if it never does."""
    highest, curves = np.fmax.accumulate(incidence, axis=1), np.arange(len(incidence))[:, None]
    short = np.column_stack([(~(highest >= p * (1 - ROUNDING))).sum(axis=1) for p in probabilities])
    after = np.minimum(short, len(grid) - 1)
    times, before = grid[after], np.maximum(after - 1, 0)
    if not is_step:
        low, high = highest[curves, before], highest[curves, after]
        past = np.divide(high - probabilities, high - low, np.zeros_like(low), where=high > low)
        times = times - past * (times - grid[before])
    return np.where(short < len(grid), times, np.inf)


@dataclass(frozen=True, eq=False)
class ConditionalCurves(Curves):
    """Curves given no event, of any cause, by each one's entry. Time keeps its origin."""

    whole: Curves
    entries_at_once: ClassVar[int] = ENTRIES_AT_ONCE

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(kind for kind in self.whole.kinds if kind != "linear")

    @property
    def is_step(self) -> bool:
        return self.whole.is_step

    @property
    def takes_paths(self) -> bool:
        return self.whole.takes_paths

    def default_kind(self, cause: Hashable) -> str:
        return self.whole.default_kind(cause)

    def why_not(self, which: str) -> str:
        return "that does not depend on entry=" if which == "linear" else self.whole.why_not(which)

    def read_cause(self, cause: Hashable, which: str) -> Hashable:
        return self.whole.read_cause(cause, which)

    def check(self, request: Request) -> None:
        self.whole.check(request)
        assert request.entry is not None
        if (late := request.rows.valid & (request.entry > self.last_time)).any():
            raise ValueError(
                f"entry lies beyond the last observed time, {self.last_time:g}, where the data say "
                f"nothing: {where(late, request.rows.index)}."
            )

    def default_times(self) -> FloatArray:
        return self.whole.default_times()

    def plotted_times(self) -> FloatArray:
        return self.whole.plotted_times()

    def all_times(self) -> FloatArray:
        return self.whole.all_times()

    def variants(self) -> Sequence[Curves]:
        each = self.whole.variants()
        return [self if one is self.whole else replace(self, whole=one) for one in each]

    def evaluate(self, request: Request) -> FloatArray:
        parts = [self._ratios(part)[:2] for part in self._parts(request)]
        ratio, alive = (np.vstack(arrays) for arrays in zip(*parts, strict=True))
        if (gone := request.rows.valid & (alive[:, 0] <= 0)).any():
            warn(
                "The prediction is NaN where the fitted survival to entry is 0: "
                f"{where(gone, request.rows.index)}."
            )
        if request.which == "cumhaz":
            with np.errstate(divide="ignore"):
                return -np.log(ratio) if request.cause is None else -np.log1p(-ratio)
        return 1 - ratio if request.which == "cif" and request.cause is None else ratio

    def errors(self, request: Request) -> FloatArray:
        blocks = [self._errors(part) for part in slowly(self._parts(request), "Entries")]
        most = max(map(len, blocks))
        return np.hstack([np.pad(one, [(0, most - len(one)), (0, 0), (0, 0)]) for one in blocks])

    def band(self, request: Request) -> Band:
        """Until its first event after entry a curve has no variance: give it the limits there."""
        band, others, entry = super().band(request), [], request.entry
        assert entry is not None
        if request.which in ("quantile", "rmst"):
            return band
        start = 1.0 if request.which == "survival" else 0.0
        eventless = (band.estimate == start) & (request.points > entry[:, None])
        times = self.all_times() if eventless.any() else np.empty(0)
        for curve in np.flatnonzero(eventless.any(axis=1) & request.rows.valid).tolist():
            own = replace(request.part(slice(curve, curve + 1)), points=np.append(0.0, times))
            if len(moved := own.points[np.abs(self.evaluate(own)[0] - start) > 0]):
                others.append(
                    (curve, eventless[curve], super().band(replace(own, points=moved[:1])))
                )
        return Widened(band, others)

    def _parts(self, request: Request) -> list[Request]:
        """Cut curves with many different entries into blocks: each is evaluated at all of them."""
        assert request.entry is not None
        if (count := len(np.unique(request.entry))) == 1:
            return [request]
        size = self.entries_at_once if count > self.entries_at_once else MOST_AT_ENTRIES // count
        return [request.part(block) for block in runs(request.n_curves, 1, size)]

    def _ratios(self, request: Request) -> tuple[FloatArray, FloatArray, "_Landmarks"]:
        """Give conditional survival, or a cause's conditional incidence, and survival to entry."""
        at = _Landmarks.of(request)
        later, alive = at.split(self.whole.evaluate(at.survival))
        if request.cause is not None:
            later = np.subtract(*at.split(self.whole.evaluate(at.incidence)))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(alive > 0, np.clip(later / alive, 0.0, 1.0), np.nan), alive, at

    def _errors(self, request: Request) -> FloatArray:
        ratio, alive, at = self._ratios(request)
        of_later, of_alive = at.split(self.whole.errors(at.survival))
        if request.cause is not None:
            of_later = np.subtract(*at.split(self.whole.errors(at.incidence)))
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = (of_later - ratio * of_alive) / alive
            if request.which == "cumhaz":
                errors /= ratio if request.cause is None else 1 - ratio
        return errors if request.cause is not None or request.which == "survival" else -errors


@dataclass(frozen=True)
class _Landmarks:
    """Requests for whole curves at some times and entries, and where each curve reads them."""

    survival: Request
    incidence: Request
    positions: FloatArray  # (curves, times + 1) the times, none before the entry, then the entry

    @classmethod
    def of(cls, request: Request) -> "_Landmarks":
        assert request.entry is not None
        grid, entry = np.union1d(request.points, request.entry), request.entry[:, None]
        positions = np.searchsorted(grid, np.hstack([np.maximum(request.points, entry), entry]))
        incidence = replace(request, which="cif", points=grid, entry=None)
        return cls(replace(incidence, which="survival", cause=None), incidence, positions)

    def split(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        own = values[..., np.arange(len(self.positions))[:, None], self.positions]
        return own[..., :-1], own[..., -1:]


def covariance_root(covariance: FloatArray) -> FloatArray:
    """Give R with R'R equal to a covariance, which may be singular or NaN."""
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    scale = np.sqrt(np.abs(np.diag(covariance)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.sqrt(values.clip(0.0))[:, None] * vectors.T * scale


def errors_of_draws(draws: Sequence[FloatArray] | FloatArray, like: FloatArray) -> FloatArray:
    """Turn draws from a sampling distribution into terms of error, or NaN if they are too few."""
    if len(draws) < 2:
        return np.full((1, *like.shape), np.nan)
    return (np.asarray(draws) - np.mean(draws, axis=0)) / np.sqrt(len(draws) - 1)


def means_of_draws(
    estimate: FloatArray, draws: Sequence[FloatArray]
) -> tuple[FloatArray, list[Means]]:
    """Give `Curves.averages` from the means, (requests, times), and draws of them."""
    errors = errors_of_draws(draws, estimate)
    return estimate, [Means(estimate, np.einsum("bit,bjt->tij", errors, errors))]
