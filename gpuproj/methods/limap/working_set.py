"""The rows that matter now."""

from dataclasses import dataclass
from typing import Any

from gpuproj.helpers.arrays import Array
from gpuproj.methods.rows import Rows, all_rows, some_rows
from gpuproj.methods.system import System

# On a smaller matrix the products are not where the time goes, so there is no working set.
_LEAST_ENTRIES = 200_000
# A working set is used if it has at most this share of the entries. The first is a guess, and has to promise more.
_MOST_SHARE, _MOST_FIRST_SHARE = 0.5, 0.2
# From this survey on, a row that has entered the working set stays, so that two sets cannot take turns for ever.
_KEEP_FROM = 7
# A row this near to a side is in the working set, in units of the largest distance: at the first survey, and later.
_FIRST_MARGIN, _MARGIN = 0.01, 0.05
# A start with less violation than this is warm. Few rows matter then, so a wide margin is cheap and saves surveys.
WARM, _WARM_MARGIN = 0.02, 10.0


@dataclass(frozen=True, slots=True)
class Choice:
    """The working set that a survey chose, and what the next choice needs to know."""

    member: Array | None = None
    """Which rows are in it, unless all are."""
    share: float = 1.0
    """Of the matrix's entries."""
    z: Array | None = None
    """The product of all rows with x at the survey."""
    warm: bool = False
    surveys: int = 0

    def candidates(
        self, system: System, z: Array, shift: Array | None, distance: Array, violation: Array
    ) -> tuple[Array | None, list[Array]]:
        """The rows for the next set; and their number, their entries, and their entries over all processes."""
        if system.totals[0] < _LEAST_ENTRIES or not system.matrix.has_rows:
            return None, []
        xp = system.xp
        if self.z is None:
            (margin,) = system.backend.scalars(_first_margin, distance, violation)
        else:
            margin = (_WARM_MARGIN if self.warm else _MARGIN) * distance
        before = z if self.z is None else self.z
        member = system.backend.elementwise(_within_reach, z, before, system.lower, system.upper, margin)
        if shift is not None:
            member = member | (shift != 0)
        if self.member is not None and self.surveys >= _KEEP_FROM:
            member = member | self.member
        entries = xp.sum(xp.where(member, system.matrix.lengths, 0), dtype=xp.int64)
        return member, [xp.count_nonzero(member), entries, *system.backend.total(sums=[entries])[1]]

    def renewed(
        self, system: System, z: Array, violation: float, member: Array | None, sizes: list[float]
    ) -> tuple["Choice", Rows]:
        """With the candidates, if they are few enough to be worth it, and otherwise with all rows."""
        warm = violation < WARM if self.z is None else self.warm and self.surveys < _KEEP_FROM
        share = sizes[2] / system.totals[0] if sizes else 1.0
        if share >= (_MOST_FIRST_SHARE if self.z is None else _MOST_SHARE):
            return Choice(None, 1.0, z, warm, self.surveys + 1), all_rows(system)
        return Choice(member, share, z, warm, self.surveys + 1), some_rows(system, member, int(sizes[0]), int(sizes[1]))


def _first_margin(xp: Any, distance: Array, violation: Array) -> tuple[Array]:
    return (xp.where(violation < WARM, _WARM_MARGIN * distance, _FIRST_MARGIN * distance),)


def _within_reach(xp: Any, z: Array, z_before: Array, lower: Array, upper: Array, margin: Array) -> Array:
    """The rows within `margin` of a side, or that would be if they moved as far again as they have since `z_before`."""
    return xp.minimum(z - lower, upper - z) <= xp.abs(z - z_before) + margin
