"""A limit on how many entries may pass a level: a dose-volume limit. It is not convex."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuproj.constraints.base import Linearisation, PlacedSet
from gpuproj.constraints.shortfall import Shortfalls
from gpuproj.constraints.tails import PlacedTails, Tails
from gpuproj.geometry.projection import Projection
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import Largest, Search
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, to_host
from gpuproj.helpers.matrices import tolerance_scale

# In floating point 0.29 * 100 is just under 29.
_ROUNDING = 1 + 1e-12
# Each entry counts as this part smaller than the one before, so that of equal ones the first are exempt.
_TILT = 2.0**-50


class Quota(Tails):
    """At most `floor(fraction * rows)` entries of `B @ x` lie above `upper`, and as many below `lower`.

    The set is not convex, so a solve that fails to meet it proves nothing. Proofs and bounds use the convex limit that
    it implies, which is the stronger the less far the other constraints let an exempt entry go.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take.
    fraction
        The part of the entries that may be beyond a limit, from 0 to 1.
    upper, lower
        The limits. Give one or both.
    name
        What the report calls it.

    Examples
    --------
    >>> quota = gpuproj.Quota(np.eye(4), 0.25, upper=5)
    >>> print(gpuproj.solve(constraints=[quota], minimize=gpuproj.Distance([1, 2, 6, 8])).x.round(2))
    [1. 2. 5. 8.]
    """

    is_convex = False

    def __init__(
        self, B: Any, fraction: float, *, upper: float | None = None, lower: float | None = None, name: str = "quota"
    ) -> None:
        super().__init__(B, fraction, upper, lower, name)

    def as_parts(self) -> list[Part]:
        return self._sides(_Quotas)


class _OntoQuotas(Projection):
    """The entries that are furthest out are exempt, and the others move to the limit."""

    class At(NamedTuple):
        sign: Any
        tilt: Any
        key: Any = None
        edge: Any = None

    has_room = True

    def __init__(self, runs: Runs, limit: Operand, sign: Operand, exempt: NativeArray) -> None:
        positions = np.arange(runs.total) - np.repeat(runs.starts[:-1], runs.sizes)
        super().__init__(runs, limit, self.At(sign, runs.backend.place.put(1 - _TILT * positions)))
        self._exempt = exempt

    def new_search(self) -> Search:
        return Largest(self.runs, rank=self._exempt + 1, floor=0.0)

    def room(self, v: Array) -> Array:
        room: Array = -self.data.sign * v
        return room

    @staticmethod
    def key(xp: Namespace, v: Sequence[Array], at: At) -> Array:
        key: Array = at.sign * v[0] * at.tilt
        return key

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: At) -> Sequence[Array]:
        return [xp.where((at.key > at.edge) | (at.key <= 0), 0.0, -v[0])]

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: At) -> Array:
        return xp.abs(_OntoQuotas.move(xp, v, at)[0])


class _Quotas(PlacedTails):
    """It aims inside each limit by the tolerance, so that a count of the entries beyond it comes out right.

    Its multipliers are those of its relaxation, so that whatever they prove holds.
    """

    is_convex = False

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._group, self._tol = group, group.setting.tol
        self._exempt = np.floor(self._fractions * self.parts.sizes * _ROUNDING)

    @cached_property
    def projection(self) -> Projection:
        aim = self.parts.each(self._limits - self._signs * self._tol * self._units, self.matrix.dtype)
        return _OntoQuotas(self.parts, aim, self._sign, self._exempt)

    def relaxed(self) -> PlacedSet:
        return self._relaxed

    @cached_property
    def _relaxed(self) -> PlacedSet:
        xp, (least, most) = self.xp, self._group.ranges()
        limit, is_upper = self.parts.each(self._limits, xp.float64), xp.zeros_like(least) + self._sign > 0
        depths = to_host(self.parts.max(xp.maximum(xp.where(is_upper, most - limit, limit - least), 0.0)))
        return self._within(_ROUNDING * self._exempt * np.where(self._exempt > 0, depths, 0))

    def restricted(self) -> PlacedSet:
        return self._within(0 * self._exempt)

    def dropped(self) -> PlacedSet:
        return self._within(np.full(self.parts.count, math.inf))

    def _within(self, radii: NativeArray) -> PlacedSet:
        other = Shortfalls(self._group, radii)
        other.positions, other.names = self.positions, self.names
        return other

    def admissible(self, y: Array) -> Array:
        return self._relaxed.admissible(y)

    def support_terms(self, y: Array) -> tuple[Array, Array | None]:
        return self._relaxed.support_terms(y)

    def recession(self) -> PlacedSet:
        return self._not_beyond()

    def excess(self, z: Array) -> Array:
        """Return that of each entry, and zero for those that are exempt."""
        return self.xp.abs(self.projection.moves(z - self._limit))

    @cached_property
    def _row_units(self) -> Array:
        xp, sizes = self.xp, self.matrix.row_norms()
        if self.matrix.has_rows:
            sizes = tolerance_scale(xp, sizes, self.matrix.least_entries())
        sizes = xp.maximum(xp.astype(sizes, self.matrix.dtype), self.parts.each(self._sides, self.matrix.dtype))
        return xp.where(sizes > 0, sizes, 1.0)

    def linearise(self, x: Array) -> Linearisation:
        """Treat the entries that are not exempt as rows. Only the verifier uses this."""
        z = self.matrix.product(x)
        violations = self.xp.abs(self.projection.moves((z - self._limit) / self._row_units))
        worst = self.parts.max(violations)
        return Linearisation(worst, self.xp.zeros_like(worst)[:, None], 0.0, (self.excess(z), violations), self.parts)
