"""How ranks stay in step, even when one fails.

Every exchange starts with a *meeting*: an Allgather of a small record of fixed size. It carries the scalars of a
reduction, each rank's wish to stop, and the length of any vector that follows. So a rank that fails, at any point, has
only to attend one more meeting: that matches whichever exchange the others have reached, and they all raise together.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuproj.backends.protocol import Wish
from gpuproj.backends.team import Team, Value
from gpuproj.helpers.arrays import Array

# A meeting's record: the wish, what the meeting is for, and the scalars.
_SCALARS = 6
_GATHER, LEAVE = -1, -2
_SHARED_ERRORS = (ValueError, TypeError, MemoryError, ImportError, KeyboardInterrupt)


class Meetings(Team):
    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self.leads = self.rank == 0
        self.wish = self.decision = Wish.GO_ON
        self._parted = False

    def ask(self, wish: Wish) -> None:
        self.wish = max(self.wish, wish)

    def meet(self, purpose: int, scalars: Sequence[float] = (), error: BaseException | None = None) -> Array:
        """Returns every rank's scalars, as the rows of an array."""
        mine, records = np.zeros(2 + _SCALARS), np.empty((self.size, 2 + _SCALARS))
        mine[: 2 + len(scalars)] = self.wish if error is None else Wish.FAIL, purpose, *scalars
        self.comm.Allgather(mine, records)
        self.decision = Wish(int(records[:, 0].max()))
        if self.decision == Wish.FAIL:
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
