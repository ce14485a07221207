"""A chunk of items as a method sees it, with or without its equations, and the way back to the user's."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuproj.backends.protocol import Backend, Pass
from gpuproj.geometry.primitives import BlockMap
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, along_rows, columns_of, ratio
from gpuproj.methods.dual import DualAscent, Items
from gpuproj.methods.item_matrices import DenseRows, matrix_for
from gpuproj.methods.item_metric import ItemMetric
from gpuproj.run.batch.elimination import Elimination
from gpuproj.run.batch.items import ItemProblems, Multipliers
from gpuproj.run.settings import BATCH

# Multipliers with so many bits add up with no rounding, hundreds at a time.
_SHORT_BITS = 44


def on_unit_rows(problems: ItemProblems) -> Items:
    backend, rows, low, high = problems.backend, problems.rows, problems.low, problems.high
    xp, floor = backend.xp, 1.0 if rows.floor is None else rows.floor
    (lower, below), (upper, above) = (
        _passed(backend, _unit_side, side, rows.scale, rows.norms, floor, end)
        for side, end in ((problems.lower, -math.inf), (problems.upper, math.inf))
    )
    is_bounded = bool(xp.any(xp.isfinite(low) | xp.isfinite(high)))
    items = Items(problems.points, lower, upper, below, above, weights=problems.metric.diagonal)
    return items._replace(low=low, high=high) if is_bounded else items


def _passed(backend: Backend, function: Callable[..., Pass], side: Array, other: Array, *rest: Operand) -> list[Array]:
    """Run a pass with two results. They are vectors, unless the side or the next argument has a row for each item."""
    xp = backend.xp
    if side.ndim < other.ndim:
        side = side + xp.zeros_like(other)
    out = [xp.empty_like(side) for _ in range(2)]
    (backend.fused_items if side.ndim == 2 else backend.fused)(function, side, other, *rest, out=out)
    return out


def _unit_side(xp: Namespace, side: Array, scale: Array, norms: Array, floor: Array, end: Array) -> Pass:
    """Return the side of a unit row, and the violation for an excess of 1."""
    side = xp.where(norms > 0, side * scale, end)
    return (side, 1 / xp.maximum(xp.abs(side), floor)), (), ()


class Direct:
    """The user's unit rows, with the bounds apart. Every call with `chosen` is for some of the chunk's `items`."""

    def __init__(self, problems: ItemProblems, items: Items) -> None:
        self._problems, self._backend, self.items = problems, problems.backend, items
        self.matrix, self.metric = problems.rows.unit, problems.metric
        self.offsets = self._backend.xp.zeros_like(items.points[:, :1])
        """What the user's objective has beyond the method's."""

    def first_multipliers(self, y: Multipliers | None) -> Array:
        """Make the multipliers of the method's rows from the user's, if there are any."""
        shape = self.items.points.shape[0], self.items.lower.shape[-1]
        return self._backend.place.full(shape, 0, self._backend.xp.float64) if y is None else y.of_rows

    def start(self, chosen: Array, y: Array, x: Array | None) -> tuple[DualAscent, Array | None]:
        """Set the dual method up for those items, at their latest x. Also mark the rows it uses, if not all."""
        return DualAscent(self._backend, matrix_for(self.matrix, chosen), self.own(chosen), y), None

    def own(self, chosen: Array) -> Items:
        is_whole = chosen.shape[0] == self.items.points.shape[0]
        return self.items if is_whole else self.items.taken(self._backend.xp, chosen)

    def lifted(self, chosen: Array, x: Array) -> Array:
        """Return the user's points."""
        return x

    def through(self, matrix: BlockMap) -> BlockMap:
        """Turn a map of the user's variables into one of the method's."""
        return matrix

    def restore(self, chosen: Array, x: Array, y: Multipliers) -> tuple[Array, Multipliers]:
        """Return the user's points and multipliers. Those of the rows in y are of the method's."""
        return x, y


class Recentred(Direct):
    """For far points, where point − Aᵀy cancels most digits. The method only adds small steps to that difference.

    It is formed once, from short multipliers and the user's own rows. So with rows of small whole numbers it is exact.
    """

    def start(self, chosen: Array, y: Array, x: Array | None) -> tuple[DualAscent, Array | None]:
        xp, rows, items = self._backend.xp, self._problems.rows, self.own(chosen)
        if not y.shape[1]:
            return super().start(chosen, y, x)
        y = y * rows.scale
        sizes = along_rows(xp.max, xp.abs(y) * rows.norms)[:, None] * rows.scale
        grid = 2.0 ** (xp.floor(xp.log2(xp.where(sizes > 0, sizes, 1.0))) - _SHORT_BITS)
        y = grid * xp.floor(y / grid + 0.5)
        unclipped = items.points - rows.matrix.transposed_products(y) / items.weights
        return DualAscent(self._backend, self.matrix, items, y * rows.norms, unclipped, exact=True), None


class _InBasis(NamedTuple):
    matrix: BlockMap
    basis: Array

    def products(self, x: Array, out: Array | None = None) -> Array:
        return self.matrix.products(x @ self.basis.T)

    def transposed_products(self, y: Array, out: Array | None = None) -> Array:
        return self.matrix.transposed_products(y) @ self.basis


