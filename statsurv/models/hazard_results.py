"""The results of every model that has step baselines, and the baselines themselves."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, fits_in_memory, level, positive, warn
from statsurv._typing import FloatArray
from statsurv.inference.curves import hazard_curves
from statsurv.inference.curves.accumulation import UNBOUNDED, Accumulation, Rows, Steps
from statsurv.inference.curves.bands import Band, Bounded, Envelope, WaldBand, as_index, tidy
from statsurv.inference.curves.baseline_rate import BaselineRate
from statsurv.inference.curves.hazard_band import HazardBand
from statsurv.inference.curves.hazard_curves import Group
from statsurv.inference.curves.smoothing import KERNELS, RateBand
from statsurv.models.hazard_predictions import HazardPredictions
from statsurv.models.predicting import read_times
from statsurv.transformations import Logarithmic

MOST_BASELINE_TIMES = 1000


class HazardResults(HazardPredictions):
    """Results whose estimate is a `HazardEstimate`. `HazardPredictions` lists the hooks."""

    def baseline(self, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the cumulative baseline Λ, at covariates and offset zero.

        It is the cumulative hazard there under proportional hazards, and the odds of the event
        under proportional odds.

        Parameters
        ----------
        times : array_like, optional
            By default the times of its jumps, thinned if there are over a thousand.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``stratum`` and ``cause`` where they apply.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> res.baseline([30, 90])["estimate"].round(2).tolist()
        [2.27, 5.68]
        """
        level(alpha)
        asked = None if times is None else self._times(times)
        groups = [self._at_zero(*key) for key in self._baseline_keys(asked)]
        grids = [_own_times(group.causes[0].steps) if asked is None else asked for group in groups]

        def values(groups: list[Group]) -> FloatArray:
            pairs = zip(groups, grids, strict=True)
            return np.hstack([hazard_curves.values(group, "cumhaz", at) for group, at in pairs])

        def errors(groups: list[Group]) -> FloatArray:
            se = hazard_curves.standard_errors(groups, "cumhaz", grids, self._uncertainty)
            return np.hstack(se)

        if self._covariance.units is None:
            warn("The baseline has no intervals, since remove_data() has removed the data.")
            estimate = values(groups)
            return self._baseline_frame(grids, WaldBand(estimate, estimate * np.nan), alpha)
        versions = self._versions(groups)
        bands = [WaldBand(values(one), errors(one), "log") for one in versions]
        band: Band = Envelope(values(groups), bands) if self._is_bracketed else bands[0]
        if self._has_few_bracketed_jumps(groups):
            hazards = HazardBand.of(versions, self._uncertainty)
            band = Bounded(band, partial(_bounds, hazards, grids))
        return self._baseline_frame(grids, band, alpha)

    def baseline_hazard(
        self,
        times: Any = None,
        bandwidth: float | None = None,
        kernel: str = "epanechnikov",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Give the rate of `baseline`, smoothed by a kernel that is corrected at the boundaries.

        The intervals leave out the bias of smoothing, which flattens peaks.

        Parameters
        ----------
        times : array_like, optional
            By default 101, until ten subjects remain at risk. Outside follow-up the rate is NaN.
        bandwidth : float, optional
            In units of time: the half-width of Epanechnikov's kernel, or the standard deviation
            of the Gaussian. By default each curve has the one with the least estimated error.
        kernel : {"epanechnikov", "gaussian"}
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Tidy, as for `baseline`. ``attrs["bandwidths"]`` lists each curve's bandwidth.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ 1", data).fit()
        >>> res.baseline_hazard([30, 90], bandwidth=60)["estimate"].round(4).tolist()
        [0.0098, 0.0076]
        """
        choice("kernel", kernel, KERNELS)
        level(alpha)
        bandwidth = None if bandwidth is None else positive("bandwidth", bandwidth)
        asked = None if times is None else read_times(times)
        rates = self._rates(self._baseline_keys(asked))
        grids = [rate.default_times() if asked is None else asked for rate in rates]
        smoothers = [rate.smoother(kernel, bandwidth) for rate in rates]
        bands = list(map(BaselineRate.band, rates, smoothers, grids))
        band = RateBand(*np.hstack([(one.estimate, one.se, one.nearby) for one in bands]))
        if np.isnan(band.estimate).any():
            warn("The smoothed hazard is NaN at times outside follow-up.")
        frame = self._baseline_frame(grids, band, alpha)
        frame.attrs["bandwidths"] = [smoother.bandwidth for smoother in smoothers]
        return frame

    def _baseline_keys(self, times: FloatArray | None = None) -> list[tuple[int, int]]:
        """List each baseline's cause and stratum, if that many curves at these times fit."""
        baselines = self._estimate.baselines
        strata, causes = range(len(baselines[0].first) - 1), range(len(baselines))
        cells = 8 * len(strata) * len(causes) * (1 if times is None else len(times))
        fits_in_memory("This table", cells, "Ask for fewer times.")
        return [(cause, stratum) for stratum in strata for cause in causes]

    def _at_zero(self, cause: int, stratum: int) -> Group:
        steps = replace(self._stratum_steps(cause, stratum), transformation=Logarithmic(0.0))
        params, only, zero = self.params[steps.baseline.columns], np.arange(1), np.zeros(1)
        source = Rows(np.zeros((1, len(params))), zero, zero - np.inf, zero + np.inf, params)
        return Group(only, [Accumulation.of(steps, source, only, np.arange(2))])

    def _rates(self, keys: list[tuple[int, int]]) -> list[BaselineRate]:
        uncertainty, seen = self._uncertainty, self._estimate.problem.follow_up
        stop = np.minimum(seen.stop, seen.by_row(seen.left)) if self._is_bracketed else seen.stop
        start, stop = np.maximum(seen.times[[seen.start, np.maximum(stop, seen.start)]], 0.0)
        weights = seen.by_row(uncertainty.units.weights)
        spans = {}
        for stratum, _, rows, _ in hazard_curves.by_stratum(seen.stratum, seen.subject):
            watched = rows[seen.stop[rows] > seen.start[rows]]
            spans[stratum] = start[watched], stop[watched], weights[watched]
        return [
            BaselineRate(self._stratum_steps(*key), uncertainty, *spans[key[1]]) for key in keys
        ]

    def _baseline_frame(self, grids: list[FloatArray], band: Band, alpha: float) -> pd.DataFrame:
        """Lay out the baselines, whose values at their own times lie end to end in `band`."""
        for baseline in self._estimate.baselines:
            eta = baseline.centre @ self.params[baseline.columns] + baseline.shift
            if np.abs(eta).max(initial=0.0) > np.log(UNBOUNDED) - 30:
                warn(
                    "Covariates of zero lie so far from the data that the baseline may overflow "
                    "to 0 or infinity. Centre them, or use predict()."
                )
        frame = tidy({}, "time", np.concatenate(grids), band, alpha)
        causes, strata = np.repeat(self._baseline_keys(), list(map(len, grids)), axis=0).T
        if self._cause_labels is not None:
            frame.insert(0, "cause", as_index(self._cause_labels)[causes])
        if self.model._schema.strata is not None:
            frame.insert(0, "stratum", as_index(self.model._schema.strata.labels)[strata])
        return frame


def _own_times(steps: Steps) -> FloatArray:
    """Give the times of a stratum's jumps, or 0 if it has none."""
    times = steps.times[steps.knots(MOST_BASELINE_TIMES + 1)[1:] - 1]
    times = np.append(times, steps.falls) if np.isfinite(steps.falls) else times
    return times if len(times) else np.zeros(1)


def _bounds(
    hazards: list[HazardBand], grids: list[FloatArray], alpha: float
) -> tuple[FloatArray, FloatArray]:
    pairs = zip(hazards, grids, strict=True)
    lower, upper = np.concatenate([one.bounds("cumhaz", at, alpha) for one, at in pairs], axis=2)
    return lower, upper
