"""The rows that matter now."""

from typing import Any, NamedTuple

from gpuproj.arrays import Array
from gpuproj.backends.protocol import Matrix, Selection
from gpuproj.methods.system import System


class Rows(NamedTuple):
    matrix: Matrix
    lower: Array
    upper: Array
    floor: Array | None
    weights: Array | None
    chosen: Array | None = None
    """Their indices among all rows, or `None` if they are all rows."""


def all_rows(system: System) -> Rows:
    return Rows(system.matrix, system.lower, system.upper, system.floor, system.weights)


def some_rows(system: System, mask: Array, count: int, entries: int) -> Rows:
    take, chosen = system.xp.take, system.backend.indices(mask, count)
    matrix = system.matrix.select(Selection(chosen, (0, count), entries))
    vectors = system.lower, system.upper, system.floor, system.weights
    lower, upper, floor, weights = (None if vector is None else take(vector, chosen) for vector in vectors)
    return Rows(matrix, lower, upper, floor, weights, chosen)


def aggregate(system: System, rows: Rows, z: Array) -> tuple[Array, ...]:
    """Where the rows have the values z: the weighted residual y, d = Aᵀy, f, the distance and the violation."""
    backend = system.backend
    residual = backend.residual(z, rows.lower, rows.upper, rows.floor)
    y = residual.r if rows.weights is None else rows.weights * residual.r
    f = residual.squares if rows.weights is None else backend.dot(y, residual.r)
    d, sums, maxima = backend.total(rows.matrix.transposed(y), [f], [residual.distance, residual.violation])
    return y, d, *sums, *maxima


def likely_to_matter(system: System, z: Array, z_before: Array, margin: Array) -> Array:
    """The rows within `margin` of a side, or that would be if they moved as far again as they have since `z_before`."""
    return system.backend.elementwise(_within_reach, z, z_before, system.lower, system.upper, margin)


def _within_reach(xp: Any, z: Array, z_before: Array, lower: Array, upper: Array, margin: Array) -> Array:
    return xp.minimum(z - lower, upper - z) <= xp.abs(z - z_before) + margin
