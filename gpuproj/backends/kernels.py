"""The primitives on vectors, and on batches of them, each in a reference form in the array API."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

from gpuproj.geometry.searches import Search
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, Place, along_rows, clip, largest, to_host

_SEPARATELY = contextlib.nullcontext()

Pass: TypeAlias = tuple[Sequence[Array], Sequence[Array], Sequence[Array]]
"""What a function for `Backend.fused` returns: vectors to keep, terms for sums, and magnitudes for maxima."""


class Residual(NamedTuple):
    """r = clip(z) − z, the move that would bring each value within its sides."""

    r: Array
    squares: Array
    distance: Array
    """max |r|"""
    violation: Array
    """max |r| / max(floor, |violated side|), where a row's floor is 1 unless it is given."""


class Segments:
    """Reductions over consecutive runs of a vector, done as the rows of a padded 2-D array."""

    def __init__(self, place: Place, starts: Sequence[int]) -> None:
        self.xp: Namespace = place.xp
        xp = self.xp
        edges = place.put(starts, xp.int64)
        positions = edges[:-1, None] + place.arange(max(1, *(b - a for a, b in itertools.pairwise(starts))))
        # Positions past a segment's end point at a zero appended to the values.
        self._positions = xp.where(positions < edges[1:, None], positions, starts[-1])
        self._place = place

    def _padded(self, values: Array) -> Array:
        xp = self.xp
        values = xp.concat([values, self._place.full(1, 0, values.dtype)])
        return xp.reshape(xp.take(values, xp.reshape(self._positions, (-1,))), self._positions.shape)

    def sum(self, values: Array) -> Array:
        return along_rows(self.xp.sum, self._padded(values))

    def max(self, magnitudes: Array) -> Array:
        """The maximum of nonnegative values in each segment, and zero for an empty one."""
        return along_rows(self.xp.max, self._padded(magnitudes))


