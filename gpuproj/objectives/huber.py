"""Squares for small differences, and magnitudes for large ones."""

from typing import Any

import numpy as np

from gpuproj.geometry.affine import Epigraph, Expressions, times
from gpuproj.geometry.conic import NONNEGATIVE, second_order
from gpuproj.geometry.scalar import ScalarFunction
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, clip, place_of
from gpuproj.objectives.loss import SeparableLoss


class _Huber(ScalarFunction):
    vectors = ("target", "delta")
    is_differentiable = has_epigraph = True

    def value(self, xp: Namespace, z: Array, *data: Array) -> Array:
        slope = self.derivative(xp, z, *data)
        return slope * (z - data[0] - slope / 2)

    def derivative(self, xp: Namespace, z: Array, *data: Array) -> Array:
        target, delta = data
        return clip(xp, z - target, -delta, delta)

    def curvature(self, xp: Namespace, z: Array, *data: Array) -> Array:
        target, delta = data
        return xp.where(xp.abs(z - target) <= delta, 1 + 0 * z, 0.0)

    def prox(self, xp: Namespace, v: Array, step: Array, *data: Array) -> Array:
        target, delta = data
        slope = (v - target) / (1 + step)
        return xp.where(xp.abs(slope) <= delta, target + slope, v - step * clip(xp, slope, -delta, delta))

    def conjugate(self, xp: Namespace, u: Array, *data: Array) -> Array:
        return u * (data[0] + u / 2)

    def slope_range(self, xp: Namespace, *data: Array) -> tuple[Operand, Operand]:
        return -data[1], data[1]

    def epigraph(self, *data: NativeArray) -> Epigraph:
        """The difference over delta is split into a part w that costs its square, and a rest that costs its size."""
        target, delta = data
        s = Expressions(target.size, *[target.size] * 3)
        (w, square, size), half = s.own, s.constant(0.5)
        rest = times(1 / delta, s.z - s.constant(target)) - w
        cones = s.within(second_order(np.full(target.size, 3)), square + half, square - half, w)
        return Epigraph(s, [cones, s.within(NONNEGATIVE, size - rest, size + rest)], times(delta**2, square + size))

    def centre(self, xp: Namespace, *data: Array) -> Operand:
        return data[0]


class Huber(SeparableLoss):
    """The term that adds `½ d²` for each difference `d = (B @ x − target)_i`, and only grows linearly beyond delta.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take.
    target
        A number for each row of B, or one for all.
    delta
        The size of a difference from which it counts as an outlier: a positive number, or one for each row.

    Examples
    --------
    >>> misfit = gpuproj.Huber([[1], [1], [1]], [0, 0, 10])
    >>> print(gpuproj.solve(minimize=misfit).x.round(2))
    [0.5]
    """

    target: Any
    delta: Any
    _function = _Huber()

    def __init__(self, B: Any, target: Any = 0, delta: Any = 1) -> None:
        super().__init__(B, target=target, delta=delta)
        with place_of(self.delta).active():
            checks.reject("delta", self.delta, self.delta <= 0, "row", "it must be positive; for zero, use a Norm")
