"""The base for a loss: a sum of one convex function of each entry of `B @ x`."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

from gpuproj.constraints.base import PlacedSet
from gpuproj.constraints.domain import Domain
from gpuproj.constraints.level_set import level_set
from gpuproj.geometry.conic import Conic, on_host
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.primitives import LinearMap, absolute_product, constant_rows
from gpuproj.geometry.projection import Proximal
from gpuproj.geometry.proximal import proximal_map
from gpuproj.geometry.scalar import ScalarFunction, once_for_each
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, first_true, ratio
from gpuproj.objectives.base import Element, Elements, GradientTerm, PlacedTerm, StackedTerm

# LIMAP follows the derivative if the bounds keep z this part of the way from the edge of the domain to the centre.
# Nearer to the edge the curvature grows too fast for it, and the Moreau envelope takes fewer steps.
_CLEARANCE = 1e-3


class SeparableLoss(OnMatrix, StackedTerm):
    """Σ h_i((B @ x)_i). A subclass names h as its `_function`, and has an attribute for each of that one's vectors."""

    _function: ClassVar[ScalarFunction]

    def __init__(self, B: Any, **vectors: Any) -> None:
        self._take_matrix(B, **vectors)
        for name, vector in vectors.items():
            setattr(self, name, self._row_vector(name, vector, B))

    def _part(self, factor: float) -> Part:
        return Part(_losses, self, self.B, factor, self._function)

    def _at_most(self, limit: float, name: str) -> list[Part]:
        return level_set(self, self._function, limit, name)


def _losses(group: Group) -> PlacedTerm:
    return PlacedLoss(group, group.owners[0]._function)


@once_for_each
def _sum_of(function: ScalarFunction) -> Any:
    def loss(xp: Namespace, z: Array, factors: Array, *data: Array) -> Any:
        return (), (factors * function.value(xp, z, *data),), ()

    return loss


