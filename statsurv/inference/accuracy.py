"""How well predicted risks at one time agree with censored outcomes: the AUC and the Brier score.

Each subject counts as a case, with the event by that time, and as a control, by weights that make
up for what censoring hides. Both measures are then weighted sums, whatever the censoring.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation import competing_risks
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import FollowUp, count_up_to
from statsurv.estimation.hazard import Baseline, HazardEstimate, Problem
from statsurv.estimation.predictor import Stepwise
from statsurv.estimation.solve import solve
from statsurv.inference.curves.bands import WaldBand
from statsurv.transformations import Logarithmic

METRICS = ("auc", "brier", "null_brier")
EVENTS_PER_STRATUM, MOST_STRATA = 150, 5  # of the model that recalibrates the risks


def measures(
    risk: FloatArray, weights: FloatArray, case: FloatArray, control: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Give the AUC, the Brier score and the incidence, of which `NullBrier` makes the third metric.

    Their derivatives in each subject's weight, as a case and as a control, follow.
    """
    cases, controls = weights * case, weights * control
    n_cases, n_controls = cases.sum(), controls.sum()
    total, rank = n_cases + n_controls, np.unique(risk, return_inverse=True)[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        below, above = _share_below(rank, controls), 1 - _share_below(rank, cases)
        auc, incidence = cases @ below / n_cases, n_cases / total
        brier, ones = (cases @ (1 - risk) ** 2 + controls @ risk**2) / total, np.ones(len(risk))
        as_case = np.column_stack([below - auc, (1 - risk) ** 2 - brier, ones * (1 - incidence)])
        as_control = np.column_stack([above - auc, risk**2 - brier, -ones * incidence])
        as_case /= [n_cases, total, total]
        as_control /= [n_controls, total, total]
    return np.array([auc, brier, incidence]), as_case, as_control


@dataclass(frozen=True)
class NullBrier:
    """F(1 - F), with limits from those of F. Wald's fail near F = 1/2, where it is flat."""

    incidence: WaldBand

    @property
    def estimate(self) -> FloatArray:
        return self.incidence.estimate * (1 - self.incidence.estimate)

    @property
    def se(self) -> FloatArray:
        return np.abs(1 - 2 * self.incidence.estimate) * self.incidence.se

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        low, high = self.incidence.limits(alpha)
        nearest = np.clip(0.5, low, high)
        return np.minimum(low * (1 - low), high * (1 - high)), nearest * (1 - nearest)


def _share_below(rank: IntArray, weights: FloatArray) -> FloatArray:
    """Give the share of the weight that ranks below each subject. Ties count half."""
    by_rank = np.bincount(rank, weights) / weights.sum()
    return (np.cumsum(by_rank) - by_rank / 2)[rank]


@dataclass(frozen=True)
class RightCensored:
    """Inverse weights from the Kaplan-Meier curve of censoring, which comes after tied events."""

    follow_up: FollowUp
    weights: FloatArray
    counted: BoolArray  # the subjects whose event makes a case

    @cached_property
    def _censoring(self) -> tuple[FloatArray, FloatArray]:
        """At each tick, the weight at risk of censoring, and the hazard of it."""
        seen, size = self.follow_up, len(self.follow_up.times)
        ending = np.bincount(seen.left, self.weights, size)
        censored = np.bincount(seen.left, self.weights * seen.censored, size)
        at_risk = np.append(np.cumsum(ending[:0:-1])[::-1], 0.0) + censored
        at_risk[at_risk == 0] = 1.0
        return at_risk, censored / at_risk

    def evaluate(self, risk: FloatArray, time: float) -> tuple[FloatArray, FloatArray]:
        """Give `measures`, and each subject's influence on them, through the weights as well."""
        seen, (at_risk, hazard) = self.follow_up, self._censoring
        tick = count_up_to(seen.times, np.array([time]))[0] - 1
        ended, uncensored = seen.left <= tick, np.cumprod(1 - hazard)
        until = np.where(ended, seen.left - 1, tick)  # each subject had to stay uncensored
        is_known = ~(ended & seen.censored)
        inverse = np.divide(1, uncensored[until], np.zeros(len(risk)), where=is_known)
        case, control = inverse * (ended & self.counted), inverse * ~(ended & self.counted)
        values, as_case, as_control = measures(risk, self.weights, case, control)
        influence = as_case * case[:, None] + as_control * control[:, None]
        # A rise in the hazard of censoring raises the weight of all who had to outlast it.
        outlasting = np.array(
            [np.bincount(until, self.weights * one, len(hazard)) for one in influence.T]
        )
        left = np.where(hazard < 1, at_risk * (1 - hazard), 1.0)
        response = (np.cumsum(outlasting[:, ::-1], axis=1)[:, ::-1] / left).T
        expected = np.cumsum(response * hazard[:, None], axis=0)[seen.left - ~seen.censored]
        return values, influence + seen.censored[:, None] * response[seen.left] - expected


@dataclass(frozen=True)
class Recalibration:
    """The probability that each subject is a case, given its interval and its predicted risk.

    It comes from a model fitted to these outcomes, so a wrong model cannot vouch for itself: a free
    baseline for each of a few groups of risk, and within them a slope in the complementary log-log
    of the risk.
    """

    estimate: HazardEstimate
    risk: FloatArray
    time: float

    @classmethod
    def of(
        cls,
        follow_up: FollowUp,
        weights: FloatArray,
        counts: FloatArray,
        counted: BoolArray,
        risk: FloatArray,
        time: float,
    ) -> "Recalibration":
        competing = ~follow_up.censored & ~counted
        n_strata = int(np.clip(counts @ counted // EVENTS_PER_STRATUM, 1, MOST_STRATA))
        edges = np.unique(np.quantile(risk[counted], np.arange(1, n_strata) / n_strata))
        stratum = np.unique(np.searchsorted(edges[edges < risk.max()], risk), return_inverse=True)[
            1
        ]
        seen, score = (
            replace(follow_up, stratum=stratum),
            np.log(-np.log1p(-risk.clip(1e-6, 1 - 1e-6))),
        )
        varies = any(np.ptp(score[stratum == one]) > 1e-9 for one in range(seen.n_strata))
        predictor = Stepwise(score[:, None][:, : int(varies)], np.zeros(len(risk)))
        n_causes = 1 + bool(competing.any())
        problem = Problem(
            seen,
            weights,
            counts,
            (predictor,) * n_causes,
            (Logarithmic(0),) * n_causes,
            competing.astype(np.intp) if n_causes > 1 else None,
            barrier=n_causes > 1 and competing_risks.needs_barrier(seen, counts),
        )
        return cls(solve(problem, Settings()), risk, time)

    def evaluate(self) -> FloatArray:
        """Give `measures`."""
        problem, time = self.estimate.problem, self.time
        seen = problem.follow_up
        left, right = seen.times[seen.left].clip(0.0), seen.times[seen.right]
        at_left, now = self._incidence(0, left), self._incidence(0, np.full(len(left), time))
        free = 1 - at_left - (self._incidence(1, left) if problem.cause is not None else 0)
        mass = np.where(seen.censored, free, self._incidence(0, right) - at_left)
        with np.errstate(divide="ignore", invalid="ignore"):
            unsure = np.where(mass > 0, (now - at_left) / mass, (time - left) / (right - left))
        case = np.where(right <= time, 1.0, np.where(left < time, unsure.clip(0.0, 1.0), 0.0))
        if problem.cause is not None:
            case[problem.cause == 1] = 0.0
        return measures(self.risk, problem.weights, case, 1 - case)[0]

    def replicate(self, weights: FloatArray) -> FloatArray | None:
        """Give `measures` under other weights, or None if the model then fails."""
        again = self.estimate.resolve(replace(self.estimate.problem, weights=weights))
        return replace(self, estimate=again).evaluate() if again.converged else None

    def _incidence(self, cause: int, times: FloatArray) -> FloatArray:
        baseline, problem = self.estimate.baselines[cause], self.estimate.problem
        predictor, cumhaz = problem.predictors[cause], np.zeros(len(times))
        assert isinstance(predictor, Stepwise)
        for stratum in range(problem.follow_up.n_strata):
            own = problem.follow_up.stratum == stratum
            cumhaz[own] = _interpolated(baseline, stratum, times[own])
        return -np.expm1(-cumhaz * np.exp(predictor.eta(self.estimate.params[baseline.columns])))


def _interpolated(baseline: Baseline, stratum: int, times: FloatArray) -> FloatArray:
    """Give a cumulative baseline whose jumps are spread over the gaps in which they may lie."""
    own = slice(*baseline.first[stratum : stratum + 2])
    ends, levels = baseline.times[own], np.append(0.0, np.cumsum(baseline.jumps[own]))
    starts = ends if baseline.earliest is None else baseline.earliest[own]
    done = count_up_to(ends, times)
    start, end, jump = (np.append(one, 0.0)[done] for one in (starts, ends, baseline.jumps[own]))
    share = np.divide(times - start, end - start, np.zeros(len(times)), where=end > start)
    values = levels[done] + jump * share.clip(0.0, 1.0)
    return (
        values
        if baseline.falls is None
        else np.where(times < baseline.falls[stratum], values, np.inf)
    )
