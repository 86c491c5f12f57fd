"""The smoothed rate of one stratum's baseline, at covariates zero."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.accumulation import LARGEST_ETA, UNBOUNDED, Steps, runs
from statsurv.inference.curves.delta import INFLUENCE_CELLS, DeltaMethod
from statsurv.inference.curves.interval_censoring import gap_starts
from statsurv.inference.curves.smoothing import RateBand, Smoother, choose_bandwidth

FEW_AT_RISK = 10  # where the default times end
N_TIMES = 101
N_PARTS = 400  # for a jump whose gap is the whole of follow-up


@dataclass(frozen=True)
class BaselineRate:
    """A stratum's jumps, and the spans (start, stop] on which its rows were seen event-free."""

    steps: Steps
    delta_method: DeltaMethod
    start: FloatArray
    stop: FloatArray
    weights: FloatArray

    @cached_property
    def span(self) -> tuple[float, float]:
        last = float(self.steps.times.max(initial=self.stop.max(initial=0.0)))
        return float(self.start.min(initial=last)), last

    def default_times(self) -> FloatArray:
        """Cover follow-up, but for a tail in which hardly anyone is at risk."""
        first, last = self.span
        if len(self.stop) > 4 * FEW_AT_RISK:
            thinned = np.partition(self.stop, -FEW_AT_RISK)[-FEW_AT_RISK]
            last = thinned if thinned > first else last
        return np.unique(np.linspace(first, last, N_TIMES))

    def smoother(self, kernel: str, bandwidth: float | None) -> Smoother:
        """Prepare to smooth. Without a bandwidth, choose one."""
        places, shares = self._parts
        smoother = Smoother(places, *self.span, bandwidth or np.nan, kernel)
        if bandwidth is not None:
            return smoother
        # Judged at the centre of the covariates, where the coefficients' error is least.
        return choose_bandwidth(smoother, shares @ self._jumps, self._at_risk, self._noise)

    def band(self, smoother: Smoother, times: FloatArray) -> RateBand:
        """Give the rate with its standard errors; NaN outside follow-up."""
        estimate, se, nearby = np.full((3, len(times)), np.nan)
        first, last = self.span
        inside = np.flatnonzero((first <= times) & (times <= last) & (first < last))
        factors, shares, delta_method = self._factors(), self._parts[1], self.delta_method
        jumps, own = self._jumps * factors, self.steps.position + np.arange(len(factors))
        longest = max(len(delta_method.units.weights), delta_method.n_jumps)
        for part in runs(len(inside), 1, min(N_TIMES, INFLUENCE_CELLS // longest)):
            chosen = inside[part]
            nearby[chosen], estimate[chosen] = smoother.rates(shares @ jumps, times[chosen])
            weights = smoother.weights(times[chosen]) @ shares
            gradients = np.zeros((len(delta_method.estimate.params), len(chosen)))
            gradients[self.steps.baseline.columns] = -(weights @ (self._centre * jumps[:, None])).T
            loadings = np.zeros((delta_method.n_jumps, len(chosen)))
            loadings[own] = weights.T * factors[:, None]
            se[chosen] = np.sqrt(
                np.maximum(np.diag(delta_method.covariance(gradients, loadings)), 0)
            )
        estimate[estimate > UNBOUNDED] = np.inf
        return RateBand(np.maximum(estimate, 0.0), se, nearby)

    @cached_property
    def _parts(self) -> tuple[FloatArray, sparse.csr_array]:
        """Spread each jump evenly over its gap: the places, and their shares of the jumps."""
        starts = np.maximum(gap_starts(self.steps), self.span[0])
        widths = np.maximum(self.steps.times - starts, 0.0)
        counts = 1 + (N_PARTS * widths / (self.span[1] - self.span[0] or 1.0)).astype(np.intp)
        jump = np.repeat(np.arange(len(counts)), counts)
        rank, share = np.arange(len(jump)) - (counts.cumsum() - counts)[jump], 1 / counts[jump]
        shares = sparse.csr_array((share, jump, np.arange(len(jump) + 1)), (len(jump), len(counts)))
        return starts[jump] + widths[jump] * (rank + 0.5) * share, shares

    @property
    def _jumps(self) -> FloatArray:
        return self.steps.baseline.jumps[self.steps.own]

    @property
    def _centre(self) -> FloatArray:
        centre = self.steps.baseline.centre
        return centre if len(centre) == 1 else centre[self.steps.own]

    def _factors(self) -> FloatArray:
        """Give what moves each jump from the centre of the covariates to zero."""
        baseline = self.steps.baseline
        eta = -self._centre @ self.delta_method.estimate.params[baseline.columns] - baseline.shift
        return np.broadcast_to(np.exp(np.minimum(eta, LARGEST_ETA)), self._jumps.shape)

    def _at_risk(self, times: FloatArray) -> FloatArray:
        entered, left = (
            np.bincount(np.searchsorted(times, ends), self.weights, len(times) + 1)
            for ends in (self.start, self.stop)
        )
        return np.maximum(np.cumsum(entered - left)[:-1], 0.0)

    def _noise(self, cuts: IntArray) -> FloatArray:
        """Give the covariance of the sums of the parts between these positions."""
        shares, n_params = self._parts[1], len(self.delta_method.estimate.params)
        shape = self.delta_method.n_jumps, len(cuts) - 1
        cell = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
        sums = sparse.csc_array((shares.data, (self.steps.position + shares.indices, cell)), shape)
        return self.delta_method.joint(sums)[n_params:, n_params:]
