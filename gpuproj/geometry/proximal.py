"""The proximal map of a loss, in the form that LIMAP fuses with its own arithmetic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuproj.geometry.curvature import Curvature
from gpuproj.geometry.projection import Proximal, Take
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.scalar import ScalarFunction, once_for_each, slopes_by_differences
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip


def proximal_map(function: ScalarFunction, runs: Runs, step: Operand, data: Sequence[Array]) -> Proximal:
    """Make the map for `step` times the function."""
    if not function.is_compiled:
        return _Uncompiled(function, runs, step)
    kind = _compiled(function)
    return kind(runs, None, kind.At(1.0, step, *data))


class _Entrywise(Proximal):
    searches = False

    def curvature(self, v: Array) -> Curvature:
        xp = self.xp
        return clip(xp, -slopes_by_differences(xp, self.moves, v, xp.abs(v) + xp.abs(self.moves(v))), 0.0, 1.0), []


@once_for_each
def _compiled(function: ScalarFunction) -> type[Proximal]:
    class OfLoss(_Entrywise):
        At = NamedTuple("At", [(name, Any) for name in ("stretch", "step", *function.vectors)])  # type: ignore[misc]

        @staticmethod
        def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
            stretch, step, *data = at
            return [function.prox(xp, v[0], stretch * step + 0 * v[0], *data) - v[0]]

        @staticmethod
        def value(xp: Namespace, v: Sequence[Array], move: Sequence[Array], at: Any) -> Array:
            """Find the point afresh, since near the edge of the domain `v + move` has too few digits left."""
            stretch, step, *data = at
            step = stretch * step + 0 * v[0]
            value: Array = step * function.value(xp, function.prox(xp, v[0], step, *data), *data)
            return value

    return OfLoss


class _Uncompiled(_Entrywise):
    class At(NamedTuple):
        stretch: Any
        move: Any = None
        value: Any = None

    def __init__(self, function: ScalarFunction, runs: Runs, step: Operand) -> None:
        super().__init__(runs, None, self.At(1.0))
        self._function, self._step = function, step

    def others(self, v: Array, take: Take) -> dict[str, Array]:
        xp = self.xp
        exact = xp.astype(v, xp.float64)
        step = self.data.stretch * self._step + 0 * exact
        z = self._function.prox(xp, exact, step)
        found = {"move": z - exact, "value": step * self._function.value(xp, z)}
        return {name: xp.astype(vector, v.dtype, copy=False) for name, vector in found.items()}

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
        return [at.move]

    @staticmethod
    def value(xp: Namespace, v: Sequence[Array], move: Sequence[Array], at: Any) -> Array:
        value: Array = at.value
        return value
