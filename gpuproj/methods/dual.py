"""The nearest point by L-BFGS on the dual, for many items that share a matrix. Every array has a row for each item.

For multipliers y, the Lagrangian is least at x = clip(v), with v = point − Aᵀy / weights. For an entropy, the point is
the logarithm of the prior, and x = clip(exp v). The dual function's gradient is then the excess of A x over the side
that y's sign names. A step keeps each multiplier on its side of zero (Andrew and Gao).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpuproj.backends.protocol import Backend, Pass
from gpuproj.geometry.primitives import BlockMap
from gpuproj.geometry.separable import Link
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, of_items, ratio
from gpuproj.methods.batched_lbfgs import MEMORY, BatchedLBFGS
from gpuproj.methods.item_matrices import matrix_for
from gpuproj.methods.step_lengths import bracketed_newton

# Looks at the slope along a line, where bounds put kinks in it. Each is followed by a step of Newton's method.
_LOOKS = 2
# An exact search takes up to so many, and ends where the slope is this part of the first.
_EXACT_LOOKS, _LEVEL = 80, 1e-3
# An entropy's slope is smooth, so Newton's step from where this part of the first slope is left needs no further look.
_NEARLY_LEVEL = 0.5
# The longest step: of a search that may overshoot, and an exact one.
_LONGEST, _EXACT_LONGEST = 1e6, 1e12
# A multiplier that a step shrinks to this part was meant to reach zero.
_VANISHED = 1e-14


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
        return Items(*(of_items(xp, each, chosen) for each in self))


class Measures(NamedTuple):
    """Each is a column with an entry for each item."""

    violation: Array
    residual: Array
    """The violation if each row that has a multiplier counts as an equation."""
    slackness: Array
    """Σ |y_i (A x − side)_i|, which is at least the distance of the objective from the dual bound."""
    stationarity: Array
    """The squared length of the gradient, without the multipliers that are about to be zero."""
    objective: Array


class DualAscent:
    """A step allocates nothing, and makes the host wait only for an exact line search."""

    measures: Measures

    def __init__(
        self,
        backend: Backend,
        matrix: BlockMap,
        items: Items,
        y: Array,
        v: Array | None = None,
        *,
        exact: bool = False,
        link: Any = Link,
        pairs: int = MEMORY,
    ) -> None:
        """The rows should have length 1. y is the start, and its memory is reused, as is that of each x and y.

        v is point − Aᵀy / weights, if the caller has it. An `exact` line search makes the host wait at each look.
        """
        self._link = link
        self._is_exact, self._passes = exact or not link.is_linear, _passes_of(self._link)
        # An exact search returns so many columns that it would overwrite those of the step.
        backend = backend if self._is_exact else backend.for_steps()
        xp, (count, m) = backend.xp, y.shape
        self._backend, self._matrix, self.items, self.y = backend, matrix, items, y
        self._v = items.points - matrix.transposed_products(y) / items.weights if v is None else v
        self.x, self._p = xp.empty_like(self._v), xp.zeros_like(y)
        self._next_v, self._next_y = xp.empty_like(self._v), xp.empty_like(y)
        # Products are written into these, so they have to lie row by row however the points do.
        shapes = self._v.shape, y.shape, y.shape
        self._image, self._z, self._next_z = (backend.place.full(shape, 0, y.dtype) for shape in shapes)
        self._memory = BatchedLBFGS(self._backend, count, m, y.dtype, pairs)
        # The factor keeps what the memory holds within float32's range.
        ones = self._length = self._factor = self._next_factor = self._memory.gamma
        self._least_reach = ones / (_EXACT_LONGEST if exact else _LONGEST)
        # Twice, since the first look gives the factor for the second.
        for _ in range(2):
            self._arrive(self._v, 0 * ones, is_step=False)

    @property
    def steps(self) -> int:
        return self._memory.steps

    def of_sets(self) -> list[Array]:
        """List the multipliers of the sets that x is kept in."""
        return []

    def step(self) -> None:
        backend, items = self._backend, self.items
        sides = self.y, self._z, items.lower, items.upper, self._length
        descent, reach = backend.fused_items(_direction, self._memory.direction(), self._factor, *sides, out=[self._p])
        image = self._matrix.transposed_products(self._p, self._image)
        self._arrive(image, self._search(image, descent, reach))

    def _search(self, image: Array, descent: Array, reach: Array) -> Array:
        """Return the length of the step."""
        backend, items = self._backend, self.items
        t, *bracket = backend.item_scalars(_start, descent, reach, self._least_reach)
        is_straight, passes = items.low is None and self._link.is_linear, self._passes
        for _ in range(1 if is_straight else _EXACT_LOOKS if self._is_exact else _LOOKS):
            along = backend.fused_items(passes.slopes, self._v, self.x, image, t, items.weights, items.low, items.high)
            before, (t, *bracket) = t, backend.item_scalars(passes.newton, descent, *along, t, *bracket)
            if self._is_exact:
                t, moves = backend.item_scalars(passes.unless_level, descent, along[0], before, t)
                if not backend.read(backend.xp.max(moves))[0]:
                    break
        return t

    def _move(self, image: Array, t: Array) -> Array:
        """Write the next v and x, and return the objective there."""
        items = self.items
        moved = self._v, image, t, items.weights, items.low, items.high, items.points
        return self._backend.fused_items(self._passes.moved, *moved, out=[self._next_v, self.x])[0]

    def keep(self, chosen: Array) -> None:
        """Go on with only those items."""
        xp, count = self._backend.xp, chosen.shape[0]

        def take(array: Array) -> Array:
            return xp.take(array, chosen, axis=0)

        self.items, self._memory = self.items.taken(xp, chosen), self._memory.take(chosen)
        self._matrix = matrix_for(self._matrix, chosen)
        self.measures = Measures(*map(take, self.measures))
        self.x, self.y, self._v, self._z = map(take, (self.x, self.y, self._v, self._z))
        self._length, self._factor, self._next_factor = map(take, (self._length, self._factor, self._next_factor))
        # These are the same for all items, or are written before they are read.
        self._least_reach, self._p = self._least_reach[:count, :], self._p[:count, :]
        self._next_v, self._next_y = self._next_v[:count, :], self._next_y[:count, :]
        self._image, self._next_z = self._image[:count, :], self._next_z[:count, :]

    def _arrive(self, image: Array, t: Array, is_step: bool = True) -> None:
        """Move by t along the direction, whose product with the transpose is `image`, and measure there."""
        backend, items = self._backend, self.items
        objective = self._move(image, t)
        before = self._z
        self._z, self._next_z = self._matrix.products(self.x, self._next_z), before
        self._length, self._factor = self._memory.gamma, self._next_factor
        found = self.y, self._p, t, before, self._z, *items[1:5], self._length, self._factor
        out = self._next_y, *self._memory.room()
        stationarity, slackness, violation, residual = backend.fused_items(_measured, *found, out=out)
        self.measures = Measures(violation, residual, slackness, stationarity, objective)
        self._v, self._next_v, self.y, self._next_y = self._next_v, self._v, self._next_y, self.y
        self._next_factor = self._memory.update(t, stationarity, is_step)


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


class _Passes(NamedTuple):
    slopes: Callable[..., Pass]
    moved: Callable[..., Pass]
    newton: Callable[..., Sequence[Array]]
    unless_level: Callable[..., Sequence[Array]]


@functools.cache
def _passes_of(link: Any) -> _Passes:
    def slopes(
        xp: Namespace, v: Array, x: Array, image: Array, t: Array, weights: Array, low: Array | None, high: Array
    ) -> Pass:
        """Find by how much the slope has fallen at t, and how fast it falls there."""
        move = image / weights
        if low is None and link.is_linear:
            return (), (t * image * move, image * move), ()
        moved = _within(xp, link.point(xp, v - t * move), low, high)
        curvatures = image * move * link.slope(xp, moved)
        return (
            (),
            (
                image * (x - moved),
                curvatures if low is None else xp.where((low < moved) & (moved < high), curvatures, 0.0),
            ),
            (),
        )

    def moved(
        xp: Namespace, v: Array, image: Array, t: Array, weights: Array, low: Array | None, high: Array, points: Array
    ) -> Pass:
        v = v - t * image / weights
        x = _within(xp, link.point(xp, v), low, high)
        return (v, x), (weights * link.divergence(xp, x, v if low is None else None, points),), ()

    if link.is_linear:
        return _Passes(slopes, moved, bracketed_newton, _unless_level)
    return _Passes(slopes, moved, _newton_on_logarithm, _last_if_nearly_level)


def _start(xp: Namespace, descent: Array, reach: Array, least_reach: Array) -> Sequence[Array]:
    longest = xp.where(descent > 0, 1 / xp.maximum(reach, least_reach), 0.0)
    return xp.minimum(longest, 1.0), 0 * longest, longest, 0 * longest


def _unless_level(xp: Namespace, descent: Array, fall: Array, t: Array, following: Array) -> Sequence[Array]:
    """Keep a step at which the slope has all but vanished. Also return by how much the step changes."""
    following = xp.where(xp.abs(descent - fall) > _LEVEL * descent, following, t)
    return following, xp.abs(following - t)


def _newton_on_logarithm(
    xp: Namespace, descent: Array, fall: Array, curvature: Array, *others: Array
) -> Sequence[Array]:
    """Far past its root, the fall is exponential in t. Newton's method for its logarithm then takes one step."""
    is_far = fall > 2 * descent
    flatter = curvature * ratio(xp, fall - descent, fall * xp.log(ratio(xp, fall, descent)))
    return bracketed_newton(xp, descent, fall, xp.where(is_far, flatter, curvature), *others)


def _last_if_nearly_level(xp: Namespace, descent: Array, fall: Array, t: Array, following: Array) -> Sequence[Array]:
    is_last = (xp.abs(descent - fall) <= _NEARLY_LEVEL * descent) & (following <= 2 * t)
    return following, xp.where(is_last, 0.0, xp.abs(following - t))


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
