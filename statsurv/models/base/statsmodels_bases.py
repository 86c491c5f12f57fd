"""Where statsurv meets statsmodels' base classes, and mends what they would get wrong."""

import copy
import inspect
from collections.abc import Callable
from functools import cache, cached_property, wraps
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.stats.contrast import ContrastResults

from statsurv._typing import FloatArray
from statsurv.data.frames import column_index
from statsurv.models import saving

if TYPE_CHECKING:
    # statsmodels has no types, and mypy allows any attribute on a subclass of an untyped class.
    # So it is shown only the members that we use.

    class ModelNames:
        xnames: list[str]
        ynames: str

    class GenericLikelihoodModel:
        data: ModelNames
        endog: FloatArray
        exog: FloatArray
        endog_names: str
        exog_names: list[str]

        def __init__(self, endog: FloatArray, exog: FloatArray, **options: object) -> None: ...

    class GenericLikelihoodModelResults:
        # Arrays inside the class, and Series through the wrapper that users hold.
        params: pd.Series
        use_t: bool

        @property
        def bse(self) -> pd.Series: ...
        @property
        def tvalues(self) -> pd.Series: ...
        @property
        def pvalues(self) -> pd.Series: ...
        def cov_params(self, *args: Any, **options: Any) -> pd.DataFrame: ...
        def conf_int(self, alpha: float = 0.05) -> pd.DataFrame: ...
        def t_test(
            self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
        ) -> ContrastResults: ...

else:
    from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults


class Labelled(NamedTuple):
    """The parts of a frame."""

    values: FloatArray
    rows: pd.Index
    columns: list[str]


class _CheckedData(PandasData):
    """Rows that need no more checks. Making pandas objects of them waits until one is wanted."""

    def __init__(self, endog: FloatArray, exog: Labelled) -> None:
        self.endog, self.exog, self._labelled = endog, exog.values.view(), exog
        self.exog.flags.writeable = False  # the fit reads the same memory
        self.const_idx, self.k_constant = None, 0
        self._cache: dict[str, object] = {}

    @cached_property
    def orig_endog(self) -> pd.Series:
        return pd.Series(self.endog, self._labelled.rows, copy=False)

    @cached_property
    def orig_exog(self) -> pd.DataFrame:
        return pd.DataFrame(*self._labelled, copy=False)

    def attach_columns(self, result: FloatArray) -> pd.Series | pd.DataFrame:
        kind = pd.Series if result.ndim <= 1 else pd.DataFrame
        return kind(result, column_index(self.param_names))


class ModelBase(GenericLikelihoodModel):
    """A statsmodels model whose parameters are named apart from its columns."""

    def _attach(self, endog: FloatArray, exog: Labelled, outcome: str, names: list[str]) -> None:
        self._checked = _CheckedData(endog, exog)
        super().__init__(endog, exog.values, missing="none", hasconst=False)
        self.data.xnames, self.data.ynames = list(names), outcome
        self.nparams = len(names)

    def _handle_data(self, *given: object) -> PandasData:
        return vars(self).pop("_checked")

    def initialize(self) -> None:
        """Do nothing: statsmodels' version assumes an intercept."""

    def hessian_factor(self, *args: Any, **options: Any) -> FloatArray:
        """Refuse: the Hessian of a profile likelihood is no weighted sum over rows."""
        raise NotImplementedError("This Hessian is no weighted sum over rows. Use hessian().")

    def expandparams(self, params: Any) -> FloatArray:
        """Refuse: coefficients are fixed through an offset."""
        raise NotImplementedError("There is no mask of fixed coefficients. Use offset= for one.")

    reduceparams = expandparams


class ResultsBase(GenericLikelihoodModelResults):
    """statsmodels' results, without the assumption that the model was fitted by its optimizer."""

    def _attach(
        self, model: ModelBase, params: FloatArray, covariance: FloatArray, use_t: bool
    ) -> None:
        LikelihoodModelResults.__init__(self, model, params, covariance, use_t=use_t)
        self._cache: dict[str, object] = {}

    def get_nlfun(self, fun: Any) -> None:
        """Refuse: statsmodels leaves this unwritten."""
        raise NotImplementedError("Apply the delta method to params and cov_params() instead.")


Results = TypeVar("Results", bound=ResultsBase)


class ResultsWrapper(LikelihoodResultsWrapper):
    """Labels the arrays of a result with pandas. `wrap` makes a subclass for each kind."""

    def __reduce__(self) -> tuple[object, ...]:
        return saving.unpack, saving.pack(self._results)

    def __copy__(self) -> "ResultsWrapper":
        return type(self)(copy.copy(self._results))

    def __deepcopy__(self, memo: dict[int, object]) -> "ResultsWrapper":
        return type(self)(copy.deepcopy(self._results, memo))

    def __repr__(self) -> str:
        return repr(self._results)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results; see `statsurv.load`."""
        return saving.load(fname)

    def cov_params(self, *args: Any, **kwargs: Any) -> pd.DataFrame | FloatArray:
        """Give the covariance of the coefficients, or of contrasts as in statsmodels."""
        matrix, names = self._results.cov_params(*args, **kwargs), self.model.exog_names
        return matrix if args or kwargs else pd.DataFrame(matrix, index=names, columns=names)


def wrap(results: Results) -> Results:
    """Put results in statsmodels' usual wrapper, which has all their members."""
    kind: type = type(results)
    return cast(Results, _wrapper_class(kind)(results))


def unwrap(results: object) -> object:
    """Take results out of their wrapper, if they have one."""
    return getattr(results, "_results", results)


@cache
def _wrapper_class(kind: type) -> type:
    """List the results' methods on a wrapper, so that ``help`` finds them."""
    members: dict[str, object] = {"__doc__": kind.__doc__, "__module__": kind.__module__}
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if method.__module__.startswith("statsurv.") and not name.startswith("_"):
            members[name] = _forwarding(name, method)
    return type(f"{kind.__name__}Wrapper", (ResultsWrapper,), members)


def _forwarding(name: str, method: Callable[..., object]) -> Callable[..., object]:
    @wraps(method)
    def forward(self: ResultsWrapper, *args: object, **kwargs: object) -> object:
        found = getattr(unwrap(self), name)(*args, **kwargs)
        return pd.DataFrame(found, index=self.model.exog_names) if name == "conf_int" else found

    return forward
