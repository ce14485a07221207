"""Which of the host's solvers takes Newton's equations."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from gpuproj.backends.cpu.blas_threads import one_blas_thread
from gpuproj.backends.cpu.lapack_solver import LapackSolver
from gpuproj.backends.cpu.row_space_solver import RowSpaceSolver
from gpuproj.backends.cpu.slack_solver import SlackSolver
from gpuproj.backends.cpu.sparse_solver import SparseSolver
from gpuproj.backends.protocol import Backend, HessianTerm, LinearSolver, Matrix
from gpuproj.helpers.arrays import NativeArray

# A factor within these nanoseconds, in all and for each entry, is not worth the search for a better one.
_QUICK, _QUICK_AN_ENTRY = 3e6, 100
# Up to the second number of nanoseconds, more threads gain a step nothing. Up to the first, the BLAS uses none anyway.
_LEAST_THREADED, _ONE_THREAD = 1.1e6, 2e7


def host_solver(backend: Backend, terms: Sequence[HessianTerm], may_be_large: bool, is_alone: bool) -> LinearSolver:
    dense, every = LapackSolver(backend, terms, may_be_large), np.ones(cast(Matrix, terms[0].matrix).shape[1], bool)
    # Ranks could add up sparse matrices only if they had one pattern.
    if not (is_alone and (may_be_large or every.size <= backend.dense_variables)):
        return dense
    quick = _QUICK + _QUICK_AN_ENTRY * sum(term.matrix.entries for term in terms if term.matrix)
    found = _Cheapest(dense)
    if found.time(terms, every) > quick:
        found.solvers.append(SlackSolver(dense, terms))
    if found.time(terms, every) > max(quick, SparseSolver.least_time(terms)):
        found.solvers.append(SparseSolver(terms))
    # Its time depends on the rows that count, so it cannot be judged here.
    found.solvers.append(RowSpaceSolver(backend))
    return found


class _Cheapest(LinearSolver):
    """At each load, the one that is predicted to be quicker for the rows and variables that count then."""

    def __init__(self, *solvers: LinearSolver) -> None:
        self.solvers = list(solvers)

    def time(self, terms: Sequence[HessianTerm], free: NativeArray) -> float:
        return min(each.time(terms, free) for each in self.solvers)

    def load(self, terms: Sequence[HessianTerm], free: NativeArray) -> None:
        times = [each.time(terms, free) for each in self.solvers]
        self._chosen = self.solvers[times.index(min(times))]
        self._threads = one_blas_thread if _LEAST_THREADED < min(times) < _ONE_THREAD else contextlib.nullcontext
        with self._threads():
            self._chosen.load(terms, free)

    def factorise(self, free: NativeArray, shift: NativeArray) -> Callable[[NativeArray], NativeArray] | None:
        with self._threads():
            return self._chosen.factorise(free, shift)

    def solve_on(self, free: NativeArray, shift: NativeArray, right: NativeArray, pinned: NativeArray) -> Any:
        with self._threads():
            return self._chosen.solve_on(free, shift, right, pinned)

    def times(self, p: NativeArray) -> NativeArray:
        return self._chosen.times(p)
