"""The base for a loss: a sum of one convex function of each entry of `B @ x`."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple

from gpuproj.geometry.curvature import Curvature
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.primitives import LinearMap, absolute_product, constant_rows
from gpuproj.geometry.projection import Proximal
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, ratio
from gpuproj.objectives.base import PlacedTerm, StackedTerm


class SeparableLoss(OnMatrix, StackedTerm):
    """Σ h_i((B @ x)_i). A subclass names its data in `vectors`, and states h in five elementwise functions.

    Each function gets those vectors as its last arguments. The solver's own part runs as fused kernels, so `value` and
    `prox` may use only what `Backend.elementwise` allows.
    """

    vectors: ClassVar[tuple[str, ...]] = ()
    """The attributes that hold a number for each row of B."""

    def __init__(self, B: Any, **vectors: Any) -> None:
        self._take_matrix(B, **vectors)
        for name in self.vectors:
            setattr(self, name, self._row_vector(name, vectors[name], B))

    @staticmethod
    @abstractmethod
    def value(xp: Namespace, z: Array, *data: Array) -> Array:
        """Return h(z)."""

    @staticmethod
    @abstractmethod
    def derivative(xp: Namespace, z: Array, *data: Array) -> Array:
        """Return h′(z), or any subgradient."""

    @staticmethod
    @abstractmethod
    def prox(xp: Namespace, v: Array, step: Array, *data: Array) -> Array:
        """Return the z that minimises `step · h(z) + ½ (z − v)²`."""

    @staticmethod
    @abstractmethod
    def conjugate(xp: Namespace, u: Array, *data: Array) -> Array:
        """Return the largest value of `u z − h(z)`, for a u within the `slope_range`."""

    @staticmethod
    @abstractmethod
    def slope_range(xp: Namespace, *data: Array) -> tuple[Operand, Operand]:
        """Return the limits of h′ far to the left and far to the right. Each is infinite if h grows faster there."""

    def _part(self, factor: float) -> Part:
        return Part(_Losses, self, self.B, factor, type(self))


class _Losses(PlacedTerm):
    """Losses of one kind. With a factor f, the conjugate of f h at u is f times that of h at u / f."""

    has_faces = True

    def __init__(self, group: Group) -> None:
        super().__init__(group.backend, group.matrix, group.runs)
        self._kind: type[SeparableLoss] = type(group.owners[0])
        self._data, self._each_factor = [group.joined(name) for name in self._kind.vectors], group.factors
        self._factors = self._full(0) + self.parts.each(group.factors, group.dtype)
        self._least, self._most = (self._factors * end for end in self._kind.slope_range(self.xp, *self._data))

    def _values(self, z: Array) -> Array:
        return self._factors * self._kind.value(self.xp, z, *self._data)

    def _slopes_at(self, z: Array) -> Array:
        return self._factors * self._kind.derivative(self.xp, z, *self._data)

    def value(self, x: Array, z: Array | None) -> Array:
        assert z is not None
        return self.xp.sum(self._values(z))

    def tangent(self, x: Array) -> Array:
        return self._slopes_at(self.matrix.product(x))

    def proximal(self) -> Proximal:
        step = self.parts.each(self._each_factor * self._mean_squares, self.matrix.dtype)
        kind = _proximal_of(self._kind)
        return kind(self.parts, None, kind.At(1.0, step, *self._data))

    def admissible(self, u: Array) -> Array:
        return clip(self.xp, u, self._least, self._most)

    def overshoot(self, u: Array) -> Array:
        return self.xp.max(self.xp.maximum(ratio(self.xp, u, self._most), ratio(self.xp, -u, -self._least)))

    def support(self, u: Array) -> Array:
        return self._factors * self._kind.conjugate(self.xp, u / self._factors, *self._data)

    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        xp = self.xp
        nearer = xp.where(self._slopes_at(z) > u, z - error, z + error)
        return xp.sum(xp.maximum(self._values(z) - self._values(nearer) - u * (z - nearer), 0.0))

    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        is_constant = constant_rows(self.backend, self.matrix, is_fixed)
        return self.xp.sum(self.xp.where(is_constant, self._values(self.matrix.product(x)), 0.0))

    @cached_property
    def _finite_slopes(self) -> list[Array]:
        """The two ends of the range, with zero for an infinite one."""
        return [self.xp.where(self.xp.isfinite(end), end, 0.0) for end in (self._least, self._most)]

    def slopes(self) -> Array:
        xp, (least, most) = self.xp, self._finite_slopes
        typical = xp.maximum(-least, most)
        return xp.sqrt(self.matrix.column_squares(xp.where(typical > 0, typical, self._factors) ** 2))

    def flat_along(self) -> list[tuple[LinearMap, Operand, Operand]]:
        xp, far = self.xp, self._full(math.inf)
        return [(self.matrix, xp.where(xp.isinf(self._least), 0.0, -far), xp.where(xp.isinf(self._most), 0.0, far))]

    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        xp, (least, most), z = self.xp, self._finite_slopes, self.matrix.product(ray)
        sizes = xp.maximum(xp.abs(least), xp.abs(most)) * absolute_product(self.backend, self.matrix, ray)
        return xp.sum(xp.where(z > 0, most, least) * z), xp.sum(sizes)


@cache
def _proximal_of(loss: type[SeparableLoss]) -> type[Proximal]:
    """Make one class for each kind of loss, since kernels are compiled for a class."""

    class OfLoss(Proximal):
        At = NamedTuple("At", [(name, Any) for name in ("stretch", "step", *loss.vectors)])  # type: ignore[misc]
        searches = False

        @staticmethod
        def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
            stretch, step, *data = at
            return [loss.prox(xp, v[0], stretch * step, *data) - v[0]]

        @staticmethod
        def value(xp: Namespace, v: Sequence[Array], move: Sequence[Array], at: Any) -> Array:
            stretch, step, *data = at
            value: Array = stretch * step * loss.value(xp, v[0] + move[0], *data)
            return value

        def curvature(self, v: Array) -> Curvature:
            """Take central differences, which one pass gives for all entries since none depends on another."""
            xp = self.xp
            step = float(xp.finfo(v.dtype).eps) ** (1 / 3) * (xp.abs(v) + xp.abs(self.moves(v)))
            return clip(xp, ratio(xp, self.moves(v - step) - self.moves(v + step), 2 * step), 0.0, 1.0), []

    return OfLoss
