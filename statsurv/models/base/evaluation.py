"""Judging a fit's predicted risks against the outcomes in some data."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import choice, level, listing, warn, whole_number
from statsurv._threads import one_blas_thread
from statsurv._typing import BoolArray, FloatArray
from statsurv.data.causes import read_causes
from statsurv.data.formula.scope import Scope
from statsurv.data.reading import OUTCOME_OPTIONS, Needs, Options, read_sample
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.estimation.follow_up import ORIGIN, RELATIVE_TIE
from statsurv.graphics.accuracy import plot_calibration
from statsurv.inference.accuracy import METRICS, NullBrier, Recalibration, RightCensored
from statsurv.inference.curves.bands import Band, WaldBand, tidy
from statsurv.inference.resampling import Resampling, run_replicates
from statsurv.inference.units import Units
from statsurv.models.base.fit import Fit
from statsurv.models.base.predictions import Predictions, read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FEW_CASES = 20  # or controls; with fewer, the intervals cover too rarely
CASES_PER_GROUP, MOST_GROUPS = 10, 10
WIDE_GAP = 0.2  # of the time, without a visit


@runtime_checkable
class OfOneCause(Protocol):
    """Curves that describe one cause without being asked for it."""

    @property
    def cause(self) -> Hashable: ...


@dataclass(frozen=True)
class Validation:
    """Subjects with their outcomes, and the risks that a fit predicts for them."""

    sample: Sample
    units: Units
    counted: BoolArray  # whose event is of the cause that is predicted
    times: FloatArray
    risks: FloatArray  # (subjects, times)

    @classmethod
    def of(
        cls, fit: Fit, data: Any, times: FloatArray, scope: Scope, given: Mapping[str, Any]
    ) -> Self:
        options = dict(given)
        own = {name: options.pop(name, None) for name in ("outcome", "censored", "cause", "groups")}
        reading = {name: options.pop(name) for name in OUTCOME_OPTIONS if name in options}
        landmark = _read_landmark(reading, times, options)
        asked = Predictions.of(fit, options, landmark)
        if "cif" not in asked.curves.kinds:
            raise ValueError(
                f"A {fit.estimator.name} predicts no risk: {asked.curves.why_not('cif')}."
            )
        if data is None:
            raise ValueError("Pass the data on which to judge the fit, best other than its own.")
        rows = asked.new_rows(data)
        risks = np.zeros((len(rows.index), len(times)))
        if rows.valid.any():  # the others are dropped and counted with all incomplete rows
            request = asked.request(
                replace(rows, valid=np.ones_like(rows.valid)), "cif", times, None, own["cause"]
            )
            risks, own["cause"] = asked.curves.values(request), request.cause
            if isinstance(asked.curves, OfOneCause):
                own["cause"] = asked.curves.cause
        known = np.where(rows.valid, 0.0, np.nan)
        sample, counted = _read_outcome(fit, rows.frame, known, scope, own, reading)
        if landmark is not None:
            known[sample.position[~_at_risk(sample, landmark)]] = np.nan
            with warnings.catch_warnings(action="ignore"):  # the first reading has given them
                sample, counted = _read_outcome(fit, rows.frame, known, scope, own, reading)
        cluster = sample.cluster if own["groups"] is None else sample.clusters(own["groups"])
        units = Units(sample.weights, sample.counts, cluster)
        return cls(sample, units, counted, times, risks[sample.position])

    def __post_init__(self) -> None:
        seen = self.sample.follow_up
        self.sample.refuse(
            (seen.entry != ORIGIN) | (np.diff(seen.first_row) > 1),
            "Accuracy needs one row for each subject, followed from time 0, but there is delayed "
            "entry or long data",
            "Keep one row for each subject who is under observation at a landmark time, write its "
            "outcome from time 0, and pass that time as entry=.",
        )
        last = seen.times[seen.left].max()
        if len(late := self.times[self.times >= last * (1 - RELATIVE_TIE)]):
            raise ValueError(
                f"Nobody in these data is followed beyond time {last:g}, so nothing can be judged "
                f"at {listing(late)}. Choose earlier times."
            )
        if np.isnan(self.risks).any():
            raise ValueError(
                "The fit predicts no risk that late for some rows. Choose earlier times."
            )

    def _known(self, time: float) -> tuple[int, int]:
        """Count the subjects who are known to be cases, and controls."""
        seen = self.sample.follow_up
        ended = seen.times[seen.right] <= time * (1 + RELATIVE_TIE)
        controls = (ended & ~self.counted) | (~ended & (seen.times[seen.left] >= time))
        return self.sample.count(ended & self.counted), self.sample.count(controls)

    def accuracy(self, alpha: float, plan: Resampling) -> pd.DataFrame:
        estimate, se = np.empty((2, len(METRICS), len(self.times)))
        seen = self.sample.follow_up
        exact = RightCensored(seen, self.sample.weights, self.counted)
        with one_blas_thread():
            for j, time in enumerate(self.times):
                if seen.interval_censored.any():
                    estimate[:, j], se[:, j] = self._recalibrated(self.risks[:, j], time, plan)
                else:
                    estimate[:, j], influence = exact.evaluate(self.risks[:, j], time)
                    se[:, j] = np.sqrt(np.diag(self.units.covariance(influence)))
        if few := [time for time in self.times if min(self._known(time)) < FEW_CASES]:
            warn(
                f"At time {listing(few)}, fewer than {FEW_CASES} subjects are known to have had "
                "the event, or to be free of it, so the confidence intervals are too narrow. "
                "Choose times nearer the middle of follow-up."
            )
        # The AUC is skewed as it nears 1, and a Brier score as it nears 0.
        bands: list[Band] = [
            WaldBand(estimate[0], se[0], "survival"),
            WaldBand(estimate[1], se[1], "incidence"),
            NullBrier(WaldBand(estimate[2], se[2], "incidence")),
        ]
        tables = [
            tidy({"metric": [name]}, "time", self.times, band, level(alpha))
            for name, band in zip(METRICS, bands, strict=True)
        ]
        return pd.concat(tables, ignore_index=True)

    def _recalibrated(
        self, risk: FloatArray, time: float, plan: Resampling
    ) -> tuple[FloatArray, FloatArray]:
        sample, units, visits = self.sample, self.units, self.sample.follow_up.times
        before, after = visits[visits <= time].max().clip(0), visits[visits >= time].min()
        if after - before > WIDE_GAP * time:
            warn(
                f"Nobody was seen between times {before:g} and {after:g}, so the data do not say "
                f"who had the event by {time:g}. Choose a time of visits."
            )
        model = Recalibration.of(
            sample.follow_up, sample.weights, sample.counts, self.counted, risk, time
        )
        drawn = run_replicates(lambda rng: model.replicate(units.draw(rng)), plan)
        if drawn.n_failed or not model.estimate.converged:
            warn(
                f"At time {time:g} the model behind the unknown states did not always converge, so "
                "the measures are unreliable. They need more events.",
                ConvergenceWarning,
            )
        return model.evaluate(), np.sqrt(np.diag(drawn.covariance(len(METRICS))))

    def calibration(self, n_groups: int | None, alpha: float) -> "Calibration":
        from statsurv.models.survfit import survfit

        sample, seen, (time,), risk = (
            self.sample,
            self.sample.follow_up,
            self.times,
            self.risks[:, 0],
        )
        if n_groups is None:
            n_groups = int(np.clip(min(self._known(time)) // CASES_PER_GROUP, 2, MOST_GROUPS))
        cuts = np.arange(1, whole_number("n_groups", n_groups, 1)) / n_groups
        order = np.argsort(risk)
        edges = risk[order][
            np.searchsorted(np.cumsum(sample.weights[order]), cuts * sample.weights.sum())
        ]
        frame = pd.DataFrame(
            {
                "left": seen.times[seen.left].clip(0.0),
                "right": seen.times[seen.right],
                "cause": np.where(seen.censored, 0, 2 - self.counted),
                "group": np.unique(np.searchsorted(edges, risk), return_inverse=True)[1] + 1,
            }
        )
        compete = (frame["cause"] == 2).any()
        outcome = "Surv(left, cause)"
        if seen.interval_censored.any():
            outcome = "Interval(left, right, cause)" if compete else "Interval(left, right)"
        weights = sample.weights / sample.counts if sample.is_weighted else None
        curves = survfit(
            f"{outcome} ~ group",
            frame,
            weights=weights,
            freq_weights=sample.counts,
            groups=self.units.cluster,
        )
        table = curves.summary_frame(time, 1 if compete else None, level(alpha), which="cif")
        group = frame["group"] - 1
        table = table[["group", "estimate", "se", "ci_lower", "ci_upper"]].copy()
        table.insert(1, "subjects", np.bincount(group, sample.counts).round().astype(int))
        mean = np.bincount(group, sample.weights * risk) / np.bincount(group, sample.weights)
        table.insert(2, "predicted", mean)
        return Calibration(table, time)


class Calibration:
    """Observed against predicted risk, in groups of predicted risk, from ``calibration``.

    Attributes
    ----------
    table : DataFrame
        For each ``group``, its ``subjects``, their mean ``predicted`` risk, and the observed
        ``estimate`` with its ``se``, ``ci_lower`` and ``ci_upper``.
    """

    def __init__(self, table: pd.DataFrame, time: float) -> None:
        self.table, self._time = table, time

    def __repr__(self) -> str:
        return self.table.to_string(index=False, float_format="{:.3f}".format)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the groups, with the line on which those of a calibrated model lie."""
        return plot_calibration(self.table, self._time, ax)


