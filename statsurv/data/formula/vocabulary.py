"""The operators and functions that every formula may use: patsy's, and R's commonest."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from numbers import Real

import numpy as np
import pandas as pd
import patsy
from patsy import builtins as patsys

from statsurv._checks import suggestion
from statsurv._typing import BoolArray, FloatArray
from statsurv.data import columns
from statsurv.data.formula import categories, splines
from statsurv.data.formula.expressions import Unpacked
from statsurv.data.formula.rows import Operand
from statsurv.data.formula.transforms import PatsyTransform, Transform, is_patsys, numbers
from statsurv.data.levels import encode
from statsurv.data.outcome import Interval, Surv

C = patsys.C
LIBRARIES = ("numpy", "pandas", "scipy", "patsy", "statsurv")
_DAYS = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}


def is_boxed(value: Operand) -> bool:
    """Tell whether a value comes from ``C()``."""
    return type(value) is _BOX


def unboxed(value: Operand) -> Operand:
    """Give the labels inside ``C()``."""
    return value.data if is_boxed(value) else value


_BOX = type(C([]))


def _kind(x: Operand) -> str:
    return x.dtype.kind if hasattr(x, "dtype") else np.asarray(x).dtype.kind


def _like(template: Operand, values: np.ndarray) -> Operand:
    return pd.Series(values, template.index) if isinstance(template, pd.Series) else values


def truth(x: Operand) -> BoolArray:
    """Read a condition. Where it is missing the answer means nothing."""
    values = np.asarray(columns.plain(x) if isinstance(x, pd.Series) else x)
    if values.dtype.kind not in "biuf":
        raise TypeError("A condition must be true or false, not text.")
    return values.astype(bool, copy=False)


def _logical(combine: np.ufunc, bitwise: np.ufunc, a: Operand, b: Operand) -> Operand:
    are_integers = _kind(a) in "iu" and _kind(b) in "iu"
    if are_integers and min(np.ndim(a), np.ndim(b)) == 0:
        return bitwise(a, b)  # flags & 4
    result = combine(truth(a), truth(b))
    template = a if isinstance(a, pd.Series) else b
    return _like(template, result.astype(np.int64) if are_integers else result)


def _not(x: Operand) -> Operand:
    return _like(x, ~truth(x))


def _invert(x: Operand) -> Operand:
    return _not(x) if _kind(x) == "f" else ~x  # booleans with gaps are held as floats


def _sum(combine: Callable[[Operand, Operand], Operand], a: Operand, b: Operand) -> Operand:
    """Add or subtract. Conditions count as 0 and 1, and a number beside a date counts days."""
    if _kind(a) == _kind(b) == "b":
        return combine(a * 1, b * 1)
    if _kind(a) == "M" and _kind(b) in "fi":
        return combine(a, _duration(b))
    result = combine(a, b)
    is_object = isinstance(result, pd.Series) and result.dtype == object
    return columns.for_expression(result) if is_object else result  # from datetime.date objects


def _duration(days: Operand) -> Operand:
    return pd.to_timedelta(np.round(days * 86_400_000.0), unit="ms")


def _power(base: Operand, exponent: Operand) -> Operand:
    if _kind(base) == _kind(exponent) == "b":
        raise TypeError("^ is a power, as ** is. For an exclusive or, write a != b.")
    result = (base * 1.0) ** exponent  # integers would overflow in silence
    is_whole = _kind(base) in "iu" and _kind(exponent) in "iu" and np.min(exponent) >= 0
    return (
        base**exponent if is_whole and np.max(np.abs(result)) < columns.EXACT_INTEGERS else result
    )


def _isin(x: Operand, values: Operand) -> pd.Series:
    given = [values] if pd.api.types.is_scalar(values) else list(values)
    return columns.as_series(x, "x").isin(given)


def _attribute(owner: Operand, name: str) -> Operand:
    if name == "dt" and _kind(owner) in "fi":  # a duration that has been counted in days
        owner = _duration(owner)
    return getattr(owner, name)


def _log(x: Operand, base: float | None = None) -> Operand:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Operand, yes: Operand, no: Operand) -> Operand:
    if {_kind(yes), _kind(no)} & set("OU"):  # NumPy would turn NaN into the text "nan"
        yes, no = np.asarray(yes, dtype=object), np.asarray(no, dtype=object)
    chosen = _like(test, np.asarray(np.where(truth(test), yes, no)))
    return columns.for_expression(chosen) if isinstance(chosen, pd.Series) else chosen


def _parallel(strict: np.ufunc, lenient: np.ufunc, *args: Operand, na_rm: bool = False) -> Operand:
    return reduce(lenient if na_rm else strict, args)


def _summary(function: Callable[..., Operand]) -> Callable[..., Operand]:
    """Make R's version of a summary. Missing values are always left out."""

    def summarize(x: Operand, *args: Operand, na_rm: bool = True, **kwargs: Operand) -> Operand:
        values = numbers(x)
        return function(values[~np.isnan(values)], *args, **kwargs)

    return summarize


