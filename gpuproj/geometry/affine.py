"""Vectors of affine expressions, for writing a conic form as its formulas read.

An expression is a row of a sparse matrix: its constant, its factors on z, and its factors on the form's own variables.
So the sums, the products and the indexing of SciPy's arrays do what they should.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpuproj.geometry.conic import NONNEGATIVE, ZERO, Conic, ConicRows, StandardCones, picks, power_cones
from gpuproj.geometry.runs import Runs
from gpuproj.helpers.arrays import NativeArray


class Expressions:
    def __init__(self, size: int, *own: int) -> None:
        """`size` is that of z, and the others are those of the form's own vectors."""
        starts = np.cumsum([1, size, *own])
        self._size, self._width, self.own_size = size, int(starts[-1]), sum(own)
        self.z, *self.own = (picks(np.arange(a, b), self._width) for a, b in itertools.pairwise(starts))

    def constant(self, values: NativeArray) -> NativeArray:
        """Return a vector of numbers. One number stands for as many as z has."""
        return picks(np.zeros(np.size(values) if np.ndim(values) else self._size, int), self._width, values)

    def within(self, cones: StandardCones, *entries: NativeArray) -> ConicRows:
        """Say that the expressions lie in the cones. Of several vectors, each cone takes one entry of each."""
        order = np.arange(len(entries) * entries[0].shape[0]).reshape(len(entries), -1).T.ravel()
        rows = scipy.sparse.vstack(entries, format="csr")[order]
        sides = rows[:, [0]].toarray().ravel()
        return ConicRows(cones, sides, -rows[:, 1 : 1 + self._size], -rows[:, 1 + self._size :])


def times(factors: NativeArray, expressions: NativeArray) -> NativeArray:
    """Multiply each expression by its own number."""
    return scipy.sparse.diags_array(factors + np.zeros(expressions.shape[0]), format="csr") @ expressions


def totals(runs: Runs, expressions: NativeArray) -> NativeArray:
    return scipy.sparse.csr_array(picks(runs.on_host, runs.count).T) @ expressions


class Epigraph(NamedTuple):
    """Within the rows, each of the `values` is at least a convex function of z, and can equal it."""

    symbols: Expressions
    rows: Sequence[ConicRows]
    values: NativeArray

    def as_term(self, factors: NativeArray) -> Conic:
        """Leave out the constant, which no multiplier depends on."""
        _, slopes, costs = np.split(factors @ self.values, [1, 1 + self.symbols.z.shape[0]])
        return Conic(self._filled(), costs, slopes=slopes)

    def at_most(self, limits: NativeArray) -> Conic:
        room = self.symbols.within(NONNEGATIVE, self.symbols.constant(limits) - self.values)
        return Conic([*self._filled(), room], np.zeros(self.symbols.own_size))

    def summed(self, runs: Runs) -> "Epigraph":
        return self._replace(values=totals(runs, self.values))

    def _filled(self) -> list[ConicRows]:
        return [each for each in self.rows if each.sides.size]


def norm_epigraph(runs: Runs, order: float, center: NativeArray, *, of_positive_parts: bool = False) -> Epigraph:
    """Of the norm t of each run of v = z − center: there are r with |v|^order <= r t^(order − 1) that add up to t."""
    s = Expressions(runs.total, runs.count, runs.total, runs.total * of_positive_parts)
    (t, r, above), v, rows = s.own, s.z - s.constant(center), []
    if of_positive_parts:
        rows, v = [s.within(NONNEGATIVE, above - v)], above
    if order == 1:
        rows += [s.within(NONNEGATIVE, r - v, r + v)]
    else:
        rows += [s.within(power_cones(np.full(runs.total, 1 / order)), r, t[runs.on_host], v)]
    return Epigraph(s, [*rows, s.within(ZERO, totals(runs, r) - t)], t)
