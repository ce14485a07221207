"""A term given by a user's own functions of x."""

import copy
from collections.abc import Callable
from typing import Any, Self

from gpuproj.geometry.maps import Identity
from gpuproj.geometry.primitives import LinearMap
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Operand, clip
from gpuproj.helpers.foreign import as_given
from gpuproj.objectives.base import GradientTerm, StackedTerm


class Smooth(StackedTerm):
    """The term `value(x)`, for any differentiable function of your own.

    Unless the function is declared convex, the best status is `stationary`, which is no proof. The functions are only
    called within the bounds. They have to be finite at the start, which is `x0`, or else zero, moved into the bounds.

    Parameters
    ----------
    value
        A function of x that returns a number. It gets a copy of x, in the array library that the solve runs on.
    gradient
        A function of x that returns a vector.
    convex
        Whether the function is convex, so that its tangents may prove a bound. The bound is only as right as this is.

    Examples
    --------
    >>> valley = gpuproj.Smooth(lambda x: (x[0] ** 2 - 4) ** 2, lambda x: 4 * x * (x**2 - 4))
    >>> result = gpuproj.solve(minimize=valley, x0=[1])
    >>> print(result.status, result.x.round(3))
    stationary [2.]
    """

    def __init__(self, value: Callable[[Any], Any], gradient: Callable[[Any], Any], convex: bool = False) -> None:
        if not (callable(value) and callable(gradient)):
            raise TypeError("value and gradient must both be functions of x")
        if convex not in (True, False):
            raise TypeError(f"convex must be True or False, not {convex!r}")
        self.value, self.gradient, self.convex = value, gradient, bool(convex)

    def _part(self, factor: float) -> Part:
        return Part(_PlacedSmooth, self, None, factor, object())


class _PlacedSmooth(GradientTerm):
    """A bound sees its tangent at the `contact`: the `cost` and the `constant`."""

    has_map = shows_units = False
    is_function = True
    cost: Array

    def __init__(self, group: Group) -> None:
        super().__init__(group.backend, Identity(group.backend, group.setting.n, group.dtype))
        self._source, self._factor, self._device = group.owners[0], float(group.factors[0]), group.setting.device
        self.is_convex = self._source.convex
        # An infinite slope at a bound would turn a step of zero into a NaN.
        self._steepest = float(self.xp.finfo(group.dtype).max) ** 0.4
        start = group.backend.place.put(group.setting.start, group.dtype)
        remedy = "at the start. Give an x0 at which it is finite"
        for name, shape in (("value", ()), ("gradient", tuple(start.shape))):
            if not bool(self.xp.all(self.xp.isfinite(self._call(name, start, shape)))):
                raise ValueError(f"the {name} of Smooth has a NaN or an infinity {remedy}")
        self._touch(start)

    def _call(self, name: str, x: Array, shape: tuple[int, ...]) -> Array:
        xp, found = self.xp, getattr(self._source, name)(as_given(self.xp.asarray(x, copy=True), self._device))
        found = self.backend.place.put(checks.real_array(f"the {name} of Smooth", found), x.dtype)
        if xp.reshape(found, (-1,)).shape[0] != (shape[0] if shape else 1):
            raise ValueError(f"the {name} of Smooth must have shape {shape}, not {tuple(found.shape)}")
        return self._factor * xp.reshape(found, shape)

    def value(self, x: Array, z: Array | None) -> Array:
        return self._call("value", x, ())

    def slopes_at(self, z: Array) -> Array:
        return clip(self.xp, self._call("gradient", z, tuple(z.shape)), -self._steepest, self._steepest)

    def _touch(self, x: Array) -> None:
        self.contact, self.cost = self._factor * x, self.slopes_at(x)
        self.constant = self.value(x, None) - self.backend.dot(self.cost, x)

    def linearised(self, x: Array) -> Self:
        other = copy.copy(self)
        other._touch(x)
        return other

    def support(self, u: Array) -> Array:
        """Its tangent is all in the `cost` and the `constant`."""
        return 0 * u

    def tangent(self, x: Array) -> None:
        return None

    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        return 0 * self.xp.sum(u[:0])

    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        return 0.0

    def slopes(self) -> Array:
        return self.xp.abs(self.cost)

    def flat_along(self) -> list[tuple[LinearMap, Operand, Operand]]:
        """Nothing is known of it far away, so there is no ray."""
        return [(self.matrix, 0.0, 0.0)]

    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        return 0.0, 0.0
