"""A rule that turns d, the negative gradient, into a search direction within the bounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, ratio
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.system import System

_ALL_THE_WAY = 1 - 1e-14


class Direction(NamedTuple):
    p: Array
    descent: Array
    """dᵀp"""
    reach: Operand = 0.0
    """The largest part of its room to a bound that a variable takes."""


class DirectionRule(ABC):
    """A step is `direction`, `move`, and then `update` or `reset`. The host reads once, just before the last."""

    def __init__(self, system: System, scale: Array | None) -> None:
        """A gradient step is `length * scale² * d`."""
        self._system, self._backend, self._scale = system, system.backend, scale
        self.stationarity = math.inf
        """The squared length of the projected gradient, in scaled variables."""
        self.products = 0
        """Those with the Hessian since the last outer iteration."""
        self._p, self._length = system.empty(system.matrix.shape[1]), 1.0

    @abstractmethod
    def direction(self, x: Array, d: Array, elements: Sequence[Element]) -> Direction: ...

    @abstractmethod
    def move(self, x: Array, t: Array, d_before: Array, d: Array, out: Array) -> Sequence[Array]:
        """Put x + t p in `out`. Returns what the host has to read: ‖t p‖², ‖x‖², and the values for `update`."""

    @abstractmethod
    def measure(self, x: Array, d: Array) -> Sequence[Array]:
        """Return the values for `note`, after d has changed without a step."""

    @abstractmethod
    def note(self, values: Sequence[float]) -> None: ...

    @abstractmethod
    def update(self, values: Sequence[float]) -> None: ...

    @abstractmethod
    def reset(self) -> None: ...

    def _downhill(self, x: Array, d: Array, given: Direction | None = None) -> Direction:
        """Return the given direction, or the gradient step if there is none, or if clipping has turned it uphill."""
        if given is not None and self._backend.reads_are_free and given.descent > 0:
            return given
        step = d, self._length, self._scale, x, *self._system.box
        p, descent = (None, None) if given is None else (given.p, given.descent)
        return Direction(self._p, *self._backend.fused(_gradient_unless, *step, p, descent, out=[self._p]))


class Room(NamedTuple):
    """From each variable to its bounds. The first is at most zero."""

    below: Array
    above: Array


def room_at(x: Array, low: Array | None, high: Array | None) -> Room | None:
    return None if low is None or high is None else Room(low - x, high - x)


def scaled(vector: Array, scale: Array | None) -> Array:
    return vector if scale is None else scale * vector


def gradient_step(
    xp: Namespace, d: Array, length: Operand, scale: Array | None, room: Room | None
) -> tuple[Array, Array | None]:
    """Clip the gradient step to the room, and mark where that was enough. Without bounds there are no marks."""
    wanted = length * scaled(scaled(d, scale), scale)
    if room is None:
        return wanted, None
    plain = clip(xp, wanted, *room)
    return plain, plain == wanted


def projected_step(xp: Namespace, x: Array, s: Array, low: Array | None, high: Array | None) -> Array:
    """x + s, and exactly the bound if s goes all the way there but for rounding."""
    if low is None or high is None:
        return x + s
    return xp.where(
        s >= _ALL_THE_WAY * (high - x), high, xp.where(s <= _ALL_THE_WAY * (low - x), low, clip(xp, x + s, low, high))
    )


def with_slope(xp: Namespace, p: Array, d: Array, room: Room | None) -> Pass:
    """Keep p, and find the rest of its `Direction`."""
    return (p,), (d * p,), () if room is None else (ratio(xp, xp.abs(p), xp.where(p > 0, room.above, -room.below)),)


def _gradient_unless(
    xp: Namespace, d: Array, length: Array, scale: Array | None, x: Array, low: Array, high: Array, p: Array | None,
    descent: Array,
) -> Pass:  # fmt: skip
    room = room_at(x, low, high)
    plain, _ = gradient_step(xp, d, length, scale, room)
    return with_slope(xp, plain if p is None else xp.where(descent > 0, p, plain), d, room)
