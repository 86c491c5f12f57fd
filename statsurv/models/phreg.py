"""statsmodels' ``PHReg``, computed by our Cox model. Pickled results name this module."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.elastic_net import RegularizedResults, RegularizedResultsWrapper
from statsmodels.base.model import LikelihoodModel
from statsmodels.duration import hazard_regression as original

from statsurv._checks import choice, fits_in_memory, listing
from statsurv._typing import BoolArray, FloatArray
from statsurv.data import columns, frames
from statsurv.estimation.follow_up import count_up_to
from statsurv.estimation.hazard import HazardEstimate
from statsurv.inference.covariance import NO_DATA
from statsurv.inference.diagnostics import residuals
from statsurv.models.transformation import TransformationModel

SIDE_ARRAYS = ("status", "entry", "strata", "offset")
# What statsmodels' own from_formula hands to a constructor, in one release or another.
FORMULA_KEYWORDS = ("formula", "design_info", "model_spec", "missing_idx", "hasconst")
FIT_OPTIONS = ("start_params", "maxiter", "tol", "disp", "cov_type", "use_t")
# These steer statsmodels' optimizers, which all seek the maximum that ours finds.
OPTIMIZER_OPTIONS = (
    *("method", "full_output", "fargs", "callback", "retall", "skip_hessian", "warn_convergence"),
    *("gtol", "xtol", "ftol", "pgtol", "avextol", "factr", "maxfun", "norm", "epsilon"),
)
DESCENT_OPTIONS = ("maxiter", "cnvrg_tol", "zero_tol", "check_step")


class _Cox(TransformationModel):
    """Cox's model on complete rows, which it keeps in their order."""

    def at(self, params: Any) -> HazardEstimate:
        estimate = self._profile(params)
        assert isinstance(estimate, HazardEstimate)
        return estimate


