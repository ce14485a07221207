"""What the rules of presolve work on."""

import math
from dataclasses import dataclass
from functools import cached_property

from gpuproj.backends.protocol import Matrix
from gpuproj.helpers.arrays import Array, Namespace
from gpuproj.methods.system import System

# A row counts as met if it misses by no more than this part of the tolerance, which covers rounding in the rules.
_SLOP = 0.01


class Entries:
    """A matrix, and the forms of it whose products the rules need."""

    def __init__(self, matrix: Matrix) -> None:
        self.all = matrix

    @cached_property
    def positive(self) -> Matrix:
        return self.all.mapped(lambda xp, values: xp.maximum(values, 0.0))

    @cached_property
    def negative(self) -> Matrix:
        return self.all.mapped(lambda xp, values: xp.minimum(values, 0.0))

    @cached_property
    def pattern(self) -> Matrix:
        ones = self.all.mapped(lambda xp, values: xp.astype(values != 0, values.dtype))
        return ones.view(ones.backend, ones.backend.xp.ones_like(ones.scale))


@dataclass(frozen=True)
class Model:
    """Rules keep its shape. A row that is gone has no finite side, and a column that is gone is held at zero."""

    source: System
    entries: Entries
    lower: Array
    upper: Array
    units: tuple[Array, Array]
    """Those of the user's own sides."""
    low: Array
    high: Array
    live: Array
    x: Array
    """The start, which the way back stays near."""
    conflict: Array | None = None

    @staticmethod
    def of(system: System, x: Array) -> "Model":
        sides, live = (system.lower, system.upper), system.xp.ones_like(x, dtype=system.xp.bool)
        return Model(system, Entries(system.matrix), *sides, system.units, system.low, system.high, live, x)

    @property
    def xp(self) -> Namespace:
        return self.source.xp

    @property
    def live_rows(self) -> Array:
        return self.xp.isfinite(self.lower) | self.xp.isfinite(self.upper)

    def live_counts(self) -> tuple[int, int]:
        return self.count_rows(self.live_rows), self.count_columns(self.live)

    def count_rows(self, mask: Array) -> int:
        backend = self.source.backend
        return int(backend.read(*backend.total(sums=[self.xp.count_nonzero(mask)])[1])[0])

    def count_columns(self, mask: Array) -> int:
        return int(self.source.backend.read(self.xp.count_nonzero(mask))[0])

    def numbers(self, mask: Array) -> Array:
        return self.xp.astype(mask, self.x.dtype)

    def over_columns(self, matrix: Matrix, values: Array) -> Array:
        return self.source.backend.total(matrix.transposed(values))[0]

    def misses(self, excess: Array, side: int, by: float = _SLOP) -> Array:
        """Whether an excess over the lower side (0) or the upper one (1) is more than this part of the tolerance."""
        return excess * self.units[side] > by * self.source.goal.tol

    def activities(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the most that each row can be within these bounds."""
        xp, positive, negative = self.xp, self.entries.positive, self.entries.negative
        # A stored zero would make a NaN of an infinity, so a huge number stands in, and any trace of it is infinite.
        trace = float(xp.finfo(self.x.dtype).max) ** (1 / 3)
        low, high = xp.maximum(low, -trace * trace), xp.minimum(high, trace * trace)
        least, most = positive.product(low) + negative.product(high), positive.product(high) + negative.product(low)
        return xp.where(least < -trace, -math.inf, least), xp.where(most > trace, math.inf, most)
