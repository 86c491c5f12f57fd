"""What all results share: the likelihood, tables, the summary and saving."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import listing, warn
from statsurv._typing import FloatArray, Seed
from statsurv.estimation.estimate import Estimate
from statsurv.graphics.forest import plot_forest
from statsurv.inference.covariance import DESCRIPTIONS, MODEL_BASED, Covariance
from statsurv.inference.resampling import Resampling, run_replicates
from statsurv.inference.units import Units
from statsurv.models import saving
from statsurv.models.base import ResultsWrapper
from statsurv.models.predicting import Predicting
from statsurv.models.summary import Facts, Summary, Summary2, describe_sample
from statsurv.models.wald_testing import WaldTesting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FEW_CLUSTERS = 10
MANY_STRATA, FEW_EVENTS_EACH = 10, 30


class Note(NamedTuple):
    """A line under the summary. With a category, `fit` raises it as a warning too."""

    text: str
    category: type[Warning] | None = None


class SurvivalResults(Predicting, WaldTesting):
    """The results of any model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The coefficients, where positive means earlier or more events, and their Wald statistics.
    nobs : int
        The number of subjects.
    cov_type : str
    mle_retvals : dict
        ``converged`` and ``iterations``; after a bootstrap, ``n_boot`` and ``n_boot_failed``.
    sampling : SamplingReport or None
        The two-phase design, with a ``summary()``.
    """

    _title = "Survival Regression"
    _ratio_label = "exp(coefficient)"

    def __init__(self, model: Any, estimate: Estimate, covariance: Covariance) -> None:
        super().__init__(model, estimate.params, covariance.matrix)
        sample = model._sample
        self._estimate, self._covariance = estimate, covariance
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        self.cov_type = covariance.kind
        self.sampling = sample.cohort.report if sample.cohort else None
        self.mle_retvals: dict[str, Any] = {
            "converged": bool(estimate.converged),
            "iterations": int(estimate.iterations),
        }
        if covariance.replicates is not None:
            self.mle_retvals["n_boot"] = covariance.resampling.n_boot
            self.mle_retvals["n_boot_failed"] = covariance.replicates.n_failed
        # All that the summary needs is kept now, so that it outlives the data.
        self._is_weighted = sample.is_weighted
        self._n_units = len(self._units.copies)
        self._n_clusters = None if self._units.cluster is None else self._n_units
        self._sample_facts = self._describe_sample()
        self._notes = [*model._notes, *self._fit_notes()]
        ends = sample.follow_up.times[sample.follow_up.stop]
        self._last_time = float(ends.max())
        self._fingerprint = (
            self.nobs,
            len(ends),
            sample.follow_up.n_strata,
            sample.counts @ sample.follow_up.by_subject(ends),
        )

    @property
    def _units(self) -> Units:
        self.model._sample  # noqa: B018 (raises if the data were removed)
        assert self._covariance.units is not None
        return self._covariance.units

    def _wrapped(self) -> ResultsWrapper:
        return ResultsWrapper(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.nobs} subjects; see summary()>"

    # The likelihood

    @property
    def llf(self) -> float:
        """The log-likelihood; the partial one for Cox's model with exact times."""
        if self.model._no_likelihood or self._estimate.loglike is None:
            raise AttributeError(self.model._no_likelihood)
        return float(self._estimate.loglike)

    @property
    def llf_full(self) -> float:
        """The full log-likelihood, by which transformations are compared."""
        partial, full = self.llf, self._estimate.loglike_full
        return partial if full is None else float(full)

    @property
    def _why_not_comparable(self) -> str | None:
        """Why `llf` does not support AIC or likelihood-ratio tests, if it does not."""
        if self._is_weighted and not self.model._no_likelihood:
            return "With sampling weights, llf is a pseudo-likelihood. Use Wald tests."
        return self.model._no_likelihood

    def _criterion(self, penalty: float) -> float:
        if self._why_not_comparable:
            raise AttributeError(self._why_not_comparable)
        return -2 * self.llf + penalty * self.df_model

    @property
    def aic(self) -> float:
        """-2 `llf` + 2 for each coefficient."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """-2 `llf` + log(subjects) for each coefficient."""
        return self._criterion(float(np.log(self.nobs)))

    @property
    def _specification(self) -> Any:
        """What two fits must share, beside their data, for one to be nested in the other."""
        return None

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
        other = getattr(restricted, "_results", restricted)
        if type(other) is not type(self):
            raise ValueError(f"The restricted fit must be a {type(self.model).__name__} too.")
        for one in (self, other):
            if one._why_not_comparable:
                raise ValueError(f"No likelihood-ratio test is possible. {one._why_not_comparable}")
            if one._n_clusters is not None:
                raise ValueError("A likelihood-ratio test ignores clusters. Use a Wald test.")
        if not np.allclose(self._fingerprint, other._fingerprint, rtol=1e-9, atol=0):
            raise ValueError(
                f"The fits used different rows or strata ({self.nobs} and {other.nobs} subjects). "
                "Drop the rows with missing values first, so that both use the same."
            )
        if self._specification != other._specification:
            raise ValueError("The fits differ in more than their terms, so they are not nested.")
        statistic, df = 2 * (self.llf - other.llf), self.df_model - other.df_model
        if df <= 0 or statistic < -1e-4:
            raise ValueError(
                "The restricted fit must be nested in this one, but it has as many coefficients "
                "or a higher likelihood. Call larger.compare_lr_test(smaller)."
            )
        statistic = max(statistic, 0.0)
        return statistic, float(chdtrc(df, statistic)), df

    # Resampling

    def bootstrap(
        self,
        nrep: int = 200,
        *,
        seed: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Bootstrap the coefficients by subject or cluster, as ``cov_type="bootstrap"`` does.

        Returns
        -------
        mean, std : ndarray
            Over the replicates that succeeded.
        replicates : ndarray
            One row for each replicate; NaN, with a warning, for one that failed.
        """
        plan = Resampling.of(nrep, seed, n_jobs, progress)
        drawn = run_replicates(self.model._replicate_task(self._estimate, self._units), plan)
        if len(drawn.values) < 2:
            raise ValueError(f"Only {len(drawn.values)} of {nrep} bootstrap replicates succeeded.")
        if drawn.n_failed:
            warn(f"{drawn.n_failed} of {nrep} bootstrap replicates failed.", ConvergenceWarning)
        values = np.full((nrep, len(self.params)), np.nan)
        values[drawn.succeeded] = good = drawn.values[:, : len(self.params)]
        return good.mean(axis=0), good.std(axis=0, ddof=1), values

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
        coef, se, limits = self.params, self.bse, self.conf_int(alpha)
        with np.errstate(all="ignore"):
            z, pvalue = self.tvalues, self.pvalues
            if exp:
                coef, se, limits = np.exp(coef), np.exp(coef) * se, np.exp(limits)
        table = {"coef": coef, "se": se, "z": z, "pvalue": pvalue}
        limits_by_name = {"ci_lower": limits[:, 0], "ci_upper": limits[:, 1]}
        return pd.DataFrame(table | limits_by_name, index=self.model._names)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarize the data, the model, the coefficients and any warnings."""
        coefficients = self.summary_frame(alpha=alpha)
        coefficients.columns = [
            "coef",
            "std err",
            "z",
            "P>|z|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        if xname is not None:
            coefficients.index = xname
        facts: Facts = [("Outcome", yname or self.model._schema.outcome), *self._describe_model()]
        facts.append(("Covariance", self._describe_covariance()))
        if self._n_clusters is not None:
            facts.append(("Clusters", self._n_clusters))
        if not self.model._no_likelihood:
            facts.append((self._likelihood_label, self.llf))
        state = "yes" if self.mle_retvals["converged"] else "NO"
        facts.append(("Converged", f"{state}, {self.mle_retvals['iterations']} iterations"))
        notes = [f"Warning: {n.text}" if n.category else n.text for n in self._notes]
        tables = self._tables(coefficients, alpha)
        return Summary(title or self._title, facts, self._sample_facts, tables, notes)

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

    @property
    def _likelihood_label(self) -> str:
        return "Log-pseudolikelihood" if self._is_weighted else "Log-likelihood"

    def _describe_model(self) -> Facts:
        return []

    def _describe_sample(self) -> Facts:
        return describe_sample(self.model._sample)

    def _describe_covariance(self) -> str:
        if self._covariance.replicates is not None:
            return f"bootstrap, {len(self._covariance.replicates.values)} replicates"
        kind = self.cov_type
        if kind == "jackknife":
            refits = min(self._covariance.resampling.n_boot, self._n_units)
            return f"jackknife, {refits} refits"
        return f"{kind} ({'two-phase' if self.sampling else DESCRIPTIONS[kind].split()[-1]})"

    def _tables(self, coefficients: pd.DataFrame, alpha: float) -> list[pd.DataFrame]:
        return [coefficients]

    def _fit_notes(self) -> list[Note]:
        """List what the user must be told about this fit. Extend it in a subclass."""
        notes, estimate, drawn = [], self._estimate, self._covariance.replicates
        if self.sampling:
            notes.append(Note(str(self.sampling)))
        problems = []
        if estimate.diverging.any():
            problems.append(
                f"The coefficient of {listing(np.array(self.model._names)[estimate.diverging])} "
                "may be infinite: the covariate separates earlier events from later ones or none. "
                "Its estimate, standard error and Wald test mean nothing. Merge levels or drop it."
            )
        if not estimate.converged:
            problems.append(
                f"The fit did not converge in {estimate.iterations} iterations, so its numbers "
                "are not reliable. Raise maxiter, or simplify the model."
            )
        if drawn is not None and drawn.n_failed:
            problems.append(
                f"{drawn.n_failed} of {len(drawn.succeeded)} bootstrap replicates failed and are "
                "left out, so the standard errors may be too small."
            )
        skipped = drawn is not None and not len(drawn.succeeded)
        if not (skipped or problems or (np.diag(self._covariance.matrix) >= 0).all()):
            why = "the data are too few"
            if self.cov_type == "jackknife":
                why = "without one of its subjects or clusters, the model has no estimate"
            problems.append(f"The standard errors cannot be computed: {why}.")
        notes += [Note(text, ConvergenceWarning) for text in problems]
        if self._is_weighted and self.cov_type in MODEL_BASED:
            text = (
                f"cov_type={self.cov_type!r} treats the sampling weights as counts. Prefer 'HC0'."
            )
            notes.append(Note(text, UserWarning))
        sample = self.model._sample
        strata = sample.follow_up.n_strata
        if estimate.needs_large_strata and strata >= MANY_STRATA and len(self.params):
            each = sample.count(~sample.follow_up.censored) / strata
            if each < FEW_EVENTS_EACH:
                text = (
                    f"With {strata} strata of {each:.2g} events on average, the coefficients are "
                    "biased away from 0: this likelihood fits a free baseline to each. Merge the "
                    "strata, or pass them to fit() as groups= instead."
                )
                notes.append(Note(text, UserWarning))
        if self._n_clusters is not None and self._n_clusters < FEW_CLUSTERS:
            text = f"With only {self._n_clusters} clusters, the standard errors may be too small."
            if self.cov_type == "jackknife":
                text = f"With only {self._n_clusters} clusters, normal intervals are too narrow."
            elif "jackknife" in self.model._cov_types:
                text += " cov_type='jackknife' is safer."
            notes.append(Note(text, UserWarning))
        return notes

    def plot_coefficients(
        self, exp: bool = False, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a forest plot of the coefficients, or with `exp` of their ratios."""
        if not len(self.params):
            raise ValueError("The model has no coefficients to plot.")
        label = f"{self._ratio_label if exp else 'Coefficient'} ({100 * (1 - alpha):g}% interval)"
        return plot_forest(self.summary_frame(exp, alpha), label, exp, ax)

    # Methods that only some models have

    def _unavailable(self, method: str) -> NotImplementedError:
        reason = self._lacks.get(method, "the method is not defined for this model")
        return NotImplementedError(f"{type(self.model).__name__} has no {method}(): {reason}.")

    def baseline(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Refuse, in a model without a cumulative baseline."""
        raise self._unavailable("baseline")

    def baseline_hazard(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Refuse, in a model without a baseline hazard."""
        raise self._unavailable("baseline_hazard")

    def residuals(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse, in a model without residuals."""
        raise self._unavailable("residuals")

    def check_fit(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse, in a model without supremum tests of fit."""
        raise self._unavailable("check_fit")

    def concordance(self, *args: Any, **kwargs: Any) -> float:
        """Refuse, in a model that does not rank subjects."""
        raise self._unavailable("concordance")

    # Saving

    def remove_data(self) -> None:
        """Forget the subjects. The summary, tests and `predict` keep working.

        Other results of the same model keep their data.
        """
        self.model = self.model._without_data()
        self._estimate = self._estimate.without_data()
        self._covariance = replace(self._covariance, units=None)
        self._cache = {}

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results, in a form that every later release opens.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Leave the subjects out of the file. The results in memory keep them.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        saving.save(saved._wrapped(), fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results; see `statsurv.load`."""
        return saving.load(fname)
