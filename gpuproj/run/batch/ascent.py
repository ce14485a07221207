"""The dual method on some items, until each is done, lags or meets a limit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import Array, NativeArray, to_host
from gpuproj.methods.dual import DualAscent
from gpuproj.run.options import Options
from gpuproj.run.settings import BATCH
from gpuproj.run.solvers.dual import is_slow, next_review


class Ascended(NamedTuple):
    x: Array
    y: Array
    steps: NativeArray
    is_done: NativeArray
    """Whether an item met the tolerances. These two are on the host."""
    interrupt: KeyboardInterrupt | None
    """To raise once the items have been kept."""


def ascend(
    backend: Backend, ascent: DualAscent, offsets: Array, options: Options, strictness: float, most_steps: NativeArray,
    is_over: Callable[[], bool],
) -> Ascended:  # fmt: skip
    """To that part of the tolerances. A look is one read by the host, however many items there are."""
    xp, count, tol = backend.xp, ascent.y.shape[0], strictness * options.tol
    live, added, stride = np.arange(count), to_host(offsets)[:, 0], 1 if backend.reads_are_free else BATCH.steps_a_read
    least, reviewed, is_lagging = np.full(count, np.inf), np.full(count, np.inf), np.zeros(count, bool)
    steps, is_done, parts = np.zeros(count, int), np.zeros(count, bool), list[tuple[NativeArray, Array, Array]]()
    review, interrupt = 0.0, None
    while live.size:
        measures = ascent.stationarity, ascent.violation, ascent.slackness, ascent.objective
        merit, violation, slackness, objective = to_host(xp.concat(measures, axis=1)).T
        allowed = strictness * np.maximum(options.gap * (objective + added[live]), options.abs_gap)
        is_met, least[live] = (violation <= tol) & (slackness <= allowed), np.minimum(least[live], merit)
        if ascent.steps >= review:
            review = next_review(ascent.steps)
            is_lagging[live] = is_slow(violation, least[live], reviewed[live], tol)
            reviewed[live] = least[live]
        is_cut = (ascent.steps >= most_steps[live]) | (is_over() or interrupt is not None)
        leaves = is_met | is_lagging[live] | is_cut
        # Dropping items copies the others, so it waits until it pays.
        if is_cut.any() or np.count_nonzero(leaves) >= BATCH.dropped_share * live.size:
            gone, kept = (backend.place.put(np.flatnonzero(mask)) for mask in (leaves, ~leaves))
            parts.append((live[leaves], xp.take(ascent.x, gone, axis=0), xp.take(ascent.y, gone, axis=0)))
            steps[live[leaves]], is_done[live[leaves]], live = ascent.steps, is_met[leaves], live[~leaves]
            ascent.keep(kept)
        try:
            for _ in range(int(min(stride, most_steps[live].min() - ascent.steps)) if live.size else 0):
                ascent.step()
        except KeyboardInterrupt as caught:
            # Whatever it has done to the items that are left, the verifier judges them.
            interrupt = caught
    order = backend.place.put(np.argsort(np.concatenate([part[0] for part in parts])))
    x, y = (xp.take(xp.concat([part[k] for part in parts]), order, axis=0) for k in (1, 2))
    return Ascended(x, y, steps, is_done, interrupt)
