"""The terms ½ σ weights · dist²(z + shift, C) of the augmented Lagrangian, where z is a map of x.

The shift is the multiplier over the penalty. Every array has a row for each item, and σ is left to the caller.
"""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

from gpuproj.backends.protocol import Backend, Pass
from gpuproj.geometry.primitives import BlockMap
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, of_items, ratio
from gpuproj.methods.item_matrices import matrix_for
from gpuproj.methods.item_sets import ItemCurvature, ItemSet

# An excess of so small a part of z is the rounding of its projection.
_ROUNDING = 2e-15


class Misses(NamedTuple):
    """Of z from the projection of z + shift. Each is a column."""

    squares: Array
    slackness: Array
    """Σ |force · miss|"""
    residual: Array
    """The largest, as a violation."""


class Penalty(ABC):
    force: Array
    """The weights times the excess of z + shift. With σ, that is the next multiplier."""
    misses: Misses

    def __init__(self, backend: Backend, matrix: BlockMap, shift: Array, weights: Operand) -> None:
        self._backend, self.matrix, self._shift, self._weights = backend, matrix, shift, weights
        self.is_soft = False
        """Whether its multipliers stay zero, so that it is a plain penalty."""

    @abstractmethod
    def move(self, image: Array, t: Array) -> None:
        """Add t times the image to z, and measure there."""

    @abstractmethod
    def slopes(self, image: Array, t: Array) -> tuple[Array, Array]:
        """Return by how much the slope along the image has risen at t, and how fast it rises there."""

    @abstractmethod
    def curvature(self, for_factor: bool) -> ItemCurvature:
        """Return the derivative of the force."""

    def update(self, is_due: Array, growth: Array) -> None:
        """Where `is_due` is 1, take the next multipliers, for a penalty that has grown so much."""
        if not self.is_soft:
            given = self._shift, self.force, self._weights, is_due, growth
            self._backend.fused_items(_updated, *given, out=[self._shift])
            self.measure(0 * growth)

    def measure(self, zeros: Array) -> None:
        """Measure where z is. `zeros` is a column."""
        self.move(self._shift, zeros)

    def taken(self, chosen: Array) -> Self:
        xp, other = self._backend.xp, copy.copy(self)
        vars(other).update({name: of_items(xp, value, chosen) for name, value in vars(self).items()})
        other.matrix = matrix_for(self.matrix, chosen)
        other.misses = Misses(*(xp.take(each, chosen, axis=0) for each in self.misses))
        return other


class Sides(NamedTuple):
    lower: Operand
    upper: Operand
    below: Operand = 1.0
    above: Operand = 1.0
    """The violation for an excess of 1 on either side."""


class OnBox(Penalty):
    """It keeps the sides less z, and not z. Those of a tight row are then small, and a large σ costs it no digit."""

    def __init__(
        self, backend: Backend, matrix: BlockMap, z: Array, sides: Sides, force: Array, weights: Operand = 1.0
    ) -> None:
        super().__init__(backend, matrix, force / weights, weights)
        self._lower, self._upper, self._below, self._above = sides.lower - z, sides.upper - z, sides.below, sides.above
        self.force, self._is_active = backend.xp.empty_like(z), backend.xp.empty_like(z)

    def move(self, image: Array, t: Array) -> None:
        given = image, t, self._shift, self._lower, self._upper, self._below, self._above, self._weights
        out = self._lower, self._upper, self.force, self._is_active
        self.misses = Misses(*self._backend.fused_items(_moved, *given, out=out))

    def slopes(self, image: Array, t: Array) -> tuple[Array, Array]:
        given = image, t, self._shift, self._lower, self._upper, self.force, self._weights
        rise, curvature = self._backend.fused_items(_slopes, *given)
        return rise, curvature

    def curvature(self, for_factor: bool) -> ItemCurvature:
        return ItemCurvature(self._is_active)


class OnSet(Penalty):
    def __init__(self, backend: Backend, matrix: BlockMap, z: Array, own: ItemSet, force: Array) -> None:
        super().__init__(backend, matrix, force / own.single.weights, own.single.weights)
        self._z, self._set = z, own

    def move(self, image: Array, t: Array) -> None:
        xp, self._z = self._backend.xp, self._z + t * image
        self.force = self._set.excess(self._z + self._shift)
        given = self.force, self._shift, self._z, self._weights
        squares, slackness, size = self._backend.fused_items(_weighted, *given, out=[self.force])
        self.misses = Misses(squares, slackness, xp.maximum(xp.sqrt(squares) - _ROUNDING * xp.sqrt(size), 0.0))

    def slopes(self, image: Array, t: Array) -> tuple[Array, Array]:
        """The curvature is estimated by that along the normal, or by the chord."""
        xp, excess = self._backend.xp, self._set.excess(self._z + self._shift + t * image)
        rise, along, squares = self._backend.fused_items(_along_normal, excess, image, self.force, self._weights)
        return rise, xp.maximum(ratio(xp, along * along, squares), ratio(xp, rise, t))

    def curvature(self, for_factor: bool) -> ItemCurvature:
        at, factors = self._z + self._shift, self._weights
        found = self._set.curvature(at) if for_factor else self._set.curvature_map(at)
        updates = [each._replace(u=factors**0.5 * each.u) for each in found.updates]
        times = found.times
        return ItemCurvature(factors * found.diagonal, times and (lambda w: factors * times(w)), updates)

    def taken(self, chosen: Array) -> Self:
        other = super().taken(chosen)
        other._set = self._set.taken(chosen)
        return other


def _updated(xp: Namespace, shift: Array, force: Array, weights: Array, is_due: Array, growth: Array) -> Pass:
    return (xp.where(is_due > 0, force / (weights * growth), shift),), (), ()


def _moved(
    xp: Namespace, image: Array, t: Array, shift: Array, lower: Array, upper: Array, below: Array, above: Array,
    weights: Array,
) -> Pass:  # fmt: skip
    lower, upper = lower - t * image, upper - t * image
    miss = -clip(xp, shift, lower, upper)
    force, weights = weights * (shift + miss), weights + 0 * miss
    is_active = xp.where((shift <= lower) | (shift >= upper), weights, 0.0)
    residual = xp.abs(miss) * xp.where(miss < 0, below + 0 * miss, above)
    return (lower, upper, force, is_active), (weights * miss * miss, xp.abs(force * miss)), (residual,)


def _slopes(
    xp: Namespace, image: Array, t: Array, shift: Array, lower: Array, upper: Array, force: Array, weights: Array
) -> Pass:
    w = shift + t * image
    excess = w - clip(xp, w, lower, upper)
    return (), (image * (weights * excess - force), xp.where(excess == 0, 0.0, weights * image * image)), ()


def _weighted(xp: Namespace, excess: Array, shift: Array, z: Array, weights: Array) -> Pass:
    force, miss = weights * excess, excess - shift
    return (force,), (weights * miss * miss, xp.abs(force * miss), weights * z * z), ()


def _along_normal(xp: Namespace, excess: Array, image: Array, force: Array, weights: Array) -> Pass:
    new = weights * excess
    return (), (image * (new - force), image * new, excess * new), ()
