"""One chunk of a batch: rounds of the dual method and the verifier, until no item is left to gain from another."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpuproj.helpers.arrays import Array, NativeArray, to_host
from gpuproj.methods.dual import DualAscent, Items
from gpuproj.run.batch.ascent import ascend
from gpuproj.run.batch.formulation import Direct, Elimination, Reduced, spread_columns
from gpuproj.run.batch.inputs import ItemData
from gpuproj.run.options import Options
from gpuproj.run.prepare import Original, without_far_sides
from gpuproj.run.settings import BATCH
from gpuproj.run.verify import Tolerances
from gpuproj.run.verify.items import Verdicts, verify_items


class Part(NamedTuple):
    """Some items, which take the place of the same ones in any earlier part."""

    items: NativeArray
    steps: NativeArray
    """These two are on the host."""
    verdicts: Verdicts


class Chunk:
    def __init__(self, original: Original, data: ItemData, options: Options) -> None:
        lower, upper = without_far_sides(original.system.xp, data.lower, data.upper, original.loaded.norms)
        self._original, self._options, self._data = original, options, data._replace(lower=lower, upper=upper)
        self._backend, self._count = original.system.backend, data.points.shape[0]

    def at_start(self) -> Part:
        """With no work done."""
        every, points = np.arange(self._count), self._data.points
        zeros = self._backend.place.full((self._count, self._data.lower.shape[-1]), 0, points.dtype)
        return Part(every, 0 * every, self._verified(self._backend.place.put(every), points, zeros))

    def rounds(self, shared: Elimination | None, is_over: Callable[[], bool]) -> Iterator[Part]:
        """An item that the verifier rejects goes on with more rows in the working set, or else more strictly."""
        backend, xp, system, items = self._backend, self._backend.xp, self._original.system, self._items()
        form = Direct(system, items) if shared is None else Reduced(system, items, shared)
        y, x = form.first_multipliers(self._first_multipliers()), None
        live, steps, strictness, rows = np.arange(self._count), np.zeros(self._count, int), BATCH.strictness, -1
        for _ in range(BATCH.rounds):
            chosen = backend.place.put(live)
            matrix, own, member = form.working_set(chosen, y, x)
            strictness, rows = strictness * (BATCH.stricter if own.lower.shape[-1] == rows else 1), own.lower.shape[-1]
            if strictness < BATCH.strictest:
                return
            y = y if member is None else xp.take(y, backend.indices(member, rows), axis=1)
            offsets, left = xp.take(form.offsets, chosen, axis=0), self._options.max_iter - steps[live]
            found = ascend(
                backend, DualAscent(backend, matrix, own, y), offsets, self._options, strictness, left, is_over
            )
            y = found.y if member is None else spread_columns(system, found.y, member)
            verdicts = self._verified(chosen, *form.restore(chosen, found.x, y))
            steps[live] += found.steps
            yield Part(live, steps[live], verdicts)
            if found.interrupt is not None:
                raise found.interrupt
            again = np.flatnonzero(found.is_done & ~to_host(verdicts.is_optimal)[:, 0])
            if not again.size or is_over():
                return
            live, (x, y) = live[again], (xp.take(each, backend.place.put(again), axis=0) for each in (found.x, y))

    def _items(self) -> Items:
        """On unit rows."""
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

    def _verified(self, chosen: Array, x: Array, y: Array) -> Verdicts:
        xp, is_whole = self._backend.xp, chosen.shape[0] == self._count
        points, lower, upper, low, high = (
            each if is_whole or each.ndim == 1 else xp.take(each, chosen, axis=0) for each in self._data[:5]
        )
        tolerances = Tolerances(self._options.gap, self._options.abs_gap)
        return verify_items(self._original, points, (lower, upper), (low, high), x, y, tolerances)
