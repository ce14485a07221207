"""The squared distances of `B @ x` from targets or intervals."""

import math
from functools import cached_property
from typing import Any

from gpuproj.constraints.level_set import level_set
from gpuproj.geometry.conic import Conic, between, on_host
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.primitives import LinearMap, Primitives, constant_rows
from gpuproj.geometry.scalar import ScalarFunction
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, ratio, shrunk
from gpuproj.helpers.labels import Labels
from gpuproj.objectives.base import Element, Elements, PlacedTerm, StackedTerm


class Squares(OnMatrix, StackedTerm):
    """The term `½ Σ weights_i d_i²`, with d_i the distance of `(B @ x)_i` from its target or its interval.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take.
    target
        A number for each row of B, or one for all. With no target and no side, it is zero.
    lower, upper
        The interval, in place of a target. Either side may be left out.
    weights
        Numbers of at least zero. By default all are 1.

    Examples
    --------
    >>> misfit = gpuproj.Squares([[1], [1], [1]], [1, 2, 9])
    >>> print(gpuproj.solve(minimize=misfit).x.round(2))
    [4.]
    """

    def __init__(
        self, B: Any, target: Any = None, *, lower: Any = None, upper: Any = None, weights: Any = None
    ) -> None:
        place = self._take_matrix(B, target=target, lower=lower, upper=upper, weights=weights)
        if lower is None and upper is None:
            self.lower = self.upper = self._row_vector("target", 0 if target is None else target, B)
        elif target is not None:
            raise ValueError("Squares takes a target, or lower and upper, but not both")
        else:
            lower, upper = Labels.of(B).of_rows("lower", lower), Labels.of(B).of_rows("upper", upper)
            with place.active():
                self.lower, self.upper = checks.interval(
                    ("lower", "upper"), lower, upper, self.B.shape[0], "row of B", place
                )
        self.weights = self._row_vector("weights", 1 if weights is None else weights, B)
        self._reject_negative("weights", "a weight cannot be negative")

    def _part(self, factor: float) -> Part:
        return Part(_squares, self, self.B, factor)

    def _at_most(self, limit: float, name: str) -> list[Part]:
        return level_set(self, _HALF_SQUARE, limit, name)


class _HalfSquare(ScalarFunction):
    """One summand, for `AtMost`. As a term it has a quicker form."""

    vectors = ("lower", "upper", "weights")

    def value(self, xp: Namespace, z: Array, *data: Array) -> Array:
        lower, upper, weights = data
        excess = z - clip(xp, z, lower, upper)
        return weights * excess * excess / 2

    def prox(self, xp: Namespace, v: Array, step: Array, *data: Array) -> Array:
        lower, upper, weights = data
        side = clip(xp, v, lower, upper)
        return side + (v - side) / (1 + step * weights)

    def conjugate(self, xp: Namespace, u: Array, *data: Array) -> Array:
        lower, upper, weights = data
        return u * (xp.where(u > 0, upper, xp.where(u < 0, lower, 0.0)) + ratio(xp, u, 2 * weights))

    def slope_range(self, xp: Namespace, *data: Array) -> tuple[Operand, Operand]:
        lower, upper, weights = data
        far = xp.where(weights > 0, math.inf, weights)
        return xp.where(lower > -math.inf, -far, 0.0), xp.where(upper < math.inf, far, 0.0)


_HALF_SQUARE = _HalfSquare()


def _squares(group: Group) -> PlacedTerm:
    weights = [factor * each.weights for factor, each in zip(group.factors.tolist(), group.owners, strict=True)]
    sides = group.joined("lower"), group.joined("upper")
    placed = PlacedSquares(group.backend, group.matrix, *sides, group.runs.join(weights, group.dtype))
    placed.parts = group.runs
    return placed


class PlacedSquares(PlacedTerm):
    has_conic_form = is_smooth = True
    weights: Array

    def __init__(self, backend: Primitives, matrix: LinearMap, lower: Array, upper: Array, weights: Array) -> None:
        super().__init__(backend, matrix)
        self.lower, self.upper, self.weights = lower, upper, weights

    def as_element(self, elements: Elements[Element]) -> Element:
        return elements.squared_distances(self)

    @cached_property
    def largest_targets(self) -> Operand:  # type: ignore[override]
        xp = self.backend.xp
        lower, upper = (xp.where(xp.isfinite(side), xp.abs(side), 0.0) for side in (self.lower, self.upper))
        return self.parts.spread(self.parts.max(xp.maximum(lower, upper)))

    def _excess(self, z: Array) -> Array:
        return z - clip(self.backend.xp, z, self.lower, self.upper)

    def _half_squares(self, excess: Array) -> Array:
        return self.backend.dot(self.weights * excess, excess) / 2

    def value(self, x: Array, z: Array | None) -> Array:
        assert z is not None
        return self._half_squares(self._excess(z))

    def tangent(self, x: Array) -> Array:
        return self.weights * self._excess(self.matrix.product(x))

    def admissible(self, u: Array) -> Array:
        xp = self.backend.xp
        return xp.where((self.weights > 0) & xp.isfinite(xp.where(u > 0, self.upper, self.lower)), u, 0.0)

    def support(self, u: Array) -> Array:
        xp = self.backend.xp
        sides = xp.where(u > 0, self.upper, xp.where(u < 0, self.lower, 0.0))
        return xp.concat([u * sides, u * ratio(xp, u, 2 * self.weights)])

    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        xp, excess = self.backend.xp, self._excess(z)
        eased = shrunk(xp, excess, error + part * xp.abs(z - excess))
        return self.backend.dot(self.weights * (excess + eased) / 2 - u, excess - eased)

    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        xp, is_constant = self.backend.xp, constant_rows(self.backend, self.matrix, is_fixed)
        if not bool(xp.any(is_constant)):
            return 0.0
        return self._half_squares(xp.where(is_constant, self._excess(self.matrix.product(x)), 0.0))

    def conic_form(self) -> Conic:
        lower, upper, weights = (on_host(v, self.matrix.shape[0]) for v in (self.lower, self.upper, self.weights))
        return Conic(between(lower, upper, eased=True), 0 * weights, weights)

    def slopes(self) -> float:
        return 0.0

    def curvatures(self) -> Array:
        return self.column_squares

    def flat_along(self) -> list[tuple[LinearMap, Operand, Operand]]:
        xp, counts = self.backend.xp, self.weights > 0
        lower, upper = (
            xp.where(counts & xp.isfinite(side), 0.0, xp.full_like(side, math.inf)) for side in (self.lower, self.upper)
        )
        return [(self.matrix, -lower, upper)]

    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        return 0.0, 0.0