def _quantile(x: FloatArray, probs: Operand = (0, 0.25, 0.5, 0.75, 1)) -> Operand:
    return np.quantile(x, probs)


def _as_numeric(x: Operand) -> pd.Series:
    series = columns.as_series(x, "x")
    if isinstance(series.dtype, pd.CategoricalDtype):
        return (series.cat.codes + 1.0).where(series.notna())
    if series.dtype.kind == "M":
        return (series - pd.Timestamp(0, tz=series.dt.tz)) / pd.Timedelta(days=1)
    return pd.to_numeric(series, errors="coerce").astype(float)


def _as_character(x: Operand) -> pd.Series:
    def text(label: object) -> str:
        return f"{label:.15g}" if isinstance(label, float) else str(label)

    return columns.as_series(x, "x").astype(object).map(text, na_action="ignore")


def _interaction(*args: Operand, sep: str = ".", drop: bool = True) -> pd.Series:
    """Cross labels. As in R, the first varies fastest."""
    given = [columns.as_series(one, "x") for one in args]
    codes, levels = encode(given[::-1])
    crossed = levels.labels if len(given) > 1 else [(one,) for one in levels.labels]
    names = [sep.join(_as_character(list(one[::-1]))) for one in crossed]
    return pd.Series(pd.Categorical.from_codes(codes, names), given[0].index)


def _concatenate(*args: Operand) -> list[Operand]:
    return [item for one in args for item in (one if np.ndim(one) else [one])]


def _seq(
    from_: float, to: float, by: float | None = None, length_out: int | None = None
) -> FloatArray:
    if length_out is not None:
        return np.linspace(from_, to, length_out)
    step = by or (1 if to >= from_ else -1)
    return from_ + step * np.arange(int((to - from_) / step + 1e-10) + 1)


def _difftime(time1: Operand, time2: Operand, units: str = "days") -> Operand:
    if units not in _DAYS:
        raise ValueError(f"units must be one of {', '.join(_DAYS)}.")
    return (pd.to_datetime(time1) - pd.to_datetime(time2)) / pd.Timedelta(days=_DAYS[units])


def _as_date(x: Operand, format: str = "ISO8601") -> Operand:
    if _kind(x) in "fi" or isinstance(x, Real):
        raise TypeError("It takes text or dates, not numbers.")
    return pd.to_datetime(x, format=format)


