"""A limit on the mean of a tail: CVaR, or mean tail dose."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuproj.constraints.base import PlacedSet
from gpuproj.constraints.tail_search import TailLevels
from gpuproj.constraints.tails import PlacedTails, Tails
from gpuproj.geometry.conic import NONNEGATIVE, Conic, ConicRows, picks
from gpuproj.geometry.curvature import Curvature, Groups
from gpuproj.geometry.projection import Projection
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import Largest, Search
from gpuproj.geometry.stacking import Part
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, clip, ratio


class TailMean(Tails):
    """A limit on the mean of the largest or the smallest entries of `B @ x`. It is also known as CVaR.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take.
    fraction
        The part of the entries in the tail, from 0 to 1. If it splits an entry, part of that entry counts. Zero limits
        the largest entry, or the smallest.
    upper
        The most that the mean of the largest entries may be.
    lower
        The least that the mean of the smallest entries may be.
    name
        What the report calls it.

    Examples
    --------
    >>> tail = gpuproj.TailMean(np.eye(4), 0.5, upper=5)
    >>> print(gpuproj.solve(constraints=[tail], minimize=gpuproj.Distance([1, 2, 6, 8])).x.round(2))
    [1. 2. 4. 6.]
    """

    def __init__(
        self,
        B: Any,
        fraction: float,
        *,
        upper: float | None = None,
        lower: float | None = None,
        name: str = "tail mean",
    ) -> None:
        super().__init__(B, fraction, upper, lower, name)
        if self.upper is not None and self.lower is not None and self.lower > self.upper:
            raise ValueError(f"lower exceeds upper: {lower!r} > {upper!r}")

    def as_parts(self) -> list[Part]:
        return self._sides(_TailMeans)


class _OntoTailMeans(Projection):
    """The k largest keys of a run add up to at most zero."""

    class At(NamedTuple):
        sign: Any
        key: Any = None
        theta: Any = None
        fall: Any = None
        mean: Any = None

    def __init__(self, runs: Runs, limit: Operand, sign: Operand, k: NativeArray) -> None:
        super().__init__(runs, limit, self.At(sign))
        self._k = k

    def new_search(self) -> Search:
        return TailLevels(self.runs, k=self._k, rank=np.ceil(self._k), floor=-math.inf)

    @staticmethod
    def key(xp: Namespace, v: Sequence[Array], at: At) -> Array:
        key: Array = at.sign * v[0]
        return key

    @staticmethod
    def move(xp: Namespace, v: Sequence[Array], at: At) -> Sequence[Array]:
        return [-at.sign * clip(xp, at.key - at.theta, 0.0, at.fall)]

    @staticmethod
    def excess(xp: Namespace, v: Sequence[Array], at: At) -> Array:
        mean: Array = at.mean
        return mean

    def curvature(self, v: Array) -> Curvature:
        """The projection onto the face's normals: the limit's own, and differences of the entries that fall to θ."""
        xp, at = self.xp, self._at(v)
        is_tied = (at.key > at.theta) & (at.key - at.theta < at.fall)
        tied, runs = xp.astype(is_tied, v.dtype), self.runs
        falls = xp.astype(clip(xp, at.key - at.theta, 0.0, at.fall), v.dtype)
        normal = xp.where(is_tied, runs.spread(ratio(xp, runs.sum(tied * falls), runs.sum(tied))), falls)
        return tied, [Groups(self.runs).onto(tied, -1.0), Groups(self.runs).onto(normal, 1.0)]


class _TailMeans(PlacedTails):
    has_faces = has_conic_form = True

    @cached_property
    def _k(self) -> NativeArray:
        return np.maximum(1.0, self._fractions * self.parts.sizes)

    @cached_property
    def projection(self) -> Projection:
        return _OntoTailMeans(self.parts, self._limit, self._sign, self._k)

    def conic_form(self) -> Conic:
        """Each key is at most its set's level plus an excess. k levels and all excesses add up to at most zero."""
        size, count = self.parts.total, self.parts.count
        entries, owners = np.arange(size), self.parts.on_host
        excesses, levels = picks(entries, size + count), picks(size + owners, size + count)
        totals = picks(owners, count).T @ excesses + picks(size + np.arange(count), size + count, self._k)
        signs = self._signs[owners]
        rows = [
            ConicRows(NONNEGATIVE, signs * self._limits[owners], picks(entries, size, signs), -excesses - levels),
            ConicRows(NONNEGATIVE, np.zeros(size), None, -excesses),
            ConicRows(NONNEGATIVE, np.zeros(count), None, totals),
        ]
        return Conic(rows, np.zeros(size + count))

    def recession(self) -> PlacedSet:
        other = copy.copy(self)
        other._limit, other._sides = 0.0, 0 * self._sides
        for name in ("projection", "unit", "_units"):
            vars(other).pop(name, None)
        return other

    def _tail(self, z: Array) -> tuple[Array, Array]:
        """The keys, and the part of each in its set's mean. Those at the edge of the tail share what is left."""
        xp, parts = self.xp, self.parts
        keys = xp.astype(self._sign * (z - self._limit), xp.float64)
        edge, k = parts.spread(self._edges.by_sorting(keys)[0]), self.backend.place.put(self._k)
        above, tied = xp.astype(keys > edge, xp.float64), xp.astype(keys == edge, xp.float64)
        return keys, (above + tied * parts.spread((k - parts.sum(above)) / parts.sum(tied))) / parts.spread(k)

    @cached_property
    def _edges(self) -> Search:
        return Largest(self.parts, rank=np.ceil(self._k), floor=-math.inf)

    def excess(self, z: Array) -> Array:
        keys, shares = self._tail(z)
        return self.xp.astype(self.parts.sum(keys * shares), z.dtype)

    def outward(self, z: Array) -> Array:
        return self._sign * self.xp.astype(self._tail(z)[1], z.dtype)
