"""A joint model's curves, given a subject's true marker or only its measurements."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from statsurv._checks import warn
from statsurv._typing import FloatArray, IntArray
from statsurv.data.columns import where
from statsurv.data.measurements import MarkedDesign, NewMeasurements
from statsurv.data.schema import NewRows, Schema
from statsurv.estimation.follow_up import count_up_to
from statsurv.estimation.joint.outlook import LevelHazards, Outlook, given_measurements
from statsurv.estimation.joint.problem import Parameters
from statsurv.estimation.joint.terms import Interpolation
from statsurv.inference.curves.accumulation import Steps
from statsurv.inference.curves.bands import WaldBand
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.inference.curves.prediction import Request
from statsurv.inference.curves.protocol import ConditionalCurves, covariance_root

MOST_CELLS = 40  # into which a baseline is cut for standard errors: each costs a solve
STEP = 1e-5  # of a standard error, by which the posterior is differenced


@dataclass(frozen=True, eq=False)
class TrueMarkerCurves(HazardCurves):
    """Its `params` and `covariance` are those of the coefficients and the mixed models together."""

    def linear_design(self, request: Request) -> FloatArray:
        return request.rows.exog[""]


@dataclass(frozen=True, kw_only=True)
class MeasuredRequest(Request):
    """With what the measurements up to each curve's entry say."""

    entry: FloatArray
    factor: FloatArray  # R of the measurements [F W] = QR
    group: IntArray

    def part(self, curves: slice) -> Request:
        part = _measured(super().part(curves))
        return replace(part, factor=self.factor[curves], group=self.group[curves])


@dataclass(frozen=True, eq=False)
class OutlookCurves(ConditionalCurves):
    """Curves given measurements, and survival to entry. `whole` has those given the true marker."""

    whole: HazardCurves
    parameters: Parameters
    measurements: NewMeasurements
    # Of each stratum, found when first needed. They do not depend on where the jumps are placed.
    _hazards: dict[int, LevelHazards] = field(default_factory=dict)
    _roots: dict[int, tuple[IntArray, FloatArray]] = field(default_factory=dict)

    @property
    def takes_paths(self) -> bool:
        return False

    def why_not(self, which: str) -> str:
        if which == "linear":
            return "given measurements=, the linear predictor is uncertain and changes over time"
        return super().why_not(which)

    def conditional(self) -> Self:
        return self

    def schema_of_new(self, schema: Schema) -> Schema:
        design = schema.designs[""]
        assert isinstance(design, MarkedDesign)
        return replace(schema, designs={"": design.rest})

    def request(
        self,
        rows: NewRows,
        which: str,
        points: FloatArray,
        cause: Hashable,
        entry: FloatArray | None,
    ) -> MeasuredRequest:
        data, entry = self.measurements.of_rows(rows.frame, entry)
        asked = rows, which, points, self.read_cause(cause, which)
        return MeasuredRequest(*asked, entry=entry, factor=data.factors, group=data.group)

    def check(self, request: Request) -> None:
        super().check(request)
        for curves, steps, _ in self._strata(_measured(request)):
            if (gone := steps.is_infinite(_measured(request).entry[curves])).any():
                warn(
                    "The prediction is NaN where the fitted survival to entry is 0: "
                    f"{where(gone, request.rows.index[curves])}."
                )

    def evaluate(self, request: Request) -> FloatArray:
        survival = np.empty((request.n_curves, len(request.points)))
        for curves, steps, outlook in self._strata(_measured(request)):
            survival[curves] = _survival(_measured(request), curves, steps, outlook)
        with np.errstate(divide="ignore"):
            if request.which == "cumhaz":
                return 0.0 - np.log(survival)
        return 1 - survival if request.which == "cif" else survival

    def errors(self, request: Request) -> FloatArray:
        request = _measured(request)
        shape = len(self.params) + MOST_CELLS + 2, request.n_curves, len(request.points)
        errors = np.zeros(shape)
        for curves, steps, outlook in self._strata(request):
            in_log = self._log_errors(request, curves, steps, outlook)
            if request.which != "cumhaz":
                in_log *= _survival(request, curves, steps, outlook)
            errors[: len(in_log), curves] = in_log
        return errors if request.which == "survival" else -errors

    def marker(self, request: Request) -> WaldBand:
        """Estimate the true marker at the request's times, with the model taken as known."""
        basis = self.measurements.basis.at(request.points)
        mean, sd = np.empty((2, request.n_curves, len(request.points)))
        for curves, _, outlook in self._strata(_measured(request)):
            centre, covariance = outlook.marker()
            mean[curves] = centre @ basis + self.measurements.centre
            sd[curves] = np.sqrt(((covariance @ basis) * basis).sum(axis=1).clip(0))
        missing = np.where(request.rows.valid, 0.0, np.nan)[:, None]
        return WaldBand(mean + missing, sd + missing)

    def _strata(self, request: MeasuredRequest) -> Iterator[tuple[IntArray, Steps, Outlook]]:
        rows, (baseline,) = request.rows, self.whole.estimate.baselines
        populations, effect = self.parameters.populations(self.params), self.params[0]
        curve = given_measurements(populations, request.group, request.factor)
        eta = self._covariates(rows) @ self.params[baseline.columns][1:]
        eta += rows.offset - baseline.shift
        for stratum in np.unique(rows.stratum).tolist():
            curves, steps = np.flatnonzero(rows.stratum == stratum), self.whole.placed(0, stratum)
            if stratum not in self._hazards:
                times, jumps = baseline.times[steps.own], baseline.jumps[steps.own]
                interpolation = Interpolation(times, self.measurements.basis.at(times).T)
                self._hazards[stratum] = LevelHazards.of(jumps, interpolation, effect, populations)
            given = curve[curves], eta[curves], count_up_to(steps.times, request.entry[curves])
            yield curves, steps, Outlook(self._hazards[stratum], effect, *given)

    def _covariates(self, rows: NewRows) -> FloatArray:
        return rows.exog[""] - self.whole.estimate.baselines[0].centre[:, 1:]

    def _log_errors(
        self, request: MeasuredRequest, curves: IntArray, steps: Steps, outlook: Outlook
    ) -> FloatArray:
        """Give the errors of the log of survival."""
        if steps.stratum not in self._roots:
            grid, delta_method = steps.grid(MOST_CELLS + 1), self.whole.delta_method
            covariance = delta_method.joint(steps.sums(grid, delta_method.n_jumps))
            self._roots[steps.stratum] = grid, covariance_root(covariance)
        (grid, root), k = self._roots[steps.stratum], len(self.params)
        at = _levels(request, steps, outlook)
        in_curve, in_cells = outlook.gradients(at, grid)
        gradient = np.zeros((*at.shape, len(root)))
        gradient[:, :, 0] = np.einsum("ctab,cab->ct", in_curve, outlook.curve)
        x = self._covariates(request.rows)[curves, None, :]
        gradient[:, :, 1 : 1 + x.shape[2]] = in_cells.sum(axis=2, keepdims=True) * x
        for j, change in self._curve_changes(request.group[curves], request.factor[curves], root):
            gradient[:, :, j] = outlook.effect * np.einsum("ctab,cab->ct", in_curve, change)
        gradient[:, :, k:] = in_cells / np.diff(steps.levels[grid])
        variances = np.square(root[:, k:]).sum(axis=0)
        local = _local_errors(steps, grid, variances, gradient[:, :, k:], outlook.entry, at)
        return np.concatenate([np.moveaxis(gradient @ root.T, 2, 0), local])

    def _curve_changes(
        self, group: IntArray, factor: FloatArray, root: FloatArray
    ) -> Iterator[tuple[int, FloatArray]]:
        """Differentiate the curves' [μ R] in each parameter of their mixed models."""
        for g in np.unique(group):
            for j in np.r_[self.parameters.steps[g]]:
                size = STEP * np.nan_to_num(np.linalg.norm(root[:, j]), nan=1.0)
                step = size * (np.arange(len(self.params)) == j)
                up, down = (
                    given_measurements(self.parameters.populations(one), group, factor)
                    for one in (self.params + step, self.params - step)
                )
                yield j, (up - down) / (2 * size)


