"""f is a sum of parts, each a function of a linear map of x. Along a line, a part needs no product but the first."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuproj.backends.protocol import Pass, Piece
from gpuproj.geometry.workplace import LinearMap
from gpuproj.helpers.arrays import Array, clip, ratio
from gpuproj.methods.rows import Rows
from gpuproj.methods.system import System

# A row this many blurs from its side would count for a hundredth in a Hessian, and is left out.
_BLUR_REACH = 9


class Measures(NamedTuple):
    f: Array
    """Twice the value."""
    change: Array
    """The weighted sum of squares by which the shifts would change if they were renewed."""
    shifts: Array
    """The same of what they would become."""
    distance: Array
    violation: Array


class Part(ABC):
    """It holds z, the value of its map at x. With an objective, z is shifted by a multiple of its multipliers."""

    matrix: LinearMap
    y: Array
    """The weighted residual at the point last visited. Its product with the transpose is the part's share of d."""
    shift: Array | None = None

    def __init__(self, system: System, z: Array) -> None:
        self.backend, self.xp = system.backend, system.xp
        self.z = self.w = self._next = z

    def aim(self, p: Array) -> None:
        self.w = self.matrix.product(p)

    def halt(self) -> None:
        """Before a visit to x itself: the last direction may have been infinite."""
        self.w = self.z

    @abstractmethod
    def slopes(self, t: Array) -> Sequence[Array]:
        """The first two derivatives of the part at x + t p."""

    @abstractmethod
    def visit(self, t: Array) -> Sequence[Array]:
        """Set y at x + t p, and return the `Measures` there."""

    def pull(self, spare: Array | None = None) -> Array:
        return self.matrix.transposed(self.y, spare)

    def stay(self) -> None:
        """x has moved to the point last visited."""
        self.z, self._next = self._next, self.z

    @abstractmethod
    def refresh(self, x: Array) -> None:
        """End the drift of z from the map's value at x."""

    @abstractmethod
    def renew(self, factor: float) -> None:
        """Take the multipliers that y shows, and count the objective `factor` times as much."""

    def hessian(self) -> Piece:
        """At x. Only for the parts that Newton's method takes."""
        raise NotImplementedError


class RowPart(Part):
    """Its steps allocate nothing."""

    def __init__(self, system: System, rows: Rows, z: Array, shift: Array | None = None) -> None:
        super().__init__(system, z)
        self.rows, self.matrix, self.shift = rows, rows.matrix, shift
        # Only the system's rows have a working set. Those of a term have a matrix of their own.
        self._all = rows.matrix if rows.member is None else system.matrix
        self.y, self._next, self._spare = (system.empty(z.shape[0]) for _ in range(3))

    def on(self, system: System, rows: Rows) -> "RowPart":
        """The same for some of its rows, with vectors of its own."""

        def some(vector: Array) -> Array:
            return self.xp.asarray(vector, copy=True) if rows.chosen is None else self.xp.take(vector, rows.chosen)

        return RowPart(system, rows, some(self.z), None if self.shift is None else some(self.shift))

    def on_all_rows(self, vector: Array) -> Array:
        """A vector over its rows, with zeros for the others."""
        return vector if self.rows.member is None else self.backend.expand(vector, self.rows.member)

    def aim(self, p: Array) -> None:
        self.w = self._spare = self.matrix.product(p, self._spare)

    def slopes(self, t: Array) -> Sequence[Array]:
        rows = self.rows
        return self.backend.fused(_row_slopes, self.z, self.w, t, self.shift, rows.lower, rows.upper, rows.weights)

    def visit(self, t: Array) -> Sequence[Array]:
        rows, out = self.rows, (self._next, self.y)
        sides = rows.lower, rows.upper, rows.weights, *rows.units
        return self.backend.fused(_row_visit, self.z, self.w, t, self.shift, *sides, out=out)

    def refresh(self, x: Array) -> None:
        self.z = self.matrix.product(x)

    def renew(self, factor: float) -> None:
        self.shift = -factor * self.y

    def hessian(self, blur: float = 0.0) -> Piece:
        """With the sides blurred over that distance."""
        xp, rows, z = self.xp, self.rows, self.z if self.shift is None else self.z + self.shift
        slack = xp.minimum(z - rows.lower, rows.upper - z)
        near = xp.where(slack < _BLUR_REACH * blur, ratio(xp, blur + 0 * z, blur + slack) ** 2, 0.0)
        counted = xp.where(slack <= 0, 1.0, near)
        return Piece(self._all, self.on_all_rows(counted if rows.weights is None else counted * rows.weights))

    def moves(self) -> Sequence[Array]:
        """Over the rows that pull: the sum of the squared changes along the direction, and their number."""
        return self.backend.total(sums=self.backend.fused(_row_moves, self.y, self.w))[1]


def aggregate(system: System, parts: Sequence[Part], t: Array, spare: Array | None = None) -> tuple[Array, Measures]:
    """At x + t p, over all parts and processes: d, the negative gradient, and the measures."""
    measures, d = parts[0].visit(t), parts[0].pull(spare)
    for part in parts[1:]:
        measures = system.backend.scalars(_joined, *measures, *part.visit(t))
        d = d + part.pull()
    d, sums, maxima = system.backend.total(d, measures[:3], measures[3:])
    return d, Measures(*sums, *maxima)


def stand(system: System, parts: Sequence[Part]) -> tuple[Array, Measures]:
    """`aggregate` at x itself."""
    for part in parts:
        part.halt()
    found = aggregate(system, parts, 0.0)
    for part in parts:
        part.stay()
    return found


def _joined(xp: Any, *both: Array) -> tuple[Array, ...]:
    pairs = list(zip(both[:5], both[5:], strict=True))
    return *(a + b for a, b in pairs[:3]), *(xp.maximum(a, b) for a, b in pairs[3:])


def _row_slopes(
    xp: Any, z: Array, w: Array, t: Array, shift: Array, lower: Array, upper: Array, weights: Array
) -> Pass:
    z = z + t * w if shift is None else z + t * w + shift
    excess, weighted = z - clip(xp, z, lower, upper), w if weights is None else weights * w
    return (), (excess * weighted, xp.where(excess != 0, w * weighted, 0.0)), ()


def _row_moves(xp: Any, y: Array, w: Array) -> Pass:
    return (), (xp.where(y != 0, w * w, 0.0), xp.where(y != 0, 1.0, 0 * w)), ()


def _row_visit(
    xp: Any, z: Array, w: Array, t: Array, shift: Array, lower: Array, upper: Array, weights: Array, below: Array,
    above: Array,
) -> Pass:  # fmt: skip
    z = z + t * w
    move = r = change = clip(xp, z, lower, upper) - z
    if shift is not None:
        side = clip(xp, z + shift, lower, upper)
        r, change = side - (z + shift), side - z
    y, distance = r if weights is None else weights * r, xp.abs(move)
    return (z, y), (y * r, change * change, y * r), (distance, distance * xp.where(move > 0, below, above))
