"""The methods of all results that test a model: overall, by term, for new columns and in time."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from statsurv._checks import choice
from statsurv._threads import one_blas_thread
from statsurv.inference import wald
from statsurv.inference.covariance import NO_DATA
from statsurv.inference.diagnostics.proportional_hazards import (
    TRANSFORMS,
    ProportionalHazardsTest,
)
from statsurv.inference.score_tests import chi_squared_table
from statsurv.models.base import hypotheses, score_tests
from statsurv.models.base.candidates import Candidates
from statsurv.models.base.coefficients import CoefficientResults, OwnFit


class HypothesisResults(CoefficientResults[OwnFit]):
    """The part of `SurvivalResults` that tests by likelihood ratios and scores."""

    def global_tests(self) -> pd.DataFrame:
        """Test that all coefficients are 0, by the likelihood ratio, Wald's test and the score.

        Wald's and the score test allow for weights, clusters and two-phase sampling. A test that is
        invalid for this fit, as the likelihood ratio then is, has NaN, and ``attrs["notes"]``
        says why.

        Returns
        -------
        DataFrame
            Rows ``lr``, ``wald`` and ``score``; columns ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> res.global_tests()["statistic"].round(1).to_dict()
        {'lr': 41.6, 'wald': 42.9, 'score': 44.9}
        """
        fit, p = self._fit, hypotheses.count_coefficients(self._fit)
        if not fit.has_data:
            raise ValueError(NO_DATA)
        tests = {
            "lr": lambda: chi_squared_table([hypotheses.without(fit, range(p))], ["lr"]),
            "wald": self._wald_row,
            "score": lambda: chi_squared_table([score_tests.null_test(fit)], ["score"]),
        }
        rows, notes = [], {}
        for name, test in tests.items():
            try:
                with one_blas_thread():
                    rows.append(test())
            except (ValueError, NotImplementedError) as refusal:
                rows.append(chi_squared_table([(np.nan, p)], [name]))
                notes[name] = str(refusal)
        if len(notes) == len(tests):
            raise ValueError(f"This fit has no test that all coefficients are 0. {notes['wald']}")
        table = pd.concat(rows)
        table.attrs["notes"] = notes
        return table

    def _wald_row(self) -> pd.DataFrame:
        self._testable(*self._constraints(np.eye(len(self.params))))  # which may refuse
        test = self._global_wald()
        is_f = test.distribution == "F"
        df = int(test.df_num if is_f else test.df_denom)
        statistic = float(test.statistic) * (df if is_f else 1)
        row = {"statistic": statistic, "df": df, "pvalue": float(test.pvalue)}
        return pd.DataFrame(row, ["wald"])

    def lr_test_terms(self) -> pd.DataFrame:
        """Test each term by the likelihood ratio, refitting without it on the same rows.

        The other columns stay as they are, so a main effect is tested at the reference of any
        interaction that it is in. With sampling weights or clusters, use `wald_test_terms`.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue``, for each term of each equation.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> formula = "Surv(time, status) ~ celltype + karno"
        >>> ss.TransformationModel.from_formula(formula, data).fit().lr_test_terms()["df"].to_dict()
        {'celltype': 3, 'karno': 1}
        """
        hypotheses.count_coefficients(self._fit)
        terms = hypotheses.term_columns(self._fit)
        rows = [hypotheses.without(self._fit, columns) for columns in terms.values()]
        return chi_squared_table(rows, list(terms))

    def score_test(self, X: Any, joint: bool = True) -> ContrastResults | pd.DataFrame:
        """Test for adding columns to the model, without fitting it again.

        The variance is the information if the fit's covariance is model-based, and otherwise the
        sandwich, with the fit's weights, clusters and two-phase design. With several equations,
        the columns are added to each, and a scan has a row for each column in each.

        Parameters
        ----------
        X : DataFrame, Series, array_like, or names of the data's columns
            pandas rows are matched by index, and others by position. Rows that the fit dropped are
            ignored. An index that is named after a column of the data, such as ``id``, is matched
            to that column. A column of labels becomes indicators.
        joint : bool
            Test the columns together, or each alone, as in a genome scan. A warning names columns
            that are too rare for the normal approximation.

        Returns
        -------
        ContrastResults or DataFrame
            ``statistic``, ``pvalue`` and the degrees of freedom in ``df_denom``. With
            ``joint=False``, each column's ``pvalue`` and ``z``, which has its coefficient's sign.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> print(round(res.score_test("celltype").pvalue, 4))
        0.0005
        >>> res.score_test(data[["age", "prior"]], joint=False)["z"].round(2).to_dict()
        {'age': -0.26, 'prior': -0.23}
        """
        fit, joint = self._fit, choice("joint", joint, (True, False))
        score_tests.require_fit(fit, "score_test")
        added = score_tests.AddedColumns(fit, Candidates.read(X, fit.sample))
        with one_blas_thread():
            return wald.contrast_results(*added.joint()) if joint else added.each()

    def test_proportional_hazards(self, transform: str = "km") -> ProportionalHazardsTest:
        """Test that each term's effect is constant in time: the score test for adding x·g(t).

        For Cox's model with exact times it is R's ``cox.zph``. It takes intervals too, and under
        another transformation it tests that model's effects. Unlike R's, it is robust when the
        fit's covariance is, and then allows for weights, clusters and two-phase sampling.

        Parameters
        ----------
        transform : {"km", "identity", "log", "rank"}
            g: one less the Kaplan-Meier curve, time itself, its logarithm, or its rank.

        Returns
        -------
        ProportionalHazardsTest
            With ``table``, ``effects()`` and ``plot()``.

        Examples
        --------
        >>> import statsurv as ss
        >>> data = ss.datasets.load("veteran")
        >>> res = ss.TransformationModel.from_formula("Surv(time, status) ~ karno", data).fit()
        >>> print(round(res.test_proportional_hazards().table.loc["karno", "pvalue"], 4))
        0.0004
        """
        with one_blas_thread():
            return score_tests.time_test(self._fit, choice("transform", transform, TRANSFORMS))
