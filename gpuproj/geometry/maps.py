"""Linear maps that need no stored matrix."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

from gpuproj.geometry.primitives import Primitives
from gpuproj.helpers.arrays import Array, Namespace


class Identity:
    has_rows = True

    def __init__(self, backend: Primitives, n: int, dtype: Any) -> None:
        self._backend, self.shape, self.dtype = backend, (n, n), dtype

    def product(self, x: Array, out: Array | None = None) -> Array:
        return self._backend.xp.asarray(x, copy=True)

    def transposed(self, y: Array, out: Array | None = None) -> Array:
        return self.product(y)

    def mapped(self, function: Callable[[Any, Array], Array]) -> Self:
        """Only for magnitudes."""
        return self

    def row_norms(self) -> Array:
        return self._backend.place.full(self.shape[0], 1, self.dtype)

    least_entries = row_norms

    def column_squares(self, weights: Array) -> Array:
        return weights


class Differences:
    """The forward differences of an image along each axis, one axis after another. Past the edge they are zero.

    In a flat image a neighbour is a fixed distance away, so each product is one fused pass over shifted views.
    """

    has_rows = True

    def __init__(self, backend: Primitives, shape: tuple[int, ...], dtype: Any) -> None:
        xp, place, n = backend.xp, backend.place, math.prod(shape)
        self._backend, self.shape, self.dtype, self._sign = backend, (len(shape) * n, n), dtype, -1.0
        self._strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._margin = place.full(self._strides[0], 0, dtype)
        inside = [
            place.arange(n) // stride % size < size - 1 for stride, size in zip(self._strides, shape, strict=True)
        ]
        self._inside = xp.concat([self._margin, *(xp.astype(mask, dtype) for mask in inside)])

    def _blocks(self, padded: Array, back: bool) -> list[Array]:
        """Of a vector with a margin in front: each axis's block, or that block moved back by one neighbour."""
        n, margin = self.shape[1], self._strides[0]
        starts = (margin + axis * n - back * stride for axis, stride in enumerate(self._strides))
        return [padded[start : start + n] for start in starts]

    def product(self, x: Array, out: Array | None = None) -> Array:
        xp, (m, n) = self._backend.xp, self.shape
        padded, out = xp.concat([x, self._margin]), xp.empty(m, dtype=self.dtype, device=self._backend.place.device)
        neighbours = [padded[stride : stride + n] for stride in self._strides]
        blocks = [out[start : start + n] for start in range(0, m, n)]
        self._backend.fused(_forward, x, self._sign, *neighbours, *self._blocks(self._inside, False), out=blocks)
        return out

    def transposed(self, y: Array, out: Array | None = None) -> Array:
        xp = self._backend.xp
        padded, out = (
            xp.concat([self._margin, y]),
            xp.empty(self.shape[1], dtype=self.dtype, device=self._backend.place.device),
        )
        views = [
            block for vector in (padded, self._inside) for back in (True, False) for block in self._blocks(vector, back)
        ]
        self._backend.fused(_backward, *views, self._sign, out=[out])
        return out

    def mapped(self, function: Callable[[Any, Array], Array]) -> Self:
        """Only for magnitudes."""
        other = copy.copy(self)
        other._sign = 1.0
        return other

    def row_norms(self) -> Array:
        return math.sqrt(2) * self._inside[self._strides[0] :]

    def least_entries(self) -> Array:
        return self._backend.place.full(self.shape[0], 1, self.dtype)

    def column_squares(self, weights: Array) -> Array:
        return self.mapped(lambda xp, values: xp.abs(values)).transposed(weights)


def _forward(xp: Namespace, x: Array, sign: Array, *views: Array) -> Any:
    axes = len(views) // 2
    return (
        [inside * (neighbour + sign * x) for neighbour, inside in zip(views[:axes], views[axes:], strict=True)],
        (),
        (),
    )


def _backward(xp: Namespace, *arguments: Array) -> Any:
    *views, sign = arguments
    axes = len(views) // 4
    terms = [y * inside for y, inside in zip(views[: 2 * axes], views[2 * axes :], strict=True)]
    return [sum(terms[1:axes], terms[0]) + sign * sum(terms[axes + 1 :], terms[axes])], (), ()
