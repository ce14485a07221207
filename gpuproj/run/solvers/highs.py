"""The simplex method of HiGHS, as a solver for small models with rows alone."""

from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import SCHEDULE, SIMPLEX
from gpuproj.run.solvers.base import Candidate, DirectSolver, interruptibly
from gpuproj.run.solvers.highs_model import Attempt
from gpuproj.run.verify import measure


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
        part = min(1.0, entries / (m + n) / SIMPLEX.long_line)
        self._iteration = SIMPLEX.iteration_time + SIMPLEX.entry_time * part * entries
        self._time = SIMPLEX.load_time * entries + self._iteration * min(m, SIMPLEX.rows_a_column * n)
        self.expect(self._time)

    def advance(self, budget: float) -> Candidate:
        prepared, elapsed = self.prepared, budget * self.prepared.system.step_time
        cost = prepared.original.system.cost if self.takes_objective else None
        attempt = self._attempt or Attempt(prepared, cost, self._presolves.pop(0))
        usual = self._iteration * (SIMPLEX.usual_iterations + 2 * prepared.problem.shape[0])
        time = (elapsed - self._shared) * (SIMPLEX.linear_share if self.takes_objective else 1)
        time = max(time, usual if usual <= SIMPLEX.quick_time else 0.0, self._iteration)
        found = interruptibly(lambda: attempt.advance(int(time / self._iteration)), attempt.cancel, self._time)
        if found is None:
            self._shared, self.wait = elapsed, max(SCHEDULE.growth * elapsed, elapsed + time / SIMPLEX.linear_share)
        self.is_midway = found is None
        self._attempt, self.is_finished = attempt if self.is_midway else None, not (self.is_midway or self._presolves)
        found = found or Candidate()
        if found.x is not None:
            # The user gets x in the working precision, so that is what has to be verified.
            found = found._replace(x=prepared.system.within_bounds(prepared.system.adopt(found.x)))
        self.ray = found.ray
        # With the extra column it gives both, and a miss within the tolerance is a solution.
        if found.x is not None and found.certificate is not None and measure(prepared.original, found.x).solves:
            return Candidate(found.x)
        return found if found.certificate is None else Candidate(None, found.certificate)