class VectorKernels:
    """The primitives of a single solve."""

    place: Place
    xp: Namespace
    reads_are_free = False
    """Whether the host can look at a scalar without waiting for a device."""

    def read(self, *values: Operand) -> list[float]:
        """Bring scalars, and the entries of short vectors, to the host, all in one wait."""
        found: list[float] = []
        for value in values:
            found += to_host(value).tolist() if getattr(value, "ndim", 0) else [float(value)]
        return found

    def elementwise(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(xp, *arguments)`, which a backend may run as a single kernel.

        The function uses only operators and `where`, `minimum`, `maximum`, `abs`, `sqrt`, `exp`, `log` and `log1p`. It
        returns an array or a tuple of them, all as large as the largest argument. Beside a stack of vectors, a vector
        has a scalar for each.
        """
        if any(getattr(argument, "ndim", 0) == 2 for argument in arguments):
            arguments = tuple(value[:, None] if getattr(value, "ndim", 0) == 1 else value for value in arguments)
        return function(self.xp, *arguments)

    def fused(self, function: Callable[..., Pass], *arguments: Any, out: Sequence[Array] = ()) -> Sequence[Array]:
        """One pass of an elementwise function over vectors, with no allocation. The first argument is a vector.

        Its vectors are written into `out`, and its sums and then its maxima are returned. On a device these scalars,
        like those of `scalars` and `dots`, are soon overwritten: read them within the step.
        """
        xp = self.xp
        vectors, sums, maxima = function(xp, *arguments)
        reduced = [*(xp.sum(terms) for terms in sums), *(largest(xp, magnitudes) for magnitudes in maxima)]
        for target, vector in zip(out, vectors, strict=True):
            target[...] = xp.astype(vector, target.dtype, copy=False)
        # Whatever else went into them, so that all processes round their totals alike.
        return [xp.astype(value, arguments[0].dtype, copy=False) for value in reduced]

    def scalars(self, function: Callable[..., Any], *arguments: Any) -> Sequence[Array]:
        """An elementwise function from scalars to a tuple of numbers."""
        return tuple(function(self.xp, *arguments))

    def one_launch(self) -> contextlib.AbstractContextManager[None]:
        """Within it, `fused` and `scalars` may be put off until its end or a `read`, to be run as one kernel.

        So nothing else may use their results before then, and no pass may use those of another. `scalars` may use any.
        """
        return _SEPARATELY

    def indexed(self, values: Array, positions: Array) -> Any:
        """`values[positions]`, as an argument for `fused`."""
        return self.xp.take(values, positions)

    def search(self, search: Search, keys: Array) -> Sequence[Array]:
        """Its levels for these float64 keys, which hold until the next call for the same search."""
        return search.by_library(keys)

    def dot(self, a: Array, b: Array) -> Array:
        """The inner product along the last axis."""
        return along_rows(self.xp.sum, a * b)

    def dots(self, rows: Array, first: int, second: int) -> Array:
        """The inner products of a few long rows with two of their own, as one vector: two entries for each row."""
        xp = self.xp
        return xp.reshape(rows @ xp.stack([rows[first, :], rows[second, :]]).T, (-1,))

    def combine(self, factors: NativeArray, rows: Array, out: Array) -> Array:
        """`factors @ rows`, for a few long rows and factors on the host."""
        return self.xp.asarray(self.place.put(factors, rows.dtype)) @ rows

    def residual(self, z: Array, lower: Array, upper: Array, floor: Array | None = None) -> Residual:
        xp = self.xp
        inside = clip(xp, z, lower, upper)
        r = inside - z
        size, unit = xp.abs(r), xp.maximum(xp.abs(inside), 1.0 if floor is None else floor)
        return Residual(r, self.dot(r, r), largest(xp, size), largest(xp, size / unit))

    def indices(self, mask: Array, count: int) -> Array:
        """The positions where `mask` holds. Knowing their `count` spares a device a wait."""
        ranks = self.xp.cumulative_sum(self.xp.astype(mask, self.xp.int64))
        return self.xp.searchsorted(ranks, self.place.arange(count), side="right")

    def positions(self, mask: Array) -> Array:
        return self.indices(mask, int(self.read(self.xp.count_nonzero(mask))[0]))

    def expand(self, values: Array, mask: Array) -> Array:
        """The values at the positions where `mask` holds, and zero at the others."""
        xp = self.xp
        ranks = xp.where(mask, xp.cumulative_sum(xp.astype(mask, xp.int64)), 0)
        return xp.take(xp.concat([self.place.full(1, 0, values.dtype), values]), ranks)

    def segments(self, starts: Sequence[int]) -> Segments:
        return Segments(self.place, starts)


class ItemKernels(VectorKernels):
    """The further primitives of a batch, whose arrays have a row for each item."""

    def fused_items(self, function: Callable[..., Pass], *arguments: Any, out: Sequence[Array] = ()) -> Sequence[Array]:
        """`fused` for arrays with a row for each item, beside vectors that all share, and columns of numbers.

        The first argument is such an array, and the sums and the maxima are columns.
        """
        xp = self.xp
        vectors, sums, maxima = function(xp, *arguments)
        reduced = [along_rows(xp.sum, terms)[:, None] for terms in sums]
        reduced += [along_rows(xp.max if each.shape[1] else xp.sum, each)[:, None] for each in maxima]
        for target, vector in zip(out, vectors, strict=True):
            target[...] = xp.astype(vector, target.dtype, copy=False)
        return reduced

    def item_scalars(self, function: Callable[..., Any], *columns: Any) -> Sequence[Array]:
        """`scalars` for columns with a number for each item. After the first, some may be numbers."""
        return tuple(function(self.xp, *columns))

    def for_steps(self) -> Self:
        """Return kernels that may reuse the memory of the columns that they return. Those hold for three steps."""
        return self

    def dots_of_items(self, rows: Array, first: int, second: int, out: Array) -> None:
        """Write `dots` for `rows[:, k, :]` into `out[k]`, which has two columns."""
        xp = self.xp
        pairs = xp.stack([rows[first, ...], rows[second, ...]], axis=2)
        out[...] = xp.astype(xp.permute_dims(rows, (1, 0, 2)) @ pairs, out.dtype)

    def combine_items(self, factors: Array, rows: Array, out: Array) -> Array:
        """Write `factors[k] @ rows[:, k, :]` into row k of `out`, and return that. Each array may be any view."""
        xp = self.xp
        out[...] = (xp.astype(factors, rows.dtype, copy=False)[:, None, :] @ xp.permute_dims(rows, (1, 0, 2)))[:, 0, :]
        return out

    def multiply(self, a: Array, b: Array, out: Array | None = None) -> Array:
        """Return `a @ b` for two dense matrices. It may be written into `out`, which has to be contiguous."""
        return a @ b

    def free_bytes(self) -> float | None:
        """Return the memory that is free on a device, or `None` on the host."""
        return None
