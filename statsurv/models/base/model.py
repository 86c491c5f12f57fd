"""What all models share: reading the data, and the steps of a fit."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from statsurv import _checks
from statsurv._checks import choice, listing, suggestion
from statsurv._threads import one_blas_thread
from statsurv._typing import FloatArray, Seed
from statsurv.data.formula.scope import Scope, capture
from statsurv.data.reading import SHARED_OPTIONS, Needs, Options, read_sample
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.estimation.estimate import Estimate, Settings
from statsurv.estimation.penalized.firth import solve_firth
from statsurv.inference.resampling import Resampling
from statsurv.models.base.choosing import TransformationChoice
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.fit import Fit, SampleSummary
from statsurv.models.base.results import SurvivalResults
from statsurv.models.base.statsmodels_bases import Labelled, ModelBase, wrap
from statsurv.models.penalized.fit import PenalizedFit
from statsurv.models.penalized.problem import fit_regularized, require_penalizable
from statsurv.models.penalized.results import PenalizedResults
from statsurv.models.penalized.selection import PenaltyChoice, Search

_MODEL_OPTIONS = ("transformation", "ties")

Value = TypeVar("Value")
OwnEstimator = TypeVar("OwnEstimator", bound=Estimator)
OwnResults = TypeVar("OwnResults", bound=SurvivalResults[Any])


class Option(Generic[Value]):
    """A model's attribute that shows the field of the same name in its estimator."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: ModelBase | None, owner: type) -> Value:
        return getattr(vars(model)["_estimator"], self.name) if model else self  # type: ignore[return-value]

    def __set__(self, model: ModelBase, value: Value) -> None:
        state = vars(model)
        state["_estimator"] = replace(state["_estimator"], **{self.name: value})