class Reduced(Direct):
    """x is the nearest point that meets the equations, plus `basis @ v`. The method looks for the shortest v."""

    def __init__(self, problems: ItemProblems, items: Items, shared: Elimination) -> None:
        backend, unit, metric = problems.backend, problems.rows.unit, problems.metric
        xp, scale, self._users, self._shared, self._backend = backend.xp, shared.scale, items, shared, backend
        misses = xp.take(items.upper - unit.products(items.points), shared.of_equations, axis=1)
        step = shared.equations.least_step(misses)
        if not metric.is_euclidean:
            step = step - (metric.times(step) @ shared.basis) @ shared.basis.T
        self._centres = items.points + step
        at_centres = self._stacked(unit.products(self._centres), self._centres)
        # The elimination may be that of an earlier batch, which had bounds.
        far = backend.place.full(step.shape[1], math.inf, step.dtype)
        low, high = (-far, far) if items.low is None else (items.low, items.high)
        ones = xp.ones_like(far)
        (lower, below), (upper, above) = (
            _passed(
                backend, _reduced_side, at_centres, self._stacked(side, bound), self._stacked(unit, ones), scale, end
            )
            for side, bound, unit, end in (
                (items.lower, low, items.below, -math.inf),
                (items.upper, high, items.above, math.inf),
            )
        )
        origin = backend.place.full((step.shape[0], shared.basis.shape[1]), 0, step.dtype)
        super().__init__(problems, Items(origin, lower, upper, below, above))
        self.matrix, self.metric = DenseRows(backend, shared.matrix), ItemMetric()
        (self.offsets,), self._member = backend.fused_items(_half_dot, step, metric.times(step)), scale < 0

    def _stacked(self, of_rows: NativeArray, of_bounds: NativeArray) -> Array:
        xp, pairs = self._backend.xp, zip((of_rows, of_bounds), self._shared[2:4], strict=True)
        parts = [xp.take(each, at, axis=each.ndim - 1) for each, at in pairs]
        if not parts[1].shape[-1]:
            return parts[0]
        if parts[0].ndim != parts[1].ndim:
            zeros = xp.zeros_like(self._users.points[:, :1])
            parts = [each + zeros for each in parts]
        return xp.concat(parts, axis=parts[0].ndim - 1)

    def first_multipliers(self, y: Multipliers | None) -> Array:
        if y is None:
            return super().first_multipliers(None)
        stacked = self._stacked(y.of_rows, self._problems.bound_multipliers(y))
        return ratio(self._backend.xp, stacked, self._shared.scale)

    def start(self, chosen: Array, y: Array, x: Array | None) -> tuple[DualAscent, Array | None]:
        """It uses the rows that any item has violated so far, or has a multiplier for."""
        backend, xp, matrix, items = self._backend, self._backend.xp, self._shared.matrix, self.own(chosen)
        if matrix.shape[0] * matrix.shape[1] < BATCH.working_set_from:
            return super().start(chosen, y, x)
        z = 0.0 if x is None else backend.multiply(x, matrix.T)
        self._member = self._member | xp.any((items.lower > z) | (items.upper < z) | (y != 0), axis=0)
        rows = backend.positions(self._member)
        y, *sides = (xp.take(each, rows, axis=1) for each in (y, *items[1:5]))  # type: ignore[arg-type]
        own = DenseRows(backend, xp.take(matrix, rows, axis=0))
        return DualAscent(backend, own, Items(items.points, *sides), y), self._member

    def lifted(self, chosen: Array, x: Array) -> Array:
        return self._of(self._centres, chosen) + self._backend.multiply(x, self._shared.basis.T)

    def through(self, matrix: BlockMap) -> BlockMap:
        return _InBasis(matrix, self._shared.basis)

    def restore(self, chosen: Array, x: Array, y: Multipliers) -> tuple[Array, Multipliers]:
        backend, xp, shared, problems = self._backend, self._backend.xp, self._shared, self._problems
        x, widths = self.lifted(chosen, x), (shared.of_rows.shape[0], shared.of_bounds.shape[0])
        others, of_bounded = columns_of(y.of_rows * shared.scale, widths)
        g = problems.metric.times(self._of(self._users.points, chosen) - x)
        of_bounds = spread_columns(backend, of_bounded, shared.is_bounded) if widths[1] else None
        zeros = backend.place.full((x.shape[0], shared.of_equations.shape[0]), 0, x.dtype)
        pull = problems.rows.unit.transposed_products(xp.take(xp.concat([zeros, others], axis=1), shared.order, axis=1))
        g = g - problems.sets.add_transposed(pull if of_bounds is None else pull + of_bounds, y.of_sets)
        of_rows = xp.take(xp.concat([shared.equations.multipliers(g), others], axis=1), shared.order, axis=1)
        return x, Multipliers(of_rows, of_bounds, y.of_sets)

    def _of(self, array: Array, chosen: Array) -> Array:
        return array if chosen.shape[0] == array.shape[0] else self._backend.xp.take(array, chosen, axis=0)


def _reduced_side(xp: Namespace, at_centres: Array, side: Array, unit: Array, scale: Array, end: Array) -> Pass:
    return (xp.where(scale > 0, (side - at_centres) * scale, end), ratio(xp, unit + 0 * at_centres, scale)), (), ()


def _half_dot(xp: Namespace, a: Array, b: Array) -> Pass:
    return (), (a * b / 2,), ()


def inside_sides(xp: Namespace, items: Items, margins: Array, tol: float) -> Items:
    """Move each item's sides inwards by its margin, where there is room, and let that count as the tolerance."""
    moves = xp.where(items.upper - items.lower > 2 * margins, margins, 0.0)
    below, above = (xp.where(moves * each > tol, tol / margins, each) for each in (items.below, items.above))
    return items._replace(lower=items.lower + moves, upper=items.upper - moves, below=below, above=above)


def spread_columns(backend: Backend, values: Array, member: Array) -> Array:
    """Put each item's values at the positions where `member` holds, and zero at the others."""
    xp = backend.xp
    ranks = xp.where(member, xp.cumulative_sum(xp.astype(member, xp.int64)), 0)
    zeros = backend.place.full((values.shape[0], 1), 0, values.dtype)
    return xp.take(xp.concat([zeros, values], axis=1), ranks, axis=1)
