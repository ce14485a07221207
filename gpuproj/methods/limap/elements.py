"""f is a sum of element functions, each of a linear map of x (Nocedal and Wright, §7.4).

Along a line, an element needs no product but the first. It writes into vectors of its own, so a step allocates nothing.
The passes of `start_line`, `slopes` and `evaluate` depend on no other pass of those calls, so a device runs all the
elements' passes as one kernel.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from gpuproj.backends.protocol import Backend, HessianTerm, Pass, gram_of
from gpuproj.geometry.curvature import CurvatureMap
from gpuproj.geometry.primitives import LinearMap, multiplied
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, ratio
from gpuproj.methods.rows import Rows
from gpuproj.methods.system import System

# A kernel takes only so many arguments.
_MOST_SUMMANDS = 8


class Measures(NamedTuple):
    f: Array
    """Twice the value."""
    change: Array
    """The weighted sum of squares by which the shifts would change in an update of the multipliers."""
    shifts: Array
    """The same of what they would become."""
    distance: Array
    violation: Array


class Reader(Protocol):
    """What turns x into the values of elements, and their residuals into a share of d."""

    def refresh(self, x: Array) -> None: ...

    def set_direction(self, p: Array) -> None: ...

    def negative_gradient(self, out: Array | None = None) -> Array: ...


class Element(ABC):
    """It holds z, the value of its map at x. With an objective, z is shifted by a multiple of its multipliers."""

    y: Array
    """The weighted residual at the point last evaluated. Its product with the transpose is the element's share of d."""
    shift: Array | None = None
    may_be_inactive = False
    """Whether `within_reach` can leave rows out."""

    def __init__(self, system: System, matrix: LinearMap, z: Array) -> None:
        """Any array will do for z, if `refresh` comes first."""
        self.backend, self.xp, self._system = system.backend, system.xp, system
        self.matrix = self.step_map = matrix
        """The second is what a step multiplies by. It only picks rows if `SharedProducts` does the rest."""
        self.z = self.w = z
        self.y, self._next, self._image = (system.empty(z.shape[0]) for _ in range(3))

    def set_direction(self, p: Array) -> None:
        self.w = self._image = self.step_map.product(p, self._image)

    def within_reach(self, moved: Array, margin: Array) -> Array:
        """The rows that count in f, or would if z moved by as much again, and x by the margin."""
        return self.xp.ones_like(self.z, dtype=self.xp.bool)

    def start_line(self) -> None:
        """Prepare for a line search along the direction that was just set."""
        return

    def locate(self, t: Operand, *, measure: bool = False) -> None:
        """What has to be done before `slopes` or `evaluate` at x + t p. Only with `measure` is the violation right."""
        return

    def clear_direction(self) -> None:
        """Forget the direction before an evaluation at x itself, since it may have been infinite."""
        self.w = self.z

    @abstractmethod
    def slopes(self, t: Array) -> Sequence[Array]:
        """The first two derivatives of the element at x + t p."""

    @abstractmethod
    def evaluate(self, t: Operand) -> Sequence[Operand]:
        """Set y at x + t p, and return the `Measures` there."""

    @property
    def residuals(self) -> Array:
        """What its multipliers are a negative multiple of."""
        return self.y

    def negative_gradient(self, out: Array | None = None) -> Array:
        """Return its share of d: in `out`, or in a vector that is soon overwritten."""
        return self.step_map.transposed(self.y, self._share if out is None else out)

    @cached_property
    def _share(self) -> Array:
        return self._system.empty(self.step_map.shape[1])

    def accept(self) -> None:
        """x has moved to the point last evaluated."""
        self.z, self._next = self._next, self.z

    @abstractmethod
    def refresh(self, x: Array) -> None:
        """End the drift of z from the map's value at x."""

    @abstractmethod
    def update_multipliers(self, factor: float) -> None:
        """Take the multipliers that y implies, and count the objective `factor` times as much."""

    def make_exact(self) -> None:
        """From the next `refresh` on, take no step on an approximation of its map."""
        return

    def gram(self) -> tuple[LinearMap, Array]:
        """Return the M and the weights for which its Hessian at x is Mᵀ diag(weights) M, if it has that form."""
        raise NotImplementedError

    def hessian(self) -> HessianTerm:
        """Return its Hessian at x, for a factor. Of an operator that has only the diagonal."""
        return gram_of(*self.gram())

    def hessian_map(self) -> CurvatureMap:
        """Return its Hessian at x, for conjugate gradients."""
        matrix, weights = self.gram()
        if not matrix.shape[0]:
            return CurvatureMap(self.xp.zeros_like(self._system.low), self.xp.zeros_like)
        return CurvatureMap(matrix.column_squares(weights), lambda p: matrix.transposed(weights * matrix.product(p)))

    def has_hessian(self) -> bool:
        """Whether that is more than a rough estimate."""
        return True


class SecantElement(Element):
    """Its `locate` sets y by array operations of its own. The curvature along a line comes from the last two slopes."""

    def __init__(self, system: System, matrix: LinearMap) -> None:
        super().__init__(system, matrix, system.empty(matrix.shape[0]))
        self._y_at_x = self.y

    def refresh(self, x: Array) -> None:
        self.z = self.step_map.product(x, self.z)

    def _moved(self, t: Operand, *, is_x: bool) -> Array:
        """Write z + t w. If that is x, no rounding takes it out of the bounds."""
        moved = self.xp.astype(self.z + t * self.w, self.z.dtype, copy=False)
        self._next[...] = self._system.within_bounds(moved) if is_x else moved
        return self._next

    def start_line(self) -> None:
        self._last: tuple[Operand, Array] = 0.0, -self.backend.dot(self._y_at_x, self.w)

    def slopes(self, t: Array) -> Sequence[Array]:
        slope = -self.backend.dot(self.y, self.w)
        (curvature,), self._last = self.backend.scalars(secant, *self._last, t, slope), (t, slope)
        return slope, curvature

    def accept(self) -> None:
        super().accept()
        self._y_at_x = self.y


