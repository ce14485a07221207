"""One chunk of a batch: rounds of the dual method and the verifier, until no item is left to gain from another."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpuproj.helpers.arrays import Array, Namespace, NativeArray, along_rows, to_host
from gpuproj.helpers.checks import is_rounded
from gpuproj.methods.dual import Items
from gpuproj.methods.proof.farkas import ROUNDINGS
from gpuproj.run.batch.ascent import Aim, ascend
from gpuproj.run.batch.continuation import approach, remoteness
from gpuproj.run.batch.formulation import Direct, Elimination, Recentred, Reduced, inside_sides, spread_columns
from gpuproj.run.batch.items import ItemData
from gpuproj.run.options import Options
from gpuproj.run.prepare import Original
from gpuproj.run.settings import BATCH
from gpuproj.run.sides import without_far_sides, without_rounded_sides
from gpuproj.run.verify import Tolerances
from gpuproj.run.verify.items import Verdicts, verify_items


class Part(NamedTuple):
    """Some items, which take the place of the same ones in any earlier part."""

    items: NativeArray
    steps: NativeArray
    is_optimal: NativeArray
    has_rounded_side: NativeArray
    """These four are on the host."""
    verdicts: Verdicts


class Chunk:
    def __init__(self, original: Original, data: ItemData, options: Options, is_over: Callable[[], bool]) -> None:
        backend, norms, count = original.system.backend, original.loaded.norms, data.points.shape[0]
        sides = without_rounded_sides(backend, *without_far_sides(backend.xp, data.lower, data.upper, norms), norms)
        self._original, self._options, self._backend, self._is_over = original, options, backend, is_over
        self._data = data._replace(lower=sides.lower, upper=sides.upper)
        self._aim = Aim(options.tol, options.gap, options.abs_gap)
        """Of the current attempt, for the method and the verifier alike."""
        # On the host, with an entry for each item.
        self._has_rounded_side = np.broadcast_to(sides.were_rounded, count)
        self._steps, self._x_sizes = np.zeros(count, int), np.zeros(count)
        self._is_measured, self._is_optimal = np.zeros((2, count), bool)

    def at_start(self) -> Part:
        """Verify every item with no work done."""
        points = self._data.points
        zeros = self._backend.place.full((points.shape[0], self._data.lower.shape[-1]), 0, points.dtype)
        return self._verified(np.arange(points.shape[0]), points, zeros)

    def parts(self, shared: Elimination | None) -> Iterator[Part]:
        """Yield what each round finds. The first part has every item."""
        options, items = self._options, self._on_unit_rows()
        for tol, gap in dict.fromkeys(filter(None, (options.first_aim, (options.tol, options.gap)))):
            self._aim = Aim(tol, gap, options.abs_gap)
            yield from self._attempt(items, shared, self._is_left())
            # Where x is so large that its rounding exceeds the tolerance, only a point inside the rows can meet them.
            roundings = ROUNDINGS * self._original.system.eps * self._x_sizes
            if (is_coarse := self._is_left() & (roundings > tol)).any():
                inside = inside_sides(self._backend.xp, items, self._backend.place.put(roundings[:, None]), tol)
                yield from self._attempt(inside, shared, is_coarse)

    def _is_left(self) -> NativeArray:
        may_go_on = (self._steps < self._options.max_iter) & (not self._is_over())
        return ~self._is_measured | (may_go_on & ~self._is_optimal)

    def _attempt(self, items: Items, shared: Elimination | None, is_chosen: NativeArray) -> Iterator[Part]:
        """Solve those items in the usual way, and then the far ones that are left by a continuation."""
        if not is_chosen.any():
            return
        system, xp = self._original.system, self._backend.xp
        # Eliminating the equations spreads the rounding of a huge entry, such as a mask, over all the others.
        is_huge = BATCH.spread_rounding * _largest_entries(xp, items.points) > self._aim.tol
        is_far = functools.cache(lambda: remoteness(xp, items) > BATCH.far)
        is_usual = is_chosen & ~(is_huge & is_far()) if is_huge.any() else is_chosen
        if not (is_usual | self._is_measured).all():
            yield self.at_start()
        if is_usual.any():
            form = Direct(system, items) if shared is None else Reduced(system, items, shared)
            yield from self._rounds(form, live := np.flatnonzero(is_usual), self._first_multipliers(form, live))
        is_left = is_chosen & self._is_left()
        if is_left.any() and (live := np.flatnonzero(is_left & is_far())).size:
            yield from self._far_items(Recentred(self._original, items), live)

    def _far_items(self, form: Recentred, live: NativeArray) -> Iterator[Part]:
        own = form.items.taken(self._backend.xp, self._backend.place.put(live))
        left = self._options.max_iter - self._steps[live]
        found = approach(self._original.system, own, self._first_multipliers(form, live), left, self._is_over)
        self._steps[live] += found.steps
        if found.interrupt is not None:
            raise found.interrupt
        yield from self._rounds(form, live, found.y)

    def _rounds(self, form: Direct, live: NativeArray, y: Array) -> Iterator[Part]:
        """An item that the verifier rejects goes on with more rows in the working set, or else more strictly."""
        backend, xp, system, options = self._backend, self._backend.xp, self._original.system, self._options
        x, strictness, rows = None, BATCH.strictness, -1
        for _ in range(BATCH.rounds):
            chosen = backend.place.put(live)
            matrix, own, member = form.working_set(chosen, y, x)
            strictness, rows = strictness * (BATCH.stricter if own.lower.shape[-1] == rows else 1), own.lower.shape[-1]
            if strictness < BATCH.strictest:
                return
            y = y if member is None else xp.take(y, backend.indices(member, rows), axis=1)
            aim = Aim(*(strictness * each for each in self._aim))
            offsets, left = xp.take(form.offsets, chosen, axis=0), options.max_iter - self._steps[live]
            found = ascend(backend, form.start(matrix, own, y), offsets, aim, left, self._is_over)
            y = found.y if member is None else spread_columns(system, found.y, member)
            self._steps[live] += found.steps
            yield self._verified(live, *form.restore(chosen, found.x, y))
            if found.interrupt is not None:
                raise found.interrupt
            again = np.flatnonzero(found.is_done & ~self._is_optimal[live])
            if not again.size or self._is_over():
                return
            live, x, y = live[again], self._of(found.x, again), self._of(y, again)

    def _of(self, array: Array, items: NativeArray) -> Array:
        """Take those rows, with no copy if they are all."""
        is_whole = items.size == array.shape[0]
        return array if is_whole else self._backend.xp.take(array, self._backend.place.put(items), axis=0)

    def _on_unit_rows(self) -> Items:
        xp, loaded, data = self._backend.xp, self._original.loaded, self._data
        sides = [
            xp.where(loaded.norms > 0, side * loaded.scale, end)
            for side, end in zip(data[1:3], (-math.inf, math.inf), strict=True)
        ]
        below, above = (1 / xp.maximum(xp.abs(side), 1.0 if loaded.floor is None else loaded.floor) for side in sides)
        is_bounded = bool(xp.any(xp.isfinite(data.low) | xp.isfinite(data.high)))
        return Items(data.points, sides[0], sides[1], below, above, *(data[3:5] if is_bounded else ()))

    def _first_multipliers(self, form: Direct, live: NativeArray) -> Array:
        xp, data, start = self._backend.xp, self._data, None
        if data.start is not None:
            # A side may have gone since.
            has_side = xp.isfinite(xp.where(data.start > 0, data.upper, data.lower))
            start = xp.where(has_side, data.start * self._original.loaded.norms, 0.0)
        return self._of(form.first_multipliers(start), live)

    def _verified(self, live: NativeArray, x: Array, y: Array) -> Part:
        points, lower, upper, low, high = (each if each.ndim == 1 else self._of(each, live) for each in self._data[:5])
        tolerances = Tolerances(self._aim.gap, self._aim.abs_gap)
        verdicts = verify_items(self._original, points, (lower, upper), (low, high), x, y, self._aim.tol, tolerances)
        if self._aim.tol < self._options.tol and y.shape[1] and is_rounded(self._original.loaded.A):
            verdicts = verdicts._replace(is_optimal=verdicts.is_optimal & self._cancels_little(y, verdicts.objective))
        self._is_optimal[live], self._is_measured[live] = to_host(verdicts.is_optimal)[:, 0], True
        if not self._is_optimal[live].all():
            self._x_sizes[live] = _largest_entries(self._backend.xp, verdicts.x)
        return Part(live, self._steps[live], self._is_optimal[live], self._has_rounded_side[live], verdicts)

    def _cancels_little(self, y: Array, objective: Array) -> Array:
        """Multipliers far larger than the move rest on digits that an A in float32 lacks, and a looser aim ignores."""
        xp = self._backend.xp
        most: Array = BATCH.most_cancelling * xp.sqrt(2 * objective) + self._aim.tol
        return along_rows(xp.max, xp.abs(y))[:, None] <= most


def _largest_entries(xp: Namespace, rows: Array) -> NativeArray:
    return to_host(along_rows(xp.max, xp.abs(rows)))
