"""The working set: the rows of a matrix that are violated or soon may be."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpuproj.backends.protocol import Matrix
from gpuproj.helpers.arrays import Array, Namespace
from gpuproj.methods.limap.settings import OUTER
from gpuproj.methods.system import System


def is_worth_selecting(matrix: Matrix, entries: int) -> bool:
    return entries >= OUTER.working_set_from and matrix.has_rows


class WorkingSet(NamedTuple):
    member: Array | None = None
    """Which rows are in it, unless all are."""
    entries: float = 0
    skipped: float = 0
    """Those of all rows, and of the rows that are not in it. Both are zero if all are."""
    z: Array | None = None
    """The product of all rows with x, when it was chosen."""
    updates: int = 0
    is_warm: bool = False

    def reach(self, system: System, z: Array, distance: Array, violation: Array) -> tuple[Array, Array]:
        """Where the rows were at the last choice, and a margin. A row counts if it is within the margin of a side, or
        would be if it moved as far again.
        """
        (margin,) = system.backend.scalars(_margin, distance, violation, self._warm_below())
        return z if self.z is None else self.z, margin

    def candidates(self, system: System, matrix: Matrix, near: Array) -> tuple[Array, list[Array]]:
        """The rows for the next set; and their number and their entries."""
        xp = system.xp
        member = near | self.member if self.member is not None and self.updates >= OUTER.grow_only_from else near
        return member, [xp.count_nonzero(member), xp.sum(xp.where(member, matrix.lengths, 0), dtype=xp.int64)]

    def _warm_below(self) -> float:
        is_still_warm = self.is_warm and self.updates < OUTER.grow_only_from
        return OUTER.warm if self.z is None else math.inf if is_still_warm else 0.0

    def updated(
        self, z: Array, member: Array | None, sizes: Sequence[float], entries: int, violation: float
    ) -> "WorkingSet":
        """Take the candidates, if they are few enough to be worth it. The last of the sizes is their entries."""
        history = z, self.updates + 1, violation < self._warm_below()
        if member is None or sizes[-1] >= OUTER.working_share * entries:
            return WorkingSet(None, 0, 0, *history)
        return WorkingSet(member, entries, entries - sizes[-1], *history)


def _margin(xp: Namespace, distance: Array, violation: Array, warm: Array) -> tuple[Array]:
    return (xp.where(violation < warm, OUTER.warm_margin * distance, OUTER.margin * distance),)
