"""Newton's method set up for some items of a chunk, and when it is done with one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuproj.geometry.maps import Identity
from gpuproj.geometry.primitives import BlockMap
from gpuproj.helpers.arrays import Array, NativeArray, Operand, clip, columns_of
from gpuproj.methods.batched_newton.compromise import BatchedCompromise
from gpuproj.methods.batched_newton.method import BatchedNewton, Schedule
from gpuproj.methods.batched_newton.penalties import OnBox, OnSet, Penalty, Sides
from gpuproj.methods.item_matrices import DenseRows, matrix_for
from gpuproj.methods.item_metric import ItemMetric
from gpuproj.run.batch.ascent import Aim
from gpuproj.run.batch.formulation import Direct
from gpuproj.run.batch.items import ItemProblems, Multipliers
from gpuproj.run.settings import BATCH_NEWTON as NEWTON


class ByNewton:
    """Its multipliers are those of the form's rows, of its bounds if it has any, and of the sets, side by side."""

    def __init__(self, problems: ItemProblems, form: Direct) -> None:
        self._problems, self._form, self._backend, self.offsets = problems, form, problems.backend, form.offsets
        items, stacks = form.items, problems.sets.stacks
        n = items.points.shape[1]
        self._widths = [items.lower.shape[-1], 0 if items.low is None else n, problems.sets.size]
        rows = self._widths[0] + self._widths[2]
        self.has_factor = n <= NEWTON.most_variables and rows * n * n <= NEWTON.most_work
        self.has_factor &= all(each.single.projection.suits_a_factor for each in stacks)
        self._first_and_growth = NEWTON.with_factor if self.has_factor else NEWTON.without_factor
        self.item_entries = n * (rows + 2 * n) if self.has_factor else rows + n
        """What a step holds for each item."""
        maps = [form.matrix, Identity(self._backend, n, items.points.dtype)]
        maps += [form.through(each.single.matrix) for each in stacks]
        self._maps = [self._stored(each, n) for each in maps] if self.has_factor else maps

    def _stored(self, matrix: BlockMap, n: int) -> BlockMap:
        if isinstance(matrix, DenseRows | Identity):
            return matrix
        xp, places = self._backend.xp, self._backend.place.arange(n)
        return DenseRows(self._backend, matrix.products(xp.astype(places[:, None] == places, xp.float64)).T)

    def first_multipliers(self, y: Multipliers | None) -> Array:
        xp, full, count = self._backend.xp, self._backend.place.full, self.offsets.shape[0]
        if y is None:
            return full((count, sum(self._widths)), 0, xp.float64)
        of_bounds = [self._problems.bound_multipliers(y)] if self._widths[1] else []
        of_sets = full((count, self._widths[2]), 0, xp.float64) if y.of_sets is None else y.of_sets
        return xp.concat([self._form.first_multipliers(y), *of_bounds, of_sets], axis=1)

    def start(self, chosen: Array, y: Array, gap: float) -> BatchedNewton:
        """Start where the Lagrangian of y is least."""
        xp, sets = self._backend.xp, self._problems.sets.taken(chosen)
        metric, points = self._form.metric.taken(xp, chosen), self._form.own(chosen).points
        maps, parts = self._maps_for(chosen), self._split(y)
        pulls = (matrix.transposed_products(part) for matrix, part in zip(maps, parts, strict=True) if part.shape[1])
        away = -metric.solved(sum(pulls, 0 * points))
        if sets.penalty is None:
            first, growth = self._first_and_growth
            # A set's excess is rounded, and its multiplier has σ times that error.
            most = min(max(gap / NEWTON.projection_error, first), NEWTON.most_with_sets) if sets.stacks else NEWTON.most
            size = metric.mean(xp, points)
            schedule = Schedule(first * size, most * size, growth)
        else:
            schedule = Schedule(sets.penalty, sets.penalty, 1.0)
        penalties = self._penalties(chosen, maps, points + away, [each / schedule.first for each in parts])
        return BatchedNewton(self._backend, metric, points + away, away, penalties, schedule, self.has_factor)

    def start_compromise(self, chosen: Array, weights: Operand) -> BatchedCompromise:
        """Start from the points. The form has to be the user's own."""
        problems = self._problems.taken(chosen)
        x = clip(self._backend.xp, problems.points, problems.low, problems.high)
        ones = self._backend.xp.ones_like(x[:, :1])
        zeros = self._split(self._backend.place.full((x.shape[0], sum(self._widths)), 0, x.dtype))
        own = weights, NEWTON.bounds_weight
        penalties = self._penalties(chosen, self._maps_for(chosen), x, zeros, own)
        for k, each in enumerate(penalties):
            each.is_soft = not (k == 1 and self._widths[1])
        first, growth = self._first_and_growth
        schedule = Schedule(first * ones, NEWTON.most_for_compromise * ones, growth)
        return BatchedCompromise(self._backend, ItemMetric(), x, 0 * x, penalties, schedule, self.has_factor)

    def multipliers(self, y: Array) -> Multipliers:
        of_rows, of_bounds, of_sets = columns_of(y, self._widths)
        return Multipliers(of_rows, *(each if each.shape[1] else None for each in (of_bounds, of_sets)))

    def _maps_for(self, chosen: Array) -> list[BlockMap]:
        return [matrix_for(each, chosen) for each in self._maps]

    def _split(self, y: Array) -> list[Array]:
        return columns_of(y, [*self._widths[:2], *(each.size for each in self._problems.sets.stacks)])

    def _penalties(
        self, chosen: Array, maps: Sequence[BlockMap], x: Array, forces: Sequence[Array],
        weights: tuple[Operand, float] = (1.0, 1.0),
    ) -> list[Penalty]:  # fmt: skip
        backend, items = self._backend, self._form.own(chosen)
        sides = Sides(items.lower, items.upper, items.below, items.above)
        found: list[Penalty] = [OnBox(backend, maps[0], maps[0].products(x), sides, forces[0], weights[0])]
        if items.low is not None and items.high is not None:
            found.append(OnBox(backend, maps[1], x, Sides(items.low, items.high), forces[1], weights[1]))
        for own, matrix, force in zip(self._problems.sets.taken(chosen).stacks, maps[2:], forces[2:], strict=True):
            z = own.single.matrix.products(self._form.lifted(chosen, x))
            found.append(OnSet(backend, matrix, z, own, force))
        return found


class NewtonRule:
    """Says of each item whether Newton's method is done with it, and whether it lags."""

    def __init__(self, method: BatchedNewton, aim: Aim, most_products: int) -> None:
        self._method, self._aim, self._most_products = method, aim, most_products

    def look(
        self, steps: int, live: NativeArray, found: Any, tol: NativeArray, allowed: NativeArray
    ) -> tuple[NativeArray, NativeArray]:
        """Judge the `NewtonMeasures` of the live items, on the host."""
        is_out_of_work = steps >= NEWTON.most_steps or self._method.products >= self._most_products
        is_lagging = (found.setbacks >= NEWTON.setbacks) | ~np.isfinite(found.error) | is_out_of_work
        if isinstance(self._method, BatchedCompromise):
            return found.error <= NEWTON.cancelled, is_lagging | (found.residual <= tol)
        is_exact = found.error <= np.maximum(self._aim.gap * found.x_size, tol)
        return (found.residual <= tol) & (found.slackness <= allowed) & is_exact, is_lagging
