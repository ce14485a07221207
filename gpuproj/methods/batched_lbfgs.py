"""L-BFGS for many items at once, in the compact form of Byrd, Nocedal and Schnabel. Each array has a row for each."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

from gpuproj.backends.protocol import Backend, Pass
from gpuproj.geometry.primitives import multiplied
from gpuproj.helpers.arrays import Array, Namespace

# Pairs. More take fewer steps, but each is read twice a step.
MEMORY = 8


class BatchedLBFGS:
    """No call allocates, but for `take`."""

    def __init__(self, backend: Backend, count: int, size: int, dtype: Any, pairs: int) -> None:
        xp, full = backend.xp, backend.place.full
        self._backend, self._pairs, self.steps = backend, pairs, 0
        self._slots = xp.astype(backend.place.arange(pairs), dtype)
        self._rows = full((1 + 2 * pairs, count, size), 0, xp.float32)
        """The gradient d, and then s_0, y_0, s_1 and so on. They only shape the direction, so float32 will do."""
        self._inverse = full((count, pairs, pairs), 0, dtype)
        """R⁻¹, where R_ij = s_iᵀy_j for i no later than j."""
        self._yy, self._sy = full((count, pairs, pairs), 0, dtype), full((count, pairs), 0, dtype)
        self._dots = full((count, 1 + 2 * pairs, 2), 0, dtype)
        """Of each of the rows, with d and with the latest y."""
        self.gamma = full((count, 1), 1, dtype)
        """The length of a plain gradient step."""
        self._direction, self._factors = full((count, size), 0, xp.float32), full((count, 1 + 2 * pairs), 0, dtype)
        self._first, self._second = xp.empty_like(self._sy), xp.empty_like(self._sy)

    def take(self, chosen: Array) -> Self:
        """Return the memory of those items."""
        xp, other = self._backend.xp, copy.copy(self)
        other._rows = xp.take(self._rows, chosen, axis=1)
        for name in ("_inverse", "_yy", "_sy", "_dots", "gamma"):
            setattr(other, name, xp.take(getattr(self, name), chosen, axis=0))
        # These are written before they are read.
        for name in ("_direction", "_factors", "_first", "_second"):
            setattr(other, name, getattr(self, name)[: chosen.shape[0], :])
        return other

    def direction(self) -> Array:
        backend, factors, used = self._backend, self._factors, 1 + 2 * min(self.steps, self._pairs)
        alpha = self._times(self._inverse.mT, self._dots[:, 1::2, 0], self._first)
        inner = self._times(self._yy, alpha, self._second)
        given = alpha, inner, self._sy, self._dots[:, 2::2, 0], self.gamma
        backend.fused_items(_inner, *given, out=[inner, factors[:, 2::2]])
        self._times(self._inverse, inner, factors[:, 1::2])
        factors[:, :1] = self.gamma
        return backend.combine_items(factors[:, :used], self._rows[:used, ...], self._direction)

    def _times(self, matrices: Array, vectors: Array, out: Array) -> Array:
        """Multiply each item's vector by its matrix, from the left."""
        return self._backend.combine_items(vectors, self._backend.xp.permute_dims(matrices, (1, 0, 2)), out)

    def room(self) -> list[Array]:
        """Return where to write the new gradient, the step and the change of the gradient, before `update`."""
        slot = self.steps % self._pairs
        return [self._rows[0, ...], self._rows[1 + 2 * slot, ...], self._rows[2 + 2 * slot, ...]]

    def update(self, t: Array, size: Array, is_step: bool) -> Array:
        """Take in what was written, after a step of length t. Return the factor that scales a gradient of that size."""
        slot, used = self.steps % self._pairs, 1 + 2 * min(self.steps + 1, self._pairs)
        self._backend.dots_of_items(self._rows[:used, ...], 0, 2 + 2 * slot, self._dots[:, :used, :])
        sy, yy = self._dots[:, 1 + 2 * slot, 1:], self._dots[:, 2 + 2 * slot, 1:]
        self.gamma, factor, pivot, kept = self._backend.item_scalars(_pair, sy, yy, t, self.gamma, size)
        if is_step:
            self._remember(slot, pivot, kept)
            self.steps += 1
        return factor

    def _remember(self, slot: int, pivot: Array, kept: Array) -> None:
        """Add a pair. One with a pivot of zero has no effect, and an item that could take no step forgets all."""
        backend, inverse, with_s = self._backend, self._inverse, self._dots[:, 1::2, 1]
        flat = backend.xp.reshape(inverse, (-1, self._pairs**2))
        backend.fused_items(multiplied, flat, kept, out=[flat])
        # The pair that leaves is the oldest. So it has a part only in this slot's entry, which is replaced.
        column = self._times(inverse.mT, with_s, self._first)
        out = inverse[:, :, slot], inverse[:, slot, :], self._yy[:, :, slot], self._yy[:, slot, :], self._sy
        given = column, pivot, with_s, self._dots[:, 2::2, 1], self._sy, self._slots, float(slot)
        backend.fused_items(_with_pair, *given, out=out)


def _inner(xp: Namespace, alpha: Array, yy_alpha: Array, sy: Array, yd: Array, gamma: Array) -> Pass:
    """Return what R⁻ᵀ turns into the factors of the steps, and the factors of the changes of the gradient."""
    return (sy * alpha + gamma * (yy_alpha - yd), -gamma * alpha), (), ()


def _with_pair(
    xp: Namespace, column: Array, pivot: Array, with_s: Array, with_y: Array, sy: Array, slots: Array, slot: Array
) -> Pass:
    """Return the new column and row of R⁻¹, those of YᵀY, and the new diagonal of R."""
    is_new, pivot = slots == slot, pivot + 0 * with_y
    of_inverse = xp.where(is_new, pivot, -pivot * column), xp.where(is_new, pivot, 0.0)
    return (*of_inverse, with_y, with_y, xp.where(is_new, with_s, sy)), (), ()


def _pair(xp: Namespace, sy: Array, yy: Array, t: Array, gamma: Array, size: Array) -> Sequence[Any]:
    """Return the length of a gradient step, the next factor, the new pivot of R⁻¹, and whether the memory is kept."""
    is_curved, is_sized = (sy > 0) & (yy > 0) & (sy + yy < math.inf), (size > 0) & (size < math.inf)
    sy, yy = xp.where(is_curved, sy, 1.0), xp.where(is_curved, yy, 1.0)
    gamma, pivot = xp.where(is_curved, sy / yy, gamma), xp.where(is_curved, 1 / sy, 0.0)
    return gamma, 1 / xp.sqrt(xp.where(is_sized, size, 1.0)), pivot, xp.where(t > 0, 1 + 0 * t, 0.0)
