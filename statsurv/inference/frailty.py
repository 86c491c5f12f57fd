"""The variances of random effects: their standard errors, confidence limits and test."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.frailty.effects import Effects
from statsurv.estimation.frailty.problem import FrailtyProblem
from statsurv.estimation.frailty.solution import FrailtyEstimate
from statsurv.estimation.linalg import invert
from statsurv.inference.units import Units

ZERO = 1e-7  # a variance, of an effect on a standardized covariate, that is 0 but for rounding
PERFECT = 0.999  # a correlation that is on its boundary, which the solver nears only slowly
PROFILE_TOL = 1e-3  # of a log-likelihood along the profile
CLOSE = 0.05  # of the signed root to its target, from where a last Newton step is not checked
LARGEST_SD = 30.0
MOST_STEPS = 20


@saved("frailty.units")
@dataclass(frozen=True, kw_only=True)
class ClusterUnits(Units):
    """Subjects that are sampled, weighted and counted a whole cluster at a time."""

    clusters: Units  # whose subjects are the clusters
    member: IntArray  # the cluster of each subject

    def contributions(self, influence: FloatArray) -> FloatArray:
        summed = np.zeros((len(self.clusters.weights), influence.shape[1]))
        np.add.at(summed, self.member, influence)
        return replace(self.clusters, inflation=self.inflation).contributions(summed)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self.clusters.draw(rng)[self.member]

    def without(self, unit: int, trace: float) -> FloatArray:
        return self.clusters.without(unit, trace)[self.member]

    @property
    def copies(self) -> FloatArray:
        return self.clusters.copies

    @property
    def of_subjects(self) -> IntArray:
        return self.clusters.of_subjects[self.member]


@dataclass(frozen=True)
class Components:
    """The variances of the effects, followed by their correlations or by the loadings."""

    effects: Effects

    @property
    def n_variances(self) -> int:
        return self.effects.dim

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The effects that each correlation is between."""
        return list(combinations(range(self.effects.dim), 2))

    def __call__(self, theta: FloatArray) -> FloatArray:
        """Evaluate them. A correlation or a loading is NaN without a variance."""
        loadings = self.effects.loadings(theta)
        products = loadings @ loadings.T
        variances = products.diagonal()[: self.n_variances]
        known = np.where(self.is_zero(theta), np.nan, variances)
        if self.pairs:
            rest = [products[i, j] / np.sqrt(known[i] * known[j]) for i, j in self.pairs]
            return np.append(np.nan_to_num(known), np.clip(rest, -1, 1))
        return np.append(np.nan_to_num(known), products[0, 1:] / known)

    def is_zero(self, theta: FloatArray) -> BoolArray:
        """Tell which variances are 0."""
        size, typical = (
            (self.effects.loadings(one) ** 2).sum(axis=1)[: self.n_variances]
            for one in (theta, self.effects.start())
        )
        return size < ZERO * typical

    def standard_errors(self, theta: FloatArray, covariance: FloatArray) -> FloatArray:
        """Apply the delta method."""
        steps = 1e-6 * np.eye(len(theta))
        jacobian = np.array([self(theta + h) - self(theta - h) for h in steps]) / 2e-6
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.einsum("ik,ij,jk->k", jacobian, covariance, jacobian))


@dataclass(frozen=True)
class VarianceProfile:
    """The profile likelihood of the first effect's SD, which is the first of θ up to a factor."""

    estimate: FrailtyEstimate

    @property
    def place(self) -> int:
        return self.estimate.frailty.n_params

    @property
    def sd(self) -> float:
        return abs(self.estimate.params[self.place])

    @property
    def factor(self) -> float:
        """The variance in the user's units, over the square of `sd`."""
        return self.estimate.frailty.effects.loadings(np.ones(len(self.estimate.theta)))[0, 0] ** 2

    def limits(self, critical: float) -> tuple[float, float]:
        """Give the variances at which the root of the likelihood-ratio statistic is `critical`."""
        variance = invert(self.estimate.information())[self.place, self.place]
        if not (variance > 0 and critical > 0):
            return np.nan, np.nan
        reach = critical * np.sqrt(variance)
        lower = 0.0 if self.sd**2 < ZERO else self._cross(critical, max(self.sd - reach, 0.0))
        upper = self._cross(critical, self.sd + min(reach, self.sd + 0.5))
        return self.factor * lower**2, self.factor * upper**2

    def error_at_zero(self, ratio: float) -> float:
        """Give the standard error of a variance of 0, from a parabola through the profile.

        `ratio` is that of the true standard errors to those that the likelihood gives.
        """
        slope = -0.5 / invert(self.estimate.information())[self.place, self.place] / ratio**2
        upper = self.limits(ratio)[1] / self.factor  # where the profile has fallen by a half
        curvature = (1 + 2 * slope * upper) / upper**2
        return self.factor * (min(curvature**-0.5, upper * 10) if curvature > 0 else upper)

    def _held(self, near: FrailtyEstimate, sd: float) -> tuple[FrailtyEstimate, float, float]:
        """Maximize with the SD held. Also give the root of the statistic, and its derivative."""
        sign = -1.0 if near.params[self.place] < 0 else 1.0
        found = near.held(self.place, sign * sd, PROFILE_TOL)
        root = np.sqrt(2 * max(self.estimate.loglike - found.loglike, 1e-12))
        return found, root if found.converged else np.nan, -sign * found.score()[self.place] / root

    def _cross(self, critical: float, sd: float) -> float:
        """Search from `sd` by Newton's method, within the points known to lie on either side."""
        inside, outside, near = self.sd, np.nan, self.estimate
        farthest = 0.0 if sd < self.sd else LARGEST_SD
        for _ in range(MOST_STEPS):
            found, root, derivative = self._held(near, sd)
            if root < critical:
                inside, near = sd, found
                if sd == farthest:
                    return sd and np.inf
            else:
                outside = sd
            step = (critical - root) / derivative if derivative else np.nan
            if abs(root - critical) < CLOSE and abs(step) < abs(sd - self.sd) / 4:
                return max(sd + step, 0.0)
            if np.isnan(outside):
                end = min(2 * sd + 0.5, farthest)
                sd = sd + step if (sd + step - inside) * (end - sd - step) > 0 else end
            elif (sd + step - inside) * (outside - sd - step) > 0:
                sd += step
            else:
                sd = (inside + outside) / 2
        return np.nan


