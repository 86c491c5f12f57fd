"""The tags by which saved results name our classes, so that modules and classes may move."""

from collections.abc import Callable
from typing import TypeVar

Tagged = TypeVar("Tagged")

BY_TAG: dict[str, object] = {}
TAG_BY_ID: dict[int, str] = {}


def saved(tag: str) -> Callable[[Tagged], Tagged]:
    """Mark a class or function that saved results may hold.

    Files keep the tag and the names of the class's attributes. Once released, neither may change
    without a new format and a migration; see `statsurv.models.saving`.
    """

    def register(target: Tagged) -> Tagged:
        BY_TAG[tag], TAG_BY_ID[id(target)] = target, tag
        return target

    return register
