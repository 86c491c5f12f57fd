"""The results of the joint model for competing risks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from statsurv._checks import listing, warn
from statsurv._typing import FloatArray
from statsurv.data.schema import NewRows
from statsurv.estimation.competing_risks import first_overfull, share_overfull
from statsurv.graphics.stacked import plot_stacked
from statsurv.inference.curves.prediction import Request
from statsurv.models.diagnostics import Diagnostics
from statsurv.models.hazard_results import HazardResults
from statsurv.models.results import Note
from statsurv.models.summary import Facts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 12
OVERFULL = 0.01  # the share of subjects that is worth a note
BIASING = 0.05  # and a warning: in simulations, intervals then begin to miss


class CompetingRisksResults(Diagnostics, HazardResults):
    """The results of `CompetingRisksModel`.

    With ``cause=``, a prediction is that cause's cumulative incidence, or the cumulative hazard or
    quantile of it. Without, "survival", "cif" and "rmst" describe the first event of any cause.
    """

    _title = "Competing Risks Model"

    @property
    def _cause_labels(self) -> Sequence[Any]:
        return list(self.model.transformation)

    @property
    def _specification(self) -> Any:
        shapes = {cause: one.shape_parameters for cause, one in self.model.transformation.items()}
        return shapes, self.model._horizons

    def _describe_model(self) -> Facts:
        chosen = self.model.transformation
        if len(set(map(str, chosen.values()))) == 1:
            return [("Transformation", str(next(iter(chosen.values()))))]
        return [(f"Transformation {cause}", str(one)) for cause, one in chosen.items()]

    def _describe_sample(self) -> Facts:
        *facts, dropped = super()._describe_sample()
        return [*facts, *self.model._causes.facts, dropped]

    def _fit_notes(self) -> list[Note]:
        notes = super()._fit_notes()
        if (share := share_overfull(self._estimate)) >= OVERFULL:
            remedy = "Compare with a fit of one cause, by reduced=."
            if not self.model._sample.follow_up.interval_censored.any():
                horizon = first_overfull(self._estimate, OVERFULL)
                remedy = f"Refit with horizon={horizon:.4g}, where that begins, or use FineGray."
            text = (
                f"By the end the fitted incidences sum to more than 1 for {share:.0%} of subjects, "
                f"so the model does not hold that late, and one cause may bias another. {remedy}"
            )
            notes.append(Note(text, UserWarning if share >= BIASING else None))
        return notes

    def _read_cause(self, cause: Any, which: str) -> Any:
        labels = self._cause_labels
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
        if len(labels) == 1 and not (np.ndim(cause) == 0 and cause == labels[0]):
            raise ValueError(f"This reduced fit describes cause {listing(labels)} only.")
        return labels[self.model._causes.find(cause)]

    def _request(
        self, rows: NewRows, which: str | None, times: Any, quantiles: Any, cause: Any
    ) -> Request:
        if which is None and (cause is not None or len(self._cause_labels) == 1):
            which = "cif"
        request = super()._request(rows, which, times, quantiles, cause)
        if request.which != "linear" and len(self._cause_labels) > 1:
            last = self._last_time if request.which == "quantile" else request.points.max()
            total = self._incidences(replace(request, points=np.array([last]))).sum(axis=0)
            over = rows.valid & (total[:, 0] > 1 + 1e-9)
            if over.any():
                warn(
                    f"For {over.sum()} of {len(over)} rows, the causes' incidences sum to more "
                    f"than 1 by time {last:g} (up to {total[over].max():.3f}). The model does not "
                    "hold that late for those covariates."
                )
        return request

    def _incidences(self, request: Request) -> FloatArray:
        """Give (causes, curves, times)."""
        each = (replace(request, which="cif", cause=one) for one in self._cause_labels)
        return np.array([self._curves(one) for one in each])

    def plot_stacked(
        self, exog: Any = None, times: Any = None, *, ax: Any = None, **rows: Any
    ) -> "Figure":
        """Draw all causes' cumulative incidences on top of each other, a panel for each new row.

        The space above them is the chance of no event.

        Parameters
        ----------
        exog, times, **rows
            As in `predict`.
        ax : matplotlib axes, or a list with one for each row, optional

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("mgus2")
        >>> res = ss.CompetingRisksModel.from_formula("Surv(etime, cause) ~ sex", data).fit()
        >>> len(res.plot_stacked(data.drop_duplicates("sex")).axes)
        2
        """
        new = self._new_rows(exog, rows)
        if len(new.index) > MOST_PANELS:
            raise ValueError(f"That would draw {len(new.index)} panels. Pass the few rows to show.")
        request = self._request(new, "cif", times, None, None)
        request = replace(request, points=np.sort(request.points))
        incidence = np.where(new.valid[:, None], self._incidences(request), np.nan)
        title, names = self._legend(new)
        titles = [f"{title}: {name}" if title else name for name in names]
        titles = titles if len(titles) > 1 else [""]
        return plot_stacked(request.points, incidence, self._cause_labels, titles, ax)
