"""Rough multipliers for points that are far from their sets.

For a far point the dual function is nearly that of a linear program: long flat pieces with sharp edges. An exact line
search crosses a few of those. Where there are many, the point starts near the set and moves out in stages, each from
the last one's multipliers. That continuation is the ε-scaling of Bertsekas's auction algorithm.
"""

import math
from collections.abc import Callable

import numpy as np

from gpuproj.backends.protocol import Backend
from gpuproj.geometry.primitives import BlockMap
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, along_rows, clip, ratio, to_host
from gpuproj.methods.dual import DualAscent, Items
from gpuproj.run.batch.ascent import Aim, Ascended, ascend
from gpuproj.run.settings import BATCH


def remoteness(xp: Namespace, items: Items) -> NativeArray:
    """Return, on the host, how many times as large as its set each point is. For a cone, which has no size, zero."""
    return to_host(ratio(xp, along_rows(xp.max, xp.abs(items.points))[:, None], _set_sizes(xp, items)))[:, 0]


def approach(
    backend: Backend, matrix: BlockMap, items: Items, y: Array, most_steps: NativeArray, is_over: Callable[[], bool]
) -> Ascended:
    """Go from y to multipliers that are near enough for the dual method to finish from."""
    xp, put = backend.xp, backend.place.put
    first = _roughly(backend, matrix, items, y, most_steps, is_over)
    lagging = np.flatnonzero(~first.is_done & (first.steps < most_steps))
    if not lagging.size or first.interrupt is not None or is_over():
        return first
    second = _in_stages(backend, matrix, items.taken(xp, put(lagging)), (most_steps - first.steps)[lagging], is_over)
    steps, places = first.steps.copy(), np.arange(first.steps.size)
    steps[lagging] += second.steps
    places[lagging] = places.size + np.arange(lagging.size)
    y = xp.take(xp.concat([first.y, second.y]), put(places), axis=0)
    return first._replace(y=y, steps=steps, interrupt=second.interrupt)


def _in_stages(
    backend: Backend, matrix: BlockMap, items: Items, most_steps: NativeArray, is_over: Callable[[], bool]
) -> Ascended:
    """Run all stages but the last, in which the points are themselves."""
    place, xp, far = backend.place, backend.xp, remoteness(backend.xp, items)
    stages = math.ceil(math.log(far.max(), BATCH.stage_factor))
    factors = place.put(far[:, None] ** (1 / stages))
    origin = 0.0 if items.low is None or items.high is None else clip(xp, 0 * items.points, items.low, items.high)
    y = place.full((far.size, items.lower.shape[-1]), 0, xp.float64)
    steps, is_done = np.zeros(far.size, int), np.ones(far.size, bool)
    for stage in range(stages):
        nearer = items._replace(points=origin + (items.points - origin) * factors ** (stage - stages))
        # An item that has lagged in a stage is probably infeasible, and takes no more steps here.
        found = _roughly(backend, matrix, nearer, y, np.where(is_done, most_steps - steps, 0), is_over)
        y, steps, is_done = factors * found.y, steps + found.steps, is_done & found.is_done
        if found.interrupt is not None:
            break
    return Ascended(found.x, y, steps, is_done, found.interrupt)


def _roughly(
    backend: Backend, matrix: BlockMap, items: Items, y: Array, most_steps: NativeArray, is_over: Callable[[], bool]
) -> Ascended:
    sizes = _set_sizes(backend.xp, items)
    aim = Aim(BATCH.stage_tolerance * np.minimum(to_host(sizes)[:, 0], 1), 0.0, math.inf)
    ascent = DualAscent(backend, matrix, items, y, exact=True)
    return ascend(backend, ascent, 0 * sizes, aim, most_steps, is_over)


def _set_sizes(xp: Namespace, items: Items) -> Array:
    """Return each item's largest finite side or bound, as a column."""
    sizes = xp.zeros_like(items.points[:, :1])
    for side in (items.lower, items.upper, items.low, items.high):
        if side is not None and not isinstance(side, float) and side.shape[-1]:
            largest = along_rows(xp.max, xp.where(xp.isfinite(side), xp.abs(side), 0.0))
            sizes = xp.maximum(sizes, xp.reshape(largest, (-1, 1)))
    return sizes
