"""What the user's constraints and terms have in common: their data, and the variables that it is for."""

import copy
from collections.abc import Mapping
from typing import Any, Self

from gpuproj.helpers.arrays import Array, NativeArray, is_sparse, place_of
from gpuproj.helpers.labels import labels_of_variables, positions_of


class OnVariables:
    size: int | None = None
    """The number of variables, if its data fixes that."""
    _usual_size: int | None = None
    """That which it suggests, if nothing else tells."""
    data: NativeArray = None
    """An array of its own, which tells where a problem without A lives."""
    tensor_device: str | None = None
    """Where its data was, if that came as another library's tensors."""
    entries: int = 0
    """Those of a further matrix of its own, which count towards a pass."""
    _labels: Mapping[str, Any] = {}
    """Of the variables, by the attribute that came with them."""

    def _require_size(self, name: str, n: int) -> None:
        if self.size not in (None, n):
            raise ValueError(f"{name} is for {self.size} variables, but the problem has {n}")

    def labels(self) -> dict[str, Any]:
        return self._titled_labels()

    def _titled_labels(self) -> dict[str, Any]:
        return {f"{name} of {type(self).__name__}": labels for name, labels in self._labels.items()}

    def in_order_of(self, columns: Any) -> Self:
        """Return it with its labelled data in the order of these labels."""
        orders = {
            name: order
            for (name, labels), title in zip(self._labels.items(), self._titled_labels(), strict=True)
            if (order := positions_of(title, labels, columns, "columns")) is not None
        }
        if not orders:
            return self
        other = copy.copy(self)
        other._labels = {name: labels for name, labels in self._labels.items() if name not in orders}
        for name, order in orders.items():
            other._reorder(name, order)
        return other

    def _note_labels(self, **given: Any) -> None:
        found = {name: labels_of_variables(value, is_matrix=name.isupper()) for name, value in given.items()}
        self._labels = {name: labels for name, labels in found.items() if labels is not None}

    def _reorder(self, name: str, order: Array) -> None:
        setattr(self, name, columns_in_order(getattr(self, name), order))


def columns_in_order(array: NativeArray, order: Array) -> NativeArray:
    if is_sparse(array):
        return array[:, order].sorted_indices()
    place = place_of(array)
    with place.active():
        return place.xp.take(array, place.put(order), axis=array.ndim - 1)
