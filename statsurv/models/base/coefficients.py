"""The methods of all results that concern the coefficients: tables, tests and resampling."""

import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsurv._checks import choice, level, listing, warn
from statsurv._typing import FloatArray, Seed
from statsurv.data.formula.constraints import constraints
from statsurv.inference import covariance, wald
from statsurv.inference.resampling import Resampling, WeightedRefit, run_replicates
from statsurv.models.base import hypotheses
from statsurv.models.base.fit import Fit
from statsurv.models.base.statsmodels_bases import ResultsBase, unwrap
from statsurv.models.base.summary import Summary, Summary2, describe_test, summarize

if TYPE_CHECKING:
    from statsurv.models.base.model import SurvivalModel

OwnFit = TypeVar("OwnFit", bound=Fit)


class CoefficientResults(ResultsBase, Generic[OwnFit]):
    """The first part of `SurvivalResults`."""

    def __init__(self, model: "SurvivalModel[Any, Any]", fit: OwnFit) -> None:
        self.model = model
        self._use(fit)

    def _use(self, fit: OwnFit) -> None:
        """Keep the record, and set from it the attributes that statsmodels' users expect."""
        before = set(vars(self)) - getattr(self, "_derived", set())
        self._attach(self.model, fit.params, fit.covariance.matrix, fit.use_t)
        self.nobs, self.df_model = fit.estimator.data.nobs, len(fit.params)
        self.df_resid = self.nobs - self.df_model
        if fit.use_t:
            self.df_resid_inference = fit.df_inference
        self.cov_type, self.sampling = fit.covariance.kind, fit.summary.sampling
        self.mle_settings = dict(fit.settings)
        self.mle_retvals: dict[str, float] = {
            "converged": bool(fit.estimate.converged),
            "iterations": int(fit.estimate.iterations),
        }
        if fit.covariance.replicates is not None:
            self.mle_retvals["n_boot"] = fit.covariance.resampling.n_boot
            self.mle_retvals["n_boot_failed"] = fit.covariance.replicates.n_failed
        # All of that follows from the record, so it is rebuilt on loading and never saved.
        self._derived = {*vars(self), "_derived"} - before
        self._fit = fit

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._use(self._fit)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.nobs} subjects; see summary()>"

    @property
    def endog(self) -> FloatArray:
        """The time at which each fitted row ends."""
        return self.model.endog

    @property
    def exog(self) -> FloatArray:
        """The covariates of the fitted rows, in the first equation."""
        return self.model.exog

    # The likelihood

    @property
    def llf(self) -> float:
        """The log-likelihood; the partial one for Cox's model with exact times."""
        reason, value = self._fit.estimator.no_likelihood, self._fit.estimate.loglike
        if reason or value is None:
            raise AttributeError(reason)
        return float(value)

    @property
    def llf_full(self) -> float:
        """The full log-likelihood, by which transformations are compared."""
        if self._fit.why_no_full_likelihood:
            raise AttributeError(self._fit.why_no_full_likelihood)
        partial, full = self.llf, self._fit.estimate.loglike_full
        return partial if full is None else float(full)

    def _criterion(self, penalty: float) -> float:
        if self._fit.why_not_comparable:
            raise AttributeError(self._fit.why_not_comparable)
        return -2 * self.llf + penalty * self._fit.n_parameters

    @property
    def aic(self) -> float:
        """-2 `llf` + 2 for each coefficient."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """-2 `llf` + log(subjects) for each coefficient."""
        return self._criterion(float(np.log(self.nobs)))

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """Test a nested model by the likelihood ratio.

        Parameters
        ----------
        restricted : results
            A fit of the same rows, with the same options and fewer terms.

        Returns
        -------
        statistic, pvalue, df
        """
        other = unwrap(restricted)
        if not isinstance(other, type(self)):
            raise ValueError(f"The restricted fit must be a {self._fit.estimator.name} too.")
        return hypotheses.likelihood_ratio(self._fit, other._fit)

    # Other covariances

    @property
    def covjac(self) -> FloatArray:
        """The inverse of the outer product of the scores, as for ``cov_type="opg"``."""
        fit = self._fit
        if fit.summary.is_weighted or fit.summary.n_clusters:
            raise ValueError(
                "The outer product of scores ignores sampling weights and clusters. Use bse, or "
                "bsejhj for the sandwich."
            )
        estimate = fit.estimator.profile(fit.params)
        return covariance.analytic("opg", estimate, fit.units, fit.estimator.profile)

    @property
    def covjhj(self) -> FloatArray:
        """The sandwich covariance, with the fit's weights, counts and clusters."""
        fit = self._fit
        fit.estimator.cov_type("HC0", clustered=False)  # which refuses if there is none
        return fit.units.covariance(fit.estimate.influence())

    def bootstrap(
        self,
        nrep: int = 200,
        *,
        seed: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        rng: Seed | np.random.RandomState = None,
        store: bool = True,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Bootstrap the coefficients by subject or cluster, as ``cov_type="bootstrap"`` does.

        `rng` is statsmodels' name for `seed`. With `store`, the replicates are also kept as
        ``bootstrap_results``.

        Returns
        -------
        mean, std : ndarray
            Over the replicates that succeeded.
        replicates : ndarray
            One row for each replicate; NaN, with a warning, for one that failed.
        """
        if self._fit.is_firth:
            raise ValueError("The replicates would lack Firth's correction. Use conf_int().")
        if seed is not None and rng is not None:
            raise ValueError("seed= and rng= are the same option. Give one of them.")
        if isinstance(rng, np.random.RandomState):
            rng = int(rng.randint(2**31 - 1))
        plan = Resampling.of(nrep, seed if rng is None else rng, n_jobs, progress)
        drawn = run_replicates(WeightedRefit(self._fit.estimate, self._fit.units), plan)
        if len(drawn.values) < 2:
            raise ValueError(f"Only {len(drawn.values)} of {nrep} bootstrap replicates succeeded.")
        if drawn.n_failed:
            warn(f"{drawn.n_failed} of {nrep} bootstrap replicates failed.", ConvergenceWarning)
        values = np.full((nrep, len(self.params)), np.nan)
        values[drawn.succeeded] = good = drawn.values[:, : len(self.params)]
        if store:
            self.bootstrap_results = values
        return good.mean(axis=0), good.std(axis=0, ddof=1), values

    # Wald tests

    def _constraints(self, spec: Any) -> tuple[FloatArray, FloatArray]:
        if self._fit.why_no_wald:
            raise ValueError(self._fit.why_no_wald)
        return constraints(self.model.exog_names, spec)

    @property
    def tvalues(self) -> pd.Series:
        """The Wald statistics or, where they are invalid, the roots of the likelihood ratios."""
        fit = self._fit
        if not fit.why_no_wald:
            return self.params / self.bse
        if fit.why_no_profile:
            raise AttributeError(fit.why_no_wald)
        return fit.profile.signed_roots()

    def conf_int(self, alpha: float = 0.05, *, method: str | None = None) -> pd.DataFrame:
        """Give confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        method : {"wald", "profile"}, optional
            The estimate ± a multiple of its standard error, or the values that a likelihood-ratio
            test does not reject. Profile limits take a few fits each. They are better with few
            events, and one stays finite under separation. With sampling weights, clusters or a
            pseudo-likelihood, the ratio is scaled by the design effect of the coefficient. The
            default is Wald's, where that is valid.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("rats")
        >>> model = ss.TransformationModel.from_formula("Surv(time, status) ~ rx + male", data)
        >>> model.fit().conf_int(method="profile").round(2).to_numpy().tolist()
        [[0.17, 1.4], [-4.88, -1.88]]
        """
        fit, alpha = self._fit, level(alpha)
        choice("method", method, ("wald", "profile", None))
        if method == "profile" or (method is None and fit.why_no_wald):
            return hypotheses.profile_limits(fit, alpha)
        if fit.why_no_wald:
            raise ValueError(fit.why_no_wald)
        return super().conf_int(alpha).reshape(-1, 2)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"age = 0, x1 = x2"``."""
        return super().t_test(self._constraints(r_matrix), cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        use_f: bool | None = None,
        scalar: bool = True,
        *,
        invcov: Any = None,
        df_constraints: int | None = None,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, by a chi-squared statistic.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"x1 = 0, x2 = x3"``, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            Another covariance of the coefficients.
        use_f : bool, optional
            Give the F form. It is the default after ``fit(use_t=True)``.
        scalar : bool
            Accepted for statsmodels' sake; the statistic is always a scalar.
        invcov : array_like, optional
            The inverse covariance of the constraints, as in statsmodels.
        df_constraints : int, optional
            The degrees of freedom, in place of the rank of the constraints.
        """
        matrix, target, n_free = self._testable(*self._constraints(r_matrix))
        if invcov is None:
            spread = matrix @ (self.cov_params() if cov_p is None else np.asarray(cov_p)) @ matrix.T
        elif np.shape(np.atleast_2d(invcov)) == (len(matrix),) * 2:
            spread = np.linalg.pinv(np.atleast_2d(invcov), hermitian=True)
        else:
            raise ValueError(f"invcov must be a square matrix of size {len(matrix)}.")
        statistic, rank = wald.quadratic_form(matrix @ self.params - target, spread)
        if rank < n_free and df_constraints is None:
            warn(
                f"The covariance of the constraints does not have full rank: {rank} of {n_free} "
                "are tested. Check for constraints that repeat or contradict each other.",
                ValueWarning,
            )
        df_denom = getattr(self, "df_resid_inference", self.df_resid)
        is_f = self.use_t if use_f is None else use_f
        return wald.contrast_results(statistic, df_constraints or rank, df_denom if is_f else None)

    def _testable(
        self, matrix: FloatArray, target: FloatArray
    ) -> tuple[FloatArray, FloatArray, int]:
        """Give the constraints to test, and how many of them should be independent."""
        return matrix, target, len(matrix)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Give the F form of `wald_test`."""
        return self.wald_test(r_matrix, cov_p, use_f=True, invcov=invcov)

    def _test_columns(self, columns: list[int]) -> ContrastResults:
        return self.wald_test(np.eye(len(self.params))[columns])

    def joint_test(self, term: str) -> ContrastResults:
        """Test that a term has no effect in any equation.

        Parameters
        ----------
        term : str
            As in the formula, such as ``"age"`` or ``"C(site)"``, or a column's name for all the
            terms that read that column alone. Interactions are other terms.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and the degrees of freedom in ``df_denom``.
        """
        return self._test_columns(hypotheses.find_term(self._fit, term))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each equation; the arguments are as in statsmodels."""
        terms = hypotheses.term_columns(self._fit)
        tests = {n: self._test_columns(at) for n, at in terms.items() if len(at) > skip_single}
        for part in combine_terms or []:
            columns = [j for name, at in terms.items() if part in name for j in at]
            if not columns:
                raise ValueError(f"No term contains {part!r}. The terms are {listing(terms, 30)}.")
            tests[part] = self._test_columns(columns)
        tests |= {name: self.wald_test(spec) for name, spec in extra_constraints or []}
        return wald.table_of_tests(tests)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: write the comparisons out for `t_test`."""
        raise NotImplementedError(
            "Write the comparisons for t_test, as in 'C(g)[T.b] = C(g)[T.c]', and adjust their "
            "p-values with statsmodels.stats.multitest.multipletests."
        )

    # Tables

    def summary_frame(self, exp: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients.

        Parameters
        ----------
        exp : bool
            Give ratios: `coef` and the limits are exponentiated, and `se` is that of the ratio.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Columns ``coef``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``.
        """
        fit, coef = self._fit, self.params
        if fit.why_no_wald and fit.why_no_profile:
            se = z = pvalue = np.full(len(coef), np.nan)
            limits = np.full((len(coef), 2), np.nan)
        else:
            with np.errstate(all="ignore"):
                se, z, pvalue, limits = self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)
        with np.errstate(all="ignore"):
            if exp:
                coef, se, limits = np.exp(coef), np.exp(coef) * se, np.exp(limits)
        table = {"coef": coef, "se": se, "z": z, "pvalue": pvalue}
        limits_by_name = {"ci_lower": limits[:, 0], "ci_upper": limits[:, 1]}
        return pd.DataFrame(table | limits_by_name, index=self.model.exog_names)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarize the data, the model, the coefficients, their ratios and any warnings.

        The test that all coefficients are 0 is by the likelihood ratio where that is valid, and
        otherwise Wald's.
        """
        table, z = self.summary_frame(alpha=alpha), "t" if self.use_t else "z"
        table.columns = ["coef", "std err", z, f"P>|{z}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        if xname is not None:
            table.index = xname
        tables = self._tables(table, alpha)
        at = next((at for at, one in enumerate(tables) if one is table), 0)
        tables.insert(at + 1, self._ratios(table))
        return summarize(self._fit, tables, self._overall_test(), yname, title)

    def _ratios(self, coefficients: pd.DataFrame) -> pd.DataFrame:
        fit = self._fit
        terms = (fit.estimator.data.terms[key] for key in fit.ratio_equations)
        rows = sorted(j for equation in terms for at in equation.values() for j in at)
        with np.errstate(over="ignore"):
            ratios: pd.DataFrame = coefficients.iloc[rows, [0, -2, -1]].apply(np.exp)
        return ratios.rename(columns={"coef": fit.ratio_label})

    def _overall_test(self) -> str | None:
        fit, p = self._fit, len(self.params)
        if not (p and fit.ratio_equations == list(fit.estimator.data.terms)):
            return None
        if not (fit.why_no_likelihood_ratio or fit.why_no_profile):
            with suppress(ValueError):  # results in format 1 may have neither data nor null fit
                if np.isfinite(statistic := fit.profile.likelihood_ratio(range(p))):
                    return describe_test("Likelihood ratio", wald.contrast_results(statistic, p))
        if fit.why_no_wald or fit.estimate.diverging.any():
            return None
        return describe_test("Wald", self._global_wald())

    def _global_wald(self) -> ContrastResults:
        """Its degrees of freedom show any loss of rank, so that needs no warning."""
        with warnings.catch_warnings(action="ignore", category=ValueWarning):
            return self._test_columns(list(range(len(self.params))))

    def _tables(self, coefficients: pd.DataFrame, alpha: float) -> list[pd.DataFrame]:
        return [coefficients]

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Give `summary` in statsmodels' other layout, whose tables are DataFrames."""
        return Summary2(self.summary(yname, xname, title, alpha), float_format)
