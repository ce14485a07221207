"""The nearest point by L-BFGS on the dual, for many items that share a matrix. Every array has a row for each item.

For multipliers y, the Lagrangian is least at x = clip(point − Aᵀy / weights). The dual function's gradient is then the
excess of A x over the side that y's sign names. A step keeps each multiplier on its side of zero (Andrew and Gao).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from gpuproj.backends.protocol import Backend, Pass
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, ratio

# Pairs. More take fewer steps, but each is read twice a step.
_MEMORY = 8
# Looks at the slope along a line, where bounds put kinks in it. Each is followed by a step of Newton's method.
_LOOKS = 2
# An exact search takes up to so many, and ends where the slope is this part of the first.
_EXACT_LOOKS, _LEVEL = 80, 1e-3
# The most that one look multiplies the step by, and the longest step: of a search that may overshoot, and an exact one.
_LEAP, _LONGEST, _EXACT_LONGEST = 10.0, 1e6, 1e12
# A multiplier that a step shrinks to this part was meant to reach zero.
_VANISHED = 1e-14
# The arrays that a step writes before it reads them.
_OVERWRITTEN = ("_p", "_next_v", "_next_y")


class BlockMap(Protocol):
    def products(self, x: Array) -> Array: ...

    def transposed_products(self, y: Array) -> Array: ...


class Items(NamedTuple):
    """Each is a number, a vector that all items share, or has a row for each item."""

    points: Array
    lower: Array
    upper: Array
    below: Operand
    above: Operand
    """The violation of a row for an excess of 1 below its lower side, and above its upper one."""
    low: Operand | None = None
    high: Operand | None = None
    """Both are `None` if no variable has a bound."""
    weights: Operand = 1.0

    def taken(self, xp: Namespace, chosen: Array) -> "Items":
        return Items(*(xp.take(each, chosen, axis=0) if getattr(each, "ndim", 0) == 2 else each for each in self))  # type: ignore[arg-type]


class DualAscent:
    """The measures are columns, with an entry for each item. Nothing here makes the host wait."""

    violation: Array
    residual: Array
    """The violation if each row that has a multiplier counts as an equation."""
    slackness: Array
    """Σ |y_i (A x − side)_i|, which is at least the distance of the objective from the dual bound."""
    stationarity: Array
    """The squared length of the gradient, without the multipliers that are about to be zero."""
    objective: Array

    def __init__(
        self, backend: Backend, matrix: BlockMap, items: Items, y: Array, v: Array | None = None, *, exact: bool = False
    ) -> None:
        """The rows should have length 1. y is the start, and its memory is reused, as is that of each x and y.

        v is point − Aᵀy / weights, if the caller has it. An `exact` line search makes the host wait at each look.
        """
        self._is_exact = exact
        xp, (count, m), place = backend.xp, y.shape, backend.place
        self._backend, self._matrix, self.items, self.y, self.steps = backend, matrix, items, y, 0
        self._v = items.points - matrix.transposed_products(y) / items.weights if v is None else v
        self.x, self._p, self._z = xp.empty_like(self._v), xp.zeros_like(y), xp.zeros_like(y)
        # A pass that wrote over what it reads would not be vectorised.
        self._next_v, self._next_y = xp.empty_like(self._v), xp.empty_like(y)
        # The free part of the gradient, and then s_0, y_0, s_1 and so on. They only shape the direction.
        self._rows = place.full((1 + 2 * _MEMORY, count, m), 0, xp.float32)
        self._inverse, self._yy = (place.full((count, _MEMORY, _MEMORY), 0, y.dtype) for _ in range(2))
        self._sy, self._with_d = (
            place.full((count, _MEMORY, 1), 0, y.dtype),
            place.full((count, 1 + 2 * _MEMORY, 1), 0, y.dtype),
        )
        self._gamma = self._length = self._factor = self._next_factor = place.full((count, 1), 1, y.dtype)
        self._least_reach = self._gamma / (_EXACT_LONGEST if exact else _LONGEST)
        # Twice, since the first look gives the factor that keeps the second within float32's range.
        for _ in range(2):
            self._arrive(self._v, 0 * self._gamma, is_step=False)

    def step(self) -> None:
        backend, items = self._backend, self.items
        sides = self.y, self._z, items.lower, items.upper, self._length
        descent, reach = backend.fused_items(_direction, self._deflected(), self._factor, *sides, out=[self._p])
        image = self._matrix.transposed_products(self._p)
        t, *bracket = backend.item_scalars(_start, descent, reach, self._least_reach)
        for _ in range(1 if items.low is None else _EXACT_LOOKS if self._is_exact else _LOOKS):
            along = backend.fused_items(_slopes, self._v, image, t, items.weights, items.low, items.high)
            before, (t, *bracket) = t, backend.item_scalars(_newton, descent, *along, t, *bracket)
            if self._is_exact:
                t, moves = backend.item_scalars(_unless_level, descent, along[0], before, t)
                if not backend.read(backend.xp.max(moves))[0]:
                    break
        self._arrive(image, t)
        self.steps += 1

    def keep(self, chosen: Array) -> None:
        """Go on with only those items."""
        xp, count = self._backend.xp, chosen.shape[0]
        self.items, self._rows = self.items.taken(xp, chosen), xp.take(self._rows, chosen, axis=1)
        for name, value in vars(self).items():
            if name in _OVERWRITTEN:
                vars(self)[name] = value[:count, :]
            elif name != "_rows" and getattr(value, "ndim", 0) > 1:
                vars(self)[name] = xp.take(value, chosen, axis=0)

    def _deflected(self) -> Array:
        """In the compact form of Byrd, Nocedal and Schnabel, with R⁻¹, where R_ij = s_iᵀy_j for i no later than j."""
        xp, gamma, with_d, used = (
            self._backend.xp,
            self._gamma[:, :, None],
            self._with_d,
            1 + 2 * min(self.steps, _MEMORY),
        )
        alpha = self._inverse @ with_d[:, 1::2, :]
        of_steps = self._inverse.mT @ (self._sy * alpha + gamma * (self._yy @ alpha - with_d[:, 2::2, :]))
        pairs = xp.reshape(xp.concat([of_steps, -gamma * alpha], axis=2), (-1, 2 * _MEMORY))
        return self._backend.combine_items(xp.concat([self._gamma, pairs], axis=1)[:, :used], self._rows[:used, ...])

    def _arrive(self, image: Array, t: Array, is_step: bool = True) -> None:
        backend, items, rows, slot = self._backend, self.items, self._rows, self.steps % _MEMORY
        moved = self._v, image, t, items.weights, items.low, items.high, items.points
        (self.objective,) = backend.fused_items(_moved, *moved, out=[self._next_v, self.x])
        before, self._z = self._z, self._matrix.products(self.x)
        self._length, self._factor = self._gamma, self._next_factor
        found = self.y, self._p, t, before, self._z, *items[1:5], self._length, self._factor
        out = self._next_y, rows[0, ...], rows[1 + 2 * slot, ...], rows[2 + 2 * slot, ...]
        measures = backend.fused_items(_measured, *found, out=out)
        self.stationarity, self.slackness, self.violation, self.residual = measures
        self._v, self._next_v, self.y, self._next_y = self._next_v, self._v, self._next_y, self.y
        used = 1 + 2 * min(self.steps + is_step, _MEMORY)
        dots = backend.dots_of_items(rows[: max(used, 3), ...], 0, 2 + 2 * slot)
        self._with_d[:, :used, 0] = dots[:, :used, 0]
        sy, yy = dots[:, 1 + 2 * slot, 1:], dots[:, 2 + 2 * slot, 1:]
        self._gamma, self._next_factor, pivot, kept = backend.item_scalars(
            _pair, sy, yy, t, self._gamma, self.stationarity
        )
        if is_step:
            self._remember(slot, dots[:, :used, 1:], pivot[:, :, None], kept[:, :, None])

    def _remember(self, slot: int, with_y: Array, pivot: Array, kept: Array) -> None:
        """A pair with a pivot of zero has no effect. An item that could take no step forgets all its pairs."""
        inverse, pairs = self._inverse, with_y.shape[1] // 2
        inverse[:, slot, :] = inverse[:, :, slot] = 0
        inverse *= kept
        inverse[:, :, slot : slot + 1] = -pivot * (inverse[:, :, :pairs] @ with_y[:, 1::2, :])
        inverse[:, slot, slot], self._sy[:, slot, 0] = pivot[:, 0, 0], with_y[:, 1 + 2 * slot, 0]
        self._yy[:, slot, :pairs] = self._yy[:, :pairs, slot] = with_y[:, 2::2, 0]


def _gradient(xp: Namespace, y: Array, z: Array, lower: Array, upper: Array, length: Array) -> tuple[Array, ...]:
    """It, the sign that each multiplier keeps or zero for an equation, and where a gradient step keeps that sign."""
    d = z - xp.where(y > 0, upper, xp.where(y < 0, lower, clip(xp, z, lower, upper)))
    lead = xp.where(y == 0, d, y)
    sign = xp.where(lower == upper, 0 * d, xp.where(lead > 0, 1 + 0 * d, -1.0))
    return d, sign, (sign == 0) | (sign * (y + length * d) > 0)


def _direction(
    xp: Namespace, deflected: Array, factor: Array, y: Array, z: Array, lower: Array, upper: Array, length: Array
) -> Pass:
    (d, sign, is_free), wanted = _gradient(xp, y, z, lower, upper, length), (deflected + 0 * y) / factor
    p = xp.where(is_free & (sign * (y + wanted) >= 0), wanted, -y)
    return (p,), (d * p,), (xp.where(sign * p < 0, ratio(xp, xp.abs(p), xp.abs(y)), 0.0),)


def _within(xp: Namespace, v: Array, low: Array | None, high: Array) -> Array:
    return v if low is None else clip(xp, v, low, high)


def _slopes(xp: Namespace, v: Array, image: Array, t: Array, weights: Array, low: Array | None, high: Array) -> Pass:
    """By how much the slope has fallen at t, and how fast it falls there."""
    move = image / weights
    if low is None:
        return (), (t * image * move, image * move), ()
    x = clip(xp, v - t * move, low, high)
    return (), (image * (clip(xp, v, low, high) - x), xp.where((low < x) & (x < high), image * move, 0.0)), ()


def _start(xp: Namespace, descent: Array, reach: Array, least_reach: Array) -> Sequence[Array]:
    longest = xp.where(descent > 0, 1 / xp.maximum(reach, least_reach), 0.0)
    return xp.minimum(longest, 1.0), 0 * longest, longest, 0 * longest


def _newton(
    xp: Namespace, descent: Array, fall: Array, curvature: Array, t: Array, left: Array, right: Array, is_closed: Array
) -> Sequence[Array]:
    """Within a bracket, whose right end is only the longest step until the slope has been seen to be negative."""
    is_rising = fall < descent
    left, right, is_closed = (
        xp.where(is_rising, t, left),
        xp.where(is_rising, right, t),
        xp.where(is_rising, is_closed, 1.0),
    )
    newton = xp.where(curvature > 0, t + ratio(xp, descent - fall, curvature), xp.where(is_rising, _LEAP * t, 0.0))
    chord = xp.where(is_rising | (left > 0), (left + right) / 2, t * ratio(xp, descent, fall))
    beyond = xp.where(is_closed > 0, chord, right)
    return xp.where(newton > right, beyond, xp.where(newton > left, newton, chord)), left, right, is_closed


def _unless_level(xp: Namespace, descent: Array, fall: Array, t: Array, following: Array) -> Sequence[Array]:
    """Keep a step at which the slope has all but vanished. Also return by how much the step changes."""
    following = xp.where(xp.abs(descent - fall) > _LEVEL * descent, following, t)
    return following, xp.abs(following - t)


def _moved(
    xp: Namespace, v: Array, image: Array, t: Array, weights: Array, low: Array | None, high: Array, points: Array
) -> Pass:
    v = v - t * image / weights
    x = _within(xp, v, low, high)
    return (v, x), (weights * (x - points) * (x - points) / 2,), ()


def _measured(
    xp: Namespace, y: Array, p: Array, t: Array, before: Array, z: Array, lower: Array, upper: Array, below: Array,
    above: Array, length: Array, factor: Array,
) -> Pass:  # fmt: skip
    moved = xp.where(xp.abs(y + t * p) <= _VANISHED * xp.abs(y), 0.0, y + t * p)
    d, _, is_free = _gradient(xp, moved, z, lower, upper, length)
    free_d, excess = xp.where(is_free, d, 0.0), z - clip(xp, z, lower, upper)
    # The memory learns nothing of a multiplier that stayed at zero.
    change = xp.where((p == 0) & (y == 0), 0.0, before - z)
    violation = xp.abs(excess) * xp.where(excess < 0, below + 0 * z, above)
    residual = xp.maximum(violation, xp.abs(d) * xp.where(moved < 0, below + 0 * z, xp.where(moved > 0, above, 0 * z)))
    vectors = moved, factor * free_d, factor * t * p, factor * change
    return vectors, (free_d * free_d, xp.abs(moved * d)), (violation, residual)


def _pair(xp: Namespace, sy: Array, yy: Array, t: Array, gamma: Array, size: Array) -> Sequence[Any]:
    """The length of a gradient step, the next factor, the new pivot of the inverse, and if the memory is kept."""
    is_curved, is_sized = (sy > 0) & (yy > 0) & (sy + yy < math.inf), (size > 0) & (size < math.inf)
    sy, yy = xp.where(is_curved, sy, 1.0), xp.where(is_curved, yy, 1.0)
    factor = 1 / xp.sqrt(xp.where(is_sized, size, 1.0))
    return (
        xp.where(is_curved, sy / yy, gamma),
        factor,
        xp.where(is_curved, 1 / sy, 0.0),
        xp.where(t > 0, 1 + 0 * t, 0.0),
    )
