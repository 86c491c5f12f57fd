"""statsmodels' Wald tests, made to know our terms and equations."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from statsurv._checks import level, listing, suggestion
from statsurv._typing import FloatArray
from statsurv.inference import wald
from statsurv.models.base import ResultsBase


class WaldTesting(ResultsBase):
    """Intervals and tests for the coefficients."""

    def _constraints(self, spec: Any) -> tuple[FloatArray, FloatArray]:
        return wald.constraints(self.model._names, spec)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Give Wald intervals for the coefficients."""
        return super().conf_int(level(alpha)).reshape(-1, 2)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"age = 0, x1 = x2"``."""
        return super().t_test(self._constraints(r_matrix), cov_p=cov_p, use_t=use_t)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly, by a chi-squared statistic.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"x1 = 0, x2 = x3"``, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            Another covariance of the coefficients.
        use_f : bool, optional
            Give statsmodels' F form, which no theory supports for these models.
        scalar : bool
            Accepted for statsmodels' sake; the statistic is always a scalar.
        """
        matrix, target = self._constraints(r_matrix)
        covariance = self.cov_params() if cov_p is None else np.asarray(cov_p)
        effect = matrix @ self.params - target
        return wald.wald_test(
            effect, matrix @ covariance @ matrix.T, self.df_resid if use_f else None
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """Give the F form of `wald_test`. Prefer the chi-squared form."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def _test_columns(self, columns: list[int]) -> ContrastResults:
        return self.wald_test(np.eye(len(self.params))[columns])

    def joint_test(self, term: str) -> ContrastResults:
        """Test that a term has no effect in any equation.

        Parameters
        ----------
        term : str
            As in the formula, such as ``"age"`` or ``"C(site)"``. Interactions are other terms.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and the degrees of freedom in ``df_denom``.
        """
        equations = self.model._terms.values()
        known = list(dict.fromkeys(name for terms in equations for name in terms))
        wanted = [name for name in known if name.replace(" ", "") == str(term).replace(" ", "")]
        if not wanted:
            raise ValueError(
                f"The model has no term {term!r}.{suggestion(term, known)} "
                f"Its terms are {listing(known, 30)}."
            )
        name = term if term in known else wanted[0]
        return self._test_columns([j for terms in equations for j in terms.get(name, [])])

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each equation; the arguments are as in statsmodels."""
        terms = {
            f"{key}.{name}" if key else name: columns
            for key, equation in self.model._terms.items()
            for name, columns in equation.items()
        }
        tests = {n: self._test_columns(at) for n, at in terms.items() if len(at) > skip_single}
        for part in combine_terms or []:
            columns = [j for name, at in terms.items() if part in name for j in at]
            if not columns:
                raise ValueError(f"No term contains {part!r}. The terms are {listing(terms, 30)}.")
            tests[part] = self._test_columns(columns)
        tests |= {name: self.wald_test(spec) for name, spec in extra_constraints or []}
        rows = [(test.statistic, float(test.pvalue), test.df_denom) for test in tests.values()]
        table = pd.DataFrame(rows, list(tests), ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: write the comparisons out for `t_test`."""
        raise NotImplementedError(
            "Write the comparisons for t_test, as in 'C(g)[T.b] = C(g)[T.c]', and adjust their "
            "p-values with statsmodels.stats.multitest.multipletests."
        )
