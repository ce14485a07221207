"""The working set: the rows that are violated or soon may be."""

import math
from typing import NamedTuple

from gpuproj.helpers.arrays import Array, Namespace
from gpuproj.methods.limap.settings import OUTER
from gpuproj.methods.rows import Rows, all_rows, some_rows
from gpuproj.methods.system import System


class WorkingSet(NamedTuple):
    member: Array | None = None
    """Which rows are in it, unless all are."""
    share: float = 1.0
    """Of the matrix's entries."""
    z: Array | None = None
    """The product of all rows with x, when it was chosen."""
    updates: int = 0
    is_warm: bool = False

    def candidates(
        self, system: System, z: Array, shift: Array | None, distance: Array, violation: Array
    ) -> tuple[Array | None, list[Array]]:
        """The rows for the next set; and their number, their entries, and their entries over all processes."""
        if system.totals[0] < OUTER.working_set_from or not system.matrix.has_rows:
            return None, []
        xp, before = system.xp, z if self.z is None else self.z
        (margin,) = system.backend.scalars(_margin, distance, violation, self._warm_below())
        member = system.backend.elementwise(_within_reach, z, before, system.lower, system.upper, margin)
        if shift is not None:
            member = member | (shift != 0)
        if self.member is not None and self.updates >= OUTER.grow_only_from:
            member = member | self.member
        entries = xp.sum(xp.where(member, system.matrix.lengths, 0), dtype=xp.int64)
        return member, [xp.count_nonzero(member), entries, *system.backend.total(sums=[entries])[1]]

    def _warm_below(self) -> float:
        is_still_warm = self.is_warm and self.updates < OUTER.grow_only_from
        return OUTER.warm if self.z is None else math.inf if is_still_warm else 0.0

    def updated(
        self, system: System, z: Array, member: Array | None, sizes: list[float], violation: float
    ) -> tuple["WorkingSet", Rows]:
        """With the candidates, if they are few enough to be worth it, and otherwise with all rows."""
        history = z, self.updates + 1, violation < self._warm_below()
        if member is None or (share := sizes[2] / system.totals[0]) >= OUTER.working_share:
            return WorkingSet(None, 1.0, *history), all_rows(system)
        return WorkingSet(member, share, *history), some_rows(system, member, int(sizes[0]), int(sizes[1]))


def _margin(xp: Namespace, distance: Array, violation: Array, warm: Array) -> tuple[Array]:
    return (xp.where(violation < warm, OUTER.warm_margin * distance, OUTER.margin * distance),)


def _within_reach(xp: Namespace, z: Array, z_before: Array, lower: Array, upper: Array, margin: Array) -> Array:
    """The rows within `margin` of a side, or that would be if they moved as far again as they have since `z_before`."""
    return xp.minimum(z - lower, upper - z) <= xp.abs(z - z_before) + margin
