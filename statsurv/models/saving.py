"""The saved form of results.

A file is a call to `unpack` with a format version and its content. That outer layer never changes,
so the version is read before anything else. In format 2 the content is a pickle of built-in values,
NumPy arrays and records. A record is a tag from `statsurv._saved` with a dict of attributes, so it
depends on neither the layout of this package nor the release of pandas or statsmodels.

To change a released record, raise `FORMAT_VERSION`, migrate the old form as `format1` does, and add
saved files to ``tests/saved``.
"""

import copyreg
import io
import os
import pickle
import pkgutil
import secrets
import shutil
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statsurv._saved import BY_TAG, TAG_BY_ID, saved
from statsurv.data.formula.expressions import Constant

FORMAT_VERSION = 2
HEADER_BYTES = 64  # within which a saved file names this module


def load(fname: Any) -> Any:
    """Open results that were saved with ``res.save``.

    Opening a file can run code, so open only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file

    Examples
    --------
    >>> import io
    >>> import statsurv as ss
    >>> data = ss.datasets.load("bcdeter")
    >>> res = ss.TransformationModel.from_formula("Interval(left, right) ~ chemo", data).fit()
    >>> file = io.BytesIO()
    >>> res.save(file)
    >>> ss.load(io.BytesIO(file.getvalue())).params.equals(res.params)
    True
    """
    is_path = isinstance(fname, str | os.PathLike)
    content = Path(fname).read_bytes() if is_path else fname.read()
    if not (content.endswith(pickle.STOP) and __name__.encode() in content[:HEADER_BYTES]):
        raise ValueError("This file does not hold saved results of statsurv, or it is cut short.")
    return pickle.loads(content)


def save(results: Any, fname: Any) -> None:
    """Write wrapped results. If they cannot be saved, an existing file is left as it was."""
    content = pickle.dumps(results, protocol=4)
    if isinstance(fname, str | os.PathLike):
        _replace(Path(fname).resolve(), content)
    else:
        fname.write(content)


def _replace(target: Path, content: bytes) -> None:
    """Write beside the target and rename, so that a failure leaves the old file."""
    if target.exists() and not target.is_file():  # such as a pipe, which cannot be replaced
        target.write_bytes(content)
        return
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only.")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():  # before any data are written, since they may be confidential
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        draft.unlink(missing_ok=True)


def pack(results: Any) -> tuple[int, bytes]:
    """Give the arguments of `unpack`."""
    buffer = io.BytesIO()
    _Pickler(buffer, protocol=4).dump(results)
    return FORMAT_VERSION, buffer.getvalue()


def unpack(version: int, content: bytes) -> Any:
    """Rebuild wrapped results. Saved files name this function, so it must stay here."""
    from statsurv.models import format1
    from statsurv.models.base.statsmodels_bases import wrap

    if version > FORMAT_VERSION:
        raise ValueError(
            f"These results were saved in format {version}, and this release of statsurv reads "
            f"formats up to {FORMAT_VERSION}. Upgrade statsurv."
        )
    if version == 1:
        return wrap(format1.read(content, _find))
    results = Reader(io.BytesIO(content)).load()
    return wrap(results) if hasattr(results, "model") else results  # survfit has no model


def _find(tag: str) -> object:
    if tag not in BY_TAG:  # modules load on first use, and each registers its own tags
        models = import_module(__package__)
        for family in pkgutil.iter_modules(models.__path__, f"{__package__}."):
            import_module(family.name)
    if tag not in BY_TAG:
        raise ValueError(f"These results hold a {tag!r}, which is unknown here. Upgrade statsurv.")
    return BY_TAG[tag]


class Reader(pickle.Unpickler):
    """Reads the content of format 2."""

    def persistent_load(self, pid: str) -> object:
        return _find(pid)


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: object) -> str | None:
        return TAG_BY_ID.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Constant):
            value.check_savable()
        if isinstance(value, pd.DataFrame):
            data = [_plain(value.iloc[:, j]) for j in range(value.shape[1])]
            return _frame, (data, value.index, value.columns)
        if isinstance(value, pd.Series):
            return _series, (_plain(value), value.index, value.name)
        if isinstance(value, pd.MultiIndex):
            levels = [value.get_level_values(j) for j in range(value.nlevels)]
            return _index, (levels, list(value.names))
        if isinstance(value, pd.RangeIndex):
            return _index, ([range(value.start, value.stop, value.step)], [value.name])
        if isinstance(value, pd.Index):
            return _index, ([_plain(value)], [value.name])
        if isinstance(value, pd.Categorical):
            return _categorical, (value.codes, value.categories, value.ordered)
        kind: type = type(value)
        recomputed = _cached_names(kind)
        if recomputed:
            state = {k: v for k, v in value.__getstate__().items() if k not in recomputed}
            return copyreg.__newobj__, (kind,), state  # type: ignore[attr-defined]
        return NotImplemented


@cache
def _cached_names(kind: type) -> frozenset[str]:
    if not kind.__module__.startswith("statsurv."):
        return frozenset()
    members = (member for base in kind.__mro__ for member in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))


def _plain(values: pd.Series | pd.Index) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.to_numpy(object)


@saved("frame")
def _frame(data: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(data)), index=index).set_axis(columns, axis=1)


@saved("series")
def _series(values: Any, index: pd.Index, name: Any) -> pd.Series:
    return pd.Series(values, index=index, name=name)


@saved("index")
def _index(levels: list[Any], names: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], tupleize_cols=False)


@saved("categorical")
def _categorical(codes: Any, categories: pd.Index, ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, categories, ordered)