def secant(xp: Namespace, t_before: Array, slope_before: Array, t: Array, slope: Array) -> tuple[Array]:
    return (ratio(xp, xp.abs(slope - slope_before), xp.abs(t - t_before)),)


class RowElement(Element):
    may_be_inactive = True
    _lengths: Operand = 1.0
    """Of its rows."""

    def __init__(self, system: System, rows: Rows, z: Array, shift: Array | None = None) -> None:
        super().__init__(system, rows.matrix, z)
        self.rows, self.shift = rows, shift
        # Only the system's rows are ever a selection.
        self._all = rows.matrix if rows.member is None else system.matrix

    def on(self, system: System, rows: Rows) -> "RowElement":
        """The same for some of its rows, with vectors of its own."""

        def some(vector: Array) -> Array:
            assert rows.chosen is not None
            return self.xp.take(vector, rows.chosen)

        return RowElement(system, rows, some(self.z), None if self.shift is None else some(self.shift))

    def on_all_rows(self, vector: Array) -> Array:
        """A vector over its rows, with zeros for the others."""
        return vector if self.rows.member is None else self.backend.expand(vector, self.rows.member)

    def slopes(self, t: Array) -> Sequence[Array]:
        rows = self.rows
        return self.backend.fused(_row_slopes, self.z, self.w, t, self.shift, rows.lower, rows.upper, rows.weights)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        rows, out = self.rows, (self._next, self.y)
        sides = rows.lower, rows.upper, rows.weights, *rows.units
        return self.backend.fused(_row_values, self.z, self.w, t, self.shift, *sides, out=out)

    def refresh(self, x: Array) -> None:
        self.z = self.step_map.product(x)

    def within_reach(self, moved: Array, margin: Array) -> Array:
        z, sides = self.z if self.shift is None else self.z + self.shift, (self.rows.lower, self.rows.upper)
        near: Array = self.backend.elementwise(_within_reach, z, moved, *sides, margin, self._lengths)
        return near if self.shift is None else near | (self.shift != 0)

    def update_multipliers(self, factor: float) -> None:
        assert self.shift is not None
        self.backend.fused(multiplied, self.y, -factor, out=[self.shift])

    def gram(self) -> tuple[LinearMap, Array]:
        xp, rows, z = self.xp, self.rows, self.z if self.shift is None else self.z + self.shift
        active = xp.astype((z <= rows.lower) | (z >= rows.upper), z.dtype)
        return self._all, self.on_all_rows(active if rows.weights is None else active * rows.weights)


def evaluate_elements(backend: Backend, elements: Sequence[Element], t: Operand, measure: bool) -> Sequence[Any]:
    """The `Measures` of all together at x + t p, in this process."""
    for element in elements:
        element.locate(t, measure=measure)
    with backend.one_launch():
        measures, *more = [element.evaluate(t) for element in elements]
        for each in more:
            measures = backend.scalars(_joined, *measures, *each)
    return measures


def add_up(backend: Backend, vectors: Sequence[Array], out: Array) -> Array:
    """The first may be `out` itself."""
    total, *others = vectors
    for start in range(0, len(others) or 1, _MOST_SUMMANDS):
        backend.fused(_sum, total, *others[start : start + _MOST_SUMMANDS], out=[out])
        total = out
    return out


def _within_reach(
    xp: Namespace, z: Array, moved: Array, lower: Array, upper: Array, margin: Array, lengths: Array
) -> Array:
    return xp.minimum(z - lower, upper - z) <= xp.abs(moved) + margin * lengths


def _sum(xp: Namespace, first: Array, *others: Array) -> Pass:
    return (sum(others, first),), (), ()


def _joined(xp: Namespace, *both: Array) -> tuple[Array, ...]:
    # Only f is sure to be an array, and the others have to come out like it.
    pairs = [(a + 0 * both[0], b) for a, b in zip(both[:5], both[5:], strict=True)]
    return both[0] + both[5], *(a + b for a, b in pairs[1:3]), *(xp.maximum(a, b) for a, b in pairs[3:])


def _row_slopes(
    xp: Namespace, z: Array, w: Array, t: Array, shift: Array, lower: Array, upper: Array, weights: Array
) -> Pass:
    z = z + t * w if shift is None else z + t * w + shift
    excess, weighted = z - clip(xp, z, lower, upper), w if weights is None else weights * w
    return (), (excess * weighted, xp.where(excess != 0, w, 0.0) * weighted), ()


def _row_values(
    xp: Namespace, z: Array, w: Array, t: Array, shift: Array, lower: Array, upper: Array, weights: Array, below: Array,
    above: Array,
) -> Pass:  # fmt: skip
    z = z + t * w
    move = r = change = clip(xp, z, lower, upper) - z
    if shift is not None:
        side = clip(xp, z + shift, lower, upper)
        r, change = side - (z + shift), side - z
    y, distance = r if weights is None else weights * r, xp.abs(move)
    return (z, y), (y * r, change * change, y * r), (distance, distance * xp.where(move > 0, below, above))
