"""The estimator and the fit of a multi-state model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data.states import Histories, States
from statsurv.estimation.estimate import Settings, UnidentifiedError
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import Problem
from statsurv.estimation.multi_state import (
    MultiStateEstimate,
    last_thin_event,
    of_transition,
    solve_multi_state,
)
from statsurv.inference.curves import baseline
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.inference.diagnostics.report import FitChecks
from statsurv.inference.multi_state.curves import StateCurves
from statsurv.models.base.covariates import Counted
from statsurv.models.base.diagnostics import fit_checks
from statsurv.models.base.equations import with_equations
from statsurv.models.base.estimator import Estimator, ModelData
from statsurv.models.base.fit import Fit
from statsurv.models.base.notes import Facts
from statsurv.models.base.predictions import read_times
from statsurv.models.transformation.fit import TransformationEstimator, TransformationFit
from statsurv.transformations import Logarithmic


@saved("multi-state.estimator")
@dataclass(frozen=True, eq=False)
class MultiStateEstimator(Estimator):
    ties: str
    states: States
    has_causes: bool  # the outcome names causes, not states
    histories: Histories | None
    partial_columns: tuple[Hashable, ...] = ()  # those that are missing in some states

    name = "MultiStateModel"

    @property
    def labels(self) -> list[Any]:
        """What users call each transition: its cause, or ``well_to_ill``."""
        return self.states.labels[1:] if self.has_causes else self.states.names

    def follow_ups(self) -> list[FollowUp]:
        seen, rows = self.data.sample.follow_up, self.histories
        assert rows is not None
        return [
            of_transition(seen, rows.state == origin, rows.transition == k)
            for k, (origin, _) in enumerate(self.states.transitions)
        ]

    def solve(self, settings: Settings) -> MultiStateEstimate:
        sample = self.data.sample
        # Transitions with the same terms share one matrix, and so one predictor.
        made = {id(x): key for key, x in sample.exog.items()}
        shared = {matrix: sample.predictor(key) for matrix, key in made.items()}
        predictors = tuple(shared[id(x)] for x in sample.exog.values())
        problem = Problem(
            sample.follow_up,
            sample.weights,
            sample.counts,
            predictors,
            (Logarithmic(0),) * len(predictors),
            efron=self.ties == "efron",
        )
        try:
            return solve_multi_state(problem, self.follow_ups(), settings)
        except UnidentifiedError as error:
            *others, name = (self.data.names[j] for j in error.columns)
            fault = f"collinear with {listing(others)}" if others else "constant"
            raise ValueError(
                f"The effect of {name!r} cannot be estimated: it is {fault} among those at risk "
                "of that transition. Give the transition its own terms with formulas=."
            ) from None

    def without_data(self) -> Self:
        return replace(super().without_data(), histories=None)


@saved("multi-state.fit")
@dataclass(frozen=True, eq=False)
class MultiStateFit(Fit):
    estimator: MultiStateEstimator
    estimate: MultiStateEstimate
    tied: list[FloatArray] | None = None  # under Efron's rule, the events at each jump
    thin_until: tuple[float, ...] = ()  # each transition's last event among a handful at risk

    title = "Multi-State Model"
    curve_options = ("state", "start_state", "entry")

    def completed(self) -> Self:
        seen, tied = self.sample.follow_up, None
        counts, sets = seen.by_row(self.sample.counts), [one.sets for one in self.estimate.parts]
        if self.estimator.ties == "efron":
            tied = [one.by_jump(counts[one.events]) for one in sets]
        thin = seen.times[[last_thin_event(one, counts) for one in sets]]
        return replace(super().completed(), tied=tied, thin_until=tuple(thin.tolist()))

    @property
    def key(self) -> str:
        """The column of a tidy frame that names a transition."""
        return "cause" if self.estimator.has_causes else "transition"

    # Curves

    @cached_property
    def curves(self) -> StateCurves:
        estimator, states = self.estimator, self.estimator.states
        hazards = HazardCurves(*self.curve_basics, self.estimate, self.schema, estimator.labels)
        return StateCurves(
            *self.curve_basics,
            hazards,
            states,
            estimator.has_causes,
            self.tied,
            self.thin_until,
            states.initial,
        )

    def curves_with(self, options: Mapping[str, Any]) -> StateCurves:
        curves, states = self.curves, self.estimator.states
        if (label := options.get("state")) is not None:
            curves = replace(curves, state=states.find(label))
        if (label := options.get("start_state")) is not None:
            curves = replace(curves.conditional(), start=states.find(label, "start_state="))
            if curves.start not in (origin for origin, _ in states.transitions):
                raise ValueError(f"Nobody leaves start_state={label!r}, so there is no curve.")
        if (entry := options.get("entry")) is not None:
            if np.ndim(entry) or isinstance(entry, str):
                raise ValueError("To standardize, entry= must be one time for all subjects.")
            curves = replace(curves.conditional(), entry=read_times(entry, "entry")[0])
        return curves

    def check_fitted_rows(self, changed: Mapping[Hashable, object]) -> None:
        if lacking := [one for one in self.estimator.partial_columns if one not in changed]:
            raise ValueError(
                f"{listing(lacking)} is known in some states only, so the fitted rows cannot "
                "stand for whole histories. Predict for new rows that give it a value."
            )
        sample = self.sample
        if changed and not self.estimator.has_causes:
            first = sample.follow_up.by_row(sample.follow_up.first_row[:-1])
            varying = [
                name
                for name, values in sample.frame.items()
                if name not in (*changed, self.schema.time)
                and not values.equals(values.iloc[first].set_axis(values.index))
            ]
            if varying:
                raise ValueError(
                    f"{listing(varying)} changes within subjects, and its values along the paths "
                    "that they did not take are unknown. Set it too, or use predict()."
                )

    def baseline(self, times: FloatArray | None, alpha: float) -> pd.DataFrame:
        table = baseline.cumulative(self.curves.hazards, times, alpha)
        return table.rename(columns={"cause": self.key})

    def baseline_hazard(
        self, times: FloatArray | None, bandwidth: float | None, kernel: str, alpha: float
    ) -> pd.DataFrame:
        each = [
            one.baseline_hazard(times, bandwidth, kernel, alpha) for one in self.transition_fits
        ]
        for table, label in zip(each, self.estimator.labels, strict=True):
            table.insert(int("stratum" in table), self.key, label)
        bandwidths = [width for table in each for width in table.attrs.pop("bandwidths")]
        table = pd.concat(each, ignore_index=True)
        table.attrs["bandwidths"] = bandwidths
        return table

    # Each transition by itself

    @cached_property
    def transition_fits(self) -> list[TransformationFit]:
        """The Cox model of each transition, on all rows. Those in other states have no length."""
        sample, estimate, fits = self.sample, self.estimate, []
        for key, part, at in zip(
            sample.exog, estimate.parts, estimate.problem.columns, strict=True
        ):
            own = with_equations(sample, {"": key})
            data = ModelData.of(replace(own, follow_up=part.problem.follow_up))
            estimator = TransformationEstimator(data, Logarithmic(0), self.estimator.ties, False)
            covariance = replace(self.covariance, matrix=self.covariance.matrix[at, at])
            shared = self.summary, self.settings, self.use_t
            fits.append(TransformationFit(estimator, part, covariance, *shared))
        return fits

    def chosen(self, cause: Hashable) -> list[tuple[Any, str, TransformationFit]]:
        """Give the label, the prefix and the fit of one transition, or of all."""
        each = [*zip(self.estimator.labels, self.schema.designs, self.transition_fits, strict=True)]
        return each if cause is None else [each[self.curves.find_transition(cause)]]

    def residuals(self, kind: str, cause: Hashable, collapse: bool) -> pd.Series | pd.DataFrame:
        chosen = self.chosen(cause)
        each = [one.residuals(kind, None, collapse) for _, _, one in chosen]
        if kind in ("martingale", "deviance"):
            labels = pd.Index([label for label, _, _ in chosen], name=self.key)
            values = np.column_stack(each)
            return each[0] if cause is not None else pd.DataFrame(values, each[0].index, labels)
        names = [f"{key}.{name}" for _, key, one in chosen for name in one.names]
        if kind != "schoenfeld":
            return pd.DataFrame(np.hstack(each), each[0].index, names)
        position = self.sample.position
        rows = np.concatenate([np.sort(position[one.sample.follow_up.event]) for *_, one in chosen])
        blocks = [one.add_prefix(f"{key}.") for one, (_, key, _) in zip(each, chosen, strict=True)]
        return pd.concat(blocks).iloc[np.argsort(rows)]

    def concordance(self, cause: Hashable) -> float | pd.Series:
        values = {label: one.concordance(None) for label, _, one in self.chosen(cause)}
        if cause is not None:
            return next(iter(values.values()))
        return pd.Series(values, name="concordance").rename_axis(self.key)

    def check_fit(self, n_sim: int, seed: int, cause: Hashable) -> FitChecks:
        pending = (
            (test, term, label)
            for label, _, one in self.chosen(cause)
            for test, term, _ in one.diagnostics(None).tests(n_sim, seed)
        )
        return fit_checks(self, pending)

    # The summary

    @property
    def ratio_label(self) -> str:
        return "Cause-specific hazard ratio" if self.estimator.has_causes else "Hazard ratio"

    @property
    def is_partial(self) -> bool:
        return True

    @property
    def specification(self) -> object:
        return self.estimator.labels, self.estimator.states.events, self.estimator.ties

    def counted(self, equation: str) -> Counted:
        seen = self.estimate.parts[list(self.schema.designs).index(equation)].problem.follow_up
        return Counted(seen.start < seen.stop, seen.event)

    def model_facts(self) -> Facts:
        return [("Ties", self.estimator.ties.title())]

    def sample_facts(self) -> Facts:
        facts, states = super().sample_facts(), self.estimator.states
        if self.estimator.has_causes:
            return facts
        shown = {"Events": ("Transitions", sum(states.events))}
        return [shown.get(fact[0], fact) for fact in facts if fact[0] != "Right-censored"]