def variance_table(
    estimate: FrailtyEstimate, covariance: FloatArray, critical: float, is_robust: bool
) -> FloatArray:
    """Give each component's estimate, standard error and confidence limits: (components, 4).

    `covariance` is that of θ. If it `is_robust`, the profile likelihood is scaled to agree with it.
    """
    components, theta = Components(estimate.frailty.effects), estimate.theta
    values, se = components(theta), components.standard_errors(theta, covariance)
    table = np.column_stack([values, se, np.full((len(se), 2), np.nan)])
    if not estimate.converged:
        return table
    model_based = invert(estimate.information())[-len(theta) :, -len(theta) :]
    plain = components.standard_errors(theta, model_based)
    for j, is_zero in enumerate(components.is_zero(theta)):
        profile = VarianceProfile(estimate.leading_with(j) if j else estimate)
        ratio = se[j] / plain[j] if is_robust and not is_zero else 1.0
        if is_robust and is_zero:
            ratio = np.sqrt(effective_weight(estimate.frailty))
        table[j, 2:] = profile.limits(critical * ratio)
        table[j, 1] = profile.error_at_zero(ratio) if is_zero else se[j]
    for j in range(components.n_variances, len(table)):
        if not components.pairs:
            table[j, 2:] = _fieller(theta[[j, 0]], covariance[np.ix_([j, 0], [j, 0])], critical)
        elif abs(values[j]) < PERFECT:
            reach = critical * se[j] / (1 - values[j] ** 2)
            table[j, 2:] = np.tanh(np.arctanh(values[j]) + np.array([-reach, reach]))
        else:  # on the boundary, where the information says nothing of the error
            table[j, 1:] = np.nan, -1.0, 1.0
    return table


def effective_weight(problem: FrailtyProblem) -> float:
    """Give the factor by which weights that are unrelated to the data inflate a likelihood."""
    return float(problem.weights @ (problem.weights / problem.counts) / problem.weights.sum())


def _fieller(pair: FloatArray, covariance: FloatArray, critical: float) -> FloatArray:
    """Give the limits of a ratio, which are infinite if its denominator may be 0."""
    (c, b), (_, a) = np.outer(pair, pair) - critical**2 * covariance
    if a <= 0:
        return np.array([-np.inf, np.inf])
    return (b + np.sqrt(max(b * b - a * c, 0.0)) * np.array([-1, 1])) / a


def tied_hazard(problem: FrailtyProblem) -> float:
    """Give the share of an event's risk set that fails with it, on average over the events.

    Ties make counts less variable than the likelihood expects. That lowers the variance by about
    this many standard errors, times the root of the number of clusters.
    """
    seen = problem.follow_up
    counts, first = problem.counts[problem.cluster], seen.by_row(seen.stratum) * len(seen.times)
    keys, place = np.unique((first + seen.stop)[seen.event], return_inverse=True)
    if len(keys) == len(place) and (counts == 1).all():
        return 0.0
    of_rows, last = seen.by_row(counts), np.minimum(seen.stop, seen.by_row(seen.left))
    entered, left = (
        np.bincount(np.searchsorted(keys, first + tick, side="right"), of_rows, len(keys) + 1)
        for tick in (seen.start, np.maximum(last, seen.start))
    )
    tied, at_risk = np.bincount(place, of_rows[seen.event]), (entered - left).cumsum()[:-1]
    return float(tied @ ((tied - 1) / at_risk) / (tied.sum() + counts @ seen.interval_censored))


def boundary_pvalue(statistic: float, df: int) -> float:
    """Refer to an equal mixture of chi-squares with `df` and `df` - 1 degrees of freedom.

    That is the limit for one variance. For several it is the largest that the p-value can be.
    """
    return float(chdtrc(df, statistic) + (chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2
