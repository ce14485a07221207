"""A projection along a line, fused with the arithmetic around it, in vectors that are made once."""

import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.geometry.projection import Projection, in_units
from gpuproj.helpers.arrays import Array, Namespace, Operand
from gpuproj.methods.system import System


class Projector:
    """`locate` finds the levels at a point. Each other call is then one pass, which projects that point."""

    def __init__(self, system: System, projection: Projection) -> None:
        self._backend, self._projection, runs = system.backend, projection, projection.runs
        self._blocks, self._v = runs.blocks, system.empty(runs.axes * runs.total)
        self._v_blocks, self._center = runs.blocks(self._v), runs.blocks(projection.center)
        self._search = projection.new_search() if projection.searches else None
        self._keys = [system.empty(runs.total, dtype=system.xp.float64)] if projection.searches else []
        self._offsets = _offsets(type(projection), runs.axes, tuple(projection.data))
        self._at: dict[str, Any] = {}

    def locate(self, z: Array, w: Array, t: Operand, shift: Array | None) -> None:
        """At z + t w + shift."""
        backend, projection, blocks, search = self._backend, self._projection, self._blocks, self._search
        vectors = *blocks(z), *blocks(w), *blocks(shift), *self._center
        backend.fused(self._offsets, *vectors, t, *projection.data.values(), out=[*self._v_blocks, *self._keys])
        self._at = projection.data | projection.others(self._v, backend.indexed)
        if search is not None:
            self._at["key"] = self._keys[0]
            for name, levels in zip(search.levels, backend.search(search, self._keys[0]), strict=True):
                self._at[name] = search.runs.spread(levels, backend.indexed)

    def slopes(self, w: Array, weights: Operand, y_at_x: Array | None) -> Sequence[Array]:
        """The slope along w; and the same at x, if its y is given."""
        return self._run(_slopes, [w, y_at_x], weights)

    def measures(
        self, z: Array, w: Array, t: Operand, shift: Array | None, weights: Operand, unit: Operand | None,
        out: Sequence[Array],
    ) -> Sequence[Array]:  # fmt: skip
        """It writes z + t w and y. Returns Σ y r, Σ y v, the squared change in the shifts, and max y r.

        Given the unit, it also returns the `violation`.
        """
        blocks = [block for each in out for block in self._blocks(each)]
        return self._run(_measures, [z, w, shift], t, weights, unit, out=blocks)

    def violation(self, unit: Operand) -> Array:
        return self._run(_violation, [], unit)[0]

    def _run(
        self, function: Callable[..., Pass], vectors: list[Array | None], *others: Any, out: Sequence[Array] = ()
    ) -> Sequence[Array]:
        blocks = [block for vector in vectors for block in self._blocks(vector)]
        whole = _at_levels(function, type(self._projection), len(self._v_blocks), len(vectors), tuple(self._at))
        return self._backend.fused(whole, *self._v_blocks, *blocks, *others, *self._at.values(), out=out)


class _Point(NamedTuple):
    kind: type[Projection]
    v: Sequence[Array]
    at: SimpleNamespace

    def move(self, xp: Namespace) -> Sequence[Array]:
        return self.kind.move(xp, self.v, self.at)


def _grouped(arguments: Sequence[Any], axes: int, vectors: int) -> list[Any]:
    """The blocks of each of the first vectors as a list, and then the other arguments."""
    return [*(arguments[k * axes : (k + 1) * axes] for k in range(vectors)), *arguments[vectors * axes :]]


@functools.cache
def _offsets(kind: type[Projection], axes: int, names: tuple[str, ...]) -> Callable[..., Pass]:
    def offsets(xp: Namespace, *arguments: Any) -> Pass:
        z, w, shifts, centers, t, *data = _grouped(arguments, axes, 4)
        v = [a + t * b for a, b in zip(z, w, strict=True)]
        v = [a if shift is None else a + shift for a, shift in zip(v, shifts, strict=True)]
        v = [a if center is None else a - center for a, center in zip(v, centers, strict=True)]
        at = SimpleNamespace(**dict(zip(names, data, strict=True)))
        return [*v, kind.key(xp, v, at)] if kind.searches else v, (), ()

    return offsets


@functools.cache
def _at_levels(
    function: Callable[..., Pass], kind: type[Projection], axes: int, vectors: int, names: tuple[str, ...]
) -> Callable[..., Pass]:
    """`function(xp, point, *vectors, *others)`, as a function of all the blocks and the levels."""

    def at_levels(xp: Namespace, *arguments: Any) -> Pass:
        v, *others = _grouped(arguments[: -len(names)], axes, 1 + vectors)
        at = SimpleNamespace(**dict(zip(names, arguments[-len(names) :], strict=True)))
        return function(xp, _Point(kind, v, at), *others)

    return at_levels


def _inner(a: Sequence[Array], b: Sequence[Array]) -> Array:
    first, *others = (x * y for x, y in zip(a, b, strict=True))
    return sum(others, first)


def _slopes(xp: Namespace, point: _Point, w: Sequence[Array], y_at_x: Sequence[Array], weights: Array) -> Pass:
    return (), (-weights * _inner(point.move(xp), w), *([] if y_at_x[0] is None else [-_inner(y_at_x, w)])), ()


def _measures(
    xp: Namespace, point: _Point, z: Sequence[Array], w: Sequence[Array], shifts: Sequence[Array], t: Array,
    weights: Array, unit: Array | None,
) -> Pass:  # fmt: skip
    r = point.move(xp)
    y, change = (
        [weights * a for a in r],
        [a if shift is None else a + shift for a, shift in zip(r, shifts, strict=True)],
    )
    moved, squares = [a + t * b for a, b in zip(z, w, strict=True)], _inner(y, r)
    maxima = squares, *(() if unit is None else _violation(xp, point, unit)[2])
    return [*moved, *y], (squares, _inner(y, point.v), weights * _inner(change, change)), maxima


def _violation(xp: Namespace, point: _Point, unit: Array) -> Pass:
    # The product spreads an excess of a whole run over its entries, and keeps a NaN.
    return (), (), (in_units(xp, point.kind.excess(xp, point.v, point.at), unit) + 0 * point.v[0],)
