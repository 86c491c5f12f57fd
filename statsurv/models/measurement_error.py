"""Cox's model on a longitudinal marker that is measured with error."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from statsurv._checks import choice, warn, whole_number
from statsurv._typing import BoolArray, FloatArray
from statsurv.data.levels import encode
from statsurv.data.measurements import MarkedDesign, MarkerTable, check_estimable
from statsurv.data.reading import Needs
from statsurv.data.sample import Sample
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.measurement_error.calibration import (
    Calibration,
    Induced,
    Measurements,
    Populations,
)
from statsurv.estimation.measurement_error.induced import InducedEstimate, coarsen, delay, last_tick
from statsurv.estimation.solve import solve
from statsurv.inference.covariance import MODEL_BASED
from statsurv.models.measurement_error_results import HISTORIES, MeasurementErrorResults
from statsurv.models.model import SurvivalModel
from statsurv.models.results import Note
from statsurv.transformations import as_transformation

SLOW = 2e8  # subjects × event times, at which a fit takes about a minute


class MeasurementErrorCox(SurvivalModel):
    """Cox regression on the true value of a marker that is measured, with error, at visits.

    The hazard is ``λ(t) exp(β X(t) + γ'Z)``, where each subject's marker X follows a curve with
    normal random coefficients. The marker's mixed model is fitted first, and then the hazard that
    it induces given the subject's own measurements. Events may have any censoring, and the
    standard errors allow for both steps.

    Parameters
    ----------
    endog : Surv, Interval or array_like
        The outcome. Plain times need `status`.
    exog : array_like, optional
        The other covariates, Z.
    status, entry, strata, offset : str or array_like, optional
        As for `TransformationModel`.
    ties : {"breslow", "efron"}
        For exact times.
    subject : str or array_like
        The column that names subjects, both in the data and in `measurements`. An array goes by
        its own name there, or else by ``"subject"``.
    measurements : DataFrame
        One row for each measurement. Several at one time are replicates, and count as one visit.
    marker : str
        The marker and its curve, such as ``"w ~ t"``, ``"np.log(w) ~ t + I(t**2)"`` or
        ``"w ~ bs(t, df=4)"``. Each term, and the intercept, is random. A subject is at risk once
        it has had as many visits as there are terms.
    time : str
        The column of times in `measurements`, on the outcome's clock. They may be negative.
    history : {"past", "all"}
        Estimate X(t) from the visits before t, or from all visits. "all" is more precise, but is
        biased if the event changes or ends the measurements.
    marker_by : str, list of str, array_like or False, optional
        Columns of the data whose values each get their own mixed model. By default, the strata;
        False gives one model for everyone.
    grid : int, optional
        Pool the event times into about so many, for speed in a large study.
    **options
        ``weights``, ``freq_weights``, ``start``, ``sampling`` and ``missing``, which all models
        share. A subject with no measurements has a missing marker.

    Examples
    --------
    >>> import statsurv as ss
    >>> visits = ss.datasets.load("pbcseq").eval("t = day / 365.25")
    >>> subjects = visits.drop_duplicates("id").eval("years = futime / 365.25")
    >>> res = ss.MeasurementErrorCox.from_formula(
    ...     "Surv(years, status == 2) ~ age", subjects, subject="id",
    ...     measurements=visits, marker="np.log(bili) ~ t", time="t",
    ... ).fit()
    >>> print(res.params.round(2).to_dict())
    {'np.log(bili)': 0.95, 'age': 0.05}
    """

    _results_class = MeasurementErrorResults
    _methods = ("newton", "em")
    _cov_types = ("HC0", "cluster", "jackknife", "bootstrap")
    _refused: ClassVar[Mapping[str, str]] = {
        "transformation": "the induced hazard has this form under Cox's model only"
    }

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        ties: str = "breslow",
        *,
        subject: Any,
        measurements: Any,
        marker: str,
        time: str,
        history: str = "past",
        marker_by: Any = None,
        grid: int | None = None,
        **options: Any,
    ) -> None:
        self.marker, self.history = marker, choice("history", history, HISTORIES)
        self.ties = choice("ties", ties, ("breslow", "efron"))
        self.grid = None if grid is None else whole_number("grid", grid, 2)
        if subject is None:
            raise ValueError("subject= must name the column that joins data and measurements.")
        source = self._source(endog, exog)
        table = MarkerTable(source, subject, measurements, marker, time, options.get("missing"))
        table.refuse_in(source.main)
        by = strata if marker_by is None else marker_by
        groups = [] if by is None or by is False else source.columns(by, "marker_by")
        extra = {f"marker_by[{j}]": one for j, one in enumerate(groups)}
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        needs = Needs(gaps=True, extra={**extra, "marker": table.positions()})
        sample = self._read(source, {**options, "subject": subject}, needs)
        self._read_marker(sample, table, list(extra))
        self._read_risk(sample)

    def _read_marker(self, sample: Sample, table: MarkerTable, by: list[str]) -> None:
        group, self._groups = np.zeros(len(sample.ids), dtype=np.intp), None
        if by:
            group, self._groups = encode([sample.extra[name] for name in by])
        rest, positions = sample.schema.designs[""], sample.extra["marker"].to_numpy(np.intp)
        design, basis, data = table.learn(positions, group)
        check_estimable(data, sample.weights, self._groups)
        self._measurements: Measurements | None = data
        self._basis = basis.reaching((0.0, sample.follow_up.times[-2]))
        self._n_measurements_missing = table.n_missing
        # statsmodels shows one value of each covariate on a row: here, the marker's mean.
        means = np.add.reduceat(data.table[:, -1], data.first[:-1]) / np.diff(data.first)
        exog = np.column_stack([sample.follow_up.by_row(means) + data.centre, sample.exog[""]])
        self._schema = replace(sample.schema, designs={"": MarkedDesign(design, rest)})
        self._data = replace(sample, schema=self._schema, exog={"": exog})
        self._name_parameters(self._schema.designs)

    def _read_risk(self, sample: Sample) -> None:
        whole, data = sample.follow_up, self._markers
        at_risk, never = delay(whole, data.ready())
        if at_risk.censored.all():
            raise ValueError(
                f"There are no events to fit: a subject is at risk only after {data.n_terms} "
                "visits, one for each term of marker=, and every event came sooner. Use fewer "
                "terms, and check that visits and events are timed on one clock."
            )
        if self.ties == "efron" and at_risk.interval_censored.any():
            raise ValueError("ties='efron' applies only to exact and right-censored times.")
        self._at_risk: FollowUp | None = coarsen(at_risk, self.grid) if self.grid else at_risk
        self._n_never = sample.count(never)
        self._notes += self._risk_notes(sample, at_risk, never)

    def _risk_notes(self, sample: Sample, at_risk: FollowUp, never: BoolArray) -> Iterator[Note]:
        whole, visits = sample.follow_up, self._markers.n_terms
        if never.any():
            yield Note(
                f"A subject is at risk after {visits} visits. {sample.count(never)} never were, "
                f"{sample.count(never & ~whole.censored)} of them with an event, and count in the "
                "marker's mixed model only."
            )
        late = whole.times[at_risk.entry] > np.maximum(whole.times[whole.left], 0.0)
        if unsure := sample.count(at_risk.interval_censored & late):
            yield Note(
                f"{unsure} events lie in an interval that began before the subject was at risk, "
                "and are taken to have come after."
            )
        ends, limit = whole.times[at_risk.right[~at_risk.censored]], self._basis.limits[1]
        if ends.max() > limit:
            yield Note(f"The marker's curve ends at time {limit:g}, and is held flat after.")
        if self.grid is None and len(np.unique(ends)) * whole.n_rows > SLOW * whole.n_strata:
            warn(  # now, and not after the wait
                "With so many subjects and event times the fit will be slow. grid=200 is much "
                "faster, and gives nearly the same answer."
            )

    @property
    def _markers(self) -> Measurements:
        self._sample  # noqa: B018 (raises if the data were removed)
        assert self._measurements is not None
        return self._measurements

    def _without_data(self) -> Self:
        slim = super()._without_data()
        slim._measurements = slim._at_risk = None
        return slim

    def _calibration(
        self, populations: Populations, times: FloatArray, history: str
    ) -> Calibration:
        """Prepare the marker's distribution at these sorted times."""
        data, finite = self._markers, times[np.isfinite(times)]
        seen = last_tick(times, data.times) if history == "past" else np.full(len(data.times), -1)
        basis = self._basis.at(np.clip(times, finite[0], finite[-1]))
        return Calibration(data, populations, basis, seen)

    def _cov_type(self, asked: str | None, clustered: bool) -> str:
        if asked in MODEL_BASED:
            raise ValueError(
                f"cov_type={asked!r} would treat the marker's mixed model as known. Use 'HC0', "
                "'cluster', 'jackknife' or 'bootstrap'."
            )
        return super()._cov_type(asked, clustered)

    def _solve(self, settings: Settings) -> HazardEstimate:
        sample, at_risk = self._sample, self._at_risk
        assert at_risk is not None
        fits = self._markers.fit(sample.weights)
        populations = tuple(one.population for one in fits)
        if not any(one.rank for one in populations):
            raise ValueError(
                f"The effect of {self._names[0]!r} cannot be estimated: subjects differ by no more "
                "than the measurement error explains, so the random-effects covariance is "
                "singular, and zero."
            )
        calibration = self._calibration(populations, at_risk.times, self.history)
        predictor = Induced(calibration, at_risk.subject, sample.exog[""][:, 1:], sample.offset)
        problem = Problem(
            at_risk,
            sample.weights,
            sample.counts,
            (predictor,),
            (as_transformation("ph"),),
            efron=self.ties == "efron",
        )
        hazard = solve(problem, settings)
        return hazard if settings.hold else InducedEstimate(hazard, fits)