_ARITHMETIC: dict[str, Callable[..., Operand]] = {
    "+": partial(_sum, operator.add),
    "-": partial(_sum, operator.sub),
    **{"*": operator.mul, "/": operator.truediv, "//": operator.floordiv, "%": operator.mod},
    **{"**": _power, "negative": operator.neg, "~": _invert, "not": _not, "I": patsys.I},
    **{"==": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"in": _isin, "not in": lambda x, values: ~_isin(x, values)},
    **{"log": _log, "log2": np.log2, "log10": np.log10, "log1p": np.log1p, "expm1": np.expm1},
    **{"exp": np.exp, "sqrt": np.sqrt, "abs": np.abs, "sign": np.sign, "trunc": np.trunc},
    **{"floor": np.floor, "ceiling": np.ceil, "sin": np.sin, "cos": np.cos, "tan": np.tan},
    "round": lambda x, digits=0: np.round(x, digits),
    "cbind": lambda *args: np.column_stack(args),
}
FUNCTIONS: dict[str, Callable[..., Operand]] = {
    **_ARITHMETIC,
    "and": partial(_logical, np.logical_and, np.bitwise_and),
    "or": partial(_logical, np.logical_or, np.bitwise_or),
    **{"getattr": _attribute, "getitem": operator.getitem, "slice": slice},
    **{"list": lambda *args: list(args), "tuple": lambda *args: args, "unpack": Unpacked},
    **{"Surv": Surv, "Interval": Interval},
    **{name: getattr(patsys, name) for name in ("C", "center", "standardize", "scale")},
    **{name: getattr(patsys, name) for name in ("cr", "cc", "te", "ContrastMatrix")},
    **{name: getattr(patsys, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")},
    **{"bs": splines.bs, "ns": splines.ns, "poly": splines.poly},
    **{"factor": categories.factor, "as_factor": categories.factor},
    **{"relevel": categories.relevel, "cut": categories.cut},
    **{"interaction": _interaction, "strata": partial(_interaction, sep=", ")},
    **{"ifelse": _ifelse, "if_else": _ifelse, "is_na": pd.isna},
    "coalesce": lambda *args: reduce(lambda a, b: a.where(a.notna(), b), args),
    "pmin": partial(_parallel, np.minimum, np.fmin),
    "pmax": partial(_parallel, np.maximum, np.fmax),
    **{"as_numeric": _as_numeric, "as_double": _as_numeric, "as_character": _as_character},
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "as_logical": lambda x: _like(x, truth(x)),
    **{"as_Date": _as_date, "difftime": _difftime, "c": _concatenate, "seq": _seq},
    **{"mean": _summary(np.mean), "median": _summary(np.median), "quantile": _summary(_quantile)},
    **{"sd": _summary(partial(np.std, ddof=1)), "var": _summary(partial(np.var, ddof=1))},
    "IQR": _summary(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "rank": lambda x: columns.as_series(x, "x").rank(),
}
# Names that stand for something without being called.
VALUES: dict[str, Operand] = {
    **{"TRUE": True, "FALSE": False, "T": True, "F": False, "NULL": None},
    **{"NA": np.nan, "NaN": np.nan, "Inf": np.inf, "pi": np.pi},
    **{name: FUNCTIONS[name] for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")},
    **{"contr_treatment": patsys.Treatment, "contr_sum": patsys.Sum, "contr_poly": patsys.Poly},
    "contr_helmert": patsys.Helmert,
}
ARITHMETIC = frozenset(_ARITHMETIC)
DESCRIPTIONS = (C, Surv, Interval)
READ_OTHER_ROWS = frozenset({"getitem", "rank", "c", "as_numeric", "as_double", "as_integer"})
SPLINES = (splines.bs, splines.ns, splines.poly)

_LEARNERS: list[tuple[object, Callable[..., Transform | None]]] = [
    *((one, one) for one in (*SPLINES, categories.cut, categories.factor, categories.relevel)),
    (patsy.bs, splines.bs),
    (pd.cut, partial(categories.pandas_bins, pd.cut)),
    (pd.qcut, partial(categories.pandas_bins, pd.qcut)),
]


def learner(function: Operand) -> Callable[..., Transform | None] | None:
    """Give what learns a function's transform, or None if the function remembers nothing."""
    for known, learn in _LEARNERS:
        if function is known:
            return learn
    if is_patsys(function):
        return partial(PatsyTransform.learn, function.__patsy_stateful_transform__)
    return None


_SPLINE = "For a smooth effect, write ns(x, df=4)."
_REMEDIES = {
    "tt": "For an effect that changes over time, write x + x:log(t) and pass time='t'.",
    **dict.fromkeys(("pspline", "rcs", "s", "nsk", "lsp"), _SPLINE),
    "frailty": "For a shared frailty use FrailtyModel; for robust standard errors, cluster().",
    "ridge": "For a ridge penalty, use fit_regularized().",
    **dict.fromkeys(("const", "prop"), "Give CoxAalenModel its additive terms with additive=."),
    **dict.fromkeys(("Hist", "Event"), "Write Surv(time, cause)."),
    **dict.fromkeys(("ordered", "as_ordered"), "Write factor(x), or C(x, Poly) for trends."),
    "rep": "A number alone stands for every row, as in Surv(0, time, status).",
    "strat": "Write strata().",
    "pol": "Write poly(x, 2, raw=True).",
    "case_when": "Nest ifelse(), or use np.select().",
    **dict.fromkeys(("offset", "cluster"), "Make it a term of its own in the main formula."),
}


def remedy(name: str) -> str:
    """Say what to write in place of a function that formulas do not have."""
    known = _REMEDIES.get(name) or _REMEDIES.get(name.partition("_")[0])
    if known:
        return f"{name}() cannot be used here. {known}"
    near = suggestion(name, (one for one in FUNCTIONS if one.isidentifier()))
    return f"There is no function {name!r}.{near or ' Import it, or make the term a column.'}"
