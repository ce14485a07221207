"""The dual method for a nearest point in a set on x itself, as Malick's is for a correlation matrix (SIAM J. Matrix
Anal. Appl. 26, 2004). The set's projection takes the place of the clip to the bounds, so every iterate is in the set.
"""

import math

from gpuproj.backends.protocol import Backend, Matrix
from gpuproj.constraints import PlacedSet
from gpuproj.geometry.primitives import BlockMap
from gpuproj.helpers.arrays import Array
from gpuproj.methods.dual import DualAscent, Items

# Each look along a line takes a projection, so the first point with at most this part of the slope is kept.
_SLOPE_LEFT = 0.9
_MOST_LOOKS = 20
# A look cuts at least this part off the bracket, or goes at most the inverse times as far.
_LEAST_PART = 0.1


class RowsAndBounds:
    """The rows of a matrix, and then one for each of the marked variables, since the projection knows no bounds."""

    def __init__(self, backend: Backend, matrix: Matrix, is_marked: Array) -> None:
        self._backend, self._matrix, self._is_marked = backend, matrix, is_marked
        self.marked = backend.positions(is_marked)

    def products(self, x: Array, out: Array | None = None) -> Array:
        xp = self._backend.xp
        return xp.concat([self._matrix.product(x[0, :]), xp.take(x[0, :], self.marked)])[None, :]

    def transposed_products(self, y: Array, out: Array | None = None) -> Array:
        m = self._matrix.shape[0]
        image = self._matrix.transposed(y[0, :m])
        return (image + self._backend.expand(y[0, m:], self._is_marked) if self.marked.shape[0] else image)[None, :]


class AscentInSet(DualAscent):
    """For one item, whose weights are all the same number."""

    def __init__(self, backend: Backend, matrix: BlockMap, items: Items, y: Array, own: PlacedSet) -> None:
        self._set = own
        self._tried: float
        """The last step that was tried. Its v and its x are in `_next_v` and `_next_x`."""
        self._next_x: Array | None = None
        super().__init__(backend, matrix, items, y)

    def of_sets(self) -> list[Array]:
        return [self.items.weights * (self._v[0, :] - self.x[0, :])]

    def _try(self, image: Array, t: float) -> Array:
        v, self._tried = self._next_v, t
        v[...] = self._v - (t / self.items.weights) * image
        self._next_x = v + self._set.residual(v[0, :])
        return self._next_x

    def _search(self, image: Array, descent: Array, reach: Array) -> Array:
        backend = self._backend
        first, most = backend.read(descent[0, 0], reach[0, 0])
        low, high, longest = 0.0, math.inf, 1 / most if most else math.inf
        t = min(1.0, longest) if first > 0 else 0.0
        for _ in range(_MOST_LOOKS):
            (fall,) = backend.read(backend.dot(image[0, :], (self.x - self._try(image, t))[0, :]))
            if abs(first - fall) <= _SLOPE_LEFT * first or t == 0 or (t == longest and fall < first):
                break
            low, high = (t, high) if fall < first else (low, t)
            chord = t * first / fall if fall > 0 else math.inf
            if high < math.inf:
                t = min(max(chord, low + _LEAST_PART * (high - low)), high - _LEAST_PART * (high - low))
            else:
                t = min(chord, t / _LEAST_PART, longest)
        return 0 * descent + self._tried

    def _move(self, image: Array, t: Array) -> Array:
        self.x, self._next_x = self._try(image, 0.0) if self._next_x is None else self._next_x, None
        away = self.x[0, :] - self.items.points[0, :]
        return 0 * t + self.items.weights * self._backend.dot(away, away) / 2
