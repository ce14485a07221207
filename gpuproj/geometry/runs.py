"""A vector cut into consecutive runs: the cones of a constraint, or the sets of a stack."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.helpers.arrays import HOST, Array, NativeArray, Operand, along_rows, place_of, to_host

# Runs are padded to one length with those within this factor of them. That bounds both the waste and the groups.
_PADDING = 4


class Runs:
    """No run is empty. With several `axes`, a vector is as many blocks, and each block is cut into the same runs."""

    def __init__(self, backend: Primitives, sizes: Sequence[int] | NativeArray, axes: int = 1) -> None:
        self.backend, self.xp, self.axes = backend, backend.xp, axes
        self.sizes: NativeArray = np.asarray(sizes, np.int64)
        self.starts: NativeArray = np.append(0, np.cumsum(self.sizes))
        self.count, self.total = int(self.sizes.size), int(self.starts[-1])

    @cached_property
    def owners(self) -> Array:
        """The run of each entry of a block."""
        owners: Array = self.backend.place.put(self.on_host)
        return owners

    @property
    def on_host(self) -> NativeArray:
        """The `owners`."""
        return np.repeat(np.arange(self.count), self.sizes)

    @cached_property
    def _segments(self) -> Any:
        return self.backend.segments(self.starts.tolist())

    def blocks(self, vector: Any) -> list[Any]:
        """A number or `None` stands for itself in each."""
        if self.axes == 1 or not getattr(vector, "ndim", 0):
            return [vector] * self.axes
        return [vector[axis * self.total : (axis + 1) * self.total] for axis in range(self.axes)]

    def sum(self, values: Array) -> Array:
        """Add up each run, in one block or over all."""
        if self.count == 1:
            return self.xp.sum(values, keepdims=True)
        first, *others = [values] if values.shape[0] == self.total else self.blocks(values)
        sums: Array = self._segments.sum(sum(others, first))
        return sums

    def max(self, magnitudes: Array) -> Array:
        """Find the largest entry of each run in one block."""
        return self.xp.max(magnitudes, keepdims=True) if self.count == 1 else self._segments.max(magnitudes)

    def spread(self, values: Array, take: Callable[[Array, Array], Array] | None = None) -> Array:
        """Repeat each run's value for each of its entries in a block. For one run, return a scalar."""
        return values[0] if self.count == 1 else (take or self.xp.take)(values, self.owners)

    def on_all_axes(self, values: Operand) -> Operand:
        """What `spread` or `each` gave for one block."""
        return values if self.axes == 1 or not getattr(values, "ndim", 0) else self.xp.concat([values] * self.axes)  # type: ignore[list-item]

    def each(self, values: NativeArray, dtype: Any) -> Operand:
        """`spread` for values on the host. If all are equal it is a number, which no kernel has to load."""
        values = np.asarray(values, float)
        if (values == values[0]).all():
            return float(values[0])
        spread: Array = self.backend.place.put(np.repeat(values, self.sizes), dtype)
        return spread

    def join(self, pieces: Sequence[NativeArray], dtype: Any) -> Array:
        """One vector from a piece for each run. A piece may be a scalar, and may live anywhere."""
        home = HOST if all(place_of(piece) is HOST for piece in pieces) else self.backend.place
        xp, rows = home.xp, []
        for piece, size in zip(map(home.put, pieces), self.sizes.tolist(), strict=True):
            whole = piece if piece.ndim else home.full(self.axes * size, 0, piece.dtype) + piece
            rows.append(xp.reshape(whole, (self.axes, size)))
        joined: Array = self.backend.place.put(
            xp.reshape(xp.concat(rows, axis=1) if rows[1:] else rows[0], (-1,)), dtype
        )
        return joined

    def split(self, vector: Array) -> list[Array]:
        rows, edges = self.xp.reshape(vector, (self.axes, self.total)), self.starts.tolist()
        return [self.xp.reshape(rows[:, start:stop], (-1,)) for start, stop in itertools.pairwise(edges)]

    def mean_squares(self, matrix: LinearMap) -> NativeArray:
        """Return, on the host, the mean squared length of each run's rows that have entries, or 1 if none has."""
        xp = self.xp
        norms = xp.astype(matrix.row_norms(), xp.float64)
        squares, filled = self.sum(norms * norms), self.sum(xp.astype(norms > 0, xp.float64))
        return to_host(xp.where(filled > 0, squares / xp.maximum(filled, 1.0), 1.0))

    def in_order(self, function: Callable[..., Sequence[Array]], keys: Array, *values: Array) -> list[Array]:
        """`function(xp, rows, *values)`, where each row is a run's keys in descending order, padded with −∞.

        The `values` have an entry for each run, and so have the results.
        """
        xp = self.xp
        if self._groups is None:
            return list(function(xp, -xp.sort(xp.reshape(-keys, (self.count, -1)), stable=False), *values))
        (groups, order), found = self._groups, []
        padded = xp.concat([-keys, self.backend.place.full(1, np.inf, keys.dtype)])
        for members, positions in groups:
            rows = xp.sort(xp.reshape(xp.take(padded, positions), (members.shape[0], -1)), stable=False)
            found.append(function(xp, -rows, *(xp.take(each, members) for each in values)))
        return [xp.take(xp.concat(results), order) for results in zip(*found, strict=True)]

    @cached_property
    def _groups(self) -> tuple[list[tuple[Array, Array]], Array] | None:
        """The runs of each group with their padded positions, and where each run comes among all of those."""
        if (self.sizes == self.sizes[0]).all():
            return None
        put, classes, groups = self.backend.place.put, np.floor(np.emath.logn(_PADDING, self.sizes)), []
        for members in (np.flatnonzero(classes == each) for each in np.unique(classes)):
            offsets = np.arange(self.sizes[members].max())
            positions = np.where(offsets < self.sizes[members, None], self.starts[members, None] + offsets, self.total)
            groups.append((put(members), put(positions.ravel())))
        return groups, put(np.argsort(np.argsort(classes, kind="stable")))


def running_sums(xp: Any, rows: Array) -> Array:
    """Along each row, from that of no entry to that of all."""
    sums: Array = xp.cumulative_sum(rows, axis=1, include_initial=True)
    return sums


def row_max(xp: Any, rows: Array) -> Array:
    return along_rows(xp.max, rows)


def pick(xp: Any, rows: Array, columns: Array) -> Array:
    """Row i of the result has the `columns[i, :]` of row i."""
    firsts = place_of(rows).arange(rows.shape[0])[:, None] * rows.shape[1]
    positions = xp.reshape(firsts + xp.astype(columns, xp.int64), (-1,))
    found: Array = xp.reshape(xp.take(xp.reshape(rows, (-1,)), positions), columns.shape)
    return found


def counts_above(xp: Any, rows: Array, levels: Array) -> Array:
    """How many entries of each descending row exceed each of that row's levels."""
    if rows.shape[0] == 1:
        return xp.searchsorted(-rows[0, :], -levels[0, :])[None, :]  # type: ignore[no-any-return]
    counts: Array = xp.zeros_like(levels, dtype=xp.int64)
    for bit in reversed(range(rows.shape[1].bit_length())):
        more = xp.minimum(counts + 2**bit, rows.shape[1])
        counts = xp.where(pick(xp, rows, more - 1) > levels, more, counts)
    return counts
