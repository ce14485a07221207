"""The projection onto many cones of three entries, as one pass with a fixed number of steps."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuproj.geometry.curvature import Curvature, Groups
from gpuproj.geometry.projection import Others, Projection, Take
from gpuproj.geometry.runs import Runs
from gpuproj.helpers.arrays import Array, Namespace, clip, ratio

Triple: TypeAlias = tuple[Array, Array, Array]
"""The first, the second and the third entry of each cone."""

# From within 0.2 of the root of a function whose slope changes by O(1) of itself, so many steps reach the last digit.
_NEWTON_STEPS = 5


class Slack(NamedTuple):
    """A concave function that is positive inside a cone and zero on its curved boundary, at one point."""

    value: Array
    size: Array
    """Of the terms that the value is made of, and so of its rounding."""


class Shape(ABC):
    """The formulas of one kind of cone. Each takes its exponent a, and may use only what a fused pass allows."""

    @abstractmethod
    def polar_part(self, xp: Namespace, v: Triple, a: Array) -> Triple:
        """Return v less its projection, which is its projection onto the polar cone."""

    @abstractmethod
    def bend(self, xp: Namespace, nearest: Triple, polar: Triple, a: Array) -> Triple:
        """Return the h for which h hᵀ is the Hessian of the cone's constraint there, times its multiplier."""

    @abstractmethod
    def faces(self, xp: Namespace, v: Triple, a: Array) -> tuple[Array, Triple]:
        """Mark each v whose projection is not on the curved boundary, and there the entries that it holds at zero."""


def root(
    xp: Namespace, function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, halvings: int
) -> Array:
    """Find the root of an increasing function that also returns its slope, by bisection and then Newton's method."""
    for _ in range(halvings):
        middle = low / 2 + high / 2
        is_past = function(middle)[0] > 0
        low, high = xp.where(is_past, low, middle), xp.where(is_past, middle, high)
    point = low / 2 + high / 2
    for _ in range(_NEWTON_STEPS):
        value, slope = function(point)
        point = clip(xp, point - ratio(xp, value, slope), low, high)
    return point


def entries_of(xp: Namespace, vector: Array) -> Triple:
    rows = xp.reshape(vector, (-1, 3))
    return rows[:, 0], rows[:, 1], rows[:, 2]


def interleaved(xp: Namespace, triple: Sequence[Array]) -> Array:
    return xp.reshape(xp.stack(triple, axis=1), (-1,))


@functools.cache
def _pass_of(shape: Shape) -> Callable[..., Any]:
    def onto_triples(xp: Namespace, a: Array, r: Array, s: Array, t: Array) -> Any:
        # The exponents bring the entries to float64, and `poison` keeps a NaN that a comparison would pass over.
        poison = 0 * a * r + 0 * s + 0 * t
        return [poison - each for each in shape.polar_part(xp, (r + poison, s + poison, t + poison), a)], (), ()

    return onto_triples


class OntoTriples(Projection):
    class At(NamedTuple):
        move: Any = None

    searches = False

    def __init__(self, runs: Runs, center: Array | None, shape: Shape, exponents: Array) -> None:
        super().__init__(runs, center, self.At())
        self._shape, self._exponents = shape, exponents
        places = np.arange(runs.total)
        self._columns = [runs.backend.place.put(places[k::3].copy()) for k in range(3)]
        self._interleaving = runs.backend.place.put(places.reshape(3, -1).T.ravel())

    def others(self, v: Array, take: Take) -> dict[str, Array]:
        return self.with_own_memory(v)(v, take)

    def with_own_memory(self, like: Array) -> Others:
        backend, count, moves = self.runs.backend, self.runs.count, self.xp.empty_like(like)
        blocks = [moves[k * count : (k + 1) * count] for k in range(3)]

        def others(v: Array, take: Take) -> dict[str, Array]:
            columns = (backend.indexed(v, each) for each in self._columns)
            backend.fused(_pass_of(self._shape), self._exponents, *columns, out=blocks)
            return {"move": take(moves, self._interleaving)}

        return others

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
        return [at.move]

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
        return xp.abs(at.move)

    def curvature(self, v: Array) -> Curvature:
        """It is 1 along the normal, nothing along the ray through the projection, and between those across it."""
        xp, runs, groups, dtype = self.xp, self.runs, Groups(self.runs), v.dtype
        v = xp.astype(v, xp.float64)
        v = ratio(xp, v, runs.spread(runs.max(xp.abs(v))))
        polar = -self.moves(v)
        (p, q, r), (a, b, c) = both = entries_of(xp, v - polar), entries_of(xp, polar)
        is_flat, held = self._shape.faces(xp, entries_of(xp, v), self._exponents)
        is_flat = interleaved(xp, [is_flat] * 3)
        normal = groups.unit(xp.where(is_flat, 0.0, polar))
        across = groups.unit(xp.where(is_flat, 0.0, interleaved(xp, [q * c - r * b, r * a - p * c, p * b - q * a])))
        bend = xp.where(is_flat, 0.0, interleaved(xp, self._shape.bend(xp, *both, self._exponents)))
        across = across / xp.sqrt(1 + 1 / groups.totals(bend * across) ** 2)
        diagonal = xp.astype(is_flat & interleaved(xp, held), dtype)
        return diagonal, [groups.rank_one(xp.astype(each, dtype), 1.0) for each in (normal, across)]
