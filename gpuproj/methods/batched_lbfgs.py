"""L-BFGS for many items at once, in the compact form of Byrd, Nocedal and Schnabel. Each array has a row for each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import Array, Namespace

# Pairs. More take fewer steps, but each is read twice a step.
MEMORY = 8


@dataclass
class BatchedLBFGS:
    backend: Backend
    rows: Array
    """The gradient d, and then s_0, y_0, s_1 and so on. They only shape the direction, so float32 will do."""
    inverse: Array
    """R⁻¹, where R_ij = s_iᵀy_j for i no later than j."""
    yy: Array
    sy: Array
    with_d: Array
    """The inner product of each of the `rows` with d."""
    gamma: Array
    """The length of a plain gradient step."""
    steps: int = 0

    @classmethod
    def empty(cls, backend: Backend, count: int, size: int, dtype: Any, pairs: int) -> Self:
        full, square = backend.place.full, (count, pairs, pairs)
        return cls(
            backend, rows=full((1 + 2 * pairs, count, size), 0, backend.xp.float32), inverse=full(square, 0, dtype),
            yy=full(square, 0, dtype), sy=full((count, pairs, 1), 0, dtype),
            with_d=full((count, 1 + 2 * pairs, 1), 0, dtype), gamma=full((count, 1), 1, dtype),
        )  # fmt: skip

    @property
    def _pairs(self) -> int:
        return self.yy.shape[1]

    def take(self, chosen: Array) -> Self:
        """Return the memory of those items."""
        xp, names = self.backend.xp, ("inverse", "yy", "sy", "with_d", "gamma")
        taken: dict[str, Any] = {name: xp.take(getattr(self, name), chosen, axis=0) for name in names}
        return replace(self, rows=xp.take(self.rows, chosen, axis=1), **taken)

    def direction(self) -> Array:
        xp, gamma, used = self.backend.xp, self.gamma[:, :, None], 1 + 2 * min(self.steps, self._pairs)
        alpha = self.inverse @ self.with_d[:, 1::2, :]
        of_steps = self.inverse.mT @ (self.sy * alpha + gamma * (self.yy @ alpha - self.with_d[:, 2::2, :]))
        pairs = xp.reshape(xp.concat([of_steps, -gamma * alpha], axis=2), (-1, 2 * self._pairs))
        return self.backend.combine_items(xp.concat([self.gamma, pairs], axis=1)[:, :used], self.rows[:used, ...])

    def room(self) -> list[Array]:
        """Return where to write the new gradient, the step and the change of the gradient, before `update`."""
        slot = self.steps % self._pairs
        return [self.rows[0, ...], self.rows[1 + 2 * slot, ...], self.rows[2 + 2 * slot, ...]]

    def update(self, t: Array, size: Array, is_step: bool) -> Array:
        """Take in what was written, after a step of length t. Return the factor that scales a gradient of that size."""
        slot, used = self.steps % self._pairs, 1 + 2 * min(self.steps + is_step, self._pairs)
        dots = self.backend.dots_of_items(self.rows[: max(used, 3), ...], 0, 2 + 2 * slot)
        self.with_d[:, :used, 0] = dots[:, :used, 0]
        sy, yy = dots[:, 1 + 2 * slot, 1:], dots[:, 2 + 2 * slot, 1:]
        self.gamma, factor, pivot, kept = self.backend.item_scalars(_pair, sy, yy, t, self.gamma, size)
        if is_step:
            self._remember(slot, dots[:, :used, 1:], pivot[:, :, None], kept[:, :, None])
            self.steps += 1
        return factor

    def _remember(self, slot: int, with_y: Array, pivot: Array, kept: Array) -> None:
        """Add a pair. One with a pivot of zero has no effect, and an item that could take no step forgets all."""
        inverse, pairs = self.inverse, with_y.shape[1] // 2
        inverse[:, slot, :] = inverse[:, :, slot] = 0
        inverse *= kept
        inverse[:, :, slot : slot + 1] = -pivot * (inverse[:, :, :pairs] @ with_y[:, 1::2, :])
        inverse[:, slot, slot], self.sy[:, slot, 0] = pivot[:, 0, 0], with_y[:, 1 + 2 * slot, 0]
        self.yy[:, slot, :pairs] = self.yy[:, :pairs, slot] = with_y[:, 2::2, 0]


def _pair(xp: Namespace, sy: Array, yy: Array, t: Array, gamma: Array, size: Array) -> Sequence[Any]:
    """Return the length of a gradient step, the next factor, the new pivot of R⁻¹, and whether the memory is kept."""
    is_curved, is_sized = (sy > 0) & (yy > 0) & (sy + yy < math.inf), (size > 0) & (size < math.inf)
    sy, yy = xp.where(is_curved, sy, 1.0), xp.where(is_curved, yy, 1.0)
    gamma, pivot = xp.where(is_curved, sy / yy, gamma), xp.where(is_curved, 1 / sy, 0.0)
    return gamma, 1 / xp.sqrt(xp.where(is_sized, size, 1.0)), pivot, xp.where(t > 0, 1 + 0 * t, 0.0)
