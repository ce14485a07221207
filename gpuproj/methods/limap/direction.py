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
    reach: Array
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

    def _downhill(self, x: Array, d: Array, descent: Array | None = None, reach: Array | None = None) -> Direction:
        """The step in `_p`, or the gradient step if there is none, or if clipping has turned it uphill."""
        if descent is None or reach is None or not (self._backend.reads_are_free and descent > 0):
            step = d, self._length, self._scale, x, *self._system.box, None if descent is None else self._p
            descent, reach = self._backend.fused(_gradient_unless, *step, descent, out=[self._p])
        return Direction(self._p, descent, reach)


def scaled(vector: Array, scale: Array | None) -> Array:
    return vector if scale is None else scale * vector


def gradient_step(
    xp: Namespace, d: Array, length: Operand, scale: Array | None, below: Array, above: Array
) -> tuple[Array, Array]:
    """Clip the gradient step to the room below and above, and mark where that room was enough."""
    wanted = length * scaled(scaled(d, scale), scale)
    plain = clip(xp, wanted, below, above)
    return plain, plain == wanted


def projected_step(xp: Namespace, x: Array, s: Array, low: Array, high: Array) -> Array:
    """x + s, and exactly the bound if s goes all the way there but for rounding."""
    return xp.where(
        s >= _ALL_THE_WAY * (high - x), high, xp.where(s <= _ALL_THE_WAY * (low - x), low, clip(xp, x + s, low, high))
    )


def with_slope(xp: Namespace, p: Array, d: Array, below: Array, above: Array) -> Pass:
    return (p,), (d * p,), (ratio(xp, xp.abs(p), xp.where(p > 0, above, -below)),)


def _gradient_unless(
    xp: Namespace, d: Array, length: Array, scale: Array | None, x: Array, low: Array, high: Array, p: Array | None,
    descent: Array,
) -> Pass:  # fmt: skip
    below, above = low - x, high - x
    plain, _ = gradient_step(xp, d, length, scale, below, above)
    return with_slope(xp, plain if p is None else xp.where(descent > 0, p, plain), d, below, above)
