"""The curves of a model for every cause's cumulative incidence."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from statsurv._checks import listing, warn
from statsurv._typing import FloatArray
from statsurv.data.causes import Causes
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.inference.curves.prediction import Request


@dataclass(frozen=True, eq=False)
class IncidenceCurves(HazardCurves):
    """With a cause, its cumulative incidence. Without, the first event of any cause."""

    cause_labels: Sequence[Hashable] = ()
    causes: Causes = field(kw_only=True)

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
        super().check(request)
        if len(self.cause_labels) > 1:
            last = self.last_time if request.which == "quantile" else request.points.max()
            total = self.incidences(replace(request, points=np.array([last]))).sum(axis=0)[:, 0]
            over = request.rows.valid & (total > 1 + 1e-9)
            if over.any():
                warn(
                    f"For {over.sum()} of {len(over)} rows, the causes' incidences sum to more "
                    f"than 1 by time {last:g} (up to {total[over].max():.3f}). The model does not "
                    "hold that late for those covariates."
                )

    def incidences(self, request: Request) -> FloatArray:
        """Give (causes, curves, times)."""
        each = (replace(request, which="cif", cause=one) for one in self.cause_labels)
        return np.array([self.evaluate(one) for one in each])
