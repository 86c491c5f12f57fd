"""Real data sets for the examples. `describe` gives each one's source and terms."""

from importlib import resources

import pandas as pd

from statsurv._checks import choice

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """List the data sets.

    Examples
    --------
    >>> import statsurv as ss
    >>> "bcdeter" in ss.datasets.names()
    True
    """
    files = (file.name for file in resources.files(__name__).iterdir())
    return sorted(name.removesuffix(".csv") for name in files if name.endswith(".csv"))


def load(name: str) -> pd.DataFrame:
    """Load a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Examples
    --------
    >>> import statsurv as ss
    >>> ss.datasets.load("bcdeter").shape
    (95, 4)
    """
    with (resources.files(__name__) / f"{choice('name', name, names())}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> str:
    """Give a data set's columns, credit and licence.

    Examples
    --------
    >>> import statsurv as ss
    >>> print(ss.datasets.describe("bcdeter"))
    Time to breast retraction...
    """
    text = (resources.files(__name__) / "README.md").read_text(encoding="utf-8")
    return text.split(f"\n## {choice('name', name, names())}\n")[1].split("\n## ")[0].strip()
