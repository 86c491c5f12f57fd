"""The predictions of a multi-state model: what may be asked, and who answers it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from statsurv._checks import choice, listing, warn
from statsurv._typing import FloatArray
from statsurv.data.columns import where
from statsurv.data.schema import NewRows
from statsurv.data.states import States
from statsurv.inference.curves.accumulation import Rows, runs
from statsurv.inference.curves.bands import Band, WaldBand
from statsurv.inference.curves.delta import INFLUENCE_CELLS, DeltaMethod
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.inference.curves.prediction import Means, Request
from statsurv.inference.curves.protocol import ENTRIES_AT_ONCE, TIMES_AT_ONCE, Curves
from statsurv.inference.multi_state import errors
from statsurv.inference.multi_state.grid import Transition
from statsurv.inference.multi_state.product import Product, Question

OF_ONE_HAZARD = ("cumhaz", "linear")


@dataclass(frozen=True)
class StateRequest(Request):
    """A request whose `cause` is a state, or for a hazard a transition."""

    falls: bool = True  # the process starts in a state that counts

    @property
    def label(self) -> str:
        if self.cause is None or self.which not in ("state", "rmst"):
            return super().label
        what = "Time spent" if self.which == "rmst" else "Probability of being"
        return f"{what} in state {self.cause}"

    def wald_band(self, estimate: FloatArray, se: FloatArray) -> WaldBand:
        if self.which not in ("state", "rmst"):
            return super().wald_band(estimate, se)
        top = self.points if self.which == "rmst" else 1.0
        if self.which == "rmst" and self.cause is not None and self.entry is not None:
            top = np.maximum(
                top - (self.entry[:, None] if np.ptp(self.entry) else self.entry[0]), 0
            )
        return WaldBand(estimate, se, "survival" if self.falls else "incidence", top)


@dataclass(frozen=True, eq=False)
class StateCurves(Curves):
    """Product integrals of the transitions' hazards. Survival is not being absorbed."""

    hazards: HazardCurves  # of each transition
    states: States
    has_causes: bool  # every transition leaves the first state, and has its target's label
    tied: list[FloatArray] | None  # under Efron's rule, the events at each transition's jumps
    thin_until: tuple[float, ...]  # each transition's last event among a handful at risk
    start: int
    state: int | None = None  # the one that was asked for
    entry: float | None = None  # for a request that has none
    is_conditional: bool = False

    # What can be asked for

    @property
    def kinds(self) -> tuple[str, ...]:
        kinds = ("survival", "state", "cif", "quantile", "rmst")
        return kinds if self.is_conditional else (*kinds, *OF_ONE_HAZARD)

    def default_kind(self, cause: Hashable) -> str:
        return "state" if self.state is not None else "survival" if cause is None else "cif"

    def why_not(self, which: str) -> str:
        if which in OF_ONE_HAZARD:
            return "a transition's hazard does not depend on entry= or start_state="
        return super().why_not(which)

    def conditional(self) -> "StateCurves":
        return replace(self, is_conditional=True)

    def find_transition(self, label: Hashable) -> int:
        """Give the number of a cause, or of a transition by its name or its two states."""
        labels = list(self.hazards.cause_labels or ())
        if isinstance(label, tuple) and len(label) == 2 and not self.has_causes:
            label = "{}_to_{}".format(*label)
        return labels.index(choice("cause", label, labels))

    def request(
        self,
        rows: NewRows,
        which: str,
        points: FloatArray,
        cause: Hashable,
        entry: FloatArray | None,
    ) -> StateRequest:
        if entry is None and self.entry is not None:
            entry = np.full(len(rows.index), self.entry)
        if self.state is not None and (cause is not None or which not in ("state", "rmst")):
            raise ValueError(
                "state= goes with which='state' or 'rmst', and without cause=. For the cumulative "
                "incidence of a state, ask for which='cif' and name the state as cause=."
            )
        if which in OF_ONE_HAZARD:
            labels = list(self.hazards.cause_labels or ())
            if cause is None and len(labels) > 1:
                raise ValueError(f"which={which!r} needs cause=, one of {listing(labels)}.")
            label = labels[0 if cause is None else self.find_transition(cause)]
            key = "cause" if self.has_causes else "transition"
            return StateRequest(rows, which, points, label, None, key)
        state = self._read_state(which, cause)
        label = None if state is None else self.states.labels[state]
        key, falls = "cause" if self.state is None else "state", state in (None, self.start)
        return StateRequest(rows, which, points, label, entry, key, falls)

    def _read_state(self, which: str, cause: Hashable) -> int | None:
        states = self.states
        if which == "state" and self.state is None:
            raise ValueError(f"which='state' needs state=, one of {listing(states.labels)}.")
        if self.state is not None:
            return self.state
        if cause is None:
            if self._occupied.all():
                raise ValueError(
                    f"which={which!r} describes the time to an absorbing state, but subjects leave "
                    f"each of {listing(states.labels)}. Name a state with state=."
                )
            return None
        if which == "survival":
            raise ValueError(
                "which='survival' describes the first event of any cause, so it takes no cause=. "
                "For one cause, ask for which='cif'."
            )
        reached = sorted({to for _, to in states.transitions} - {self.start})
        return states.labels.index(choice("cause", cause, [states.labels[to] for to in reached]))

    def check(self, request: Request) -> None:
        super().check(request)
        if request.which not in OF_ONE_HAZARD:
            self._check_start(-np.inf if request.entry is None else request.entry.min())
            self._check_strata(request.rows)
        if request.entry is None:
            return
        if (late := request.rows.valid & (request.entry > self.last_time)).any():
            raise ValueError(
                f"entry lies beyond the last observed time, {self.last_time:g}, where the data say "
                f"nothing: {where(late, request.rows.index)}."
            )

    def _check_start(self, entry: float) -> None:
        pairs = zip(self.states.transitions, self.thin_until, strict=True)
        if (until := max(time for (origin, _), time in pairs if origin == self.start)) > entry:
            warn(
                f"Events occur while only a handful are in the state "
                f"{self.states.labels[self.start]!r}, as late as time {until:g}. They distort the "
                f"whole curve. Start it later, with entry= of more than {until:g}."
            )

    def _check_strata(self, rows: NewRows) -> None:
        """Warn where a stratum has no transition out of a state that others leave."""
        each = zip(self.states.transitions, self.hazards.estimate.baselines, strict=True)
        entered, left = np.zeros((2, len(self.states.labels), len(rows.index)), dtype=bool)
        entered[self.start] = True
        for (origin, target), baseline in each:
            occurs = np.diff(baseline.first)[rows.stratum] > 0
            left[origin] |= occurs
            entered[target] |= occurs
        stuck = entered & ~left & self._occupied[:, None] & rows.valid
        if not self.has_causes and stuck.any():
            warn(
                f"Nobody was seen to leave {self.states.labels[stuck.any(axis=1).argmax()]!r} in "
                f"the stratum of {where(stuck.any(axis=0), rows.index)}, so the prediction takes "
                "that state as absorbing. Merge strata. Each transition has its own baseline "
                "without them."
            )

    # From requests to products

    @property
    def _occupied(self) -> np.ndarray:
        """Mark the states that do not absorb."""
        origins = [origin for origin, _ in self.states.transitions]
        return np.isin(np.arange(len(self.states.labels)), origins)

    def _question(self, request: Request) -> tuple[Question, int | None]:
        """Also give the state that is made absorbing, since only its first visit counts."""
        state, wanted = None, self._occupied ^ (request.which == "cif")
        if request.cause is not None:
            state = self.states.labels.index(request.cause)
            wanted = np.arange(len(wanted)) == state
        question = Question(self.start, wanted.astype(float), request.which == "rmst")
        return question, state if self.state is None else None

    def _products(self, request: Request) -> Iterator[Product]:
        """Group the curves by stratum. Each entry lengthens a grid, so a group has few."""
        new, hazards, (question, absorbing) = request.rows, self.hazards, self._question(request)
        used = {k: one for k, one in enumerate(self.states.transitions) if one[0] != absorbing}
        sources = {
            k: Rows(
                hazards.covariates(new, k),
                new.offset,
                new.start,
                new.stop,
                self.params[hazards.estimate.baselines[k].columns],
            )
            for k in used
        }
        first_row = np.searchsorted(new.curve, np.arange(request.n_curves + 1))
        entries = np.full(request.n_curves, -np.inf) if request.entry is None else request.entry
        batch = np.unique(entries, return_inverse=True)[1] // ENTRIES_AT_ONCE
        order = np.lexsort((batch, new.stratum))
        changes = np.diff(new.stratum[order]) | np.diff(batch[order])
        for curves in np.split(order, np.flatnonzero(changes) + 1):
            transitions = []
            for k, (origin, target) in used.items():
                steps = hazards.stratum_steps(k, int(new.stratum[curves[0]]))
                tied = None if self.tied is None else self.tied[k][steps.own]
                transitions.append(Transition(k, origin, target, steps, tied))
            yield Product(question, transitions, sources, first_row, entries, curves)

    # The protocol

    @property
    def _sandwich(self) -> DeltaMethod:
        """Errors come from the subjects' influence, whatever the coefficients' covariance is."""
        return replace(self.hazards.delta_method, model_based=None)

    def all_times(self) -> FloatArray:
        return self.hazards.all_times()

    def default_times(self) -> FloatArray:
        return self.hazards.default_times()

    def linear_design(self, request: Request) -> FloatArray:
        return self.hazards.linear_design(request)

    def occupation(self, request: Request) -> FloatArray:
        """Give the probability of every state: (states, curves, times)."""
        found = np.empty((len(self.states.labels), request.n_curves, len(request.points)))
        for product in self._products(request):
            for curves, states in product.states(request.points, product.spans(request.n_curves)):
                found[:, curves] = np.moveaxis(states, 2, 0)
        return found

    def evaluate(self, request: Request) -> FloatArray:
        if request.which == "cumhaz":
            return self.hazards.evaluate(request)
        times, found = request.points, np.empty((request.n_curves, len(request.points)))
        for product in self._products(request):
            found[product.curves] = product.values(times, product.spans(request.n_curves))
        if request.which != "rmst":
            return np.minimum(found, 1.0, out=found)
        return found + _before_entry(request, times)

    def values(self, request: Request) -> FloatArray:
        return super().values(request) if request.which == "quantile" else self.evaluate(request)

    def errors(self, request: Request) -> FloatArray:
        if request.which == "cumhaz":
            return self.hazards.errors(request)
        delta_method, order = self._sandwich, np.argsort(request.points)
        found = np.zeros((len(delta_method.units.copies), request.n_curves, len(order)))
        for product in self._products(request):
            for curves, terms in errors.terms(product, request.points[order], delta_method):
                found[:, curves[:, None], order] = terms
        return found

    def se(self, request: Request) -> FloatArray:
        products, delta_method = self._products(request), self._sandwich
        return errors.standard_errors(products, request.n_curves, request.points, delta_method)

    def band(self, request: Request) -> Band:
        return self.hazards.band(request) if request.which == "cumhaz" else super().band(request)

    def averages(self, requests: list[Request]) -> tuple[FloatArray, list[Means]]:
        if requests[0].which == "cumhaz":
            return self.hazards.averages(requests)
        delta_method, times = self._sandwich, requests[0].points
        weights, count, order = delta_method.units.weights, len(requests), np.argsort(times)
        means, covariance = np.empty((count, len(times))), np.empty((len(times), count, count))
        settings = [list(self._products(one)) for one in requests]
        most = min(TIMES_AT_ONCE, 4 * INFLUENCE_CELLS // (count * len(weights)))
        for at in (order[part] for part in runs(len(times), 1, most)):
            each = np.empty((len(weights), count, len(at)))
            for number, (one, products) in enumerate(zip(requests, settings, strict=True)):
                found = errors.terms_of_mean(products, weights / weights.sum(), times[at])
                each[:, number] = found + _before_entry(one, times[at])
            means[:, at] = np.tensordot(weights / weights.sum(), each, 1)
            covariance[at] = errors.covariance_of_means(settings, each, times[at], delta_method)
        means = means.clip(0.0, times if requests[0].which == "rmst" else 1.0)
        return means, [Means(means, covariance)]


def _before_entry(request: Request, times: FloatArray) -> FloatArray | float:
    """As in every model, a restricted mean survival time is counted from time 0."""
    if request.which != "rmst" or request.cause is not None or request.entry is None:
        return 0.0
    return np.minimum(request.entry[:, None], times)
