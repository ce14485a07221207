"""Terms that are quadratic in x itself."""

import copy
import math
from typing import Any, Self

from gpuproj.geometry.conic import Conic
from gpuproj.geometry.maps import Identity
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.geometry.separable import Separable
from gpuproj.geometry.variables import columns_in_order
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import (
    Array,
    NativeArray,
    Operand,
    first_device,
    home_of_operator,
    is_operator,
    largest,
    place_of,
    shrunk,
)
from gpuproj.helpers.foreign import on_arrays, tensor_device
from gpuproj.helpers.labels import Labels
from gpuproj.helpers.matrices import checked_matrix, stored_entries, with_scaled_columns, with_scaled_rows
from gpuproj.objectives.base import Element, Elements, PlacedTerm, Term
from gpuproj.objectives.curvature import checked_diagonal, precision_of, require_no_negative_curvature

# Masks are also written as the least float, whose square overflows. No multiplier that can be verified is this large.
HUGE = 1e100


def flat(name: str, value: Any, *, may_be_infinite: bool = False) -> NativeArray:
    """Return a private scalar or vector, with no NaN."""
    array = checks.real_array(name, value.toarray() if hasattr(value, "toarray") else value)
    xp = place_of(array).xp
    with place_of(array).active():
        entries = xp.reshape(array, (-1,))
        checks.require_finite(
            name, xp.where(xp.isinf(entries), xp.zeros_like(entries), entries) if may_be_infinite else entries
        )
        return xp.astype(xp.reshape(array, (-1,)) if array.ndim else array, xp.float64, copy=True)


def _size_of(**vectors: Array) -> int | None:
    sizes = {name: int(vector.shape[0]) for name, vector in vectors.items() if vector.ndim}
    if len(set(sizes.values())) > 1:
        raise ValueError(" but ".join(f"{name} has {size} entries" for name, size in sizes.items()))
    return next(iter(sizes.values()), None)


def _times(vector: NativeArray, units: Array) -> NativeArray:
    with place_of(vector).active():
        return vector * place_of(vector).put(units, vector.dtype)


class Linear(Term):
    """The term `cᵀx`.

    Parameters
    ----------
    c
        A cost for each variable, or one for all.

    Examples
    --------
    >>> cost = gpuproj.Linear([1, 2])
    >>> print(gpuproj.solve([[1, 1]], lower=3, bounds=(0, 2), minimize=cost).x.round(2))
    [2. 1.]
    """

    def __init__(self, c: Any) -> None:
        self.c = self.data = flat("c", c)
        self.size, self.tensor_device = _size_of(c=self.c), tensor_device(c)
        self._note_labels(c=c)

    def _in_units(self, units: Array) -> Self:
        other = copy.copy(self)
        other.c = _times(self.c, units)
        return other

    def place(self, backend: Primitives, dtype: Any, n: int, factor: float) -> PlacedTerm:
        return PlacedQuadratic(backend, dtype, n, factor, c=self.c)


class Distance(Term):
    """The term `½ Σ weights_j (x_j − point_j)²`.

    Parameters
    ----------
    point
        A vector, or one number for every variable. An entry may be infinite if a finite bound stops it. Its variable
        then stays at that bound, and adds nothing to the value.
    weights
        Numbers of at least zero. By default all are 1.

    Examples
    --------
    >>> distance = gpuproj.Distance([3, 3], weights=[1, 3])
    >>> print(gpuproj.solve([[1, 1]], upper=4, minimize=distance).x.round(2))
    [1.5 2.5]
    """

    def __init__(self, point: Any = 0, weights: Any = None) -> None:
        self.point = flat("point", point, may_be_infinite=True)
        self.weights = flat("weights", 1 if weights is None else weights)
        with (place := place_of(self.point)).active():
            self._largest = float(largest(place.xp, place.xp.reshape(place.xp.abs(self.point), (-1,))))
        self.tensor_device = tensor_device(point, weights)
        each = place_of(self.weights).xp.reshape(self.weights, (-1,))
        checks.reject("weights", each, each < 0, "column", "a weight cannot be negative")
        self.size, self.data = _size_of(point=self.point, weights=self.weights), self.point
        self._note_labels(point=point, weights=weights)

    def _far_point(self, factor: float) -> Array | None:
        # A `Distance` that an earlier release stored has no such entries, and no note of its largest.
        if not getattr(self, "_largest", 0.0) > HUGE:
            return None
        with (place := first_device([self.point, self.weights])).active():
            point: Array = place.xp.where(factor * place.put(self.weights) > 0, place.put(self.point), 0.0)
        return point

    def _drawing_to(self, point: Array) -> Self:
        other = copy.copy(self)
        other.point = other.data = point
        return other

    def _in_units(self, units: Array) -> Self:
        other = copy.copy(self)
        other.point, other.weights = _times(self.point, 1 / units), _times(_times(self.weights, units), units)
        return other

    def place(self, backend: Primitives, dtype: Any, n: int, factor: float) -> PlacedTerm:
        return PlacedQuadratic(backend, dtype, n, factor, weights=self.weights, point=self.point)