def _measured(request: Request) -> MeasuredRequest:
    assert isinstance(request, MeasuredRequest)
    return request


def _levels(request: Request, steps: Steps, outlook: Outlook) -> IntArray:
    return np.maximum(count_up_to(steps.times, request.points), outlook.entry[:, None])


def _survival(
    request: MeasuredRequest, curves: IntArray, steps: Steps, outlook: Outlook
) -> FloatArray:
    survival = outlook.survival(_levels(request, steps, outlook))
    survival[:, steps.is_infinite(request.points)] = 0.0
    survival[steps.is_infinite(request.entry[curves])] = np.nan
    return survival


def _local_errors(
    steps: Steps,
    grid: IntArray,
    variances: FloatArray,
    gradient: FloatArray,
    entry: IntArray,
    at: IntArray,
) -> FloatArray:
    """Give the errors that the cells' totals leave out.

    One comes from the share of a cell that lies between the entry and the time, as for a Brownian
    bridge. The other is that of a level under interval censoring.
    """
    bounds, levels = steps.levels[grid], steps.levels
    ends = levels[at][:, :, None], levels[entry][:, None, None]
    share = np.subtract(*(one.clip(bounds[:-1], bounds[1:]) for one in ends)) / np.diff(bounds)
    odds = np.divide(1 - share, share, out=np.zeros_like(share), where=share > 1e-9).clip(0)
    bridge, of_levels = np.sqrt((gradient**2 * odds) @ variances), np.zeros(at.shape)
    if steps.level_sd is not None and len(variances):
        rate = np.divide(gradient, share, out=np.zeros_like(share), where=share > 1e-9)
        for level in (at, np.broadcast_to(entry[:, None] + 1, at.shape)):
            cell = (grid.searchsorted(level) - 1).clip(0, len(variances) - 1)
            sd = steps.level_sd[at] if level is at else steps.level_sd[entry, None]
            of_levels += (sd * np.take_along_axis(rate, cell[:, :, None], 2)[:, :, 0]) ** 2
    return np.array([bridge, np.sqrt(of_levels)])
