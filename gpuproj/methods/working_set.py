"""The rows that matter now."""

from typing import NamedTuple

from gpuproj.arrays import Array
from gpuproj.backends.protocol import Matrix, Selection
from gpuproj.methods.system import System


class Rows(NamedTuple):
    matrix: Matrix
    lower: Array
    upper: Array
    weights: Array | None
    chosen: Array | None = None
    """Their indices among all rows, or `None` if they are all rows."""

    def weigh(self, r: Array) -> Array:
        return r if self.weights is None else self.weights * r


def all_rows(system: System, weights: Array | None) -> Rows:
    return Rows(system.matrix, system.lower, system.upper, weights)


def some_rows(system: System, rows: Rows, mask: Array, count: int, entries: int) -> Rows:
    take, chosen = system.xp.take, system.backend.indices(mask, count)
    matrix = rows.matrix.select(Selection(chosen, (0, count), entries))
    weights = None if rows.weights is None else take(rows.weights, chosen)
    return Rows(matrix, take(rows.lower, chosen), take(rows.upper, chosen), weights, chosen)
