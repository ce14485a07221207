"""What the rows and the bounds of a problem say about the values that a map takes at a solution."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.helpers.arrays import Array, NativeArray

# More than a long sum of products can round by, as a part of its terms.
_ROUNDING = 1e-11


class Limits(NamedTuple):
    """In float64 and in the user's units, on any device."""

    name: Hashable
    """Of A, if this process has all its rows."""
    lower: Array
    upper: Array
    low: Array
    high: Array

    def of_rows(self, backend: Primitives, rows: NativeArray) -> list[Array]:
        """The sides of those rows of A."""
        put = backend.place.put
        return [backend.xp.take(put(side), put(rows)) for side in (self.lower, self.upper)]

    def by_bounds(self, backend: Primitives, matrix: LinearMap, units: Array | None) -> list[Array]:
        """The least and the most of each row, for a matrix with no negative entry. For any other they are infinite."""
        xp, found = backend.xp, []
        for sign, side in ((-1, self.low), (1, self.high)):
            side = backend.place.put(side, matrix.dtype) / (1.0 if units is None else units)
            if bool(xp.all(xp.isfinite(side))) and getattr(matrix, "is_nonnegative", False):
                found.append(xp.astype(matrix.product(side + sign * _ROUNDING * xp.abs(side)), xp.float64))
            else:
                found.append(backend.place.full(matrix.shape[0], sign * math.inf, xp.float64))
        return found
