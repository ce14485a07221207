"""The inverse Hessian of L-BFGS, in compact form (Byrd, Nocedal and Schnabel)."""

import math
from collections.abc import Sequence

from gpuproj.backends.protocol import Pass
from gpuproj.helpers.arrays import HOST, Array, Namespace, clip
from gpuproj.methods.limap.direction import (
    Direction,
    DirectionRule,
    gradient_step,
    projected_step,
    room_at,
    scaled,
    with_slope,
)
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.limap.settings import DIRECTIONS
from gpuproj.methods.system import System


class LBFGS(DirectionRule):
    """Steps s_i and the changes y_i of the gradient along them, in a ring that is overwritten in place.

    The rows are d, s_0, y_0, s_1, y_1 and so on, in scaled variables, and each pair at a size near 1. A step reads them
    twice: for their products with d and the newest y, and to combine them. The small algebra between is on the host.
    With R_ij = s_iᵀy_j for i no later than j, it needs only R⁻¹, which gains or loses a step by one column.

    A variable that the gradient step would take to its bound goes there, and only the others are deflected.
    """

    def __init__(self, system: System, size: int, scale: Array | None = None) -> None:
        super().__init__(system, scale)
        n, host = system.matrix.shape[1], HOST.xp
        dtype = system.xp.float32 if n >= DIRECTIONS.float32_from else None
        self._rows, self._deflected = system.empty(1 + 2 * size, n, dtype=dtype), system.empty(n, dtype=dtype)
        self._inverse, self._yy, self._sy = host.zeros((size, size)), host.zeros((size, size)), host.zeros(size)
        self._size, self._stored, self._factors = size, 0, host.zeros(1 + 2 * size)
        self._read = host.zeros(2 + 4 * size)
        self._products = host.unstack(host.reshape(self._read, (-1, 2)), axis=1)
        """Of each row with d, and with the newest y. Those of a row that is not in use are zero."""
        self._gamma, self._factor, self._next_factor = 1.0, 1.0, 1.0
        self._stretch = 1.0 if system.terms or system.has_costly_sets else DIRECTIONS.stretch

    def reset(self) -> None:
        self._stored, self._length, self._gamma = 0, 1.0, 1.0
        self._inverse[...] = self._read[...] = 0

    def direction(self, x: Array, d: Array, elements: Sequence[Element]) -> Direction:
        used, gamma = min(self._stored, self._size), self._gamma
        if not used:
            return self._downhill(x, d)
        inverse, factors, with_d = self._inverse, self._factors, self._products[0]
        alpha = inverse.dot(with_d[1::2])
        factors[0], factors[2::2] = gamma, -gamma * alpha
        factors[1::2] = (self._sy * alpha + gamma * (self._yy.dot(alpha) - with_d[2::2])).dot(inverse)
        deflected = self._backend.combine(factors[: 1 + 2 * used], self._rows[: 1 + 2 * used, :], self._deflected)
        step = d, self._length, self._scale, x, *self._system.box
        slope = self._backend.fused(_merge, *step, deflected, self._stretch / self._factor, out=[self._p])
        found = Direction(self._p, *slope)
        return self._downhill(x, d, found) if self._system.bounded else found

    def move(self, x: Array, t: Array, d_before: Array, d: Array, out: Array) -> Sequence[Array]:
        slot, rows = self._stored % self._size, self._rows
        self._length, self._factor = self._gamma, self._next_factor
        step = d, self._length, self._scale, x, *self._system.box, self._factor
        written = out, rows[0, :], rows[1 + 2 * slot, :], rows[2 + 2 * slot, :]
        sums = self._backend.fused(_move, *step, t, self._p, d_before, out=written)
        return *sums, self._backend.dots(rows[: 1 + 2 * min(self._stored + 1, self._size), :], 0, 2 + 2 * slot)

    def update(self, values: Sequence[float]) -> None:
        slot = self._stored % self._size
        self._stored += 1
        self.note(values)
        inverse, (with_d, with_y) = self._inverse, self._products
        sy, yy = with_y.item(1 + 2 * slot), with_y.item(2 + 2 * slot)
        if not math.isfinite(sy + yy + with_d.item(0)):
            return self.reset()
        inverse[slot] = inverse[:, slot] = 0
        self._yy[slot] = self._yy[:, slot] = with_y[2::2]
        # A step along which nothing curved keeps its zero row and column, and so has no effect.
        if sy > 0 and yy > 0:
            inverse[:, slot] = inverse.dot(with_y[1::2]) / -sy
            inverse[slot, slot], self._sy[slot], self._gamma = 1 / sy, sy, sy / yy
        return None

    def measure(self, x: Array, d: Array) -> Sequence[Array]:
        self._length, self._factor = self._gamma, self._next_factor
        step = d, self._length, self._scale, x, *self._system.box, self._factor
        (size,) = self._backend.fused(_measure, *step, out=[self._rows[0, :]])
        return size, self._backend.dots(self._rows[: 1 + 2 * min(self._stored, self._size), :], 0, 0)

    def note(self, values: Sequence[float]) -> None:
        self.stationarity = size = values[0] / self._length
        self._read[: len(values) - 1] = values[1:]
        self._next_factor = 1 / math.sqrt(size) if 0 < size < math.inf else 1.0


def _free_part(
    xp: Namespace, d: Array, length: Array, scale: Array | None, x: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The scaled d of the variables that are deflected, and the descent of the gradient step."""
    plain, free = gradient_step(xp, d, length, scale, room_at(x, low, high))
    return scaled(d, scale) if free is None else xp.where(free, scaled(d, scale), 0.0), d * plain


def _measure(
    xp: Namespace, d: Array, length: Array, scale: Array | None, x: Array, low: Array, high: Array, factor: Array
) -> Pass:
    free_d, descent = _free_part(xp, d, length, scale, x, low, high)
    return (factor * free_d,), (descent,), ()


def _merge(
    xp: Namespace, d: Array, length: Array, scale: Array | None, x: Array, low: Array, high: Array, deflected: Array,
    factor: Array,
) -> Pass:  # fmt: skip
    # Adding zeros first brings the memory's float32 to the working precision.
    p, room = scaled(factor * (deflected + 0 * d), scale), room_at(x, low, high)
    if room is not None:
        plain, free = gradient_step(xp, d, length, scale, room)
        assert free is not None
        p = xp.where(free, clip(xp, p, *room), plain)
    return with_slope(xp, p, d, room)


def _move(
    xp: Namespace, d: Array, length: Array, scale: Array | None, x: Array, low: Array, high: Array, factor: Array,
    t: Array, p: Array, d_before: Array,
) -> Pass:  # fmt: skip
    s = t * p
    moved = projected_step(xp, x, s, low, high)
    free_d, descent = _free_part(xp, d, length, scale, moved, low, high)
    change = scaled(d_before - d, scale)
    if low is not None:
        # The memory learns nothing of a variable that its bound held.
        change = xp.where((s == 0) & ((x == low) | (x == high)), 0.0, change)
    step = s if scale is None else s / scale
    return (moved, factor * free_d, factor * step, factor * change), (s * s, x * x, descent), ()