class _Strata:
    """What ``PHReg.surv`` says of the strata. Its slower contents are made on demand."""

    def __init__(self, model: "PHReg") -> None:
        strata = np.zeros(model.nobs) if model.strata is None else model.strata
        self.model, self.stratum_names = model, np.unique(strata)
        self.with_events = np.isin(self.stratum_names, strata[model.status == 1])
        self.nstrat_orig, self.nstrat = len(self.stratum_names), int(self.with_events.sum())
        self.n_obs = int(np.isin(strata, self.stratum_names[self.with_events]).sum())

    @cached_property
    def whole(self) -> original.PHSurvivalTime:
        own = self.model
        return original.PHSurvivalTime(
            own.endog, own.status, own.exog, own.strata, own.entry, own.offset
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("model", "whole"):
            raise AttributeError(name)
        return getattr(self.whole, name)


class PHReg(original.PHReg):
    """Cox's model with the interface of statsmodels' ``PHReg``, so that its scripts run unchanged.

    Where that class departs from R, this one gives R's value. For new work use
    `TransformationModel`, which has the same speed, and curves, tables and checks as well.

    Parameters
    ----------
    endog, exog, status, entry, strata, offset, ties, missing
        As in statsmodels.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("veteran")
    >>> res = ss.PHReg.from_formula("time ~ karno + age", data, status="status").fit()
    >>> res.params.round(4).tolist()
    [-0.0335, -0.0023]
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        ties: str = "breslow",
        missing: str = "drop",
        **kwargs: Any,
    ) -> None:
        if unknown := [name for name in kwargs if name not in FORMULA_KEYWORDS]:
            raise TypeError(
                f"PHReg has no option {listing(unknown)}, and statsmodels would ignore it. "
                "TransformationModel takes weights, subjects and more."
            )
        dropped = kwargs.get("missing_idx")  # from endog already, but not from the side arrays
        status = np.ones(len(endog if dropped is None else dropped)) if status is None else status
        sides = dict(zip(SIDE_ARRAYS, (status, entry, strata, offset), strict=True))
        if isinstance(endog, pd.Series) and dropped is None:
            sides = _aligned(sides, endog.to_frame())
        sides = {name: None if one is None else np.asarray(one) for name, one in sides.items()}
        endog, exog = (np.asarray(one) if isinstance(one, list) else one for one in (endog, exog))
        LikelihoodModel.__init__(self, endog, exog, missing=missing, **sides, **kwargs)
        self.ties = choice("ties", str(ties).lower(), ("breslow", "efron"))
        self.nobs, self.missing = len(self.endog), missing
        self.groups: np.ndarray | None = None
        self.df_model = float(self.exog.shape[1])
        self.df_resid = self.nobs - self.df_model
        self.surv = _Strata(self)
        self._init_keys.append("ties")
        self._models: dict[str, _Cox] | None = {}  # made on first use, for each rule of ties
        self._data_attr.append("_models")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        subset: Any = None,
        ties: str = "breslow",
        missing: str = "drop",
        **kwargs: Any,
    ) -> Self:
        """Build the model from a formula, as in statsmodels. A Series is aligned by its index."""
        frame = frames.as_frame(data)
        sides = _aligned(
            dict(zip(SIDE_ARRAYS, (status, entry, strata, offset), strict=True)), frame
        )
        if subset is not None:
            rows = pd.Series(np.arange(len(frame)), frame.index).loc[subset].to_numpy()
            frame = frame.iloc[rows]
            sides = {name: one if one is None else one.iloc[rows] for name, one in sides.items()}
        depth = kwargs.pop("eval_env", 0)
        kwargs["eval_env"] = depth + 2 if isinstance(depth, int) and depth >= 0 else depth
        options = sides | kwargs | {"ties": ties, "missing": missing, "drop_cols": ["Intercept"]}
        return super(original.PHReg, cls).from_formula(formula, frame, **options)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_models": None if self._models is None else {}}

    def _cox(self, ties: str | None = None) -> _Cox:
        if self._models is None:
            raise ValueError(NO_DATA)
        if (ties := ties or self.ties) not in self._models:
            x = pd.DataFrame(self.exog, columns=self.exog_names, copy=False)
            sides = {name: getattr(self, name) for name in SIDE_ARRAYS}
            self._models[ties] = _Cox(self.endog, x, **sides, ties=ties, missing="raise")
        return self._models[ties]

    def fit(self, groups: Any = None, **args: Any) -> "PHRegResults":
        """Fit the model, with a robust covariance if `groups` are given."""
        for name in args:
            choice("A keyword of fit", name, (*FIT_OPTIONS, *OPTIMIZER_OPTIONS))
        self.groups = None if groups is None else np.asarray(groups)
        options = {name: args[name] for name in FIT_OPTIONS if name in args}
        found = self._cox().fit(groups=self.groups, **options)
        results = PHRegResults(self, np.asarray(found.params), np.asarray(found.cov_params()))
        results.mle_retvals = found.mle_retvals
        if found.use_t:
            results.use_t, results.df_resid_inference = True, found.df_resid_inference
        return results

    def fit_regularized(
        self,
        method: str = "elastic_net",
        alpha: Any = 0.0,
        start_params: Any = None,
        refit: bool = False,
        **kwargs: Any,
    ) -> "RegularizedResultsWrapper | PHRegResults":
        """Fit with an elastic-net penalty on the columns as they are, as in statsmodels.

        With `refit`, the terms that are kept are fitted again without a penalty. The standard
        errors of that fit ignore the selection.
        """
        choice("method", method, ("elastic_net",))
        for name in kwargs:
            choice("A keyword of fit_regularized", name, ("L1_wt", *DESCENT_OPTIONS))
        found = self._cox().fit_regularized(
            alpha, kwargs.get("L1_wt", 1.0), standardize=False, start_params=start_params
        )
        params = np.array(found.params)
        results = self._refit(params != 0) if refit else RegularizedResults(self, params)
        results.converged = found.mle_retvals["converged"]
        return results if refit else RegularizedResultsWrapper(results)

    def _refit(self, kept: BoolArray) -> "PHRegResults":
        params, covariance = np.zeros(len(kept)), np.zeros((len(kept), len(kept)))
        if kept.any():
            x = pd.DataFrame(self.exog, columns=self.exog_names).loc[:, kept]
            sides = {name: getattr(self, name) for name in SIDE_ARRAYS}
            found = PHReg(self.endog, x, **sides, ties=self.ties).fit()
            params[kept], covariance[np.ix_(kept, kept)] = found.params, found.cov_params()
        results = PHRegResults(self, params, covariance)
        results.regularized, results.method = True, "elastic_net"
        return results

    def breslow_loglike(self, params: Any) -> float:
        """Give the partial log-likelihood under Breslow's rule."""
        return self._cox("breslow").loglike(params)

    def efron_loglike(self, params: Any) -> float:
        """Give the partial log-likelihood under Efron's rule."""
        return self._cox("efron").loglike(params)

    def breslow_gradient(self, params: Any) -> FloatArray:
        """Give the gradient of `breslow_loglike`."""
        return self._cox("breslow").score(params)

    def efron_gradient(self, params: Any) -> FloatArray:
        """Give the gradient of `efron_loglike`."""
        return self._cox("efron").score(params)

    def breslow_hessian(self, params: Any) -> FloatArray:
        """Give the Hessian of `breslow_loglike`."""
        return self._cox("breslow").hessian(params)

    def efron_hessian(self, params: Any) -> FloatArray:
        """Give the Hessian of `efron_loglike`."""
        return self._cox("efron").hessian(params)

    def score_residuals(self, params: Any) -> FloatArray:
        """Give each row's contribution to the score."""
        return residuals.score(self._cox().at(params))

    def martingale_residuals(self, params: Any) -> FloatArray:
        """Give each row's observed less expected events."""
        return residuals.martingale(self._cox().at(params))[:, 0]

    def schoenfeld_residuals(self, params: Any) -> FloatArray:
        """Give each event's covariates less their mean in its risk set; NaN for other rows."""
        values = np.full(self.exog.shape, np.nan)
        events, own = residuals.schoenfeld(self._cox().at(params), 0)
        values[events] = own
        return values

    def weighted_covariate_averages(self, params: Any) -> list[FloatArray]:
        """Give the covariates' means over the risk sets, for each stratum that has events."""
        estimate = self._cox().at(params)
        seen, (events, away) = estimate.problem.follow_up, residuals.schoenfeld(estimate, 0)
        keys = np.column_stack([seen.stratum[events], seen.stop[events]])
        means = (self.exog[events] - away)[np.unique(keys, axis=0, return_index=True)[1]]
        return [one for one in np.split(means, estimate.baselines[0].first[1:-1]) if len(one)]

    def _baselines(self, params: Any) -> list[tuple[FloatArray, FloatArray]]:
        """Give every stratum's event times, with its cumulative hazard at covariates zero."""
        estimate = self._cox().at(params)
        own = estimate.baselines[0]
        jumps = own.jumps * np.exp(-own.centre @ estimate.params - own.shift)
        parts = (np.split(values, own.first[1:-1]) for values in (own.times, jumps))
        return [(times, np.cumsum(one)) for times, one in zip(*parts, strict=True)]

    def baseline_cumulative_hazard(self, params: Any) -> list[list[FloatArray]]:
        """Give times, cumulative hazard and survival, for each stratum that has events."""
        return [[at, one, np.exp(-one)] for at, one in self._baselines(params) if len(at)]

    def baseline_cumulative_hazard_function(
        self, params: Any
    ) -> dict[Hashable, Callable[[FloatArray], FloatArray]]:
        """Give each stratum's cumulative hazard as a function of time."""
        pairs = zip(self.surv.stratum_names, self._baselines(params), strict=True)
        return {name: partial(_step_function, *baseline) for name, baseline in pairs}

    def get_distribution(
        self, params: Any, scale: float = 1.0, exog: Any = None
    ) -> original.rv_discrete_float:
        """Give each row's distribution of event times. The last time takes all that is left."""
        baselines = self._baselines(params)
        width = max(len(times) for times, _ in baselines)
        fits_in_memory("These distributions", 3 * self.nobs * width, "Use predict().")
        risk = np.exp(np.dot(self.exog if exog is None else exog, params))
        risk = risk if self.offset is None else risk * np.exp(self.offset)
        support, mass = np.zeros((2, self.nobs, width))
        stratum = self._cox().at(params).problem.follow_up.stratum
        for number, (times, cumhaz) in enumerate(baselines):
            rows = stratum == number
            if len(times):
                before = np.exp(-np.outer(risk[rows], np.append(0.0, cumhaz[:-1])))
                support[rows, : len(times)], mass[rows, : len(times)] = (
                    times,
                    -np.diff(before, append=0),
                )
            else:
                support[rows], mass[rows] = np.nan, 1 / width
        return original.rv_discrete_float(support, mass)


class PHRegResults(original.PHRegResults):
    """The results of `PHReg`, with the attributes of statsmodels' class."""

    @cached_property
    def martingale_residuals(self) -> FloatArray:
        """Each row's observed less expected events."""
        return self.model.martingale_residuals(self.params)

    @cached_property
    def schoenfeld_residuals(self) -> FloatArray:
        """Each event's covariates less their mean in its risk set; NaN for other rows."""
        return self.model.schoenfeld_residuals(self.params)


def _aligned(sides: dict[str, Any], frame: pd.DataFrame) -> dict[str, pd.Series | None]:
    return {
        name: None if given is None else columns.resolve(given, frame, name)
        for name, given in sides.items()
    }


def _step_function(times: FloatArray, values: FloatArray, at: FloatArray) -> FloatArray:
    return np.append(0.0, values)[count_up_to(times, np.asarray(at, dtype=float))]
