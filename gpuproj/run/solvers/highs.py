"""The simplex method of HiGHS, as a solver for small models with rows alone."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial

from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import DIRECT, SCHEDULE, SIMPLEX
from gpuproj.run.solvers.base import Candidate, DirectSolver, in_a_thread, restart_for
from gpuproj.run.solvers.highs_model import Attempt
from gpuproj.run.verify import measure


@lru_cache(maxsize=1)
def _worker(process: int, threads: int | None) -> ThreadPoolExecutor:
    """Return the thread for short runs. A forked process gets its own, and so does another number of threads.

    HiGHS leaves a scheduler of fixed size in each thread that it has run in, and then refuses any other size there. So
    it never runs in the user's thread. A new thread for each run would add a third to the time of a small solve.
    """
    return ThreadPoolExecutor(1, "gpuproj HiGHS")


class Highs(DirectSolver):
    name, module = "highs", "highspy"

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        system, matrix = prepared.original.system, prepared.system.matrix
        is_small = matrix.entries <= SIMPLEX.most_entries and matrix.shape[0] <= SIMPLEX.most_rows
        self.is_finished = not (is_small and matrix.has_rows and not system.convex)
        self.takes_objective = bool(system.terms) and all(term.is_linear for term in system.terms)
        self._attempt: Attempt | None = None
        self._shared = 0.0
        """LIMAP's time at the last slice."""
        # If an answer fails the verifier, it is tried the other way.
        (m, n), entries = matrix.shape, matrix.entries
        is_presolved = SIMPLEX.least_presolved <= entries <= SIMPLEX.most_presolved
        self._presolves = [is_presolved, not is_presolved]
        last = restart_for(prepared, self.name) if self.takes_objective else None
        self._basis = last[0] if last is not None and last[0].size == m + n else None
        """That of the start, from which it goes on first. Its presolve would lose it."""
        if self._basis is not None:
            self._presolves = [False, True]
        self._iteration = SIMPLEX.iteration_time + SIMPLEX.line_time * (m + n) + SIMPLEX.entry_time * entries
        load = SIMPLEX.load_time * entries
        self._time = load + self._iteration * min(m, SIMPLEX.rows_a_column * n)
        # For a point alone it is called only while LIMAP is slow, and a slice risks no more than it takes.
        self.expect(self._time if self.takes_objective else load)

    def advance(self, budget: float) -> Candidate:
        prepared, elapsed = self.prepared, budget * self.prepared.system.step_time
        cost = prepared.original.system.cost if self.takes_objective else None
        iterations, is_long = self._slice(elapsed), self._time >= DIRECT.instant
        attempt = self._attempt or Attempt(prepared, cost, self._presolves.pop(0), may_cancel=is_long)
        if self._basis is not None:
            attempt.start_from(self._basis)
            self._basis = None
        run = partial(attempt.advance, iterations)
        if is_long:
            found = in_a_thread(run, attempt.cancel)
        else:
            found = _worker(os.getpid(), prepared.options.threads).submit(run).result()
        if found is None:
            owed = iterations * self._iteration / SIMPLEX.linear_share
            self._shared, self.wait = elapsed, elapsed + max((SCHEDULE.growth - 1) * elapsed, owed)
        self.is_midway = found is None
        self._attempt, self.is_finished = attempt if self.is_midway else None, not (self.is_midway or self._presolves)
        found = found or Candidate()
        if found.x is not None:
            # The user gets x in the working precision, so that is what has to be verified.
            found = found._replace(x=prepared.system.within_bounds(prepared.system.adopt(found.x)))
        if found.duals is not None and (basis := attempt.basis()) is not None:
            found = found._replace(restart=(self.name, basis))
        self.ray = found.ray
        # With the extra column it gives both, and a miss within the tolerance is a solution.
        if found.x is not None and found.certificate is not None and measure(prepared.original, found.x).solves:
            return Candidate(found.x)
        return found if found.certificate is None else Candidate(None, found.certificate)

    def _slice(self, elapsed: float) -> int:
        """Convert a budget into simplex iterations."""
        m, is_whole = self.prepared.problem.shape[0], self.takes_objective or not self.prepared.system.terms
        shared = (elapsed - self._shared) * (SIMPLEX.linear_share if self.takes_objective else 1) / self._iteration
        usual = SIMPLEX.usual_iterations + 2 * m
        is_quick = is_whole and usual * self._iteration <= SIMPLEX.quick_time
        return int(max(shared, usual if is_quick else 1 if self._attempt else SIMPLEX.free_share * m, 1))
