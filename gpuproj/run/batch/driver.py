"""The loop over a batch: its chunks, and then the items that are left by the single solver."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpuproj.backends.choice import choose_backend, size_of, usable_cores
from gpuproj.backends.communicator import Communicator
from gpuproj.backends.compile_time import keep_kernels
from gpuproj.batch_result import BatchResult
from gpuproj.display.progress import item_counter
from gpuproj.helpers.arrays import HOST, NativeArray, is_operator, is_sparse, to_host
from gpuproj.methods.system import Goal
from gpuproj.problem import cache_of, entries_of
from gpuproj.result import Result, Status
from gpuproj.run.batch.chunk import Chunk
from gpuproj.run.batch.elimination import Elimination, eliminated
from gpuproj.run.batch.inputs import Batch
from gpuproj.run.batch.outcome import Share, conclude
from gpuproj.run.batch.placement import is_too_small_for_its_device
from gpuproj.run.batch.standing import Part, Standing
from gpuproj.run.batch.stragglers import Stragglers
from gpuproj.run.options import Options
from gpuproj.run.prepare import Original, prepare_original
from gpuproj.run.settings import BATCH, BATCH_NEWTON


@contextlib.contextmanager
def opened(batch: Batch, options: Options, ranks: Communicator) -> Iterator[Original]:
    """The problem on the batch's backend."""
    problem, home, threads = batch.problem, batch.home, options.threads or ranks.share_of(usable_cores())
    name = "numpy" if is_too_small_for_its_device(batch, options) else options.backend
    with home.active(), ranks.resources(home, name, threads):
        ranks.require_same(lambda: {"the shape of A": problem.shape, "the number of items": batch.size})
        size = size_of(problem.A, entries_of(problem)) * max(1, batch.size // ranks.size)
        backend = choose_backend(problem.A, size, home, name, options.kernels, threads)
        with backend.running(problem.A, "float64"):
            yield prepare_original(problem, backend, Goal(options.tol, deadline=options.deadline), keep=True)


def project_items(
    batch: Batch, original: Original, options: Options, ranks: Communicator, solve: Callable[..., Result]
) -> BatchResult:
    own = range(batch.size * ranks.rank // ranks.size, batch.size * (ranks.rank + 1) // ranks.size)
    threads = options.threads or ranks.share_of(usable_cores())
    with item_counter(len(own), options.progress and ranks.is_root) as count:
        alone = Stragglers(batch, original.system.backend.name, options, functools.partial(solve, threads=threads))
        run = _Run(batch, original, options, ranks, alone, count)
        interrupt = run.drive(own)
    result = conclude(batch, original, options, ranks.gather(run.share(HOST if ranks.size > 1 else None)))
    if (interrupt := ranks.interruption(None) or interrupt) is not None:
        vars(interrupt)["result"] = result
        raise interrupt
    return result


class _Run:
    def __init__(
        self, batch: Batch, original: Original, options: Options, ranks: Communicator, alone: Stragglers,
        count: Callable[[int], object],
    ) -> None:  # fmt: skip
        self._batch, self._original, self._options, self._ranks, self._count = batch, original, options, ranks, count
        self._parts, self._alone, self._ending = list[Part](), alone, Status.STALLED
        self._steps, self._is_decided = np.full(batch.size, -1), np.zeros(batch.size, bool)
        free = original.system.backend.free_bytes()
        self._room = BATCH.chunk_bytes if free is None else BATCH.device_share * free

    def drive(self, own: range) -> KeyboardInterrupt | None:
        chunks, interrupt = self._chunks(own, None), None
        try:
            if own and self._batch.takes_its_sets:
                shared, A = self._elimination(len(own)), self._batch.problem.A
                if self._batch.data.matrices is None and (shared is not None or not (is_sparse(A) or is_operator(A))):
                    self._original.system.backend.leave_cores_to_blas()
                chunks = self._chunks(own, shared)
                for items in (each for each in chunks if not self._is_over()):
                    for part in Chunk(self._standing(items), shared, self._options, self._is_over, self._room).parts():
                        self._keep(part, items)
            # The single solver knows no linearised set.
            is_left = ~self._is_decided & (self._steps < self._options.max_iter) & (self._batch.data.penalty is None)
            is_left[list(self._batch.faults)] = False
            left = (own.start + np.flatnonzero(is_left[own.start : own.stop])).tolist()
            self._alone.finish({item: max(int(self._steps[item]), 0) for item in left}, self._is_over, self._count)
        except KeyboardInterrupt as caught:
            self._ending, interrupt = Status.STOPPED, caught
        for items in chunks:
            if (unmeasured := np.flatnonzero(self._steps[items.start : items.stop] < 0)).size:
                self._keep(self._standing(items).at_start(unmeasured), items)
        return interrupt

    def share(self, place: Any) -> Share:
        """Return what this process found, moved to that place if one is given."""
        parts = self._parts if place is None else [
            each._replace(verdicts=type(each.verdicts)(*map(place.put, each.verdicts))) for each in self._parts
        ]  # fmt: skip
        return Share(parts, self._alone.results(self._ending), self._ending)

    def _is_over(self) -> bool:
        if self._ranks.is_interrupted():
            self._ending = Status.STOPPED
        elif self._original.system.goal.is_overdue():
            self._ending = Status.TIME_LIMIT
        return self._ending is not Status.STALLED

    def _chunks(self, own: range, shared: Elimination | None) -> list[range]:
        """Cut the items into runs that fit the memory, and whose solves with the factor are soon over."""
        batch, (m, n) = self._batch, self._batch.problem.shape
        entries = m + n + sum(each.matrix.shape[0] for each in self._original.system.all_sets)
        of_matrix = 0 if batch.data.matrices is None else BATCH_NEWTON.bytes_an_entry * m * n
        most = self._room / (BATCH.bytes_an_entry * entries + of_matrix)
        if shared is not None and shared.equations.item_time:
            most = min(most, BATCH.chunk_time / shared.equations.item_time)
        size = max(1, int(most))
        return [range(start, min(start + size, own.stop)) for start in own[::size]]

    def _standing(self, items: range) -> Standing:
        return Standing(self._batch, slice(items.start, items.stop), self._original, self._options)

    def _keep(self, part: Part, chunk: range) -> None:
        keep_kernels()
        if not self._batch.takes_its_sets:
            verdicts = part.verdicts.unmeasured(self._original.system.xp)
            part = part._replace(verdicts=verdicts, is_decided=np.zeros_like(part.is_decided))
        items = chunk.start + part.items
        self._parts.append(part._replace(items=items))
        self._steps[items], self._is_decided[items] = part.steps, part.is_decided
        self._count(int(part.is_decided.sum()))

    def _elimination(self, items: int) -> Elimination | None:
        """The items have to share the matrix and the metric for it."""
        batch, backend = self._batch, self._original.system.backend
        if batch.data.matrices is not None or getattr(batch.data.weights, "ndim", 0) == 2:
            return None
        is_equation = batch.equal_rows() & to_host(self._original.loaded.norms > 0)
        count, n = int(is_equation.sum()), batch.problem.shape[1]
        # Beside sets a basis makes their maps dense. That pays if it leaves few variables, or takes many equations out.
        is_wasted = bool(batch.problem.constraints) and n - count > max(BATCH_NEWTON.most_variables, count)
        found = self._factorised(is_equation, items) if (count and not is_wasted) or batch.dense_metric else None
        return found and found.in_metric(backend.xp, batch.metric(batch.data.weights, backend.place))

    def _factorised(self, is_equation: NativeArray, items: int) -> Elimination | None:
        """It stays with the problem until the matrix, the equations or the bounded variables change."""
        batch, data, xp, loaded = self._batch, self._batch.data, self._batch.home.xp, self._original.loaded
        masks = is_equation, batch.on_host(xp.isfinite(data.low) | xp.isfinite(data.high), xp.any)
        time_left = 1e9 * (self._options.deadline - time.perf_counter())
        worth = min(max(BATCH.factor_time, BATCH.factor_time_an_item * items), BATCH.most_factor_time)
        budget = min(worth, BATCH.factor_share * time_left)
        cache, slot = cache_of(batch.problem), ("equations", self._original.system.backend.storage)
        before, earlier, earlier_budget, found = cache.get(slot, (None, masks, 0.0, None))
        has_changed = before is not loaded or (earlier[0] != masks[0]).any() or (masks[1] & ~earlier[1]).any()
        if has_changed or (found is None and budget > earlier_budget):
            found = eliminated(self._original, *masks, budget)
            cache[slot] = loaded, masks, budget, found
        return found  # type: ignore[no-any-return]
