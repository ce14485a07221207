"""Rows spread over MPI ranks, as a backend that wraps any other.

Every exchange starts with a *meeting*: an Allgather of a small record of fixed size. It carries the scalars of a
reduction, each rank's wish to stop, and the length of any vector that follows. So a rank that fails, at any point, has
only to attend one more meeting: that matches whichever exchange the others have reached, and they all raise together.
"""

import contextlib
import ctypes
import functools
import math
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from gpuproj.arrays import HOST, Array, Place, to_host
from gpuproj.backends.protocol import Backend
from gpuproj.backends.team import Team, Value
from gpuproj.result import Status

# A rank's signal at a meeting. The largest wins.
_GO_ON, _OUT_OF_TIME, _STOP, _INTERRUPT, _FAILED = range(5)
_SIGNALS = {None: _GO_ON, Status.TIME_LIMIT: _OUT_OF_TIME, Status.STOPPED: _STOP}
_STATUSES = {_OUT_OF_TIME: Status.TIME_LIMIT, _STOP: Status.STOPPED, _INTERRUPT: Status.STOPPED}
# A meeting's record: the signal, what the meeting is for, and the scalars.
_SCALARS = 6
_GATHER, _LEAVE = -1, -2
_SHARED_ERRORS = (ValueError, TypeError, MemoryError, ImportError, KeyboardInterrupt)
# From these versions on, the query for CUDA support says whether it works now, and not merely whether it was built.
_ANSWERS_FOR_THIS_RUN = {"Open MPI": 5, "MPICH": 4}


@functools.cache
def _is_cuda_aware() -> bool:
    if (setting := os.environ.get("GPUPROJ_CUDA_AWARE_MPI")) is not None:
        return setting == "1"
    vendor, version = MPI.get_vendor()
    if version[0] < _ANSWERS_FOR_THIS_RUN.get(vendor, math.inf):
        return False
    try:
        return bool(ctypes.CDLL(MPI.__file__).MPIX_Query_cuda_support() == 1)
    except (AttributeError, OSError):
        return False


class MpiTeam(Team):
    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self.leads = self.rank == 0
        self.wish = self.decision = _GO_ON
        self._parted = False

    @contextlib.contextmanager
    def together(self) -> Iterator["MpiTeam"]:
        """All ranks leave this block together, and if one raises, all do."""
        with self._deferred_interrupts():
            try:
                yield self
            except BaseException as error:
                if not self._parted:
                    self.meet(_LEAVE, error=error)
                raise
            self.meet(_LEAVE)
            if self.decision == _INTERRUPT:
                raise KeyboardInterrupt

    @contextlib.contextmanager
    def _deferred_interrupts(self) -> Iterator[None]:
        """Ctrl-C becomes a wish, since an exception between a meeting and its vector would strand the others."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.signal(signal.SIGINT, lambda *_: self.ask(_INTERRUPT))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.SIG_DFL if before is None else before)

    def ask(self, wish: int) -> None:
        self.wish = max(self.wish, wish)

    def meet(self, purpose: int, scalars: Sequence[float] = (), error: BaseException | None = None) -> Array:
        """Returns every rank's scalars, as the rows of an array."""
        mine, records = np.zeros(2 + _SCALARS), np.empty((self.size, 2 + _SCALARS))
        mine[: 2 + len(scalars)] = self.wish if error is None else _FAILED, purpose, *scalars
        self.comm.Allgather(mine, records)
        self.decision = int(records[:, 0].max())
        if self.decision == _FAILED:
            self._part(error)
        elif (records[:, 1] != purpose).any():
            self._parted = True
            raise RuntimeError(
                "the MPI ranks fell out of step. Do they all run the same software on the same kind of CPU?"
            )
        return records[:, 2 : 2 + len(scalars)]

    def _part(self, error: BaseException | None) -> None:
        self._parted = True
        kind = next((kind for kind in _SHARED_ERRORS if isinstance(error, kind)), RuntimeError)
        errors = self.comm.allgather(None if error is None else (kind, f"{type(error).__name__}: {error}"))
        if error is None:
            rank, (kind, text) = next((rank, found) for rank, found in enumerate(errors) if found)
            raise kind(f"rank {rank} failed with {text}")

    def gather(self, value: Value) -> list[Value]:
        self.meet(_GATHER)
        return list(self.comm.allgather(value))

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
    def resources(self, home: Place, backend: str | None, threads: int) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(ImportError):
                from threadpoolctl import threadpool_limits

                stack.enter_context(threadpool_limits(threads, user_api="blas"))
            if (backend or home.library) == "cupy":
                from gpuproj.backends.devices import usable_cupy

                cuda = usable_cupy().cuda
                current = self._neighbours(cuda.Device().id)
                # Ranks that have chosen their devices, or put their data on one, keep them.
                if home is HOST and len(current) > 1 and len(set(current.values())) == 1:
                    # For good: going back to device 0 would leave a context there for every rank.
                    cuda.Device(list(current).index(self.rank) % cuda.runtime.getDeviceCount()).use()
            yield

    def guard(self, callback: Callable[[Array], object] | None) -> Callable[[Array], object] | None:
        def guarded(iterate: Array) -> object:
            try:
                return callback and callback(iterate)
            except KeyboardInterrupt:
                self.ask(_INTERRUPT)
                return True

        # A callback costs exchanges that every rank has to take part in.
        return guarded if any(self.gather(callback is not None)) else None

    def wrap(self, backend: Backend) -> Backend:
        return cast(Backend, _Distributed(backend, self))

    def interruption(self, caught: KeyboardInterrupt | None) -> KeyboardInterrupt | None:
        if caught is not None:
            # Raised on this rank alone, by the user's own code. The others learn of it as of any failure.
            raise caught
        return KeyboardInterrupt() if self.decision == _INTERRUPT else None


