"""Reading format 1, a pickle that names the modules, classes and attributes of its release."""

import io
import pickle
from collections.abc import Callable
from typing import Any

from statsurv.models.format1 import cox_aalen, data, estimation, inference, location_scale, models
from statsurv.models.format1.state import State, Upgrade

_PARTS = (data, estimation, cox_aalen, location_scale, inference)
_TAGS = {old: tag for part in _PARTS for old, tag in part.TAGS.items()}
_TAGS |= {f"models.saving._{tag}": tag for tag in ("frame", "series", "index", "categorical")}
_TAGS["models.results.Note"] = "note"
_UPGRADES = {tag: upgrade for part in _PARTS for tag, upgrade in part.UPGRADES.items()}


def read(content: bytes, find: Callable[[str], object]) -> Any:
    """Rebuild the results. `find` gives the class that has a tag."""

    class Reader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> object:
            tag = _TAGS.get(f"{module}.{name}".removeprefix("statsurv."))
            if tag is None and module.startswith("statsurv.models."):
                return models.stand_in(name)
            if tag is None:
                return super().find_class(module, name)
            found = find(tag)
            if tag in _UPGRADES and isinstance(found, type):
                return _upgrading(found, _UPGRADES[tag])
            return found

    return models.upgrade(Reader(io.BytesIO(content)).load(), find)


def _upgrading(kind: type, upgrade: Upgrade) -> type:
    """Make a stand-in that becomes a `kind` once it has upgraded its attributes."""

    def set_state(self: object, state: State) -> None:
        object.__setattr__(self, "__class__", kind)
        upgrade(state)
        getattr(self, "__setstate__", vars(self).update)(state)

    return type(kind.__name__, (kind,), {"__setstate__": set_state})