class SurvivalModel(ModelBase, Generic[OwnEstimator, OwnResults]):
    """The base of every model. A constructor calls `_read`, and then `_use` with its estimator."""

    _estimator: OwnEstimator
    _fit_class: ClassVar[type[Fit]]
    _results_class: type[OwnResults]
    # Shared options that the model cannot honour, each with the reason.
    _refused: ClassVar[Mapping[str, str]] = {}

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
        *,
        eval_env: int | Scope = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            A formula as in patsy or R, with ``Surv(...)``, ``Interval(...)`` or a time on its left
            side. It may hold ``strata()``, ``offset()`` and ``cluster()``.
            It runs as Python code, so use only formulas that you trust.
        data : DataFrame
            pandas or polars. It is never changed.
        status, entry, strata, offset : str or array_like, optional
            As for the class, in the order that ``PHReg`` takes them.
        subset : array_like, optional
            The rows to use, as booleans, index labels or a slice of labels.
        eval_env : int or patsy.EvalEnvironment
            Where the formula finds names that are not columns. 0 is the caller.
        **options
            Any other keyword of the class.
        """
        env = capture(eval_env, reference=1)
        shared = {"status": status, "entry": entry, "strata": strata, "offset": offset}
        options.update({name: value for name, value in shared.items() if value is not None})
        source = Source.of_formula(formula, data, env, subset)
        construct: Any = cls  # each model has its own keywords
        return construct(source, None, **source.options(options))

    @staticmethod
    def _source(endog: Any, exog: Any) -> Source:
        """Take what `from_formula` made, or gather the user's arrays."""
        return endog if isinstance(endog, Source) else Source.of_arrays(endog, exog)

    def _read(
        self,
        source: Source,
        options: Mapping[str, Any],
        needs: Needs,
        equations: Mapping[str, Any] | None = None,
    ) -> Sample:
        """Check the data. `equations` maps a prefix, or "" for none, to a right side."""
        equations = {"": source.main} if equations is None else equations
        with one_blas_thread():
            return read_sample(source, equations, self._shared_options(options), needs)

    def _shared_options(self, options: Mapping[str, Any]) -> Options:
        model = type(self).__name__
        for name, value in options.items():
            if name in self._refused and value is not None:
                raise ValueError(f"{model} does not take {name}=: {self._refused[name]}.")
            if name in _MODEL_OPTIONS and value is not None:
                raise ValueError(f"{model} does not take {name}=: its method has no such choice.")
            if name not in (*SHARED_OPTIONS, *self._refused, *_MODEL_OPTIONS):
                own = list(inspect.signature(type(self).__init__).parameters)[3:-1]
                valid = sorted({*own, *SHARED_OPTIONS} - self._refused.keys())
                hint = " Pass it to fit()." if name in ("groups", "cov_type") else ""
                hint = hint or suggestion("subject" if name == "id" else name, valid)
                raise TypeError(
                    f"{model} has no option {name!r}.{hint} Its options are {listing(valid, 40)}."
                )
        return Options(**{name: options[name] for name in SHARED_OPTIONS if name in options})

    def _use(self, estimator: OwnEstimator, names: list[str] | None = None) -> None:
        """Keep the estimator, and show statsmodels its first equation's rows."""
        data, before = estimator.data, set(vars(self)) - getattr(self, "_derived", set())
        key, design = next(iter(data.schema.designs.items()))
        if (sample := data.retained) is None:
            endog = np.empty(0)
            exog = Labelled(np.empty((0, len(design.names))), pd.RangeIndex(0), design.names)
        else:
            endog = sample.follow_up.times[sample.follow_up.stop]
            exog = Labelled(sample.exog[key], sample.frame.index, design.names)
        self._attach(endog, exog, data.schema.outcome, data.names if names is None else names)
        self.formula, self.nobs = data.formula, data.nobs
        self.df_model, self.df_resid = len(data.names), data.nobs - len(data.names)
        # These are statsmodels' to lay out, so they are rebuilt on loading and never saved.
        self._derived = {*vars(self), "_derived"} - before
        self._estimator = estimator

    def __getstate__(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name not in self._derived}
        return own | {"exog_names": list(self.exog_names)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._use(self._estimator, vars(self).pop("exog_names"))

    def __replace__(self, *, estimator: OwnEstimator) -> Self:
        model = copy.copy(self)
        model._use(estimator, self.exog_names)
        return model

    def fit(
        self,
        method: str = "newton",
        cov_type: str | None = None,
        groups: Any = None,
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
        n_boot: int = 200,
        seed: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        disp: bool = False,
        *,
        use_t: bool | None = False,
        firth: bool = False,
    ) -> OwnResults:
        """Fit the model.

        Parameters
        ----------
        method : {"newton", "em"}
            The solver. Where both apply they reach the same maximum; Newton is much faster.
        cov_type : {"nonrobust", "HC0", "cluster", "opg", "profile", "jackknife", "bootstrap"}
            Observed information, sandwich, clustered sandwich, outer product of scores,
            differences of the profile likelihood, the jackknife, or the weighted bootstrap. The
            default is the one that is valid for the design, and the summary names it.
        groups : str or array_like, optional
            Clusters of subjects that may be correlated.
        start_params : array_like, optional
            Starting coefficients.
        maxiter : int, optional
        tol : float, optional
            For likelihood models, the gain in log-likelihood that may be left.
        n_boot : int
            Number of replicates, wherever the model resamples. The jackknife refits without
            so many of the most influential subjects or clusters, and approximates the rest.
        seed : int or numpy.random.Generator, optional
            Resampling gives the same numbers for a seed, whatever `n_jobs` is.
        n_jobs : int
            Processes for the bootstrap; -1 uses every core.
        progress : bool, optional
            Show a progress bar. By default it appears for long work in a terminal or notebook.
        disp : bool
            Print whether the solver converged.
        use_t : bool
            Test and bound the coefficients and curves by Student's t, on one degree of freedom
            fewer than there are clusters, or else subjects. A few heavy weights lower that to
            Satterthwaite's number.
        firth : bool
            Add half the log-determinant of the information to the likelihood, which keeps the
            estimates finite under separation. Limits and p-values then come from that penalized
            profile likelihood.

        Returns
        -------
        results
            The model's results class, inside statsmodels' usual wrapper.
        """
        estimator = self._estimator
        settings = self._settings(method, start_params, maxiter, tol)
        units = estimator.units(None if groups is None else estimator.data.sample.clusters(groups))
        kind = estimator.cov_type(cov_type, units.cluster is not None)
        plan = Resampling.of(n_boot, seed, n_jobs, progress)
        use_t = bool(choice("use_t", use_t, (False, True, None)))
        solve: Callable[[Settings], Estimate] = estimator.estimate
        given: dict[str, object] = {"optimizer": method, "maxiter": maxiter, "tol": tol}
        if choice("firth", firth, (False, True)):
            _check_firth(estimator, method, kind)
            solve, given["firth"] = partial(solve_firth, solve), True
        with one_blas_thread():
            estimator.check_identified()
            estimate = solve(settings)
            fit = self._fit_class(
                estimator,
                estimate,
                estimator.covariance(kind, estimate, units, plan),
                SampleSummary.of(estimator.data.sample, units),
                given,
                use_t,
            ).completed()
        if disp:
            print(f"Converged: {estimate.converged}, after {estimate.iterations} iterations.")
        return self._report(fit)

    def _report(self, fit: Fit) -> OwnResults:
        """Raise a fit's warnings, and give its results."""
        _raise_warnings(fit)
        return wrap(self._results_class(self, fit))

    def fit_regularized(
        self,
        alpha: Any,
        L1_wt: float = 1.0,
        standardize: bool = True,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> PenalizedResults:
        """Fit with a lasso, ridge or elastic-net penalty. Terms may outnumber subjects.

        It minimizes ``-llf / n + Σ alpha (L1_wt |sβ| + (1 - L1_wt) (sβ)² / 2)``, as glmnet does.
        n is the number of subjects, or their total weight, and s is the column's weighted standard
        deviation with divisor n. A subject's rows share its weight by their lengths.

        Parameters
        ----------
        alpha : float, array_like or dict
            The size of the penalty, or one for each coefficient, or for each term by its name.
            A term with 0 is not penalized.
        L1_wt : float
            1 for the lasso, whose zeros are exact, and 0 for ridge.
        standardize : bool
            False takes s as 1. The coefficients are in the columns' own units either way.
        start_params : array_like, optional
        maxiter : int, optional
        tol : float, optional
            The error that may be left in the optimality conditions, for each event.

        Returns
        -------
        PenalizedResults

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> model = ss.TransformationModel.from_formula("Surv(time, status) ~ karno + age", data)
        >>> model.fit_regularized(alpha=0.1).params.round(4).to_dict()
        {'karno': -0.0262, 'age': 0.0}
        """
        settings = self._settings(self._estimator.methods[0], start_params, maxiter, tol)
        given = self._estimator, self._fit_class, alpha, L1_wt, standardize, settings
        with one_blas_thread():
            return self._report_penalized(fit_regularized(*given))

    def select_penalty(
        self,
        penalty: str = "lasso",
        criterion: str = "cv",
        *,
        L1_wt: float = 1.0,
        penalty_factor: Any = 1.0,
        standardize: bool = True,
        n_alphas: int = 50,
        min_ratio: float | None = None,
        alphas: Any = None,
        folds: Any = 10,
        groups: Any = None,
        seed: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> PenaltyChoice:
        """Fit a path of penalties, and choose among them.

        Parameters
        ----------
        penalty : {"lasso", "adaptive", "scad"}
            The adaptive lasso divides each term's penalty by the size of a first, ridge estimate.
            SCAD (a = 3.7) levels off. Both shrink large effects less, and keep fewer idle terms.
        criterion : {"cv", "cv1se", "bic"}
            The least cross-validated deviance, or the largest penalty within a standard error of
            it, or the least BIC. BIC charges each nonzero coefficient log(subjects), or
            2 log(terms) if that is more.
        L1_wt, standardize
            As in `fit_regularized`. ``L1_wt=0`` chooses a ridge penalty.
        penalty_factor : array_like or dict
            Multiplies the penalty of each coefficient, or of some terms by name.
            ``{"age": 0}`` keeps age in the model, unpenalized.
        n_alphas : int
        min_ratio : float, optional
            The path falls geometrically, from the penalty that keeps no term to this share of it.
            By default 0.001, or 0.05 with under two events for each term; a tenth of that for the
            adaptive lasso, and a hundredth for ridge. It ends early once a fit has a term for
            each event, or with SCAD for every four.
        alphas : array_like, optional
            The penalties, in place of those two options.
        folds : int, str or array_like
            The number of folds, among which events are dealt evenly, or each row's fold.
        groups : str or array_like, optional
            Clusters, which stay whole within a fold as subjects do.
        seed : int or numpy.random.Generator, optional
            The folds, and so the choice, are the same for a seed whatever `n_jobs` is.
        n_jobs : int
            Processes for the folds; -1 uses every core.
        progress : bool, optional
            As in `fit`.

        Returns
        -------
        PenaltyChoice
            With ``best``, ``alpha``, ``path``, ``table`` and ``plot()``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> formula = "Surv(time, status) ~ karno + age + diagtime + prior"
        >>> model = ss.TransformationModel.from_formula(formula, data)
        >>> model.select_penalty("scad", "bic").best.params.round(4).to_dict()
        {'karno': -0.0332, 'age': 0.0, 'diagtime': 0.0, 'prior': 0.0}
        """
        plan = Resampling.of(0, seed, n_jobs, progress)
        shape = penalty, criterion, L1_wt, penalty_factor, standardize
        search = Search(*shape, n_alphas, min_ratio, alphas, folds, groups, plan)
        with one_blas_thread():
            return search.run(self._estimator, self._fit_class, self._report_penalized)

    def _report_penalized(self, fit: PenalizedFit) -> PenalizedResults:
        _raise_warnings(fit)
        return wrap(PenalizedResults(self, fit))

    def _settings(
        self, method: str, start_params: Any, maxiter: int | None, tol: float | None
    ) -> Settings:
        name, methods = self._estimator.name, self._estimator.methods
        if isinstance(method, str) and method == "em" and method not in methods:
            raise ValueError(
                f"{name} has no EM algorithm: it does not maximize a likelihood "
                f"with jumps. Its methods are {listing(methods)}."
            )
        return Settings(
            choice(f"method for this {name}", method, methods),
            None if start_params is None else self._coefficients(start_params, "start_params"),
            None if maxiter is None else _checks.whole_number("maxiter", maxiter, 0),
            None if tol is None else _checks.positive("tol", tol),
        )

    def _coefficients(self, values: Any, name: str) -> FloatArray:
        if isinstance(values, pd.Series) and set(values.index) == set(self.exog_names):
            values = values[self.exog_names]
        array = np.array(values, dtype=float, ndmin=1)
        if array.shape != (len(self.exog_names),) or not np.isfinite(array).all():
            raise ValueError(
                f"{name} must hold {len(self.exog_names)} finite numbers, for "
                f"{listing(self.exog_names)}."
            )
        return array

    def select_transformation(
        self, family: str = "logarithmic", grid: Any = None, **fit_options: Any
    ) -> TransformationChoice[OwnResults]:
        """Fit the model over a family of transformations, and compare their likelihoods.

        Parameters
        ----------
        family : {"logarithmic", "boxcox"}
            See `Logarithmic` and `BoxCox`. Each holds proportional hazards and proportional odds.
        grid : array_like, optional
            The values of the family's parameter. By default 0 to 3 in steps of 0.1, or in steps
            of 0.25 with competing risks, where each cause has its own.
        **fit_options
            Passed to `fit` for the best transformation.

        Returns
        -------
        TransformationChoice
            With ``table``, ``best``, ``conf_int()`` and ``plot()``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> model = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data)
        >>> model.select_transformation().best.model.transformation
        Logarithmic(r=0.9)
        """
        estimator, present = self._estimator.comparable()
        estimator.check_identified()
        method, maxiter, tol = map(fit_options.get, ("method", "maxiter", "tol"))
        return TransformationChoice(
            estimator,
            list(present) if isinstance(present, dict) else None,
            family,
            grid,
            self._settings(method or "newton", None, maxiter, tol),
            lambda best: self.__replace__(estimator=best).fit(**fit_options),
            fit_options.get("groups") is not None,
        )

    def _profile(self, params: Any) -> Estimate:
        if self._estimator.no_likelihood:
            raise NotImplementedError(self._estimator.no_likelihood)
        return self._estimator.profile(self._coefficients(params, "params"))

    def loglike(self, params: Any) -> float:
        """Give the log-likelihood at these coefficients, maximized over the baseline."""
        return float(self._profile(params).loglike or 0.0)

    def nloglike(self, params: Any) -> float:
        """Give the negative of `loglike`."""
        return -self.loglike(params)

    def score(self, params: Any) -> FloatArray:
        """Give the gradient of `loglike`."""
        return self._profile(params).score()

    def hessian(self, params: Any) -> FloatArray:
        """Give the Hessian of `loglike`."""
        return -self.information(params)

    def information(self, params: Any) -> FloatArray:
        """Give the negative Hessian of `loglike`."""
        return self._profile(params).information()

    def score_obs(self, params: Any) -> FloatArray:
        """Give each subject's weighted efficient score, which allows for the baseline."""
        estimate, weights = self._profile(params), self._estimator.data.sample.weights
        return weights[:, None] * estimate.influence() @ estimate.information()

    def loglikeobs(self, params: Any) -> FloatArray:
        """Refuse: a profile likelihood is no sum over subjects."""
        raise NotImplementedError(
            self._estimator.no_likelihood
            or "The profile likelihood is no sum over subjects. Use loglike, or score_obs."
        )

    nloglikeobs = loglikeobs

    def predict(self, params: Any, exog: Any = None) -> FloatArray:
        """Refuse: a prediction needs the fitted baseline as well."""
        raise NotImplementedError("Coefficients alone cannot predict. Use fit().predict(...).")


def _check_firth(estimator: Estimator, method: str, cov_type: str) -> None:
    require_penalizable(estimator, "firth=True")
    if method != "newton":
        raise ValueError(f"firth=True has no method={method!r}. Leave that out.")
    if cov_type in ("jackknife", "bootstrap"):
        raise ValueError(
            f"firth=True conflicts with cov_type={cov_type!r}, whose refits would lack the "
            "correction. Leave it out: the limits come from the penalized likelihood."
        )


def _raise_warnings(fit: Fit) -> None:
    for note in fit.notes:
        if note.category is not None:
            _checks.warn(note.text, note.category)
