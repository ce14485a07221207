"""The data of a batch's items."""

from typing import Any, NamedTuple

from gpuproj.helpers.arrays import Array, Place


class ItemData(NamedTuple):
    """In float64. Each side and bound has a row for each item, or is a vector that all share."""

    points: Array
    lower: Array
    upper: Array
    low: Array
    high: Array
    start: Array | None
    """Multipliers of the rows."""

    def part(self, items: slice, place: Place) -> "ItemData":
        own: list[Any] = [each if each is None or each.ndim == 1 else each[items, :] for each in self]
        placed: list[Any] = [None if each is None else place.put(each) for each in own]
        return ItemData(*placed)
