"""The ranks of one solve: how they start, share a machine and end."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, cast

from mpi4py import MPI

from gpuproj.backends.communicator import Value
from gpuproj.backends.mpi.collectives import LEAVE, Collectives
from gpuproj.backends.mpi.distributed import Distributed
from gpuproj.backends.protocol import Backend, StopRequest
from gpuproj.helpers.arrays import HOST, NativeArray, Place


class MpiCommunicator(Collectives):
    @contextlib.contextmanager
    def together(self) -> Iterator["MpiCommunicator"]:
        """All ranks leave this block together, and if one raises, all do."""
        with self._deferred_interrupts():
            try:
                yield self
            except BaseException as error:
                if not self._has_failed:
                    self.exchange(LEAVE, error=error)
                raise
            self.exchange(LEAVE)
            if self.decision == StopRequest.INTERRUPT:
                raise KeyboardInterrupt

    @contextlib.contextmanager
    def _deferred_interrupts(self) -> Iterator[None]:
        """Ctrl-C becomes a request, since an exception between a header and its vector would strand the others."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.signal(signal.SIGINT, lambda *_: self.ask(StopRequest.INTERRUPT))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.SIG_DFL if before is None else before)

    def require_same(self, facts: Callable[[], dict[str, Any]]) -> None:
        first, *others = self.gather(facts())
        for rank, theirs in enumerate(others, 1):
            for name, value in first.items():
                if theirs[name] != value:
                    raise ValueError(f"the ranks disagree on {name}: {value} on rank 0, {theirs[name]} on rank {rank}")

    def _neighbours(self, value: Value) -> dict[int, Value]:
        """The values of the ranks on this machine, by rank."""
        here = MPI.Get_processor_name()
        return {rank: theirs for rank, (machine, theirs) in enumerate(self.gather((here, value))) if machine == here}

    def share_of(self, cores: int) -> int:
        mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        return max(1, cores // sum(not mine.isdisjoint(theirs) for theirs in self._neighbours(mine).values()))

    @contextlib.contextmanager
    def resources(self, home: Place, backend: object, threads: int) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(ImportError):
                from threadpoolctl import threadpool_limits

                stack.enter_context(threadpool_limits(threads, user_api="blas"))
            if (backend or home.library) == "cupy":
                from gpuproj.backends.cuda.devices import usable_cupy

                cuda = usable_cupy().cuda
                current = self._neighbours(cuda.Device().id)
                # Ranks that have chosen their devices, or put their data on one, keep them.
                if home is HOST and len(current) > 1 and len(set(current.values())) == 1:
                    # For good: going back to device 0 would leave a context there for every rank.
                    cuda.Device(list(current).index(self.rank) % cuda.runtime.getDeviceCount()).use()
            yield

    def guard(self, callback: Callable[[NativeArray], object] | None) -> Callable[[NativeArray], object] | None:
        def guarded(iterate: NativeArray) -> object:
            try:
                return callback and callback(iterate)
            except KeyboardInterrupt:
                self.ask(StopRequest.INTERRUPT)
                return True

        # A callback costs exchanges that every rank has to take part in.
        return guarded if any(self.gather(callback is not None)) else None

    def wrap(self, backend: Backend) -> Backend:
        return cast(Backend, Distributed(backend, self))

    def interruption(self, caught: KeyboardInterrupt | None) -> KeyboardInterrupt | None:
        if caught is not None:
            # Raised on this rank alone, by the user's own code. The others learn of it as of any failure.
            raise caught
        return KeyboardInterrupt() if self.decision == StopRequest.INTERRUPT else None
