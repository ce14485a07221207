"""A chunk of items as the dual method sees it, with or without its equations, and the way back to the user's."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpuproj.helpers.arrays import Array, Namespace, NativeArray, along_rows, clip, is_sparse, ratio, to_host
from gpuproj.helpers.checks import is_rounded
from gpuproj.helpers.matrices import host_csr, with_scaled_rows
from gpuproj.methods.dual import BlockMap, DualAscent, Items
from gpuproj.methods.system import System
from gpuproj.run.batch.equations import Equations, factorised
from gpuproj.run.prepare import Original
from gpuproj.run.settings import BATCH

# A row with less than this length in the null space is fixed by the equations. The verifier sees if it is met.
_CONSTANT = 1e-9
# Rows in float32 that are dependent to this part were meant to be so.
_FLOAT32_ROUNDING = 5e-7
# Multipliers with so many bits add up with no rounding, hundreds at a time.
_SHORT_BITS = 44


class Direct:
    """The user's unit rows, with the bounds met by clipping. Every call is for some of the chunk's `items`."""

    def __init__(self, system: System, items: Items) -> None:
        self._system, self.items = system, items
        self.offsets = system.xp.zeros_like(items.points[:, :1])
        """What the user's objective has beyond the method's."""

    def first_multipliers(self, y: Array | None) -> Array:
        """Make the method's start from the multipliers of the unit rows, if there are any."""
        shape = self.items.points.shape[0], self.items.lower.shape[-1]
        return self._system.backend.place.full(shape, 0, self._system.xp.float64) if y is None else y

    def working_set(self, chosen: Array, y: Array, x: Array | None) -> tuple[BlockMap, Items, Array | None]:
        """Choose the rows for those items at their latest x. Also mark which rows those are, unless they are all."""
        return self._system.matrix, self.items.taken(self._system.xp, chosen), None

    def start(self, matrix: BlockMap, items: Items, y: Array) -> DualAscent:
        """Set the method up on a working set."""
        return DualAscent(self._system.backend, matrix, items, y)

    def restore(self, chosen: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """The user's points, and the multipliers of the unit rows."""
        return x, y


class Recentred(Direct):
    """For far points, where point − Aᵀy cancels most digits. The method only adds small steps to that difference.

    It is formed once, from short multipliers and the user's own rows. So with rows of small whole numbers it is exact.
    """

    def __init__(self, original: Original, items: Items) -> None:
        super().__init__(original.system, items)
        self._original = original

    def start(self, matrix: BlockMap, items: Items, y: Array) -> DualAscent:
        xp, loaded = self._system.xp, self._original.loaded
        if not y.shape[1]:
            return super().start(matrix, items, y)
        y = y * loaded.scale
        sizes = along_rows(xp.max, xp.abs(y) * loaded.norms)[:, None] * loaded.scale
        grid = 2.0 ** (xp.floor(xp.log2(xp.where(sizes > 0, sizes, 1.0))) - _SHORT_BITS)
        y = grid * xp.floor(y / grid + 0.5)
        unclipped = items.points - self._original.matrix.transposed_products(y)
        return DualAscent(self._system.backend, matrix, items, y * loaded.norms, unclipped, exact=True)


class Elimination(NamedTuple):
    """What the items share. The method's rows are the other rows and then the bounds, in the null space."""

    equations: Equations
    of_equations: Array
    of_rows: Array
    of_bounds: Array
    """These three are indices."""
    basis: Array
    matrix: Array
    scale: Array
    """That gives the method's rows a length of 1."""
    order: Array
    """Of the user's rows, among the equations and then the others."""
    is_bounded: Array
    """The mask that `of_bounds` lists."""


def eliminated(
    original: Original, is_equation: NativeArray, is_bounded: NativeArray, budget: float
) -> Elimination | None:
    """Factorise the equations, if that is predicted to take at most so many nanoseconds. The masks are on the host."""
    system = original.system
    matrix, put = system.matrix, system.backend.place.put
    if not (matrix.has_rows and is_equation.any()) or matrix.entries > BATCH.most_reduced:
        return None
    rows = with_scaled_rows(host_csr(matrix.stored), to_host(matrix.scale), float)
    of_equations, of_rows, of_bounds = map(np.flatnonzero, (is_equation, ~is_equation, is_bounded))
    precision = _FLOAT32_ROUNDING if is_rounded(original.loaded.A) else 0.0
    equations = factorised(rows[of_equations], of_rows.size + of_bounds.size, system.backend, precision, budget)
    if equations is None:
        return None
    others = rows[of_rows] if is_sparse(matrix.stored) else scipy.sparse.csr_array(rows[of_rows]).toarray()
    reduced = np.vstack([others @ equations.basis, equations.basis[of_bounds]])
    lengths = np.sqrt(np.einsum("ij,ij->i", reduced, reduced))
    scale = 1 / np.where(lengths > max(_CONSTANT, precision), lengths, np.inf)
    arrays = of_equations, of_rows, of_bounds, equations.basis, scale[:, None] * reduced, scale
    order = np.argsort(np.append(of_equations, of_rows))
    return Elimination(equations, *map(put, (*map(np.ascontiguousarray, arrays), order, is_bounded)))


class _DenseRows(NamedTuple):
    matrix: Array

    def products(self, x: Array) -> Array:
        return x @ self.matrix.T

    def transposed_products(self, y: Array) -> Array:
        return y @ self.matrix


class Reduced(Direct):
    """x is the nearest point that meets the equations, plus `basis @ v`. The method looks for the shortest v."""

    def __init__(self, system: System, items: Items, shared: Elimination) -> None:
        xp, scale, self._users, self._shared = system.xp, shared.scale, items, shared
        misses = xp.take(items.upper - system.matrix.products(items.points), shared.of_equations, axis=1)
        step = shared.equations.least_step(misses)
        self._centres = items.points + step
        at_centres = self._stacked(system.matrix.products(self._centres), self._centres, xp)
        # The elimination may be that of an earlier batch, which had bounds.
        far = xp.full_like(system.low, np.inf)
        low, high = (-far, far) if items.low is None else (items.low, items.high)
        lower, upper = (
            xp.where(scale > 0, (self._stacked(*sides, xp) - at_centres) * scale, infinity)
            for sides, infinity in (((items.lower, low), -np.inf), ((items.upper, high), np.inf))
        )
        below, above = (ratio(xp, self._stacked(each, xp.ones_like(system.low), xp), scale) for each in items[3:5])
        origin = system.backend.place.full((step.shape[0], shared.basis.shape[1]), 0, step.dtype)
        super().__init__(system, Items(origin, lower, upper, below, above))
        self.offsets, self._member = xp.sum(step * step, axis=1, keepdims=True) / 2, scale < 0

    def _stacked(self, of_rows: NativeArray, of_bounds: NativeArray, xp: NativeArray) -> Array:
        parts = [
            xp.take(each, at, axis=each.ndim - 1)
            for each, at in zip((of_rows, of_bounds), self._shared[2:4], strict=True)
        ]
        if parts[0].ndim != parts[1].ndim:
            zeros = xp.zeros_like(self._users.points[:, :1])
            parts = [each + zeros for each in parts]
        stacked: Array = xp.concat(parts, axis=parts[0].ndim - 1)
        return stacked

    def first_multipliers(self, y: Array | None) -> Array:
        if y is None:
            return super().first_multipliers(None)
        xp, items = self._system.xp, self._users
        v = items.points - self._system.matrix.transposed_products(y)
        of_bounds = 0 * v if items.low is None or items.high is None else v - clip(xp, v, items.low, items.high)
        return ratio(xp, self._stacked(y, of_bounds, xp), self._shared.scale)

    def working_set(self, chosen: Array, y: Array, x: Array | None) -> tuple[BlockMap, Items, Array | None]:
        """The rows that any item has violated so far, or has a multiplier for."""
        xp, matrix, items = self._system.xp, self._shared.matrix, self.items.taken(self._system.xp, chosen)
        if matrix.shape[0] * matrix.shape[1] < BATCH.working_set_from:
            return _DenseRows(matrix), items, None
        z = 0.0 if x is None else x @ matrix.T
        self._member = self._member | xp.any((items.lower > z) | (items.upper < z) | (y != 0), axis=0)
        rows = self._system.backend.positions(self._member)
        sides = (xp.take(each, rows, axis=each.ndim - 1) for each in items[1:5])  # type: ignore[union-attr, arg-type]
        return _DenseRows(xp.take(matrix, rows, axis=0)), Items(items.points, *sides), self._member

    def restore(self, chosen: Array, x: Array, y: Array) -> tuple[Array, Array]:
        xp, shared, y = self._system.xp, self._shared, y * self._shared.scale
        x, count = xp.take(self._centres, chosen, axis=0) + x @ shared.basis.T, shared.of_rows.shape[0]
        zeros = self._system.backend.place.full((y.shape[0], shared.of_equations.shape[0]), 0, y.dtype)
        others, of_bounds = y[:, :count], y[:, count:] if count < y.shape[1] else y[:, :0]
        g = xp.take(self._users.points, chosen, axis=0) - x - spread_columns(self._system, of_bounds, shared.is_bounded)
        g = g - self._system.matrix.transposed_products(
            xp.take(xp.concat([zeros, others], axis=1), shared.order, axis=1)
        )
        return x, xp.take(xp.concat([shared.equations.multipliers(g), others], axis=1), shared.order, axis=1)


def inside_sides(xp: Namespace, items: Items, margins: Array, tol: float) -> Items:
    """Move each item's sides inwards by its margin, where there is room, and let that count as the tolerance."""
    moves = xp.where(items.upper - items.lower > 2 * margins, margins, 0.0)
    below, above = (xp.where(moves * each > tol, tol / margins, each) for each in (items.below, items.above))
    return items._replace(lower=items.lower + moves, upper=items.upper - moves, below=below, above=above)


def spread_columns(system: System, values: Array, member: Array) -> Array:
    """Put each item's values at the positions where `member` holds, and zero at the others."""
    xp = system.xp
    ranks = xp.where(member, xp.cumulative_sum(xp.astype(member, xp.int64)), 0)
    zeros = system.backend.place.full((values.shape[0], 1), 0, values.dtype)
    return xp.take(xp.concat([zeros, values], axis=1), ranks, axis=1)
