"""The data that constraints and terms on `B @ x` have in common."""

from typing import Any

from gpuproj.geometry.shared import taken, whole_and_rows
from gpuproj.geometry.variables import OnVariables
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import NativeArray, Place, first_device, home_of_operator, is_operator, place_of
from gpuproj.helpers.labels import Labels, require_one_order


class OnMatrix(OnVariables):
    B: NativeArray
    size: int | None
    data: NativeArray
    tensor_device: str | None

    def _take_matrix(self, B: Any, **named: Any) -> Place:
        """Returns where B's vectors belong."""
        self._note_labels(B=B)
        require_one_order({} if self._labels else named)
        vectors = list(named.values())
        self.B, self.tensor_device = taken("B", B, *vectors)
        self.size, whole = int(self.B.shape[1]), whole_and_rows(self.B)[0]
        place = home_of_operator(whole, vectors) if is_operator(whole) else first_device([whole, *vectors])
        with place.active():
            self.data = place.full(0, 0, place.xp.float64)
        return place

    def _row_vector(self, name: str, value: Any, source: Any) -> NativeArray:
        """`source` is B as it was given, which may have labels."""
        place = place_of(self.data)
        with place.active():
            return checks.finite_vector(
                name, Labels.of(source).of_rows(name, value), self.B.shape[0], "row of B", place
            )

    def _reject_negative(self, name: str, rule: str) -> None:
        vector = getattr(self, name)
        with place_of(vector).active():
            checks.reject(name, vector, vector < 0, "row", rule)
