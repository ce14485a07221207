"""A projection along a line, fused with the arithmetic around it, in vectors that are made once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.geometry.projection import Projection, in_units
from gpuproj.helpers.arrays import Array, Namespace, Operand
from gpuproj.methods.system import System


class _Vectors(NamedTuple):
    """The vectors of a pass. Within it, each is a list with a block for each axis."""

    v: Any
    z: Any = None
    w: Any = None
    shift: Any = None
    center: Any = None
    y_at_x: Any = None


class _Numbers(NamedTuple):
    """The arguments of a pass that all axes share."""

    t: Any = None
    weights: Any = None
    unit: Any = None


class Projector:
    """`locate` finds the levels at a point. Each other call is then one pass, which projects that point."""

    def __init__(self, system: System, projection: Projection) -> None:
        self._backend, self._projection, runs = system.backend, projection, projection.runs
        self._blocks, self._v, self._at = runs.blocks, system.empty(runs.axes * runs.total), projection.data
        self._search = projection.new_search() if projection.searches else None
        self._keys = [system.empty(runs.total, dtype=system.xp.float64)] if projection.searches else []
        self._others = projection.with_own_memory(self._v)

    def locate(self, z: Array, w: Array, t: Operand, shift: Array | None) -> None:
        """Find v = z + t w + shift − center, and the levels of its projection."""
        backend, projection, search = self._backend, self._projection, self._search
        self._at, out = projection.data, [*self._blocks(self._v), *self._keys]
        self._run(_offsets, _Vectors(self._v, z, w, shift, projection.center), _Numbers(t), out)
        found = self._others(self._v, backend.indexed)
        if search is not None:
            found["key"] = self._keys[0]
            for name, levels in zip(search.levels, backend.search(search, self._keys[0]), strict=True):
                found[name] = search.runs.spread(levels, backend.indexed)
        self._at = projection.data._replace(**found)

    def slopes(self, w: Array, weights: Operand, y_at_x: Array | None) -> Sequence[Array]:
        """Return the slope along w; and the same at x, if its y is given."""
        return self._run(_slopes, _Vectors(self._v, w=w, y_at_x=y_at_x), _Numbers(weights=weights))

    def measures(
        self, z: Array, w: Array, t: Operand, shift: Array | None, weights: Operand, unit: Operand | None,
        out: Sequence[Array],
    ) -> Sequence[Array]:  # fmt: skip
        """Write z + t w and y. Return Σ y r, twice the Moreau envelope, the squared change in the shifts, and max y r.

        Given the unit, it also returns the `violation`. With a shift, that is how far z is from the projection of v,
        which is no nearer than its own.
        """
        blocks = [block for each in out for block in self._blocks(each)]
        return self._run(_measures, _Vectors(self._v, z, w, shift), _Numbers(t, weights, unit), blocks)

    def violation(self, unit: Operand) -> Array:
        return self._run(_violation, _Vectors(self._v), _Numbers(unit=unit))[0]

    def _run(self, function: Any, vectors: _Vectors, numbers: _Numbers, out: Sequence[Array] = ()) -> Sequence[Array]:
        blocks = [block for vector in vectors for block in self._blocks(vector)]
        flat = _with_flat_arguments(function, type(self._projection), self._projection.runs.axes)
        return self._backend.fused(flat, *blocks, *numbers, *self._at, out=out)


@functools.cache
def _with_flat_arguments(function: Callable[..., Pass], kind: type[Projection], axes: int) -> Callable[..., Pass]:
    """Turn a function of the three records into one of their fields, which is what a kernel takes."""

    def projected(xp: Namespace, *arguments: Any) -> Pass:
        rest = iter(arguments)
        vectors = _Vectors(*([next(rest) for _ in range(axes)] for _ in _Vectors._fields))
        numbers = _Numbers(*(next(rest) for _ in _Numbers._fields))
        return function(xp, kind, vectors, numbers, kind.At(*rest))

    return projected


def _plus(a: Sequence[Array], b: Sequence[Array | None]) -> list[Array]:
    return [x if y is None else x + y for x, y in zip(a, b, strict=True)]


def _moved(vectors: _Vectors, t: Array) -> list[Array]:
    return [z + t * w for z, w in zip(vectors.z, vectors.w, strict=True)]


def _inner(a: Sequence[Array], b: Sequence[Array]) -> Array:
    first, *others = (x * y for x, y in zip(a, b, strict=True))
    return sum(others, first)


def _offsets(xp: Namespace, kind: type[Projection], vectors: _Vectors, numbers: _Numbers, at: Any) -> Pass:
    v = _plus(_moved(vectors, numbers.t), vectors.shift)
    v = [block if center is None else block - center for block, center in zip(v, vectors.center, strict=True)]
    return [*v, kind.key(xp, v, at)] if kind.searches else v, (), ()


def _slopes(xp: Namespace, kind: type[Projection], vectors: _Vectors, numbers: _Numbers, at: Any) -> Pass:
    at_x = [] if vectors.y_at_x[0] is None else [-_inner(vectors.y_at_x, vectors.w)]
    return (), (-numbers.weights * _inner(kind.move(xp, vectors.v, at), vectors.w), *at_x), ()


def _measures(xp: Namespace, kind: type[Projection], vectors: _Vectors, numbers: _Numbers, at: Any) -> Pass:
    r, weights = kind.move(xp, vectors.v, at), numbers.weights
    y, change = [weights * block for block in r], _plus(r, vectors.shift)
    squares, value = _inner(y, r), kind.value(xp, vectors.v, r, at)
    envelope = squares if value is None else squares + 2 * weights * value
    maxima = [squares]
    if numbers.unit is not None and vectors.shift[0] is None:
        maxima += _violation(xp, kind, vectors, numbers, at)[2]
    elif numbers.unit is not None:
        maxima.append(in_units(xp, xp.abs(change[0]), numbers.unit))
    return [*_moved(vectors, numbers.t), *y], (squares, envelope, weights * _inner(change, change)), maxima


def _violation(xp: Namespace, kind: type[Projection], vectors: _Vectors, numbers: _Numbers, at: Any) -> Pass:
    # The product spreads an excess of a whole run over its entries, and keeps a NaN.
    return (), (), (in_units(xp, kind.excess(xp, vectors.v, at), numbers.unit) + 0 * vectors.v[0],)
