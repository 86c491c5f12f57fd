"""The curves of a model for every cause's cumulative incidence."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from statsurv._checks import listing, warn
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data.causes import Causes
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.inference.curves.bands import Band, Masked
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.inference.curves.prediction import Means, Request


@dataclass(frozen=True, eq=False)
class IncidenceCurves(HazardCurves):
    """With a cause, its cumulative incidence. Without, the first event of any cause.

    Beyond a stratum's horizon, events were not fitted, and every curve is NaN.
    """

    cause_labels: Sequence[Hashable] = ()
    causes: Causes = field(kw_only=True)
    horizons: FloatArray = field(kw_only=True)  # of each stratum; inf for none

    def default_kind(self, cause: Hashable) -> str:
        return "survival" if cause is None and len(self.cause_labels) > 1 else "cif"

    def read_cause(self, cause: Hashable, which: str) -> Hashable:
        labels = self.cause_labels
        if len(labels) == 1 and which in ("survival", "rmst"):
            raise ValueError(
                f"which={which!r} needs every cause, but reduced= fits only one. Ask for 'cif'."
            )
        if cause is None:
            return labels[0] if len(labels) == 1 else None
        if which in ("survival", "rmst"):
            raise ValueError(
                f"which={which!r} describes the first event of any cause, so it takes no cause=. "
                "For one cause, ask for which='cif'."
            )
        if len(labels) == 1 and not (np.isscalar(cause) and cause == labels[0]):
            raise ValueError(f"This reduced fit describes cause {listing(labels)} only.")
        return labels[self.causes.find(cause)]

    def check(self, request: Request) -> None:
        if request.which != "quantile":
            self.check_horizons(request.rows.stratum[request.rows.valid], request.points)
        super().check(request)
        if len(self.cause_labels) > 1:
            last = self.last_time if request.which == "quantile" else request.points.max()
            last, whole = (
                min(last, self.horizons.max()),
                replace(self, horizons=self.horizons + np.inf),
            )
            total = whole.incidences(replace(request, points=np.array([last]))).sum(axis=0)[:, 0]
            over = request.rows.valid & (total > 1 + 1e-9)
            if over.any():
                warn(
                    f"For {over.sum()} of {len(over)} rows, the causes' incidences sum to more "
                    f"than 1 by time {last:g} (up to {total[over].max():.3f}). The model does not "
                    "hold that late for those covariates."
                )

    def check_times(self, times: FloatArray) -> None:
        if len(inside := times[times <= self.horizons.max() * (1 + RELATIVE_TIE)]):
            super().check_times(inside)

    def check_horizons(self, strata: IntArray, times: FloatArray) -> None:
        """Warn of times beyond these strata's horizons, unless they are our own choice."""
        strata = np.unique(strata)
        passed = self.horizons[strata[self.beyond(strata, times.max(keepdims=True))[:, 0]]]
        if not len(passed) or any(
            np.array_equal(times, own) for own in (self.default_times(), self.plotted_times())
        ):
            return
        ends = listing((float(f"{one:g}") for one in np.unique(passed)), 5)
        warn(
            f"The curve is NaN beyond the horizon, {ends}"
            f"{' by stratum' if np.ptp(self.horizons.clip(max=self.last_time)) else ''}, where the "
            "fit ends. For later times, set a later horizon=, or use FineGray."
        )

    def beyond(self, strata: IntArray, times: FloatArray) -> BoolArray:
        """Mark the times after each stratum's horizon: (strata, times)."""
        return times > self.horizons[strata, None] * (1 + RELATIVE_TIE)

    def _missing(self, request: Request) -> BoolArray:
        times = request.points * (request.which != "quantile")
        return self.beyond(request.rows.stratum, times)

    def default_times(self) -> FloatArray:
        return np.union1d(super().default_times(), self.horizons.clip(max=self.last_time))

    def evaluate(self, request: Request) -> FloatArray:
        values = super().evaluate(request)
        values[self._missing(request)] = np.nan
        return values

    def errors(self, request: Request) -> FloatArray:
        errors = super().errors(request)
        errors[:, self._missing(request)] = np.nan
        return errors

    def band(self, request: Request) -> Band:
        return Masked(super().band(request), self._missing(request))

    def averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        for request in requests[1:]:  # a setting may move everyone to another stratum
            if not np.array_equal(request.rows.stratum, requests[0].rows.stratum):
                self.check_horizons(request.rows.stratum, request.points)
        means, versions = super().averages(requests)
        gaps = np.where([self._missing(one).any(axis=0) for one in requests], np.nan, 0.0)
        return means + gaps, [
            Means(one.estimate + gaps, one.covariance + gaps.T[:, None] + gaps.T[..., None])
            for one in versions
        ]

    def incidences(self, request: Request) -> FloatArray:
        """Give (causes, curves, times)."""
        each = (replace(request, which="cif", cause=one) for one in self.cause_labels)
        return np.array([self.evaluate(one) for one in each])