def _read_landmark(
    reading: dict[str, Any], times: FloatArray, options: Mapping[str, Any]
) -> float | None:
    """Take an ``entry=`` that is one number out of the options of the outcome."""
    if not isinstance(reading.get("entry"), Real):
        if options.get("measurements") is not None:
            raise ValueError(
                "With measurements=, give a landmark time as entry=. Later measurements would "
                "betray the outcome, so only those up to it are used."
            )
        return None
    landmark = float(read_times(reading.pop("entry"), "entry")[0])
    if times.min() <= landmark:
        raise ValueError(f"times must come after entry={landmark:g}, and are counted from 0.")
    return landmark


def _at_risk(sample: Sample, landmark: float) -> BoolArray:
    """Mark the rows of the subjects who are known to be free of events at a landmark."""
    seen = sample.follow_up
    left, right = seen.times[seen.left].clip(0.0), seen.times[seen.right]
    sample.refuse(
        seen.interval_censored & (left < landmark) & (landmark < right),
        f"It is unknown who is still at risk at entry={landmark:g}, which lies within an interval",
        "Choose a time at which everyone was seen.",
    )
    at_risk = np.where(seen.interval_censored, left >= landmark, left > landmark)
    if not (at_risk & ~seen.censored).any():
        raise ValueError(f"Nobody has an event after entry={landmark:g}. Choose an earlier time.")
    return seen.by_row(at_risk)


