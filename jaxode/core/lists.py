"""A helper for lists of operands."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item")


def replaced(items: Sequence[Item], positions: Iterable[int], values: Iterable[Item]) -> list[Item]:
    """Return the items, with those at some positions replaced."""
    return list((dict(enumerate(items)) | dict(zip(positions, values, strict=True))).values())
