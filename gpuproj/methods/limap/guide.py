"""What turns d, the negative gradient, into a step within the bounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.helpers.arrays import Array, clip, ratio
from gpuproj.methods.limap.parts import Part
from gpuproj.methods.system import System

_ALL_THE_WAY = 1 - 1e-14


class Direction(NamedTuple):
    p: Array
    descent: Array
    """dᵀp"""
    reach: Array
    """The largest part of its room to a bound that a variable takes."""


class Guide(ABC):
    """A step is `direction`, `move`, and then `learn` or `forget`. The host reads once, just before the last."""

    def __init__(self, system: System, roots: Array | None) -> None:
        """A plain step is `length * roots² * d`."""
        self._system, self._backend, self._roots = system, system.backend, roots
        self.stationarity = math.inf
        """The squared length of the projected gradient, in scaled variables."""
        self._p, self._length = system.empty(system.matrix.shape[1]), 1.0

    @abstractmethod
    def direction(self, x: Array, d: Array, parts: Sequence[Part]) -> Direction: ...

    @abstractmethod
    def move(self, x: Array, t: Array, d_before: Array, d: Array, out: Array) -> Sequence[Array]:
        """Put x + t p in `out`. Returns what the host has to read: ‖t p‖², ‖x‖², and the values for `learn`."""

    @abstractmethod
    def look(self, x: Array, d: Array) -> Sequence[Array]:
        """Where d has changed without a step: the values for `see`."""

    @abstractmethod
    def see(self, values: Sequence[float]) -> None: ...

    @abstractmethod
    def learn(self, values: Sequence[float]) -> None: ...

    @abstractmethod
    def forget(self) -> None: ...

    def _plain(self, x: Array, d: Array) -> Direction:
        fused, p = self._backend.fused, self._p
        return Direction(
            p, *fused(_plain_unless, d, self._length, self._roots, x, *self._system.box, None, None, out=[p])
        )

    def _downhill(self, x: Array, d: Array, descent: Array, reach: Array) -> Direction:
        """The step in `_p`, or the plain one if clipping has turned that uphill."""
        if not (self._backend.reads_are_free and descent > 0):
            step = d, self._length, self._roots, x, *self._system.box
            descent, reach = self._backend.fused(_plain_unless, *step, self._p, descent, out=[self._p])
        return Direction(self._p, descent, reach)


def scaled(vector: Array, roots: Array | None) -> Array:
    return vector if roots is None else roots * vector


def plain_step(
    xp: Any, d: Array, length: Array, roots: Array | None, below: Array, above: Array
) -> tuple[Array, Array]:
    """Within the room below and above, and where that room was enough."""
    wanted = length * scaled(scaled(d, roots), roots)
    plain = clip(xp, wanted, below, above)
    return plain, plain == wanted


def arrival(xp: Any, x: Array, s: Array, low: Array, high: Array) -> Array:
    """x + s, and exactly the bound if s goes all the way there but for rounding."""
    return xp.where(
        s >= _ALL_THE_WAY * (high - x), high, xp.where(s <= _ALL_THE_WAY * (low - x), low, clip(xp, x + s, low, high))
    )


def rated(xp: Any, p: Array, d: Array, below: Array, above: Array) -> Pass:
    return (p,), (d * p,), (ratio(xp, xp.abs(p), xp.where(p > 0, above, -below)),)


def _plain_unless(
    xp: Any, d: Array, length: Array, roots: Array | None, x: Array, low: Array, high: Array, p: Array, descent: Array
) -> Pass:
    below, above = low - x, high - x
    plain, _ = plain_step(xp, d, length, roots, below, above)
    return rated(xp, plain if p is None else xp.where(descent > 0, p, plain), d, below, above)