def _read_outcome(
    fit: Fit,
    frame: pd.DataFrame,
    known: FloatArray,
    scope: Scope,
    own: Mapping[str, Any],
    given: Mapping[str, Any],
) -> tuple[Sample, BoolArray]:
    """Read the outcome as the fit did, unless the user gives it. `known` is NaN on rows to drop."""
    fitted, outcome, cause = fit.schema.response, own["outcome"], own["cause"]
    options: dict[str, Any] = {
        name: column
        for name, column in (fitted.options if fitted else {}).items()
        if outcome is None or name in ("weights", "freq_weights")
    } | dict(given)
    if outcome is None:
        if not (fitted and fitted.code) or options.get("status", "") is None:
            raise ValueError(
                "This fit does not know its outcome by the names of columns. Pass outcome=, as in "
                "outcome='Surv(time, status)' or outcome=ss.Surv(time, status)."
            )
        outcome = fitted.code
    if isinstance(outcome, str):
        source = Source.of_formula(f"{outcome} ~ 1", frame, scope)
    else:
        source = Source(frame, scope, outcome, labelled=not fit.schema.from_arrays)
    label = fitted.label if fitted else None if cause is None else "cause"
    censored = own["censored"] if own["censored"] is not None else fitted.censored if fitted else 0
    needs = Needs(label, censored, gaps=True, extra={"a covariate": known})
    sample = read_sample(source, {"": []}, Options(**options), needs)
    for message in sample.warnings:
        warn(message)
    if sample.n_missing:
        warn(f"{sample.n_missing} of {len(frame)} rows are incomplete, and are left out.")
    lost = [f"{name}=" for name, value in options.items() if value is None and name not in given]
    if fit.summary.sampling and not sample.is_weighted:
        lost.append("weights=")
    if lost:
        warn(f"The fit used {' and '.join(lost)}. If these rows need that too, pass it.")
    return sample, _counted(sample, cause, censored)


def _counted(sample: Sample, cause: Hashable, censored: Hashable) -> BoolArray:
    if cause is None:
        return ~sample.follow_up.censored
    causes, codes = read_causes(sample, censored)
    return codes == causes.labels.index(choice("A cause in these data", cause, causes.labels))
