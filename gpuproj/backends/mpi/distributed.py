"""The backend whose reductions run over all ranks."""

import ctypes
import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from gpuproj.backends.mpi.collectives import LEAVE, Collectives
from gpuproj.backends.protocol import Backend, StopRequest
from gpuproj.helpers.arrays import NativeArray, to_host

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


class Distributed:
    """Completes reductions over rows across ranks, and leaves all else to the backend inside."""

    # The host sees every reduction anyway.
    reads_are_free = True

    def __init__(self, inner: Backend, ranks: Collectives) -> None:
        self._inner, self._ranks = inner, ranks
        self.is_alone, self.holds_last_rows = ranks.size == 1, ranks.rank == ranks.size - 1

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    @property
    def entries_read(self) -> int:
        return self._inner.entries_read

    @entries_read.setter
    def entries_read(self, count: int) -> None:
        self._inner.entries_read = count

    def total(
        self, vector: NativeArray | None = None, sums: Sequence[NativeArray] = (), maxima: Sequence[NativeArray] = ()
    ) -> tuple[NativeArray, Sequence[NativeArray], Sequence[NativeArray]]:
        place, scalars = self._inner.place, [*sums, *maxima]
        buffer = None if vector is None else self._outgoing(vector)
        records = self._ranks.exchange(
            0 if vector is None else vector.shape[0], self._inner.read(*scalars) if scalars else ()
        )
        if buffer is not None:
            self._ranks.comm.Allreduce(MPI.IN_PLACE, buffer)
            vector = place.put(buffer)
        values = [*records[:, : len(sums)].sum(axis=0), *records[:, len(sums) :].max(axis=0)]
        totals = [
            float(value) if type(scalar) is float else place.full((), value, scalar.dtype)[()]
            for value, scalar in zip(values, scalars, strict=True)
        ]
        return vector, totals[: len(sums)], totals[len(sums) :]

    def same(self, vector: NativeArray) -> NativeArray:
        buffer = self._outgoing(vector)
        self._ranks.exchange(LEAVE - vector.shape[0])
        self._ranks.comm.Bcast(buffer)
        return self._inner.place.put(buffer)

    def _outgoing(self, vector: NativeArray) -> NativeArray:
        """A copy for MPI to overwrite, on the device only if MPI is known to handle that."""
        if self._inner.name != "cupy" or not _is_cuda_aware():
            return np.array(to_host(vector))
        import cupy

        buffer = vector.copy()
        # MPI knows nothing of streams.
        cupy.cuda.get_current_stream().synchronize()
        return buffer

    def tally(self, counts: Sequence[int]) -> Sequence[int]:
        return [sum(column) for column in zip(*self._ranks.gather(list(counts)), strict=True)]

    def anywhere(self, fact: bool) -> bool:
        return bool(self._ranks.exchange(0, [fact]).any())

    def agree(self, request: StopRequest) -> StopRequest:
        """The request travels with the next reduction, so it costs no exchange, and takes effect an iteration later."""
        self._ranks.ask(request)
        return self._ranks.decision
