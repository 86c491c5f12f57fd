"""NumPy 1.26 on Windows, where the default integer has 32 bits and kernels' indices have 64.

Imitate it for any tests with ``pytest -p tests.default_integers``.
"""

import sys

import numpy as np
import pytest

# Each function that makes default integers, and the arguments whose type it would follow instead.
MAKERS = {
    **dict.fromkeys(("arange", "append", "concatenate", "stack", "hstack"), slice(None)),
    **dict.fromkeys(("array", "asarray", "atleast_1d", "cumsum", "repeat", "tile"), slice(1)),
    **dict.fromkeys(("full", "select"), slice(1, None)),
    **dict.fromkeys(("zeros", "ones", "empty", "fromiter"), slice(0)),
    "where": slice(1, 3),
}


def _is_wide(value):
    if isinstance(value, list | tuple):
        return any(map(_is_wide, value))
    return getattr(value, "dtype", None) == np.int64


def _narrowed(function, followed):
    def narrow(*args, **kwargs):
        result = function(*args, **kwargs)
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("statsurv.")
        if not (is_ours and isinstance(result, np.ndarray) and result.dtype == np.int64):
            return result
        types = [one for one in (*args, kwargs.get("dtype")) if one is np.intp or one is np.int64]
        return result if types or _is_wide(args[followed]) else result.astype(np.int32)

    return narrow


def imitate(monkeypatch):
    for name, followed in MAKERS.items():
        monkeypatch.setattr(np, name, _narrowed(getattr(np, name), followed))


@pytest.fixture(autouse=True)
def _everywhere(monkeypatch):
    imitate(monkeypatch)
