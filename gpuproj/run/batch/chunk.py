"""One chunk of a batch: rounds of the dual method and the verifier, until no item is left to gain from another."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuproj.helpers.arrays import Array, NativeArray, along_rows, to_host
from gpuproj.helpers.checks import is_rounded
from gpuproj.methods.dual import Items
from gpuproj.run.batch.ascent import Aim, ascend
from gpuproj.run.batch.continuation import approach, remoteness
from gpuproj.run.batch.formulation import Direct, Elimination, Recentred, Reduced, spread_columns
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
        lower, upper = without_far_sides(original.system.xp, data.lower, data.upper, original.loaded.norms)
        lower, upper, self._has_rounded_side = without_rounded_sides(
            original.system.backend, lower, upper, original.loaded.norms
        )
        self._original, self._options, self._data = original, options, data._replace(lower=lower, upper=upper)
        self._backend, self._count, self._is_over = original.system.backend, data.points.shape[0], is_over
        self._steps, self._is_optimal = np.zeros(self._count, int), np.zeros(self._count, bool)
        self._is_measured = np.zeros(self._count, bool)
        self._aim = Aim(options.tol, options.gap, options.abs_gap)
        """Of the current attempt, for the method and the verifier alike."""

    def at_start(self) -> Part:
        """Verify every item with no work done."""
        every, points = np.arange(self._count), self._data.points
        zeros = self._backend.place.full((self._count, self._data.lower.shape[-1]), 0, points.dtype)
        return self._verified(every, points, zeros)

    def parts(self, shared: Elimination | None) -> Iterator[Part]:
        """Yield what each round finds. The first part has every item."""
        options = self._options
        for tol, gap in dict.fromkeys(filter(None, (options.first_aim, (options.tol, options.gap)))):
            self._aim = Aim(tol, gap, options.abs_gap)
            yield from self._attempt(shared)
            if not self._is_left().any() or self._is_over():
                return

    def _is_left(self) -> NativeArray:
        return ~self._is_optimal & (self._steps < self._options.max_iter) | ~self._is_measured

    def _attempt(self, shared: Elimination | None) -> Iterator[Part]:
        system, xp, items = self._original.system, self._backend.xp, self._items
        # Eliminating the equations spreads the rounding of a huge entry, such as a mask, over all the others.
        is_huge = BATCH.spread_rounding * to_host(along_rows(xp.max, xp.abs(items.points))) > self._aim.tol
        live = np.flatnonzero(self._is_left() & ~(is_huge & self._is_far if is_huge.any() else is_huge))
        if live.size < self._count and not self._is_measured.any():
            yield self.at_start()
        if live.size:
            form = Direct(system, items) if shared is None else Reduced(system, items, shared)
            yield from self._rounds(form, live, self._of(form.first_multipliers(self._first_multipliers()), live))
        is_left = self._is_left()
        if is_left.any() and (is_left & self._is_far).any() and not self._is_over():
            yield from self._far_items(np.flatnonzero(is_left & self._is_far))

    def _far_items(self, live: NativeArray) -> Iterator[Part]:
        form = Recentred(self._original, self._items)
        own = self._items.taken(self._backend.xp, self._backend.place.put(live))
        y, left = (
            self._of(form.first_multipliers(self._first_multipliers()), live),
            self._options.max_iter - self._steps,
        )
        found = approach(self._original.system, own, y, left[live], self._is_over)
        self._steps[live] += found.steps
        if found.interrupt is not None:
            raise found.interrupt
        yield from self._rounds(form, live, found.y)

    @cached_property
    def _is_far(self) -> NativeArray:
        return remoteness(self._backend.xp, self._items) > BATCH.far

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

    @cached_property
    def _items(self) -> Items:
        """The chunk on unit rows."""
        xp, loaded, data = self._backend.xp, self._original.loaded, self._data
        sides = [
            xp.where(loaded.norms > 0, side * loaded.scale, end)
            for side, end in zip(data[1:3], (-math.inf, math.inf), strict=True)
        ]
        below, above = (1 / xp.maximum(xp.abs(side), 1.0 if loaded.floor is None else loaded.floor) for side in sides)
        is_bounded = bool(xp.any(xp.isfinite(data.low) | xp.isfinite(data.high)))
        return Items(data.points, sides[0], sides[1], below, above, *(data[3:5] if is_bounded else ()))

    def _first_multipliers(self) -> Array | None:
        xp, data = self._backend.xp, self._data
        if data.start is None:
            return None
        # A side may have gone since.
        has_side = xp.isfinite(xp.where(data.start > 0, data.upper, data.lower))
        return xp.where(has_side, data.start * self._original.loaded.norms, 0.0)

    def _verified(self, live: NativeArray, x: Array, y: Array) -> Part:
        points, lower, upper, low, high = (each if each.ndim == 1 else self._of(each, live) for each in self._data[:5])
        tolerances = Tolerances(self._aim.gap, self._aim.abs_gap)
        verdicts = verify_items(self._original, points, (lower, upper), (low, high), x, y, self._aim.tol, tolerances)
        if self._aim.tol < self._options.tol and y.shape[1] and is_rounded(self._original.loaded.A):
            verdicts = verdicts._replace(is_optimal=verdicts.is_optimal & self._cancels_little(y, verdicts.objective))
        self._is_optimal[live], self._is_measured[live] = to_host(verdicts.is_optimal)[:, 0], True
        has_rounded_side = np.broadcast_to(self._has_rounded_side, self._count)[live]
        return Part(live, self._steps[live], self._is_optimal[live], has_rounded_side, verdicts)

    def _cancels_little(self, y: Array, objective: Array) -> Array:
        """Multipliers far larger than the move rest on digits that an A in float32 lacks, and a looser aim ignores."""
        xp = self._backend.xp
        most: Array = BATCH.most_cancelling * xp.sqrt(2 * objective) + self._aim.tol
        return along_rows(xp.max, xp.abs(y))[:, None] <= most
