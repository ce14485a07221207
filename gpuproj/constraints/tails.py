"""What limits on the largest and the smallest entries of `B @ x` have in common."""

import math
from typing import Any

import numpy as np

from gpuproj.constraints.base import Constraint, PlacedSet
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array


class Tails(OnMatrix, Constraint):
    def __init__(self, B: Any, fraction: float, upper: float | None, lower: float | None, name: str) -> None:
        self._take_matrix(B)
        self.fraction, self.name = checks.real_number("fraction", fraction, -math.inf), name
        if not 0 <= self.fraction <= 1:
            raise ValueError(f"fraction must lie between 0 and 1, not {fraction!r}: write 5% as 0.05")
        if upper is None and lower is None:
            raise ValueError(f"{type(self).__name__} needs upper, lower or both")
        self.upper, self.lower = _limit("upper", upper, math.inf), _limit("lower", lower, -math.inf)

    def _sides(self, kind: type["PlacedTails"]) -> list[Part]:
        sides = ((1, self.upper), (-1, self.lower)) if self.B.shape[0] else ()
        return [Part(kind, self, self.B, sign) for sign, side in sides if side is not None]


class PlacedTails(PlacedSet):
    """In each set, the largest entries of `sign * (z − limit)` are held to zero."""

    def __init__(self, group: Group) -> None:
        self._signs, self._fractions = group.factors, np.array([each.fraction for each in group.owners])
        pairs = zip(group.owners, self._signs, strict=True)
        self._limits = np.array([each.upper if sign > 0 else each.lower for each, sign in pairs])
        super().__init__(group.backend, group.matrix, group.runs, abs(self._limits))
        self._sign, self._limit = (self.parts.each(values, group.dtype) for values in (self._signs, self._limits))

    def support_terms(self, y: Array) -> tuple[Array, Array | None]:
        return self._limit * y, None

    def away(self, z: Array) -> Array:
        return 0 * z + self._sign

    def _not_beyond(self, is_limited: Any = True) -> PlacedSet:
        """The directions that take no entry further out, in the sets for which `is_limited` holds."""
        lower, upper = (np.where(is_limited & (self._signs == sign), 0, sign * math.inf) for sign in (-1, 1))
        return self._slab(self.parts.each(lower, self.matrix.dtype), self.parts.each(upper, self.matrix.dtype))


def _limit(name: str, value: Any, no_limit: float) -> float | None:
    if value is None or (isinstance(value, float) and value == no_limit):
        return None
    return checks.real_number(name, value, -math.inf)
