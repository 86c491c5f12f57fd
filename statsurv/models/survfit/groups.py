"""The groups of `survfit`, as keys of frames and as words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv.data.sample import Sample

_TAKEN = ("time", "quantile", "estimate", "se", "ci_lower", "ci_upper", "at_risk", "pvalue")


@saved("survfit-groups")
@dataclass(frozen=True)
class Groups:
    """The variables of the right side, and their values in each group."""

    names: list[Any]
    values: list[tuple[Any, ...]]

    @classmethod
    def of(cls, sample: Sample) -> "Groups":
        levels = sample.schema.strata
        if levels is None:
            return cls([], [()])
        is_crossed = len(levels.names) > 1
        return cls(levels.names, [one if is_crossed else (one,) for one in levels.labels])

    def __len__(self) -> int:
        return len(self.values)

    def keys(self, group: int, **more: Any) -> dict[str, Any]:
        """Give the first columns of a group's tidy frame, under names that no other column has."""
        names = [f"{name}_" if name in (*_TAKEN, *more) else name for name in self.names]
        return dict(zip(names, self.values[group], strict=True)) | more

    def find(self, reference: Any) -> int:
        """Give the position of the reference group, which by default is the first."""
        if reference is None:
            return 0
        wanted = tuple(reference) if isinstance(reference, tuple | list) else (reference,)
        if wanted not in self.values:
            raise ValueError(f"reference must be one of {listing(self.index)}, not {reference!r}.")
        return self.values.index(wanted)

    @property
    def index(self) -> pd.Index:
        if len(self.names) > 1:
            return pd.MultiIndex.from_tuples(self.values, names=self.names)
        if not self.names:
            return pd.Index(["all"])
        return pd.Index([one for (one,) in self.values], name=self.names[0], tupleize_cols=False)

    def label(self, group: int) -> str:
        """Name a group for a reader. A number or a yes needs its variable's name beside it."""
        parts = (
            str(value) if self._speaks(at) else f"{name} = {_short(value)}"
            for at, (name, value) in enumerate(zip(self.names, self.values[group], strict=True))
        )
        return ", ".join(parts) or "All"

    def _speaks(self, at: int) -> bool:
        labels = [one[at] for one in self.values]
        if not all(isinstance(one, str) for one in labels):
            return False
        return not any(
            len(one) < 2 or one.isdigit() or one.lower() in ("no", "yes") for one in labels
        )

    def where(self, groups: Any) -> str:
        """Say, in a message, which groups are meant."""
        if not self.names:
            return ""
        shown = listing(self.label(group) for group in groups[:3])
        return f" for {shown}" + (f" and {len(groups) - 3} more" if len(groups) > 3 else "")


def _short(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
