"""What all models share: reading the data, and the steps of a fit."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv import _checks
from statsurv._checks import choice, listing, suggestion
from statsurv._threads import one_blas_thread
from statsurv._typing import FloatArray, Seed
from statsurv.data.reading import SHARED_OPTIONS, Needs, Options, read_sample
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.estimation.estimate import Estimate, Settings, UnidentifiedError
from statsurv.inference import covariance, jackknife
from statsurv.inference.covariance import MODEL_BASED, Covariance
from statsurv.inference.resampling import Resampling, Task, WeightedRefit, run_replicates
from statsurv.inference.units import Units
from statsurv.models.base import ModelBase
from statsurv.models.results import Note, SurvivalResults

_MODEL_OPTIONS = ("transformation", "ties")


class SurvivalModel(ModelBase):
    """The base of every model.

    A subclass calls `_read` from its constructor, and supplies `_solve` and `_results_class`.
    """

    _results_class: ClassVar[type[SurvivalResults]]
    # Shared options that the model cannot honour, each with the reason.
    _refused: ClassVar[Mapping[str, str]] = {}
    _methods: tuple[str, ...] = ("newton",)
    _cov_types: tuple[str, ...] = tuple(covariance.DESCRIPTIONS)
    _no_likelihood: str | None = None  # why there is none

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
        eval_env: int | patsy.EvalEnvironment = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            A patsy formula with ``Surv(...)``, ``Interval(...)`` or a time on its left side.
            It runs as Python code, so use only formulas that you trust.
        data : DataFrame
            pandas or polars. It is never changed.
        status, entry, strata, offset : str or array_like, optional
            As for the class, in the order that ``PHReg`` takes them.
        subset : array_like, optional
            The rows to use, as booleans or index labels.
        eval_env : int or patsy.EvalEnvironment
            Where the formula finds names that are not columns. 0 is the caller.
        **options
            Any other keyword of the class.
        """
        env = patsy.EvalEnvironment.capture(eval_env, reference=1)
        shared = {"status": status, "entry": entry, "strata": strata, "offset": offset}
        options.update({name: value for name, value in shared.items() if value is not None})
        return cls(Source.of_formula(formula, data, env, subset), None, **options)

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
            return self._keep(read_sample(source, equations, self._shared_options(options), needs))

    def _keep(self, sample: Sample) -> Sample:
        assert sample.source is not None
        self._data: Sample | None = sample
        self._schema, self.formula, self.nobs = sample.schema, sample.source.formula, sample.count()
        self._notes: list[Note] = [Note(message, UserWarning) for message in sample.warnings]
        self._name_parameters(self._schema.designs)
        return sample

    def _shared_options(self, options: Mapping[str, Any]) -> Options:
        model = type(self).__name__
        own = list(inspect.signature(type(self).__init__).parameters)[3:-1]
        valid = sorted({*own, *SHARED_OPTIONS} - self._refused.keys())
        for name, value in options.items():
            if name in self._refused and value is not None:
                raise ValueError(f"{model} does not take {name}=: {self._refused[name]}.")
            if name in _MODEL_OPTIONS and value is not None:
                raise ValueError(f"{model} does not take {name}=: its method has no such choice.")
            if name not in (*SHARED_OPTIONS, *self._refused, *_MODEL_OPTIONS):
                hint = " Pass it to fit()." if name in ("groups", "cov_type") else ""
                raise TypeError(
                    f"{model} has no option {name!r}.{hint or suggestion(name, valid)} "
                    f"Its options are {listing(valid, 40)}."
                )
        return Options(**{name: options[name] for name in SHARED_OPTIONS if name in options})

    def _name_parameters(self, equations: Mapping[str, Any]) -> None:
        """Name the coefficients. Each equation, in order, has `names` and `terms` like a Design."""
        self._names: list[str] = []
        self._terms: dict[str, dict[str, list[int]]] = {}
        for key, design in equations.items():
            before = len(self._names)
            self._terms[key] = {t: [before + j for j in at] for t, at in design.terms.items()}
            self._names += [f"{key}.{name}" if key else name for name in design.names]
        self._link()

    def _link(self) -> None:
        """Show statsmodels the first equation's rows, and the names of all coefficients."""
        key, design = next(iter(self._schema.designs.items()))
        endog, exog = np.empty(0), pd.DataFrame(np.empty((0, len(design.names))))
        if self._data is not None:
            follow_up = self._data.follow_up
            endog = follow_up.times[follow_up.stop]
            exog = pd.DataFrame(
                self._data.exog[key], self._data.frame.index, design.names, copy=False
            )
        self._attach(endog, exog, self._schema.outcome, self._names)
        self.df_model, self.df_resid = len(self._names), self.nobs - len(self._names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._link()

    @property
    def _sample(self) -> Sample:
        if self._data is None:
            raise ValueError("This needs the data, which remove_data() has removed. Fit again.")
        return self._data

    def _without_data(self) -> Self:
        """Copy the model without anything that describes a subject. Extend it for more arrays."""
        slim = copy.copy(self)
        slim._data = None
        slim._link()
        return slim

    def _solve(self, settings: Settings) -> Estimate:
        raise NotImplementedError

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
    ) -> Any:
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

        Returns
        -------
        results
            The model's results class, inside statsmodels' usual wrapper.
        """
        if isinstance(method, str) and method == "em" and method not in self._methods:
            raise ValueError(
                f"{type(self).__name__} has no EM algorithm: it does not maximize a likelihood "
                f"with jumps. Its methods are {listing(self._methods)}."
            )
        settings = Settings(
            choice(f"method for this {type(self).__name__}", method, self._methods),
            None if start_params is None else self._coefficients(start_params, "start_params"),
            None if maxiter is None else _checks.whole_number("maxiter", maxiter, 0),
            None if tol is None else _checks.positive("tol", tol),
        )
        kind, units = self._cov_type(cov_type, groups is not None), self._units(groups)
        plan = Resampling.of(n_boot, seed, n_jobs, progress)
        with one_blas_thread():
            estimate = self._estimate(settings)
            spread = self._covariance(kind, estimate, units, plan)
            results = self._results_class(self, estimate, spread)
        results.mle_settings = {"optimizer": method, "maxiter": maxiter, "tol": tol}
        for note in results._notes:
            if note.category is not None:
                _checks.warn(note.text, note.category)
        if disp:
            print(f"Converged: {estimate.converged}, after {estimate.iterations} iterations.")
        return results._wrapped()

    def _estimate(self, settings: Settings) -> Estimate:
        try:
            with one_blas_thread():
                return self._solve(settings)
        except UnidentifiedError as error:
            *others, name = (self._names[j] for j in error.columns)
            fault = f"collinear with {listing(others)}" if others else "constant"
            raise ValueError(
                f"The effect of {name!r} cannot be estimated: it is {fault} among the subjects "
                "who are compared at the events. Remove it, or use more data."
            ) from None

    def _coefficients(self, values: Any, name: str) -> FloatArray:
        if isinstance(values, pd.Series) and set(values.index) == set(self._names):
            values = values[self._names]
        array = np.array(values, dtype=float, ndmin=1)
        if array.shape != (len(self._names),) or not np.isfinite(array).all():
            raise ValueError(
                f"{name} must hold {len(self._names)} finite numbers, for {listing(self._names)}."
            )
        return array

    def _default_cov_type(self) -> str:
        wanted = "HC0" if self._sample.is_weighted else "nonrobust"
        return wanted if wanted in self._cov_types else self._cov_types[0]

    def _cov_type(self, asked: str | None, clustered: bool) -> str:
        if asked is None:
            default = self._default_cov_type()
            return "cluster" if clustered and default != "bootstrap" else default
        if isinstance(asked, str) and asked in set(covariance.DESCRIPTIONS) - set(self._cov_types):
            needed = "a plain likelihood" if asked in MODEL_BASED else "smooth estimating equations"
            if asked == "jackknife":
                needed += " without a penalty"
            raise ValueError(
                f"cov_type={asked!r} needs {needed}, which {type(self).__name__} does not have. "
                f"It must be one of {listing(self._cov_types)}."
            )
        choice(f"cov_type for this {type(self).__name__}", asked, self._cov_types)
        if clustered and asked in MODEL_BASED:
            raise ValueError(
                f"groups= conflicts with cov_type={asked!r}, which takes subjects as independent. "
                "Use 'cluster' or 'bootstrap'."
            )
        if asked == "cluster" and not (clustered or self._sample.has_subject):
            raise ValueError("cov_type='cluster' needs groups=, or subject= in the model.")
        if asked in MODEL_BASED and self._sample.cohort is not None:
            raise ValueError(
                f"sampling= conflicts with cov_type={asked!r}, which ignores the design. Use "
                "'HC0' or 'bootstrap'."
            )
        return "cluster" if clustered and asked == "HC0" else asked

    def _units(self, groups: Any = None) -> Units:
        sample = self._sample
        cluster = None if groups is None else sample.clusters(groups)
        selection = sample.cohort.selection if sample.cohort else None
        return Units(sample.weights, sample.counts, cluster, selection)

    def _covariance(
        self, kind: str, estimate: Estimate, units: Units, plan: Resampling
    ) -> Covariance:
        if kind == "jackknife":
            return Covariance(kind, jackknife.covariance(estimate, units, plan.n_boot), units, plan)
        if kind != "bootstrap":
            matrix = covariance.analytic(kind, estimate, units, self._profile)
            return Covariance(kind, matrix, units, plan)
        replicates = run_replicates(self._replicate_task(estimate, units), plan)
        return Covariance(kind, replicates.covariance(len(self._names)), units, plan, replicates)

    def _replicate_task(self, estimate: Estimate, units: Units) -> Task:
        return WeightedRefit(estimate, units)

    def _profile(self, params: Any) -> Estimate:
        if self._no_likelihood:
            raise NotImplementedError(self._no_likelihood)
        estimate = self._estimate(Settings(start=self._coefficients(params, "params"), hold=True))
        if not estimate.converged:
            _checks.warn(
                "The profile likelihood did not converge at these params.", ConvergenceWarning
            )
        return estimate

    def loglike(self, params: Any) -> float:
        """Give the log-likelihood at these coefficients, maximized over the baseline."""
        return float(self._profile(params).loglike or 0.0)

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
        estimate = self._profile(params)
        return self._sample.weights[:, None] * estimate.influence() @ estimate.information()

    def loglikeobs(self, params: Any) -> FloatArray:
        """Refuse: a profile likelihood is no sum over subjects."""
        raise NotImplementedError(
            self._no_likelihood
            or "The profile likelihood is no sum over subjects. Use loglike, or score_obs."
        )

    nloglikeobs = loglikeobs

    def select_transformation(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse, in a model without a transformation."""
        raise NotImplementedError(
            f"{type(self).__name__} has no transformation to choose. TransformationModel, "
            "CompetingRisksModel and CoxAalenModel do."
        )

    def predict(self, params: Any, exog: Any = None) -> FloatArray:
        """Refuse: a prediction needs the fitted baseline as well."""
        raise NotImplementedError("Coefficients alone cannot predict. Use fit().predict(...).")
