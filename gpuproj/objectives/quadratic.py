"""Terms that are quadratic in x itself."""

import math
from functools import cached_property
from typing import Any

from gpuproj.geometry.maps import Identity
from gpuproj.geometry.workplace import LinearMap, Workplace
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, first_device, home_of_operator, is_operator, place_of
from gpuproj.helpers.foreign import on_arrays, tensor_device
from gpuproj.helpers.matrices import checked_matrix, stored_entries
from gpuproj.objectives.base import PlacedTerm, Term
from gpuproj.objectives.curvature import checked_diagonal, require_no_negative_curvature


def _flat(name: str, value: Any) -> Array:
    """A private, finite scalar or vector."""
    array = checks.real_array(name, value.toarray() if hasattr(value, "toarray") else value)
    xp = place_of(array).xp
    with place_of(array).active():
        checks.require_finite(name, xp.reshape(array, (-1,)))
        return xp.astype(xp.reshape(array, (-1,)) if array.ndim else array, xp.float64, copy=True)


def _size_of(**vectors: Array) -> int | None:
    sizes = {name: int(vector.shape[0]) for name, vector in vectors.items() if vector.ndim}
    if len(set(sizes.values())) > 1:
        raise ValueError(" but ".join(f"{name} has {size} entries" for name, size in sizes.items()))
    return next(iter(sizes.values()), None)


class Linear(Term):
    """cᵀx. A scalar `c` stands for that value at every variable."""

    def __init__(self, c: Any) -> None:
        self.c = self.data = _flat("c", c)
        self.size, self.tensor_device = _size_of(c=self.c), tensor_device(c)

    def place(self, backend: Workplace, dtype: Any, n: int, factor: float) -> PlacedTerm:
        return PlacedQuadratic(backend, dtype, n, factor, c=self.c)


class Distance(Term):
    """½ Σ weights_j (x_j − point_j)²."""

    def __init__(self, point: Any = 0, weights: Any = None) -> None:
        self.point, self.weights = _flat("point", point), _flat("weights", 1 if weights is None else weights)
        self.tensor_device = tensor_device(point, weights)
        each = place_of(self.weights).xp.reshape(self.weights, (-1,))
        checks.reject("weights", each, each < 0, "column", "a weight cannot be negative")
        self.size, self.data = _size_of(point=self.point, weights=self.weights), self.point

    def place(self, backend: Workplace, dtype: Any, n: int, factor: float) -> PlacedTerm:
        return PlacedQuadratic(backend, dtype, n, factor, weights=self.weights, point=self.point)


class Quadratic(Term):
    """½ xᵀPx + cᵀx. P is symmetric and positive semidefinite, in any form that A may take.

    P is tested for both, but only as far as a few products can show. Negative curvature that shows during a solve is
    a `ValueError` too.
    """

    def __init__(self, P: Any, c: Any = None) -> None:
        self.tensor_device = tensor_device(P, c)
        with place_of(P).active():
            self.P = checked_matrix("P", on_arrays(P, self.tensor_device))
        if self.P.shape[0] != self.P.shape[1]:
            raise ValueError(f"P must be square, not of shape {tuple(self.P.shape)}")
        self.size, self.entries = int(self.P.shape[0]), stored_entries(self.P)
        place = home_of_operator(self.P, [c]) if is_operator(self.P) else first_device([self.P])
        with place.active():
            self.c = self.data = checks.finite_vector("c", 0 if c is None else c, self.size, "column of P", place)
            self._diagonal = checked_diagonal(self.P, place)

    def place(self, backend: Workplace, dtype: Any, n: int, factor: float) -> PlacedTerm:
        P = backend.matrix(self.P, dtype)
        return PlacedQuadratic(backend, dtype, n, factor, c=self.c, P=P, diagonal=self._diagonal)


class PlacedQuadratic(PlacedTerm):
    """cᵀx + ½ Σ weights (x − point)² + ½ factor xᵀPx. The factor is already in c and in the weights."""

    def __init__(
        self, backend: Workplace, dtype: Any, n: int, factor: float, *, c: Array = None, weights: Array = None,
        point: Array = None, P: LinearMap | None = None, diagonal: Array = None,
    ) -> None:  # fmt: skip
        def full(vector: Array, by: float) -> Array:
            zeros = backend.place.full(n, 0, dtype)
            return zeros if vector is None else zeros + backend.place.put(by * vector, dtype)

        self.backend, self.xp, self.factor, self.P = backend, backend.xp, factor, P
        self.c, self.weights, self.point = full(c, factor), full(weights, factor), full(point, 1)
        self._diagonal, self.is_linear = full(diagonal, factor), weights is None and P is None

    @cached_property
    def is_nonnegative(self) -> bool:  # type: ignore[override]
        return not bool(self.xp.any(self.c != 0))

    def separable(self, x: Array) -> Array:
        return self.backend.dot(self.weights * (x - self.point), x - self.point) / 2

    def value(self, x: Array) -> Array:
        return self.minorant(x, None)[0] + self.separable(x)

    def minorant(self, x: Array, dual: Array | None) -> tuple[Array, Array]:
        """Of all but the separable part, which a bound can minimise exactly."""
        if self.P is None:
            return self.backend.dot(self.c, x), self.c
        Px = self.factor * self.P.product(x)
        self.check_curvature(self.backend.dot(x, Px), x)
        return self.backend.dot(self.c + Px / 2, x), self.c + Px

    def gradient(self, x: Array, dual: Array | None) -> Array:
        return super().gradient(x, dual) + self.weights * (x - self.point)

    def check_curvature(self, curvature: Array, direction: Array) -> None:
        size = self.backend.dot(self._diagonal * direction, direction)
        require_no_negative_curvature(float(curvature), float(size), float(self.xp.finfo(self.c.dtype).eps))

    def slopes(self) -> Array:
        return self.xp.abs(self.c)

    def curvatures(self) -> Array:
        return self.weights + self._diagonal

    def flat_along(self) -> list[tuple[LinearMap, Array, Array]]:
        if self.P is not None:
            return [(self.P, 0.0, 0.0)]
        room = self.xp.where(self.weights > 0, 0.0, self.xp.full_like(self.c, math.inf))
        return [] if self.is_linear else [(Identity(self.backend, self.c.shape[0], self.c.dtype), -room, room)]

    def far_slope(self, ray: Array) -> tuple[Array, Array]:
        return self.backend.dot(self.c, ray), self.xp.sum(self.xp.abs(self.c * ray))
