"""The results of every model: predictions, baselines, diagnostics and saving."""

import copy
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, level, positive, whole_number
from statsurv._typing import Seed
from statsurv.data.formula.scope import capture
from statsurv.graphics.accuracy import plot_accuracy
from statsurv.inference.curves.bands import normal_alpha
from statsurv.inference.curves.prediction import Prediction, StandardizedCurves
from statsurv.inference.curves.smoothing import KERNELS
from statsurv.inference.diagnostics.report import FitChecks
from statsurv.inference.resampling import Resampling, definite
from statsurv.models import saving
from statsurv.models.base.coefficients import OwnFit
from statsurv.models.base.evaluation import Calibration, Validation
from statsurv.models.base.predictions import Predictions, read_times
from statsurv.models.base.reporting import ReportingResults
from statsurv.models.base.statsmodels_bases import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SurvivalResults(ReportingResults[OwnFit]):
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

    def predict(
        self,
        exog: Any = None,
        which: str | None = None,
        times: Any = None,
        *,
        quantiles: Any = None,
        cause: Hashable = None,
        entry: Any = None,
        **rows: Any,
    ) -> pd.DataFrame | pd.Series:
        """Predict for new rows.

        Parameters
        ----------
        exog : DataFrame, optional
            The covariates, and the columns of any strata and offset. By default, the fitted rows.
        which : {"survival", "cif", "cumhaz", "quantile", "rmst", "linear", "mean"}, optional
            Survival, cumulative incidence, cumulative hazard, quantiles of the event time, mean
            survival time up to each of `times`, the linear predictor, or the mean number of
            recurrent events. The default is survival where the model has it.
        times : array_like, optional
            By default, up to a few hundred that trace the whole curve.
        quantiles : array_like, default 0.5
            Probabilities of the event. A quantile that the curve never reaches is NaN.
        cause : label, optional
            With competing risks.
        entry : float, str or array_like, optional
            Give each curve given no event by this time: one for all rows, or a column.
        **rows
            ``strata=`` and ``offset=``, if `exog` lacks their columns. ``subject=`` and
            ``start=`` join rows into covariate paths, each row holding from its start on.

        Returns
        -------
        DataFrame or Series
            `exog`'s index (or the paths' subjects) by times; a Series for ``"linear"``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> res.predict({"karno": 60}, times=[30, 90]).round(2).to_numpy().tolist()
        [[0.73, 0.46]]
        """
        asked = Predictions.of(self._fit, rows, entry)
        return asked.estimates(asked.request(asked.new_rows(exog), which, times, quantiles, cause))

    def get_prediction(
        self,
        exog: Any = None,
        which: str | None = None,
        times: Any = None,
        *,
        quantiles: Any = None,
        cause: Hashable = None,
        entry: Any = None,
        **rows: Any,
    ) -> Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha=0.05)`` is tidy.
        """
        asked = Predictions.of(self._fit, rows, entry)
        return asked.prediction(asked.request(asked.new_rows(exog), which, times, quantiles, cause))

    def standardize(
        self,
        values: Mapping[Any, Any],
        times: Any = None,
        which: str | None = None,
        *,
        cause: Hashable = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> StandardizedCurves:
        """Average the predicted curves over the sample, with some columns set for everyone.

        The standard errors allow for the fit, and for the other covariates being a sample.

        Parameters
        ----------
        values : dict
            Each column to set, with its values, as in ``{"trt": [0, 1]}``. Several are crossed.
        times, which, cause
            As in `predict`. Quantiles and the linear predictor cannot be averaged.
        alpha : float
            The intervals have level ``1 - alpha``.
        **options
            Any keywords that this model's predictions add.

        Returns
        -------
        StandardizedCurves
            With ``curves``, ``contrast()`` and ``plot()``.
        """
        return Predictions.of(self._fit, options).standardize(values, times, which, cause, alpha)

    def plot(
        self,
        exog: Any = None,
        which: str | None = None,
        times: Any = None,
        *,
        quantiles: Any = None,
        cause: Hashable = None,
        entry: Any = None,
        alpha: float | None = 0.05,
        ax: "Axes | None" = None,
        **rows: Any,
    ) -> "Figure":
        """Draw predicted curves with pointwise bands, one for each new row.

        The arguments are those of `predict`. ``alpha=None`` leaves out the bands, and `ax` is
        the matplotlib axes to draw on.
        """
        asked = Predictions.of(self._fit, rows, entry)
        return asked.plot(exog, which, times, quantiles, cause, alpha, ax)

    # Baselines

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
        alpha = normal_alpha(level(alpha), self._fit.df_curves)
        return self._fit.baseline(None if times is None else read_times(times), alpha)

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
        return self._fit.baseline_hazard(
            None if times is None else read_times(times),
            None if bandwidth is None else positive("bandwidth", bandwidth),
            choice("kernel", kernel, KERNELS),
            normal_alpha(level(alpha), self._fit.df_curves),
        )

    # Diagnostics

    def residuals(
        self, kind: str = "martingale", *, cause: Hashable = None, collapse: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Give residuals for the rows that were fitted, in the data's order and on its index.

        For Cox's model with exact times they are those of R's ``coxph``. An interval-censored
        subject's are expected values, given its interval.

        Parameters
        ----------
        kind : {"martingale", "deviance", "score", "dfbeta", "schoenfeld"}
            Observed less expected events; the same made more symmetric; the contribution to the
            score; about how much the row adds to each coefficient; and, for exact events only,
            the covariates less their mean among those at risk. Only dfbeta is weighted.
        cause : optional
            With competing risks, keep this cause's columns.
        collapse : bool
            Give one row for each subject of long data, indexed by ``subject=``.

        Returns
        -------
        Series or DataFrame
            Martingale and deviance residuals are a Series, or have a column for each cause. The
            others have a column for each coefficient.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> print(res.residuals("deviance").idxmax())
        84
        """
        return self._fit.residuals(kind, cause, bool(choice("collapse", collapse, (False, True))))

    def concordance(self, cause: Hashable = None) -> float | pd.Series:
        """Give Harrell's C: how often the earlier of two events has the higher linear predictor.

        Only pairs in one stratum whose order is known count, each with the product of its weights.
        Tied predictors count half. Time-varying covariates are compared at the earlier event.

        Parameters
        ----------
        cause : optional
            With competing risks. A subject who had another cause comes after all who had this one.

        Returns
        -------
        float
            With competing risks and no `cause`, a Series with one value for each.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> round(res.concordance(), 4)
        0.7093
        """
        return self._fit.concordance(cause)

    def check_fit(
        self, n_sim: int = 1000, seed: Seed = None, *, cause: Hashable = None
    ) -> FitChecks:
        """Test the model's assumptions by the suprema of cumulative sums of residuals.

        The sums run over each covariate (``functional_form``), the linear predictor (``link``),
        the argument of G (``transformation``), time (``proportionality`` of each covariate), and
        all covariates with time (``omnibus``). A sum that the fit itself holds at zero, such as
        that over a covariate with two values, is left out. The tests allow for weights, two-phase
        sampling, and the clusters given to ``fit``.

        Parameters
        ----------
        n_sim : int
            Draws from the null distribution. The smallest p-value is ``1 / (n_sim + 1)``.
        seed : int or numpy.random.Generator, optional
        cause : optional
            With competing risks, check this cause only.

        Returns
        -------
        FitChecks
            With ``table`` and ``plot()``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> table = res.check_fit(seed=1).table.set_index("check")
        >>> print(table.loc["proportionality", "pvalue"] < 0.01)
        True
        """
        return self._fit.check_fit(whole_number("n_sim", n_sim, 1), definite(seed), cause)

    # Accuracy

    def evaluate(
        self,
        data: Any,
        times: Any,
        *,
        alpha: float = 0.05,
        n_boot: int = 100,
        seed: Seed = 0,
        **options: Any,
    ) -> pd.DataFrame:
        """Measure how well the predicted risks by some times agree with the outcomes in `data`.

        ``auc`` is the probability that a subject with the event by then has a higher risk than one
        without. ``brier`` is the mean squared error of the risks, and ``null_brier`` that of one
        risk for all. The errors take the fit as fixed, so on its own data the measures flatter it.

        Right censoring is weighted by its Kaplan-Meier curve in `data`. A subject whose state is
        hidden in an interval counts by its probability of each, from a model fitted to `data`.

        Parameters
        ----------
        data : DataFrame
            The covariates and the outcome, with one row for each subject.
        times : float or array_like
        alpha : float
            The confidence intervals have level ``1 - alpha``.
        n_boot, seed : int
            For the bootstrap behind the standard errors with interval censoring.
        **options
            ``cause=``, with competing risks; those who fail of another are controls. ``outcome=``,
            a left side or a `Surv`, and ``status=`` and ``censored=``, if they differ from the
            fit's. ``weights=``, ``freq_weights=`` and ``groups=``. ``entry=``, a landmark time,
            judges the risks given survival to it, among those still at risk. Any other keyword of
            `predict`.

        Returns
        -------
        DataFrame
            Tidy, keyed by ``metric`` and ``time``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("pbc")
        >>> formula = "Surv(time, status == 2) ~ age + np.log(bili)"
        >>> res = ss.TransformationModel.from_formula(formula, data[::2]).fit()
        >>> res.evaluate(data[1::2], 2000)["estimate"].round(2).tolist()
        [0.87, 0.13, 0.22]
        """
        plan = Resampling.of(n_boot, seed, 1, None)
        return self._validation(data, times, options).accuracy(alpha, plan)

    def plot_accuracy(
        self,
        data: Any,
        times: Any,
        *,
        alpha: float = 0.05,
        n_boot: int = 100,
        seed: Seed = 0,
        ax: Any = None,
        **options: Any,
    ) -> "Figure":
        """Draw `evaluate` over time: the AUC in one panel, or one of `ax`, and Brier in another."""
        plan = Resampling.of(n_boot, seed, 1, None)
        return plot_accuracy(self._validation(data, times, options).accuracy(alpha, plan), ax)

    def calibration(
        self,
        data: Any,
        time: float,
        *,
        n_groups: int | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Calibration:
        """Compare predicted and observed risks by one time, in groups of predicted risk.

        The observed risk is Kaplan-Meier's, Aalen-Johansen's or Turnbull's, as in `survfit`.

        Parameters
        ----------
        data, alpha, **options
            As in `evaluate`.
        time : float
        n_groups : int, optional
            Of equal size. By default one for each 10 events, from 2 to 10.

        Returns
        -------
        Calibration
            With ``table`` and ``plot()``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("pbc")
        >>> formula = "Surv(time, status == 2) ~ age + np.log(bili)"
        >>> res = ss.TransformationModel.from_formula(formula, data[::2]).fit()
        >>> table = res.calibration(data[1::2], 2000, n_groups=2).table
        >>> table[["predicted", "estimate"]].round(2).to_numpy().tolist()
        [[0.11, 0.05], [0.5, 0.6]]
        """
        if np.ndim(time):
            raise ValueError(f"time must be one number, not {time!r}.")
        return self._validation(data, time, options).calibration(n_groups, alpha)

    def _validation(self, data: Any, times: Any, options: Mapping[str, Any]) -> Validation:
        scope = capture(reference=2)  # of the public method's caller
        return Validation.of(self._fit, data, read_times(times), scope, options)

    # Saving

    def remove_data(self) -> None:
        """Forget the subjects. The summary, tests and `predict` keep working.

        Other results of the same model keep their data.
        """
        fit = self._fit.without_data()
        self.model = self.model.__replace__(estimator=fit.estimator)
        self._use(fit)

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
        saving.save(wrap(saved), fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results; see `statsurv.load`."""
        return saving.load(fname)
