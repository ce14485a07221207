"""How ranks stay in step, even when one fails.

Every exchange starts with an Allgather of a small header of fixed size. It carries the scalars of a reduction, each
rank's request to stop, and the length of any vector that follows. So a rank that fails, at any point, has only to send
one more header: that matches whichever exchange the others have reached, and they all raise together.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuproj.backends.communicator import Communicator, Value
from gpuproj.backends.protocol import StopRequest
from gpuproj.helpers.arrays import NativeArray

# A header: the request, what the exchange is for, and the scalars.
_SCALARS = 6
_GATHER, LEAVE = -1, -2
_SHARED_ERRORS = (ValueError, TypeError, MemoryError, ImportError, KeyboardInterrupt)


class Collectives(Communicator):
    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self.is_root = self.rank == 0
        self.request = self.decision = StopRequest.NONE
        self._has_failed = False

    def ask(self, request: StopRequest) -> None:
        self.request = max(self.request, request)

    def is_interrupted(self) -> bool:
        return self.request == StopRequest.INTERRUPT

    def exchange(self, purpose: int, scalars: Sequence[float] = (), error: BaseException | None = None) -> NativeArray:
        """Returns every rank's scalars, as the rows of an array."""
        mine, records = np.zeros(2 + _SCALARS), np.empty((self.size, 2 + _SCALARS))
        mine[: 2 + len(scalars)] = self.request if error is None else StopRequest.FAIL, purpose, *scalars
        self.comm.Allgather(mine, records)
        self.decision = StopRequest(int(records[:, 0].max()))
        if self.decision == StopRequest.FAIL:
            self._raise_everywhere(error)
        elif (records[:, 1] != purpose).any():
            self._has_failed = True
            raise RuntimeError(
                "the MPI ranks fell out of step. Do they all run the same software on the same kind of CPU?"
            )
        return records[:, 2 : 2 + len(scalars)]

    def _raise_everywhere(self, error: BaseException | None) -> None:
        self._has_failed = True
        kind = next((kind for kind in _SHARED_ERRORS if isinstance(error, kind)), RuntimeError)
        errors = self.comm.allgather(None if error is None else (kind, f"{type(error).__name__}: {error}"))
        if error is None:
            rank, (kind, text) = next((rank, found) for rank, found in enumerate(errors) if found)
            raise kind(f"rank {rank} failed with {text}")

    def gather(self, value: Value) -> list[Value]:
        self.exchange(_GATHER)
        return list(self.comm.allgather(value))
