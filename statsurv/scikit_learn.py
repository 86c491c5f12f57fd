"""A scikit-learn estimator. That library is optional, so this module loads without it."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from statsurv._checks import choice
from statsurv._typing import FloatArray
from statsurv.data.outcome import Interval, Outcome, Surv
from statsurv.data.reading import Needs, Options, read_sample
from statsurv.data.source import Source
from statsurv.inference.diagnostics.concordance import concordance
from statsurv.models.base.results import SurvivalResults
from statsurv.models.transformation import TransformationModel
from statsurv.transformations import Transformation

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    if not TYPE_CHECKING:

        class BaseEstimator:
            def __new__(cls, *args: object, **options: object) -> Self:
                raise ImportError(
                    "SurvivalEstimator needs scikit-learn 1.6 or later. Install it, or "
                    "'statsurv[sklearn]'."
                )


class SurvivalEstimator(BaseEstimator):
    """`TransformationModel` for scikit-learn's pipelines, searches and cross-validation.

    ``y`` has two columns, or is scikit-survival's structured array of an event and a time.

    Parameters
    ----------
    outcome : {"right", "interval"}
        Whether the columns of ``y`` are those of ``Surv(time, status)`` or of
        ``Interval(left, right)``.
    alpha, L1_wt, standardize
        As in ``fit_regularized``. With an `alpha` of 0 it is the ordinary fit.
    transformation, ties
        As in `TransformationModel`.
    firth : bool
        As in ``fit``, for an `alpha` of 0.

    Attributes
    ----------
    coef_ : ndarray
    results_ : results
        The fit, for its summary, curves and ``evaluate``.

    Examples
    --------
    >>> import statsurv as ss
    >>> from sklearn.model_selection import cross_val_score
    >>> data = ss.datasets.load("veteran")
    >>> X, y = data[["karno", "age"]], data[["time", "status"]]
    >>> print(cross_val_score(ss.SurvivalEstimator(alpha=0.1), X, y, cv=3).mean().round(2))
    0.69
    """

    def __init__(
        self,
        outcome: str = "right",
        alpha: Any = 0.0,
        *,
        L1_wt: float = 1.0,
        standardize: bool = True,
        transformation: str | Transformation = "ph",
        ties: str = "breslow",
        firth: bool = False,
    ) -> None:
        self.outcome, self.alpha, self.L1_wt, self.standardize = outcome, alpha, L1_wt, standardize
        self.transformation, self.ties, self.firth = transformation, ties, firth

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to rows that are matched by position. `sample_weight` holds sampling weights."""
        is_penalized = not (np.isscalar(self.alpha) and self.alpha == 0)
        if is_penalized and self.firth:
            raise ValueError("firth=True is a penalty of its own, so it needs alpha=0.")
        model = TransformationModel(
            self._outcome(y),
            self._covariates(X, reset=True),
            ties=self.ties,
            transformation=self.transformation,
            weights=_by_position(sample_weight),
            missing="raise",
        )
        self.results_: SurvivalResults[Any] = (
            model.fit_regularized(self.alpha, self.L1_wt, self.standardize)
            if is_penalized
            else model.fit(firth=self.firth)
        )
        self.coef_ = np.array(self.results_.params)
        return self

    def predict(self, X: Any) -> FloatArray:
        """Give the linear predictor, which is higher for earlier events."""
        check_is_fitted(self)
        return self._covariates(X, reset=False).to_numpy() @ self.coef_

    def predict_survival(self, X: Any, times: Any) -> FloatArray:
        """Give the probability of no event by each time: (rows, times)."""
        check_is_fitted(self)
        return self.results_.predict(self._covariates(X, reset=False), times=times).to_numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give Harrell's concordance, over the pairs whose order is known."""
        risk = pd.DataFrame({"risk": self.predict(X)})
        options = Options(weights=_by_position(sample_weight), missing="raise")
        source = Source.of_arrays(self._outcome(y), risk)
        sample = read_sample(source, {"": source.main}, options, Needs(full_rank=False))
        return concordance(sample.follow_up, sample.weights, sample.exog[""][:, 0])

    def _covariates(self, X: Any, reset: bool) -> pd.DataFrame:
        values = validate_data(self, X, reset=reset, accept_sparse=True, dtype=np.float64)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(values.shape[1])])
        values = values.toarray() if sparse.issparse(values) else values
        return pd.DataFrame(values, columns=names, copy=False)

    def _outcome(self, y: Any) -> Outcome:
        is_right = choice("outcome", self.outcome, ("right", "interval")) == "right"
        table = pd.DataFrame(y.to_dict() if hasattr(y, "get_columns") else y)
        if table.shape[1] != 2:
            wanted = "time and status" if is_right else "left and right"
            raise ValueError(f"y must have two columns, {wanted}, but has {table.shape[1]}.")
        first, second = (one for _, one in table.reset_index(drop=True).items())
        if not is_right:
            if bool in (first.dtype, second.dtype):
                raise ValueError("y holds an event indicator, which needs outcome='right'.")
            return Interval(first, second)
        return Surv(second, first) if first.dtype == bool else Surv(first, second)


def _by_position(values: Any) -> np.ndarray | None:
    return None if values is None else np.asarray(values)