class _Distributed:
    """Completes reductions over rows across ranks, and leaves all else to the backend inside."""

    # The host sees every reduction anyway.
    reads_are_free = True

    def __init__(self, inner: Backend, team: MpiTeam) -> None:
        self._inner, self._team = inner, team
        self.holds_last_rows = team.rank == team.size - 1

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    @property
    def entries_read(self) -> int:
        return self._inner.entries_read

    @entries_read.setter
    def entries_read(self, count: int) -> None:
        self._inner.entries_read = count

    def total(
        self, vector: Array | None = None, sums: Sequence[Array] = (), maxima: Sequence[Array] = ()
    ) -> tuple[Array, Sequence[Array], Sequence[Array]]:
        place, scalars = self._inner.place, [*sums, *maxima]
        buffer = None if vector is None else self._outgoing(vector)
        records = self._team.meet(
            0 if vector is None else vector.shape[0], self._inner.read(*scalars) if scalars else ()
        )
        if buffer is not None:
            self._team.comm.Allreduce(MPI.IN_PLACE, buffer)
            vector = place.put(buffer)
        values = [*records[:, : len(sums)].sum(axis=0), *records[:, len(sums) :].max(axis=0)]
        totals = [place.full((), value, scalar.dtype)[()] for value, scalar in zip(values, scalars, strict=True)]
        return vector, totals[: len(sums)], totals[len(sums) :]

    def same(self, vector: Array) -> Array:
        buffer = self._outgoing(vector)
        self._team.meet(_LEAVE - vector.shape[0])
        self._team.comm.Bcast(buffer)
        return self._inner.place.put(buffer)

    def _outgoing(self, vector: Array) -> Array:
        """A copy for MPI to overwrite, on the device only if MPI is known to handle that."""
        if self._inner.name != "cupy" or not _is_cuda_aware():
            return np.array(to_host(vector))
        import cupy

        buffer = vector.copy()
        # MPI knows nothing of streams.
        cupy.cuda.get_current_stream().synchronize()
        return buffer

    def tally(self, counts: Sequence[int]) -> Sequence[int]:
        return [sum(column) for column in zip(*self._team.gather(list(counts)), strict=True)]

    def agree(self, wish: Status | None) -> Status | None:
        """The wish travels with the next reduction, so it costs no exchange, and takes effect an iteration later."""
        self._team.ask(_SIGNALS[wish])
        return _STATUSES.get(self._team.decision)
