"""Residuals, concordance and tests of fit, for results whose estimate is a `HazardEstimate`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, warn, whole_number
from statsurv._typing import FloatArray, Seed
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.linalg import invert
from statsurv.inference.diagnostics import residuals
from statsurv.inference.diagnostics.concordance import concordance_of_fit
from statsurv.inference.diagnostics.fitted import Fitted
from statsurv.inference.diagnostics.report import FitChecks
from statsurv.inference.diagnostics.supremum import supremum_tests
from statsurv.inference.resampling import definite
from statsurv.models.results import SurvivalResults

KINDS = ("martingale", "deviance", "score", "dfbeta", "schoenfeld")
FEW_UNITS = 30  # with fewer, the multipliers' covariance is too rough


class Diagnostics(SurvivalResults):
    """A results class refuses any of these methods by naming it in `_lacks`."""

    def _diagnosed(self, method: str) -> HazardEstimate:
        if method in self._lacks:
            raise self._unavailable(method)
        self.model._sample  # noqa: B018 (raises if the data were removed)
        assert isinstance(self._estimate, HazardEstimate)
        return self._estimate

    def _chosen_causes(self, cause: Hashable) -> dict[int, Hashable]:
        """Give the labels of the causes asked for, by their number. A lone cause has none."""
        labels = list(getattr(self, "_cause_labels", None) or [""])
        if cause is None:
            return dict(enumerate(labels))
        if labels == [""]:
            raise ValueError("cause= needs a model of several causes.")
        return {labels.index(choice("cause", cause, labels)): cause}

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
        estimate, causes = self._diagnosed("residuals"), self._chosen_causes(cause)
        sample, follow_up = self.model._sample, estimate.problem.follow_up
        choice("kind", kind, KINDS)
        collapse = bool(choice("collapse", collapse, (False, True))) and sample.has_subject
        if kind == "schoenfeld":
            if collapse:
                raise ValueError("Schoenfeld residuals belong to events, so they cannot collapse.")
            return self._schoenfeld(estimate, causes)
        if kind == "deviance":
            values = residuals.deviance(estimate, by_subject=collapse)
        else:
            values = self._additive_residuals(estimate, kind)
            values = follow_up.by_subject(values) if collapse else values
        table = pd.DataFrame(values, sample.ids) if collapse else self._on_rows(values)
        if kind in ("score", "dfbeta"):
            return self._by_coefficient(table, causes)
        if len(causes) == 1:
            return table[next(iter(causes))].rename(kind)
        return table.set_axis(pd.Index(list(causes.values()), name="cause"), axis=1)

    def _additive_residuals(self, estimate: HazardEstimate, kind: str) -> FloatArray:
        if kind == "martingale":
            return residuals.martingale(estimate)
        scores, problem = residuals.score(estimate), estimate.problem
        if kind == "score":
            return scores
        weights = problem.follow_up.by_row(problem.weights / problem.counts)
        return weights[:, None] * scores @ invert(estimate.information())

    def _schoenfeld(self, estimate: HazardEstimate, causes: dict[int, Hashable]) -> pd.DataFrame:
        follow_up, known = estimate.problem.follow_up, estimate.problem.cause
        if follow_up.interval_censored.any() and not follow_up.event.any():
            raise ValueError(
                "Schoenfeld residuals need exact event times, and these events lie in intervals. "
                "check_fit() tests proportionality for any censoring."
            )
        values = np.full((follow_up.n_rows, len(estimate.params)), np.nan)
        for k in causes:
            events, own = residuals.schoenfeld(estimate, k)
            values[events, estimate.problem.columns[k]] = own
        wanted = True if known is None else follow_up.by_row(np.isin(known, list(causes)))
        return self._by_coefficient(self._on_rows(values, follow_up.event & wanted), causes)

    def _by_coefficient(self, table: pd.DataFrame, causes: dict[int, Hashable]) -> pd.DataFrame:
        """Name a column for each coefficient, and keep those of the causes."""
        columns = self._diagnosed("residuals").problem.columns
        kept = [j for k in causes for j in range(len(self.params))[columns[k]]]
        return table.set_axis(self.model._names, axis=1).iloc[:, kept]

    def _on_rows(self, values: FloatArray, wanted: Any = None) -> pd.DataFrame:
        """Label a value of each row of the sample, in the order of the user's data."""
        sample = self.model._sample
        order = np.argsort(sample.position, kind="stable")
        order = order if wanted is None else order[wanted[order]]
        return pd.DataFrame(values[order], sample.index[sample.position[order]])

    def concordance(self, cause: Hashable = None) -> Any:
        """Give Harrell's C: how often the earlier of two events has the higher linear predictor.

        Only pairs in one stratum whose order is known count, each with the product of its weights.
        Tied predictors count half. Changing covariates are compared at the earlier event.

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
        estimate, causes = self._diagnosed("concordance"), self._chosen_causes(cause)
        values = [concordance_of_fit(estimate, k) for k in causes]
        if len(values) == 1:
            return values[0]
        return pd.Series(values, pd.Index(list(causes.values()), name="cause"), name="concordance")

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
        estimate, causes = self._diagnosed("check_fit"), self._chosen_causes(cause)
        n_sim, seed = whole_number("n_sim", n_sim, 1), definite(seed)
        if not estimate.converged or estimate.diverging.any():
            raise ValueError(
                "The tests need a fit that converged to finite coefficients; see its summary."
            )
        fitted, tests = Fitted(estimate), []
        for k, label in causes.items():
            names = self.model._names[estimate.problem.columns[k]]
            if len(estimate.baselines) > 1:
                names = list(self.model._schema.designs.values())[k].names
            if names and len(estimate.baselines[k].jumps):
                tests += [
                    (test, "" if test.column is None else names[test.column], label)
                    for test in supremum_tests(fitted, k, self._units, n_sim, seed)
                ]
        if not tests:
            raise ValueError(
                "There is nothing to check: the model has no covariates, or fits the data exactly."
            )
        units = self._n_clusters or self.nobs
        if units < FEW_UNITS:
            what = "clusters" if self._n_clusters else "subjects"
            warn(f"With only {units} {what}, the p-values of check_fit are rough.")
        return FitChecks(tests)
