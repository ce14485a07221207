"""A projection onto many sets of one kind at once, as elementwise functions around one search."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpuproj.geometry.curvature import Curvature, CurvatureMap, Groups
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import Search
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, ratio

Take = Callable[[Array, Array], Array]
Others = Callable[[Array, Take], dict[str, Array]]
# With an estimate that is further off than this, Newton's steps do worse than L-BFGS.
_CURVATURE_ERROR = 0.01


class Projection(ABC):
    """Each run of v = z − center belongs to one set. Its entries give keys, and a search of those gives its levels.

    The elementwise functions get v as a list with a block for each axis. `at` is a record of the class `At`. It has
    the `data` and, except in `key` itself, the key and the levels. LIMAP fuses the functions with its own arithmetic.
    """

    At: ClassVar[Any]
    searches: ClassVar[bool] = True
    has_room: ClassVar[bool] = False
    """Whether each entry has a side of its own, within which it counts for nothing."""
    is_costly: ClassVar[bool] = False
    """Whether it takes far longer than the rest of a step, so that LIMAP should ask for it only once."""
    suits_a_factor: ClassVar[bool] = True
    """If not, it has only a `curvature_map`."""

    def __init__(self, runs: Runs, center: Operand | None, data: Any) -> None:
        self.runs, self.xp, self.center, self.data = runs, runs.xp, center, data

    def new_search(self) -> Search:
        raise NotImplementedError

    @staticmethod
    def key(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
        raise NotImplementedError

    def others(self, v: Array, take: Take) -> dict[str, Array]:
        """Return further fields of `at`, which depend on v as a whole."""
        return {}

    def with_own_memory(self, like: Array) -> Others:
        """Return `others` for one caller, whose each call may overwrite what the last one returned."""
        return self.others

    @staticmethod
    @abstractmethod
    def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
        """The projection of v, less v."""

    @staticmethod
    @abstractmethod
    def excess(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
        """Return the excess in the user's units. Its largest value in a run says how far that set is from being met."""

    @staticmethod
    def value(xp: Namespace, v: Sequence[Array], move: Sequence[Array], at: Any) -> Array | None:
        """Return what a term is worth at `v + move`, in the units of `move²`. A set is worth nothing."""
        return None

    def room(self, v: Array) -> Array:
        """Return the distance from each entry to its own side."""
        raise NotImplementedError

    def offset(self, z: Array) -> Array:
        return z if self.center is None else z - self.center

    def residual(self, z: Array) -> Array:
        return self.moves(self.offset(z))

    def moves(self, v: Array) -> Array:
        xp, moves = self.xp, self.move(self.xp, self.runs.blocks(v), self._at(v))
        return xp.astype(xp.concat(moves) if moves[1:] else moves[0], v.dtype, copy=False)

    def excesses(self, z: Array) -> Array:
        v = self.offset(z)
        return self.excess(self.xp, self.runs.blocks(v), self._at(v))

    def curvature(self, v: Array) -> Curvature:
        """The negative derivative of the move. By default, that of a set which limits each entry by itself."""
        return self.xp.astype(self.moves(v) != 0, v.dtype), []

    def curvature_map(self, v: Array) -> CurvatureMap:
        return CurvatureMap.of(self.runs, self.curvature(v))

    def has_curvature(self, v: Array) -> bool:
        """Whether `curvature` is good enough there for Newton's method."""
        return True

    def levels(self, v: Array) -> tuple[Array, dict[str, Array]]:
        """The keys, and the levels of each run, by the reference form of the search."""
        xp = self.xp
        keys = xp.astype(self.key(xp, self.runs.blocks(v), self.data), xp.float64, copy=False)
        return keys, dict(zip(self._search.levels, self._search.by_sorting(keys), strict=True))

    @cached_property
    def _search(self) -> Search:
        return self.new_search()

    def _at(self, v: Array) -> Any:
        found = self.others(v, self.xp.take)
        if self.searches:
            found["key"], levels = self.levels(v)
            found |= {name: self.runs.spread(values) for name, values in levels.items()}
        return self.data._replace(**found)


class Proximal(Projection):
    """The proximal map of a term, which generalises a projection. Its `data` has a field `stretch`.

    With the term h and LIMAP's weights w, v moves to the z that minimises `stretch · h(z) + ½ Σ w (z − v)²`.
    """

    def stretch(self, factor: float) -> None:
        """Count the term so many times as much from now on."""
        self.data = self.data._replace(stretch=factor * self.data.stretch)

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
        return 0 * v[0]


class OntoBox(Projection):
    class At(NamedTuple):
        lower: Any
        upper: Any

    searches = False

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
        return [clip(xp, block, at.lower, at.upper) - block for block in v]

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
        return reduce(xp.maximum, map(xp.abs, OntoBox.move(xp, v, at)))


class ByFunction(Projection):
    """One that cannot be fused. `find(v)` gives the move and the excess."""

    class At(NamedTuple):
        move: Any = None
        excess: Any = None

    searches = False

    def __init__(self, runs: Runs, find: Callable[[Array], tuple[Array, Array]], center: Array | None = None) -> None:
        super().__init__(runs, center, self.At())
        self._find = find

    def others(self, v: Array, take: Take) -> dict[str, Array]:
        return dict(zip(("move", "excess"), self._find(v), strict=True))

    def curvature(self, v: Array) -> Curvature:
        """The diagonal is estimated by one difference (Hutchinson). The update makes it right along the normal."""
        xp, (move, signs, slopes) = self.xp, self._difference(v, seed=0)
        diagonal = clip(xp, signs * slopes, 0.0, 1.0)
        u = (1 - diagonal) * move
        return diagonal, [Groups(self.runs).rank_one(ratio(xp, u, xp.sqrt(xp.sum(u * move))), 1.0)]

    def has_curvature(self, v: Array) -> bool:
        """Whether that estimate predicts another difference."""
        dot, (diagonal, (update,)), (_, signs, slopes) = (
            self.runs.backend.dot,
            self.curvature(v),
            self._difference(v, 1),
        )
        error = diagonal * signs + update.u * dot(update.u, signs) - slopes
        return bool(dot(error, error) <= _CURVATURE_ERROR**2 * dot(slopes, slopes))

    def _difference(self, v: Array, seed: int) -> tuple[Array, Array, Array]:
        """The move, random signs, and the curvature's product with those."""
        xp, move = self.xp, self.moves(v)
        signs = self.runs.backend.place.put(np.random.default_rng(seed).choice([-1.0, 1.0], v.shape[0]), v.dtype)
        step = float(xp.finfo(v.dtype).eps) ** 0.5 * xp.max(xp.abs(v) + xp.abs(move))
        return move, signs, ratio(xp, move - self.moves(v + step * signs), step)

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: Any) -> Sequence[Array]:
        return [at.move]

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: Any) -> Array:
        excess: Array = at.excess
        return excess


def in_units(xp: Namespace, excess: Array, unit: Operand) -> Array:
    """The violation for an excess. With no unit, any excess counts as 1."""
    has_unit = 0 * excess + unit > 0
    return xp.where(has_unit, xp.maximum(excess, 0.0) / unit, xp.where(excess > 0, 1.0, 0 * excess))
