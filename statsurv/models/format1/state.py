"""What the migrations from format 1 share."""

from collections.abc import Callable
from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]  # an object's attributes, as a file holds them
Upgrade: TypeAlias = Callable[[State], None]


def renamed(**new_names: str) -> Upgrade:
    """Make an upgrade that renames attributes, as in ``renamed(old="new")``."""

    def upgrade(state: State) -> None:
        for old in new_names.keys() & state.keys():
            state[new_names[old]] = state.pop(old)

    return upgrade
