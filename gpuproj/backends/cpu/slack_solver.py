"""Newton's equations with the slack variables eliminated first, which leaves a small dense system for a tall model."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from gpuproj.backends.cpu.sparse_solver import hessian_product
from gpuproj.backends.protocol import HessianTerm, LinearSolver, Matrix
from gpuproj.helpers.arrays import NativeArray, is_sparse

# The rest is formed anew for each solve of a step, of which there are about so many.
_SOLVES_A_STEP = 2
# The search for slacks takes twice the memory of the matrix, and a model with more entries seldom has a small rest.
_MOST_ENTRIES = 1e7


class SlackSolver(LinearSolver):
    """A slack has one entry, a, in a row of the first term. With h on its diagonal, eliminating it only changes that
    row's weight, from w to w h / (h + w a²).
    """

    def __init__(self, rest: LinearSolver, terms: Sequence[HessianTerm]) -> None:
        self._rest, matrix = rest, cast(Matrix, terms[0].matrix)
        self._rows = self._columns = self._entries = np.zeros(0, int)
        if is_sparse(A := matrix.stored) and matrix.entries <= _MOST_ENTRIES:
            is_slack = np.bincount(A.indices, minlength=A.shape[1]) == 1
            for other in (term.matrix for term in terms[1:] if term.matrix):
                is_slack &= other.column_squares(other.backend.xp.ones_like(other.scale)) == 0
            places = np.flatnonzero(is_slack[A.indices])
            # One for each row.
            self._rows, firsts = np.unique(np.searchsorted(A.indptr, places, "right") - 1, return_index=True)
            self._columns, self._entries = A.indices[places[firsts]], matrix.scale[self._rows] * A.data[places[firsts]]

    def _without_slacks(self, free: NativeArray) -> NativeArray:
        others = free.copy()
        others[self._columns] = False
        return others

    def time(self, terms: Sequence[HessianTerm], free: NativeArray) -> float:
        return _SOLVES_A_STEP * self._rest.time(terms, self._without_slacks(free)) if self._rows.size else math.inf

    def load(self, terms: Sequence[HessianTerm], free: NativeArray) -> None:
        self._terms = terms

    def factorise(self, free: NativeArray, shift: NativeArray) -> Callable[[NativeArray], NativeArray] | None:
        (first, *others), matrix = self._terms, cast(Matrix, self._terms[0].matrix)
        rows, columns, a = (each[free[self._columns]] for each in (self._rows, self._columns, self._entries))
        w, h = first.weights[rows], sum((weights for other, weights, _ in others if other is None), shift)[columns]
        weights, pivots = first.weights.copy(), h + w * a * a
        if not (pivots > 0).all():
            return None
        weights[rows] = w * h / pivots
        self._rest.load([first._replace(weights=weights), *others], rest := self._without_slacks(free))
        if (solve_rest := self._rest.factorise(rest, shift)) is None:
            return None

        def solve(right: NativeArray) -> NativeArray:
            y = np.zeros_like(weights)
            y[rows] = w * a * right[columns] / pivots
            p: NativeArray = solve_rest(right - matrix.transposed(y))
            p[columns] = (right[columns] - w * a * matrix.product(p)[rows]) / pivots
            return p

        return solve

    def times(self, p: NativeArray) -> NativeArray:
        return hessian_product(self._terms, p)
