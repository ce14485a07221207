"""Linear maps that need no stored matrix of their own."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from gpuproj.geometry.primitives import LinearMap, Primitives, copied, multiplied
from gpuproj.helpers.arrays import HOST, Array, Namespace, NativeArray, to_host
from gpuproj.helpers.matrices import csr, host_csr


class Identity:
    """Or with a `scale`, that diagonal matrix, which is only for products."""

    has_rows = is_nonnegative = True

    def __init__(self, backend: Primitives, n: int, dtype: Any, scale: Array | None = None) -> None:
        self._backend, self.shape, self.dtype, self.scale = backend, (n, n), dtype, scale

    def product(self, x: Array, out: Array | None = None) -> Array:
        if out is None:
            return self._backend.xp.asarray(x, copy=True) if self.scale is None else self.scale * x
        self._backend.fused(*(copied, x) if self.scale is None else (multiplied, x, self.scale), out=[out])
        return out

    def transposed(self, y: Array, out: Array | None = None) -> Array:
        return self.product(y, out)

    def products(self, x: Array, out: Array | None = None) -> Array:
        """Unlike `product`, it may return its argument."""
        return x if self.scale is None else self.scale * x

    def transposed_products(self, y: Array, out: Array | None = None) -> Array:
        return self.products(y)

    def mapped(self, function: Callable[[Any, Array], Array]) -> Self:
        """Only for magnitudes."""
        return self

    def row_norms(self) -> Array:
        return self._backend.place.full(self.shape[0], 1, self.dtype)

    least_entries = row_norms

    def column_squares(self, weights: Array) -> Array:
        return weights


class Gathered:
    """Some rows of another map, each any number of times. A product reads that map once."""

    def __init__(self, backend: Primitives, base: LinearMap, rows: NativeArray) -> None:
        self._backend, self.base, self.rows, self.dtype = backend, base, rows, base.dtype
        self.shape, self.has_rows, self.entries = (rows.size, base.shape[1]), base.has_rows, getattr(base, "entries", 0)
        ones = csr(HOST, np.ones(rows.size, np.float32), rows, np.arange(rows.size + 1), (rows.size, base.shape[0]))
        self._picks = backend.matrix(ones if backend.has_sparse else ones.toarray(), base.dtype)
        self._positions = backend.place.put(rows)
        self._between = None if isinstance(base, Identity) else backend.place.full(base.shape[0], 0, base.dtype)

    @property
    def is_nonnegative(self) -> bool:
        return getattr(self.base, "is_nonnegative", False)

    def on(self, base: Identity) -> Self:
        """The map that picks these rows from a product of its base."""
        other = copy.copy(self)
        other.base, other._between, other.shape = base, None, (self.shape[0], base.shape[0])
        return other

    def product(self, x: Array, out: Array | None = None) -> Array:
        return self._pick(self._picks.product, x if self._between is None else self.base.product(x, self._between), out)

    def transposed(self, y: Array, out: Array | None = None) -> Array:
        if self._between is None:
            return self.summed(y, out)
        return self.base.transposed(self.summed(y, self._between), out)

    def products(self, x: Array, out: Array | None = None) -> Array:
        return self._backend.xp.take(self.base.products(x), self._positions, axis=1)

    def transposed_products(self, y: Array, out: Array | None = None) -> Array:
        return self.base.transposed_products(self._picks.transposed_products(y))

    def summed(self, y: Array, out: Array | None = None) -> Array:
        """Give each row of the base the sum of y over its copies."""
        return self._pick(self._picks.transposed, y, out)

    def _pick(self, multiply: Callable[[Array, Array | None], Array], vector: Array, out: Array | None) -> Array:
        # These are not the user's entries, so they are no part of a pass.
        before = self._backend.entries_read
        result, self._backend.entries_read = multiply(vector, out), before
        return result

    def mapped(self, function: Callable[[Any, Array], Array]) -> Self:
        other = copy.copy(self)
        other.base = self.base.mapped(function)
        return other

    def row_norms(self) -> Array:
        return self._backend.xp.take(self.base.row_norms(), self._positions)

    def least_entries(self) -> Array:
        return self._backend.xp.take(self.base.least_entries(), self._positions)

    def column_squares(self, weights: Array) -> Array:
        return self.base.column_squares(self.summed(weights))

    def least_reach(self, y: Array) -> Array:
        """For an operator."""
        reach: Array = self.base.least_reach(self.summed(self._backend.xp.abs(y)))  # type: ignore[attr-defined]
        return reach


def base_of(matrix: LinearMap) -> LinearMap:
    return matrix.base if isinstance(matrix, Gathered) else matrix


def on_base(matrix: LinearMap, weights: Array) -> tuple[Any, Array]:
    """The map and the weights of its rows that give the same Gram matrix, with no row twice."""
    return (matrix.base, matrix.summed(weights)) if isinstance(matrix, Gathered) else (matrix, weights)


class Image(NamedTuple):
    """How x is read as an array, for its differences."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    """Those along which differences are taken."""
    channels: int | None = None
    """The axis whose entries belong to one pixel."""

    @property
    def pixels(self) -> int:
        return math.prod(size for axis, size in enumerate(self.shape) if axis != self.channels)

    @property
    def blocks(self) -> int:
        """The number of differences that each pixel has."""
        return len(self.axes) * (1 if self.channels is None else self.shape[self.channels])

    def rows_by_block(self) -> NativeArray:
        """Arrange the rows of `Differences` with a line for each axis and channel, and a column for each pixel."""
        rows = np.arange(self.blocks * self.pixels).reshape(-1, *self.shape)
        return np.moveaxis(rows, 1 + (self.channels or 0), 1).reshape(self.blocks, -1)


class Differences:
    """The forward differences of an image along some axes, one axis after another. Past the edge they are zero.

    In a flat image a neighbour is a fixed distance away, so each product is one fused pass over shifted views.
    """

    has_rows = True

    def __init__(self, backend: Primitives, image: Image, dtype: Any) -> None:
        shape, axes, _ = image
        xp, place, n = backend.xp, backend.place, math.prod(shape)
        self._backend, self.shape, self.dtype, self._sign = backend, (len(axes) * n, n), dtype, -1.0
        self._strides = [math.prod(shape[axis + 1 :]) for axis in axes]
        margin = self._strides[0]
        sizes = zip(self._strides, (shape[axis] for axis in axes), strict=True)
        inside = [place.arange(n) // stride % size < size - 1 for stride, size in sizes]
        self._inside = xp.concat([place.full(margin, 0, xp.float32), *(xp.astype(mask, xp.float32) for mask in inside)])
        # Copies of x with a margin of zeros behind, and of y with one in front.
        x, y = place.full(n + margin, 0, dtype), place.full(margin + self.shape[0], 0, dtype)
        self._x, self._y = x[:n], y[margin:]
        self._ahead = [*(x[stride : stride + n] for stride in self._strides), *self._blocks(self._inside, False)]
        self._behind = [block for v in (y, self._inside) for back in (True, False) for block in self._blocks(v, back)]

    def _blocks(self, padded: Array, back: bool) -> list[Array]:
        """Of a vector with a margin in front: each axis's block, or that block moved back by one neighbour."""
        n, margin = self.shape[1], self._strides[0]
        starts = (margin + axis * n - back * stride for axis, stride in enumerate(self._strides))
        return [padded[start : start + n] for start in starts]

    def product(self, x: Array, out: Array | None = None) -> Array:
        backend, (m, n) = self._backend, self.shape
        out, self._x[...] = backend.xp.empty_like(self._y) if out is None else out, x
        backend.fused(_forward, self._x, self._sign, *self._ahead, out=[out[at : at + n] for at in range(0, m, n)])
        return out

    def transposed(self, y: Array, out: Array | None = None) -> Array:
        out, self._y[...] = self._backend.xp.empty_like(self._x) if out is None else out, y
        self._backend.fused(_backward, *self._behind, self._sign, out=[out])
        return out

    def products(self, x: Array, out: Array | None = None) -> Array:
        return self._stored.products(x, out)

    def transposed_products(self, y: Array, out: Array | None = None) -> Array:
        return self._stored.transposed_products(y, out)

    @cached_property
    def _stored(self) -> LinearMap:
        """For many images, whose products share the cost of reading it."""
        A = self.as_sparse() if self._sign < 0 else abs(self.as_sparse())
        return self._backend.matrix(A if self._backend.has_sparse else A.toarray(), self.dtype)

    def mapped(self, function: Callable[[Any, Array], Array]) -> Self:
        """Only for magnitudes."""
        other = copy.copy(self)
        other._sign = 1.0
        vars(other).pop("_stored", None)
        return other

    def as_sparse(self) -> NativeArray:
        n, rows = self.shape[1], np.flatnonzero(to_host(self._inside)[self._strides[0] :])
        columns = np.concatenate([rows % n, rows % n + np.take(self._strides, rows // n)])
        return scipy.sparse.csr_array(
            (np.repeat([-1.0, 1.0], rows.size), (np.tile(rows, 2), columns)), shape=self.shape
        )

    def row_norms(self) -> Array:
        return math.sqrt(2) * self._backend.xp.astype(self._inside[self._strides[0] :], self.dtype)

    def least_entries(self) -> Array:
        return self._backend.place.full(self.shape[0], 1, self.dtype)

    def column_squares(self, weights: Array) -> Array:
        return self.mapped(lambda xp, values: xp.abs(values)).transposed(weights)


def as_sparse(matrix: Any) -> NativeArray:
    """A map that has rows, as CSR on the host and without its scale."""
    if isinstance(matrix, Gathered):
        return as_sparse(matrix.base)[matrix.rows]
    if isinstance(matrix, Identity):
        return scipy.sparse.eye_array(matrix.shape[0], format="csr")
    if isinstance(matrix, Differences):
        return matrix.as_sparse()
    return host_csr(matrix.stored)


def entries_as_sparse(matrix: Any) -> int:
    """Predict the entries of `as_sparse(matrix)`, with rows of the mean length."""
    if isinstance(matrix, Gathered):
        return int(entries_as_sparse(matrix.base) * matrix.shape[0] // max(1, matrix.base.shape[0]))
    return int(getattr(matrix, "entries", matrix.shape[0] * (1 if isinstance(matrix, Identity) else 2)))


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
