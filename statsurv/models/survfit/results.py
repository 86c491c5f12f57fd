"""What `survfit` returns."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, fits_in_memory, level, listing, warn
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data.sample import Sample
from statsurv.estimation.nonparametric.risk_table import RiskTable
from statsurv.graphics.survfit import Frame, NumbersAtRisk, plot_groups
from statsurv.inference.curves.bands import Band
from statsurv.inference.nonparametric.at_risk import AtRisk
from statsurv.inference.nonparametric.exact import ExactCurves
from statsurv.inference.nonparametric.protocol import GroupCurves, GroupTest
from statsurv.models import saving
from statsurv.models.base.predictions import read_quantiles, read_times
from statsurv.models.survfit import cautions, requests, tables
from statsurv.models.survfit.figure import Drawing
from statsurv.models.survfit.groups import Groups
from statsurv.models.survfit.reading import Events
from statsurv.models.survfit.tables import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PLOTTED = 24  # groups


@saved("survfit-results")
class SurvfitResults:
    """Curves by group, from `survfit`.

    Frames are tidy and run group by group. Their first columns are the variables of the formula's
    right side, and then `cause` or `state` where there are several.

    Examples
    --------
    >>> import statsurv as ss
    >>> curves = ss.survfit("Surv(etime, cause) ~ sex", ss.datasets.load("mgus2"))
    >>> curves.summary_frame(120, cause=1).round(3)
      sex  cause   time  estimate     se  ci_lower  ci_upper  at_risk
    0   F      1  120.0     0.074  0.011     0.055     0.098      214
    1   M      1  120.0     0.055  0.009     0.041     0.075      210
    """

    def __init__(
        self,
        sample: Sample,
        events: Events,
        groups: Groups,
        curves: GroupCurves,
        table: RiskTable,
        origin: float,
        notes: list[str],
    ) -> None:
        self._sample, self._events, self._groups, self._curves = sample, events, groups, curves
        self._table, self._origin, self._notes = table, origin, notes

    @property
    def nobs(self) -> int:
        """The number of subjects."""
        return self._sample.count()

    @cached_property
    def _at_risk(self) -> AtRisk:
        return AtRisk.of(self._sample, self._table, self._origin)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give each group's subjects and events, and its median time with confidence limits.

        With competing risks the median is that of the time to any event.
        """
        events = self._events
        counts = tables.tally(self._sample, self._table, requests.event_names(events), self._origin)
        frame = pd.DataFrame(counts, self._groups.index)
        if events.causes is not None:
            medians = self.quantiles(0.5, alpha=alpha)[["estimate", "ci_lower", "ci_upper"]]
            frame[["median", "ci_lower", "ci_upper"]] = medians.to_numpy()
        return frame

    def __repr__(self) -> str:
        sample, notes = self._sample, list(self._notes)
        if sample.n_missing:
            notes.insert(0, f"Rows dropped for missing values: {sample.n_missing:,}.")
        if self._origin:
            notes.insert(0, f"Given being at risk at time {self._origin:g}.")
        title = f"{requests.method(self._events, sample)} of {sample.schema.outcome}"
        table = self.summary().T if self._events.states else self.summary()
        return "\n".join([title, table.to_string(float_format="{:.5g}".format), *notes])

    def summary_frame(
        self,
        times: Any = None,
        cause: Hashable = None,
        alpha: float = 0.05,
        *,
        state: Hashable = None,
        which: str | None = None,
    ) -> pd.DataFrame:
        """Give the curves, with standard errors and pointwise confidence limits.

        Parameters
        ----------
        times : float or array_like, optional
            By default, each group's event times. Curves are continuous from the right.
        cause, state : label, optional
            One cause's cumulative incidence, or the probability of one state. By default, all.
        alpha : float
            Limits are formed on the log-log scale, or on the log scale for a mean count.
        which : {"survival", "cif", "state", "mean"}, optional
            The default is "survival" for one kind of event and "cif" for competing risks, where
            "survival" means free of any event.

        Returns
        -------
        DataFrame
            Tidy, with `at_risk`: the subjects who entered before that time and had not left
            before it. It counts `freq_weights`, but not sampling weights.
        """
        _, chosen = requests.curves(self._events, which, cause, state)
        given = None if times is None else self._read_times(times, "times")
        parts, flat = [], []
        for group in range(len(self._groups)):
            points = self._curves.times(group) if given is None else given
            at_risk = {"at_risk": self._count(group, points, at_steps=given is None)}
            for curve in chosen:
                band = self._curves.band(group, curve.state, points)
                parts.append(Part(self._groups.keys(group, **curve.key), points, band, at_risk))
                if (
                    given is not None
                    and (given[np.equal(*band.limits(alpha))] > self._origin).any()
                ):
                    flat.append(group)
        if flat and self._events.states is None:
            warn(cautions.no_events_yet(self._groups, flat, alpha))
        return tables.stack(parts, "time", alpha)

    def _count(self, group: int, times: FloatArray, *, at_steps: bool) -> IntArray:
        table = self._table
        if at_steps and not self._sample.is_weighted and isinstance(self._curves, ExactCurves):
            return (
                table.at_risk[slice(*table.first[group : group + 2])].sum(axis=1).astype(np.int64)
            )
        return self._at_risk.count(group, times)

    def quantiles(self, q: Any = 0.5, cause: Hashable = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the times by which a share `q` has had an event, or an event of one `cause`.

        The limits are the times at which the curve's pointwise limits reach `q`. A time that is not
        reached is NaN. A curve that lies flat on `q` gives the middle of that stretch.

        Examples
        --------
        >>> import statsurv as ss
        >>> curves = ss.survfit("Surv(time, status) ~ trt", ss.datasets.load("veteran"))
        >>> curves.quantiles([0.25, 0.5])["estimate"].tolist()
        [27.0, 103.0, 24.5, 52.5]
        """
        curve = requests.for_quantiles(self._events, cause)
        return self._tidy(self._curves.quantiles, [curve], "quantile", read_quantiles(q), alpha)

    def rmst(
        self, horizon: Any, cause: Hashable = None, alpha: float = 0.05, *, state: Hashable = None
    ) -> pd.DataFrame:
        """Give the restricted mean survival time: the area under the curve from 0 to `horizon`.

        With `cause` it is the mean time lost to that cause, and with multi-state histories the
        mean time spent in each `state`.

        Examples
        --------
        >>> import statsurv as ss
        >>> curves = ss.survfit("Surv(time, status == 2) ~ sex", ss.datasets.load("lung"))
        >>> curves.rmst(600)["estimate"].round(1).tolist()
        [297.3, 397.4]
        """
        _, chosen = requests.curves(self._events, "rmst", cause, state, or_area=True)
        horizons = self._read_times(horizon, "horizon")
        return self._tidy(self._curves.areas, chosen, "time", horizons, alpha)

    def _tidy(
        self,
        band: Callable[[int, int, FloatArray], Band],
        chosen: list[requests.Curve],
        axis: str,
        points: FloatArray,
        alpha: float,
    ) -> pd.DataFrame:
        parts = [
            Part(self._groups.keys(group, **curve.key), points, band(group, curve.state, points))
            for group in range(len(self._groups))
            for curve in chosen
        ]
        return tables.stack(parts, axis, alpha)

    def _read_times(self, times: Any, name: str) -> FloatArray:
        values = read_times(times, name)
        fits_in_memory("This table", 8 * len(values) * len(self._groups), "Ask for fewer times.")
        if note := cautions.beyond(values, self._at_risk, self._curves, self._events, self._groups):
            warn(note)
        return values

    def contrast(
        self,
        times: Any,
        which: str | None = None,
        *,
        cause: Hashable = None,
        state: Hashable = None,
        reference: Any = None,
        kind: str = "difference",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare each group with the first, at fixed times.

        Parameters
        ----------
        times : float or array_like
            For "rmst", the horizons.
        which : {"survival", "cif", "rmst", "state", "mean"}, optional
        cause, state : label, optional
            As in `summary_frame` and `rmst`.
        reference : label or tuple, optional
            Another group to compare with.
        kind : {"difference", "ratio"}
        alpha : float

        Returns
        -------
        DataFrame
            Tidy, keyed by the other groups, with the two-sided Wald test's `pvalue`.

        Examples
        --------
        >>> import statsurv as ss
        >>> curves = ss.survfit("Surv(time, status == 2) ~ sex", ss.datasets.load("lung"))
        >>> curves.contrast(600, "rmst").round(4)[["sex", "estimate", "se", "pvalue"]]
           sex  estimate       se  pvalue
        0    2  100.1473  27.2991  0.0002
        """
        choice("kind", kind, ("difference", "ratio"))
        self._require_groups("contrast")
        which, chosen = requests.curves(self._events, which, cause, state, or_area=True)
        base, points = self._groups.find(reference), self._read_times(times, "times")
        means = [self._curves.means(curve.state, points, which == "rmst") for curve in chosen]
        parts = []
        for group in (one for one in range(len(self._groups)) if one != base):
            for curve, (values, versions) in zip(chosen, means, strict=True):
                band, pvalue = tables.compare(values, versions, group, base, kind)
                keys = self._groups.keys(group, **curve.key)
                parts.append(Part(keys, points, band, {"pvalue": pvalue}))
        return tables.stack(parts, "time", alpha)

    def test(self, rho: float = 0, strata: Any = None, cause: Hashable = None) -> GroupTest:
        """Test that all groups have the same curve.

        For exact times this is the log-rank test, or Gray's for one `cause`. For intervals it is
        the efficient score test of Cox's model, and for recurrent events Ghosh and Lin's test. With
        sampling weights, clusters or recurrences the variance is robust.

        Parameters
        ----------
        rho : float
            Weight each time by the pooled survival to this power (Harrington and Fleming). 1 gives
            Peto and Peto's form of the Wilcoxon test, which favours early differences.
        strata : str, list of str or array_like, optional
            Compare the groups only within these.
        cause : label, optional
            Compare this cause's cumulative incidence. Without it, the time to any event.

        Returns
        -------
        GroupTest
            With `statistic`, `df`, `pvalue` and `table`.
        """
        self._require_groups("test")
        code = requests.for_test(self._events, rho, cause)
        codes = None if strata is None else requests.read_strata(self._sample, strata)
        scores = self._curves.scores(float(rho), codes, code)
        details = [f"rho = {rho:g}"] if rho else []
        if self._events.compete:
            details.append("any event" if cause is None else f"cause {cause}")
        details += [] if strata is None else ["stratified"]
        result = GroupTest.of(scores, self._groups.index, details)
        return result

    def _require_groups(self, what: str) -> None:
        if len(self._groups) < 2:
            names = listing(self._groups.names)
            why = f"{names} has one value" if names else "the formula's right side names none"
            raise ValueError(f"{what}() compares groups, but {why}.")

    def plot(
        self,
        at_risk: bool = False,
        ax: Any = None,
        *,
        which: str | None = None,
        cause: Hashable = None,
        state: Hashable = None,
        times: Any = None,
        alpha: float | None = 0.05,
        marks: bool = True,
        xlabel: str = "Time",
        ylabel: str | None = None,
    ) -> "Figure":
        """Draw the curves, with their confidence bands and a mark where a subject is censored.

        Parameters
        ----------
        at_risk : bool
            Show the numbers at risk under the ticks.
        ax : Axes or sequence of Axes, optional
            With several groups, each cause or state gets a panel. In one Axes they share it.
        which, cause, state : optional
            As in `summary_frame`.
        times : array_like, optional
            The ticks. The axis ends at the last.
        alpha : float or None
            None leaves out the bands.
        marks : bool
            They are left out if a curve has over 200 times of censoring, which would hide it.
        xlabel, ylabel : str, optional

        Examples
        --------
        >>> import statsurv as ss
        >>> curves = ss.survfit("Surv(time, status) ~ celltype", ss.datasets.load("veteran"))
        >>> figure = curves.plot(at_risk=True, times=range(0, 361, 60), xlabel="Days")
        """
        choice("at_risk", at_risk, (True, False))
        which, chosen = requests.curves(self._events, which, cause, state)
        groups, observed = range(len(self._groups)), self._at_risk
        if len(groups) > MOST_PLOTTED:
            raise ValueError(f"{len(groups):,} groups are too many to draw. Use subset=, or merge.")
        alpha = None if alpha is None else level(alpha)
        drawing = Drawing(self._curves, self._groups, observed, alpha, marks)
        frame = Frame(
            xlabel,
            requests.axis_label(self._events, which) if ylabel is None else ylabel,
            (min(map(observed.first_time, groups)), observed.last_time.max()),
            None if times is None else np.unique(read_times(times)),
            1.0 if which == "survival" else None,
        )
        table = NumbersAtRisk([self._groups.label(group) for group in groups], observed.count)
        panels = drawing.panels(chosen, in_one=ax is not None and np.size(ax) == 1)
        return plot_groups(panels, frame, table if at_risk else None, ax)

    def save(self, fname: Any) -> None:
        """Write the curves, with the rows behind them, to a file that `statsurv.load` opens."""
        saving.save(self, fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.unpack, saving.pack(self)
