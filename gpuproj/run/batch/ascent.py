"""The dual method or Newton's on some items, until each is done, lags or meets a limit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuproj.backends.compile_time import keep_kernels
from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import Array, NativeArray, to_host
from gpuproj.methods.batched_newton.method import BatchedNewton
from gpuproj.methods.dual import DualAscent
from gpuproj.run.settings import BATCH
from gpuproj.run.solvers.dual import StoppingRule


class Aim(NamedTuple):
    """Where a method stops. Each is a number, and `tol` may have one for each item on the host."""

    tol: NativeArray
    gap: float
    abs_gap: float


class Ascended(NamedTuple):
    x: Array
    y: Array
    steps: NativeArray
    is_done: NativeArray
    """Whether an item met the tolerances. These two are on the host."""
    interrupt: KeyboardInterrupt | None
    """To raise once the items have been kept."""


class DualRule(StoppingRule):
    """An item also lags once its multipliers diverge, as they do if it has no solution."""

    def look(
        self, steps: int, live: NativeArray, found: Any, tol: NativeArray, allowed: NativeArray
    ) -> tuple[NativeArray, NativeArray]:
        self._is_lagging[live] |= (found.slackness > BATCH.diverging * found.objective) & (found.residual > tol)
        return super().look(steps, live, found, tol, allowed)


def ascend(
    backend: Backend, ascent: DualAscent | BatchedNewton, offsets: Array, aim: Aim, most_steps: NativeArray,
    is_over: Callable[[], bool], rule: Any = None,
) -> Ascended:  # fmt: skip
    """Take steps until every item has left. A look is one read by the host, however many items there are.

    The `rule` judges the method's measures. By default it is that of the dual method.
    """
    xp, count = backend.xp, offsets.shape[0]
    tolerances = np.broadcast_to(aim.tol, count)
    live, added = np.arange(count), to_host(offsets)[:, 0]
    stride = BATCH.steps_a_read if isinstance(ascent, DualAscent) and not backend.reads_are_free else 1
    steps, is_done, parts = np.zeros(count, int), np.zeros(count, bool), list[tuple[NativeArray, Array, Array]]()
    rule, interrupt = rule or DualRule(count), None
    while live.size:
        found = type(ascent.measures)._make(to_host(xp.concat([*ascent.measures], axis=1)).T)
        allowed = np.maximum(aim.gap * (found.objective + added[live]), aim.abs_gap)
        is_met, is_lagging = rule.look(ascent.steps, live, found, tolerances[live], allowed)
        is_cut = (ascent.steps >= most_steps[live]) | (is_over() or interrupt is not None)
        leaves = is_met | is_lagging | is_cut
        # Dropping items copies the others, so it waits until it pays.
        if is_cut.any() or np.count_nonzero(leaves) >= BATCH.dropped_share * live.size:
            gone, kept = (backend.place.put(np.flatnonzero(mask)) for mask in (leaves, ~leaves))
            parts.append((live[leaves], xp.take(ascent.x, gone, axis=0), xp.take(ascent.y, gone, axis=0)))
            steps[live[leaves]], is_done[live[leaves]], live = ascent.steps, is_met[leaves], live[~leaves]
            if live.size:
                ascent.keep(kept)
        try:
            for _ in range(int(min(stride, most_steps[live].min() - ascent.steps)) if live.size else 0):
                ascent.step()
                keep_kernels()
        except KeyboardInterrupt as caught:
            # Whatever it has done to the items that are left, the verifier judges them.
            interrupt = caught
    order = backend.place.put(np.argsort(np.concatenate([part[0] for part in parts])))
    x, y = (xp.take(xp.concat([part[k] for part in parts]), order, axis=0) for k in (1, 2))
    return Ascended(x, y, steps, is_done, interrupt)