class Quadratic(Term):
    """The term `½ xᵀPx + cᵀx`.

    Parameters
    ----------
    P
        A symmetric, positive semidefinite matrix, in any form that `A` may take. It is tested for both, but only as far
        as a few products can show. Negative curvature that shows during a solve is a `ValueError` too.
    c
        A cost for each variable. By default there is none.

    Examples
    --------
    >>> energy = gpuproj.Quadratic([[2, 1], [1, 2]], [-4, -5])
    >>> print(gpuproj.solve(minimize=energy).x.round(2))
    [1. 2.]
    """

    def __init__(self, P: Any, c: Any = None) -> None:
        self.tensor_device, P = tensor_device(P, c), Labels.of(P).of_columns("the rows of P", P)
        self._note_labels(P=P, c=c)
        with place_of(P).active():
            self.P = checked_matrix("P", on_arrays(P, self.tensor_device))
        if self.P.shape[0] != self.P.shape[1]:
            raise ValueError(f"P must be square, not of shape {tuple(self.P.shape)}")
        self.size, self.entries = int(self.P.shape[0]), stored_entries(self.P)
        place = home_of_operator(self.P, [c]) if is_operator(self.P) else first_device([self.P])
        with place.active():
            self.c = self.data = checks.finite_vector("c", 0 if c is None else c, self.size, "column of P", place)
            self._diagonal = checked_diagonal(self.P, place)

    def _in_units(self, units: Array) -> Self | None:
        if is_operator(self.P):
            return None
        other, place = copy.copy(self), place_of(self.P)
        with place.active():
            other.P = with_scaled_rows(with_scaled_columns(self.P, units), place.put(units), self.P.dtype)
        other.c, other._diagonal = _times(self.c, units), _times(_times(self._diagonal, units), units)
        return other

    def _reorder(self, name: str, order: Array) -> None:
        super()._reorder(name, order)
        if name == "P":
            self.P, self._diagonal = self.P[order], columns_in_order(self._diagonal, order)

    def place(self, backend: Primitives, dtype: Any, n: int, factor: float) -> PlacedTerm:
        P = backend.matrix(self.P, dtype)
        return PlacedQuadratic(
            backend, dtype, n, factor, c=self.c, P=P, diagonal=self._diagonal, precision=precision_of(self.P)
        )


class PlacedQuadratic(PlacedTerm):
    """costᵀx + ½ Σ weights (x − point)² + ½ factor xᵀPx, where P is the `matrix`.

    The factor is already in the cost and in the weights. The tangent at a point t has the multipliers `factor * t`.
    """

    cost: Array
    weights: Array
    has_conic_form = is_smooth = True
    shows_units = False

    def __init__(
        self, backend: Primitives, dtype: Any, n: int, factor: float, *, c: NativeArray = None,
        weights: NativeArray = None, point: NativeArray = None, P: LinearMap | None = None,
        diagonal: NativeArray = None, precision: float = 0.0,
    ) -> None:  # fmt: skip
        """`precision` is that of the entries of P."""

        zeros = backend.place.full(n, 0, dtype)

        def full(vector: NativeArray, by: float) -> Array:
            return zeros if vector is None else zeros + backend.place.put(by * vector, dtype)

        super().__init__(backend, P or Identity(backend, n, dtype))
        self.factor, self.has_map = factor, P is not None
        self.cost, self.weights, self.point = full(c, factor), full(weights, factor), full(point, 1)
        self._diagonal, self.is_linear = full(diagonal, factor), weights is None and P is None
        self._precision = max(precision, float(self.xp.finfo(dtype).eps))

    def as_element(self, elements: Elements[Element]) -> Element:
        return elements.quadratic(self)

    def conic_form(self) -> Conic:
        return Conic([], quadratic=self.factor)

    def value(self, x: Array, z: Array | None) -> Array:
        dot, away = self.backend.dot, x - self.point
        if z is None:
            return dot(self.cost, x) + dot(self.weights * away, away) / 2
        curvature = self.factor * dot(x, z)
        self.check_curvature(curvature, x)
        return dot(self.cost, x) + curvature / 2

    def tangent(self, x: Array) -> Array | None:
        return self.factor * x if self.has_map else None

    def extent(self, u: Array) -> Array:
        return self.xp.abs(u) / self.factor

    def slope_sizes(self, u: Array) -> Array:
        """A tangent point that is far along a flat direction adds nothing to the slope."""
        return self.xp.abs(self.matrix.product(u))

    def support(self, u: Array) -> Array:
        """One number, since the terms of a far tangent point are huge and cancel, and would pass for large data.

        A bound's allowance for rounding covers that sum, by the `extent`.
        """
        return self.xp.sum(u * self.matrix.product(u), keepdims=True) / (2 * self.factor)

    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        """P has no targets, so only an x that it maps to zero, but for rounding, gains anything. A distance has."""
        xp = self.xp
        if not self.has_map:
            away = x - self.point
            eased = shrunk(xp, away, part * xp.abs(self.point))
            return self.backend.dot(self.weights, xp.where(eased == 0, away * away, 0.0)) / 2
        gain = self.factor * self.backend.dot(x, z) / 2
        return xp.where(xp.all((xp.abs(z) <= error) & (u == 0)), xp.abs(gain), 0 * gain)

    def separable(self) -> Separable | None:
        return Separable(self.weights, self.point) if not (self.has_map or self.is_linear) else None

    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        if not bool(self.xp.any(is_fixed)):
            return 0.0
        # Elsewhere the point is zero, unless this is a distance.
        fixed = self.xp.where(is_fixed, x, self.point)
        return self.value(fixed, self.image(fixed))

    def check_curvature(self, curvature: Array, direction: Array) -> None:
        size = self.backend.dot(self._diagonal * direction, direction)
        require_no_negative_curvature(float(curvature), float(size), self._precision)

    def slopes(self) -> Array:
        return self.xp.abs(self.cost)

    def curvatures(self) -> Array:
        return self.weights + self._diagonal

    def flat_along(self) -> list[tuple[LinearMap, Operand, Operand]]:
        if self.has_map:
            return [(self.matrix, 0.0, 0.0)]
        room = self.xp.where(self.weights > 0, 0.0, self.xp.full_like(self.cost, math.inf))
        return [] if self.is_linear else [(self.matrix, -room, room)]

    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        return self.backend.dot(self.cost, ray), self.xp.sum(self.xp.abs(self.cost * ray))