class PlacedLoss(GradientTerm):
    """Losses of one kind. With a factor f, the conjugate of f h at u is f times that of h at u / f."""

    has_curvatures = True

    def __init__(self, group: Group, function: ScalarFunction) -> None:
        super().__init__(group.backend, group.matrix, group.runs)
        xp, self._each_factor = self.xp, group.factors
        self.function, self.data = function, [group.joined(name) for name in function.vectors]
        self.factors, self._kind = self.parts.each(group.factors, group.dtype), type(group.owners[0]).__name__
        self.has_conic_form = self.has_many_cones = function.has_epigraph
        self._edges = function.domain(xp, *self.data)
        low, high = (self._on_rows(edge) for edge in self._edges)
        least, most, is_clear = low, high, True
        self._has_edge = bool(xp.any(xp.isfinite(low) | xp.isfinite(high)))
        if self._has_edge:
            least, most = (xp.astype(each, group.dtype, copy=False) for each in group.ranges_by_bounds())
            self.needs_domain = bool(xp.any((least < low) | (most > high)))
            is_clear = not self.needs_domain and self._is_clear(least, low) and self._is_clear(most, high)
        self.is_smooth = is_clear and not function.has_kinks(xp, least, most, *self.data)
        if self._has_edge and self.has_map and not self.is_smooth:
            self._require_finite_empty_rows()

    def _on_rows(self, values: Operand) -> Array:
        return self._full(values) if isinstance(values, float) else values

    def _is_clear(self, end: Array, edge: Array) -> bool:
        xp = self.xp
        return bool(xp.all(xp.isinf(edge) | (xp.abs(end - edge) >= _CLEARANCE * xp.abs(self._centre - edge))))

    def _require_finite_empty_rows(self) -> None:
        zeros = self._full(0)
        is_infinite = (self.outside(zeros) == 0) & ~(self._values(zeros) < math.inf)
        if (row := first_true((self.row_norms == 0) & is_infinite)) is not None:
            row -= int(self.parts.starts[self.parts.on_host[row]])
            raise ValueError(
                f"{self._kind} is infinite for every x, since row {row} of B has no nonzero entry and the loss is "
                "infinite at zero. Leave that row out; or for counts that no variable explains, give a background"
            )

    @cached_property
    def _centre(self) -> Array:
        return self._on_rows(self.function.centre(self.xp, *self.data))

    @cached_property
    def _slope_ends(self) -> Sequence[Array]:
        return [self.factors * self._on_rows(end) for end in self.function.slope_range(self.xp, *self.data)]

    def _inside(self, z: Array) -> Array:
        return clip(self.xp, z, *self._edges) if self._has_edge else z

    def _values(self, z: Array) -> Array:
        return self.factors * self.function.value(self.xp, self._inside(z), *self.data)

    def slopes_at(self, z: Array) -> Array:
        return self.factors * self.function.derivative(self.xp, self._inside(z), *self.data)

    def curvatures_at(self, z: Array) -> Array:
        found = self.factors * self.function.curvature(self.xp, self._inside(z), *self.data)
        return self.xp.where(found < math.inf, found, 0.0)

    def as_element(self, elements: Elements[Element]) -> Element:
        if not self.is_smooth:
            return elements.proximal(self)
        return elements.smooth_loss(self) if self.function.is_compiled else elements.gradient(self)

    def value(self, x: Array, z: Array | None) -> Array:
        z = x if z is None else z
        z = self._inside(z) if self.needs_domain else z
        if not self.function.is_compiled:
            return self.xp.sum(self._values(z))
        (total,) = self.backend.fused(_sum_of(self.function), z, self.factors, *self.data)
        return self.xp.asarray(total, copy=True, device=self.backend.place.device)

    def tangent(self, x: Array) -> Array:
        return self.slopes_at(self.matrix.product(x))

    def proximal(self) -> Proximal:
        step = self.parts.each(self._each_factor * self._mean_squares, self.matrix.dtype)
        return proximal_map(self.function, self.parts, step, self.data)

    def conic_form(self) -> Conic:
        epigraph = self.function.epigraph(*(on_host(each, self.parts.total) for each in self.data))
        return epigraph.summed(self.parts).as_term(self._each_factor)

    def domain(self) -> PlacedSet:
        found = Domain(self.backend, self.matrix, *self._edges, self.parts)
        found.names = [f"domain of {self._kind}"] * self.parts.count
        return found

    def outside(self, z: Array) -> Array:
        return self.xp.abs(self._inside(z) - z)

    @cached_property
    def largest_targets(self) -> Operand:  # type: ignore[override]
        return self.parts.spread(self.parts.max(self.xp.abs(self._centre)))

    def admissible(self, u: Array) -> Array:
        return clip(self.xp, u, *self._slope_ends)

    def change_sizes(self, u: Array) -> Array:
        """Return the distance to the nearer end of the slopes' range. With no end, a zero may move as others do."""
        xp, (least, most) = self.xp, self._slope_ends
        room, typical = xp.minimum(u - least, most - u), xp.sqrt(xp.sum(u * u) / u.shape[0])
        return xp.where(room < math.inf, xp.maximum(room, 0.0), xp.maximum(xp.abs(u), typical))

    def overshoot(self, u: Array) -> Array:
        xp, (least, most) = self.xp, self._slope_ends
        return xp.max(xp.maximum(ratio(xp, u, most), ratio(xp, -u, -least)))

    def support(self, u: Array) -> Array:
        xp, function = self.xp, self.function
        slopes = clip(xp, u / self.factors, *function.slope_range(xp, *self.data))
        return self.factors * function.conjugate(xp, slopes, *self.data)

    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        """Moving a target is as good as moving z. Where that passes the point of contact, the slope bounds the gain."""
        xp, z = self.xp, self._inside(z)
        steepness, error = self.slopes_at(z) - u, error + part * xp.minimum(xp.abs(z), xp.abs(self._centre))
        nearer = self._inside(xp.where(steepness > 0, z - error, z + error))
        has_passed = steepness * (self.slopes_at(nearer) - u) <= 0
        gains = self._values(z) - self._values(nearer) - u * (z - nearer)
        gains = xp.where(has_passed, xp.abs(steepness) * error, gains)
        return xp.sum(xp.where((gains > 0) & (gains < math.inf), gains, 0.0))

    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        xp, is_constant = self.xp, constant_rows(self.backend, self.matrix, is_fixed)
        if not bool(xp.any(is_constant)):
            return 0.0
        return xp.sum(xp.where(is_constant, self._values(self.matrix.product(x)), 0.0))

    @cached_property
    def _finite_slopes(self) -> list[Array]:
        """The two ends of the range, with zero for an infinite one."""
        return [self.xp.where(self.xp.isfinite(end), end, 0.0) for end in self._slope_ends]

    def slopes(self) -> Operand:
        return 0.0 if self.function.is_differentiable else self._column_slopes

    @cached_property
    def _column_slopes(self) -> Array:
        xp, (least, most) = self.xp, self._finite_slopes
        typical = xp.maximum(-least, most)
        return xp.sqrt(self.matrix.column_squares(xp.where(typical > 0, typical, self.factors) ** 2))

    def curvatures(self) -> Operand:
        """Estimate them at the centre."""
        return self._column_curvatures if self.function.is_differentiable else 0.0

    @cached_property
    def _column_curvatures(self) -> Array:
        """An entry that does not curve at its centre, such as a count of zero, counts as the mean one does."""
        xp, found = self.xp, self.curvatures_at(self._centre)
        radii = ratio(xp, 1.0, found)
        mean = ratio(xp, xp.sum(xp.astype(found > 0, found.dtype)), xp.sum(radii))
        return self.matrix.column_squares(xp.where(found > 0, found, mean))

    def squared_move(self, x: Array) -> Operand:
        away = self.xp.where(self.row_norms > 0, self._centre - self.matrix.product(x), 0.0)
        return self.xp.sum(self.weights * away * away)

    def flat_along(self) -> list[tuple[LinearMap, Operand, Operand]]:
        xp, far, (least, most) = self.xp, self._full(math.inf), self._slope_ends
        return [(self.matrix, xp.where(xp.isinf(least), 0.0, -far), xp.where(xp.isinf(most), 0.0, far))]

    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        xp, (least, most), z = self.xp, self._finite_slopes, self.matrix.product(ray)
        sizes = xp.maximum(xp.abs(least), xp.abs(most)) * absolute_product(self.backend, self.matrix, ray)
        return xp.sum(xp.where(z > 0, most, least) * z), xp.sum(sizes)

    def keeps_falling(self, ray: Array) -> bool:
        least, most = self._slope_ends
        return self.function.is_strictly_convex and bool(self.xp.any((self.matrix.product(ray) != 0) & (least < most)))
