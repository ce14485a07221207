"""What limits on the largest and the smallest entries of `B @ x` have in common."""

import math
from abc import abstractmethod
from typing import Any

from gpuproj.constraints.base import Constraint, Placed, PlacedSet
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.helpers import checks


class Tails(OnMatrix, Constraint):
    def __init__(self, B: Any, fraction: float, upper: float | None, lower: float | None, name: str) -> None:
        self._take_matrix(B)
        self.fraction, self.name = checks.real_number("fraction", fraction, -math.inf), name
        if not 0 <= self.fraction <= 1:
            raise ValueError(f"fraction must lie between 0 and 1, not {fraction!r}: write 5% as 0.05")
        if upper is None and lower is None:
            raise ValueError(f"{type(self).__name__} needs upper, lower or both")
        self.upper, self.lower = _limit("upper", upper, math.inf), _limit("lower", lower, -math.inf)

    @abstractmethod
    def _tail(self, backend: Primitives, matrix: LinearMap, sign: int, limit: float, tol: float) -> PlacedSet:
        """The set in which the largest entries of `sign * z` are held to `limit`."""

    def bind(self, backend: Primitives, dtype: Any, n: int, tol: float) -> list[Placed]:
        if not self.B.shape[0]:
            return []
        matrix, sides = backend.matrix(self.B, dtype), ((1, self.upper), (-1, self.lower))
        return [self._tail(backend, matrix, sign, sign * side, tol) for sign, side in sides if side is not None]


def _limit(name: str, value: Any, no_limit: float) -> float | None:
    if value is None or (isinstance(value, float) and value == no_limit):
        return None
    return checks.real_number(name, value, -math.inf)
