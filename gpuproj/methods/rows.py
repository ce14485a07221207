"""Some or all of the rows of a system, with their sides."""

from typing import NamedTuple

from gpuproj.backends.protocol import Matrix, Selection
from gpuproj.helpers.arrays import Array
from gpuproj.methods.system import System


class Rows(NamedTuple):
    matrix: Matrix
    lower: Array
    upper: Array
    units: tuple[Array, Array]
    weights: Array | None
    chosen: Array | None = None
    """Their indices among all rows, or `None` if they are all rows."""
    member: Array | None = None
    """The same as a mask."""


def all_rows(system: System) -> Rows:
    return Rows(system.matrix, system.lower, system.upper, system.units, system.weights)


def some_rows(system: System, mask: Array, count: int, entries: int) -> Rows:
    take, chosen = system.xp.take, system.backend.indices(mask, count)
    matrix = system.matrix.select(Selection(chosen, (0, count), entries))
    lower, upper, below, above = (take(vector, chosen) for vector in (system.lower, system.upper, *system.units))
    weights = None if system.weights is None else take(system.weights, chosen)
    return Rows(matrix, lower, upper, (below, above), weights, chosen, mask)
