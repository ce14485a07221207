"""A convex function of one number, of which a loss is a sum."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from gpuproj.geometry.affine import Epigraph
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, clip, ratio

Made = TypeVar("Made")
# Newton's method squares an error of 0.3 so many times to reach the last digit.
_OMEGA_STEPS = 4
# Below this, Wright's function is the exponential to the last digit.
_OMEGA_TAIL = -37.0


class ScalarFunction(ABC):
    """A function h for each entry of a vector. The last arguments of each method are its data, a vector each.

    The methods run in fused kernels, so they may use only what `Backend.elementwise` allows.
    """

    vectors: tuple[str, ...] = ()
    """The names of the data."""
    is_compiled = True
    """False if it calls a user's functions, which no kernel can."""
    is_differentiable = False
    """If so, LIMAP follows its derivative wherever the bounds keep z away from the edge of the domain."""
    is_strictly_convex = has_epigraph = False

    @abstractmethod
    def value(self, xp: Namespace, z: Array, *data: Any) -> Array:
        """Return h(z), for a z within the `domain`. At its edge the value may be infinite."""

    @abstractmethod
    def prox(self, xp: Namespace, v: Array, step: Array, *data: Any) -> Array:
        """Return the z that minimises `step · h(z) + ½ (z − v)²`, for a positive step."""

    def derivative(self, xp: Namespace, z: Array, *data: Any) -> Array:
        """Return h′(z), or any subgradient."""
        raise NotImplementedError

    def conjugate(self, xp: Namespace, u: Array, *data: Any) -> Array:
        """Return the largest value of `u z − h(z)`, for a u within the `slope_range`."""
        raise NotImplementedError

    def slope_range(self, xp: Namespace, *data: Any) -> tuple[Operand, Operand]:
        """Return the limits of h′ to the left and to the right. Each is infinite if h grows faster there, or ends."""
        return -math.inf, math.inf

    def domain(self, xp: Namespace, *data: Any) -> tuple[Operand, Operand]:
        """Return the ends of the interval outside which h is infinite."""
        return -math.inf, math.inf

    def centre(self, xp: Namespace, *data: Any) -> Operand:
        """Return a typical z, such as the one with the least value. It only sets the scales of a solve."""
        return 0.0

    def curvature(self, xp: Namespace, z: Array, *data: Any) -> Array:
        """Return h″(z). It is needed only if h `is_differentiable`."""
        return 0 * z

    def epigraph(self, *data: NativeArray) -> Epigraph:
        """Describe h of each entry for an interior-point method, if it `has_epigraph`. The data is on the host."""
        raise NotImplementedError

    def has_kinks(self, xp: Namespace, least: Array, most: Array, *data: Any) -> bool:
        """Say whether h′ may jump between those values of z."""
        return not self.is_differentiable

    def within_domain(self, xp: Namespace, z: Array, *data: Any) -> Array:
        """Return the nearest point of the domain."""
        return clip(xp, z, *self.domain(xp, *data))


def once_for_each(make: Callable[[Any], Made]) -> Callable[[ScalarFunction], Made]:
    """Keep what is made for each function, since kernels are compiled for that. A user's data is not kept alive."""
    kept = functools.cache(make)
    return lambda function: (kept if function.is_compiled else make)(function)


def slopes_by_differences(xp: Namespace, function: Callable[[Array], Array], v: Array, sizes: Array) -> Array:
    """Differentiate an elementwise function by central differences, with steps that suit those sizes."""
    step = float(xp.finfo(v.dtype).eps) ** (1 / 3) * sizes
    return ratio(xp, function(v + step) - function(v - step), 2 * step)


def wright_omega(xp: Namespace, x: Array) -> Array:
    """Solve ω + log ω = x."""
    tail, kept = xp.exp(xp.minimum(x, 0.0)), xp.maximum(x, _OMEGA_TAIL)
    omega = xp.maximum(kept, 0.0) + xp.log1p(xp.exp(-xp.abs(kept)))
    for _ in range(_OMEGA_STEPS):
        omega = omega * ((1 + kept - xp.log(omega)) / (1 + omega))
    return xp.where(x > _OMEGA_TAIL, omega, tail)
