"""Where statsurv meets statsmodels' base classes, and mends what they would get wrong."""

import copy
from typing import Any

import pandas as pd
from statsmodels.base.model import (
    GenericLikelihoodModel,
    GenericLikelihoodModelResults,
    LikelihoodModelResults,
    LikelihoodResultsWrapper,
)

from statsurv._typing import FloatArray
from statsurv.models import saving


class ModelBase(GenericLikelihoodModel):
    """A statsmodels model whose parameters are named apart from its columns."""

    def _attach(
        self, endog: FloatArray, exog: pd.DataFrame, outcome: str, names: list[str]
    ) -> None:
        before = set(vars(self))
        GenericLikelihoodModel.__init__(
            self, pd.Series(endog, exog.index, copy=False), exog, missing="none", hasconst=False
        )
        self.data.xnames, self.data.ynames = list(names), outcome
        self.nparams = len(names)
        # These are statsmodels' to lay out, so they are rebuilt on loading and never saved.
        self._inherited = (set(vars(self)) - before) | getattr(self, "_inherited", set())

    def initialize(self) -> None:
        """Do nothing: statsmodels' version assumes an intercept."""

    def __getstate__(self) -> dict[str, Any]:
        skipped = {*self._inherited, "_inherited"}
        return {name: value for name, value in vars(self).items() if name not in skipped}


class ResultsBase(GenericLikelihoodModelResults):
    """statsmodels' results, without the assumption that the model was fitted by its optimizer."""

    def __init__(self, model: ModelBase, params: FloatArray, covariance: FloatArray) -> None:
        LikelihoodModelResults.__init__(self, model, params, covariance, use_t=False)
        self._cache: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": {}}


class ResultsWrapper(LikelihoodResultsWrapper):
    """Labels the arrays of a result with pandas. This is what `fit` returns."""

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.unpack, saving.pack(self._results)

    def __copy__(self) -> "ResultsWrapper":
        return ResultsWrapper(copy.copy(self._results))

    def __deepcopy__(self, memo: dict[int, Any]) -> "ResultsWrapper":
        return ResultsWrapper(copy.deepcopy(self._results, memo))

    def __repr__(self) -> str:
        return repr(self._results)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results; see `SurvivalResults.save`."""
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results; see `statsurv.load`."""
        return saving.load(fname)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals for the coefficients."""
        return pd.DataFrame(self._results.conf_int(alpha), index=self.model.exog_names)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Give the covariance of the coefficients, or of contrasts as in statsmodels."""
        matrix, names = self._results.cov_params(*args, **kwargs), self.model.exog_names
        return matrix if args or kwargs else pd.DataFrame(matrix, index=names, columns=names)
