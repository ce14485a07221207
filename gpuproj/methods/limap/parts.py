"""f is a sum of parts, each a function of a linear map of x. Along a line, a part needs no product but the first."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from gpuproj.backends.protocol import Matrix, Pass
from gpuproj.helpers.arrays import Array, clip
from gpuproj.methods.rows import Rows
from gpuproj.methods.system import System


class Part(ABC):
    """It holds z, the value of its map at x, and the vectors that a step fills."""

    def __init__(self, system: System, matrix: Matrix, z: Array) -> None:
        self.backend, self.matrix, self.z = system.backend, matrix, z
        self.y, self._next = system.empty(z.shape[0]), system.empty(z.shape[0])
        """The weighted residual. Its product with the transpose is the part's share of d, the negative gradient."""
        # Until the first step, any finite values will do.
        self.w, self._spare = z, system.empty(z.shape[0])

    def aim(self, p: Array) -> None:
        self.w = self._spare = self.matrix.product(p, self._spare)

    @abstractmethod
    def slopes(self, t: Array) -> Sequence[Array]:
        """The first two derivatives of the part at x + t p."""

    @abstractmethod
    def visit(self, t: Array) -> Sequence[Array]:
        """Set y at x + t p, and return twice the part's value, the largest distance and the violation there."""

    def stay(self) -> None:
        """x has moved to the point last visited."""
        self.z, self._next = self._next, self.z


class RowPart(Part):
    def __init__(self, system: System, rows: Rows, z: Array) -> None:
        super().__init__(system, rows.matrix, z)
        self.rows = rows

    def slopes(self, t: Array) -> Sequence[Array]:
        return self.backend.fused(_row_slopes, self.z, self.w, t, self.rows.lower, self.rows.upper, self.rows.weights)

    def visit(self, t: Array) -> Sequence[Array]:
        rows, out = self.rows, (self._next, self.y)
        return self.backend.fused(
            _row_visit, self.z, self.w, t, rows.lower, rows.upper, rows.weights, *rows.units, out=out
        )


def aggregate(system: System, parts: Sequence[Part], t: Array, spare: Array | None = None) -> tuple[Array, ...]:
    """At x + t p, over all parts and processes: d, 2 f, the largest distance and the violation."""
    (part,) = parts
    f, *maxima = part.visit(t)
    d, sums, largest = system.backend.total(part.matrix.transposed(part.y, spare), [f], maxima)
    return d, *sums, *largest


def _row_slopes(xp: Any, z: Array, w: Array, t: Array, lower: Array, upper: Array, weights: Array | None) -> Pass:
    z = z + t * w
    excess, weighted = z - clip(xp, z, lower, upper), w if weights is None else weights * w
    return (), (excess * weighted, xp.where(excess != 0, w * weighted, 0.0)), ()


def _row_visit(
    xp: Any, z: Array, w: Array, t: Array, lower: Array, upper: Array, weights: Array | None, below: Array, above: Array
) -> Pass:
    z = z + t * w
    r = clip(xp, z, lower, upper) - z
    y, distance = r if weights is None else weights * r, xp.abs(r)
    return (z, y), (y * r,), (distance, distance * xp.where(r > 0, below, above))
