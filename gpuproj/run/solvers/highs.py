"""The simplex method of HiGHS, as a solver for small models with rows alone."""

from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import SIMPLEX
from gpuproj.run.solvers.base import Candidate, DirectSolver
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
        # If an answer fails the verifier, it is tried the other way.
        self._presolves = [True, False] if matrix.entries <= SIMPLEX.most_presolved else [False, True]

    def advance(self, budget: float) -> Candidate:
        prepared, (m, n) = self.prepared, self.prepared.problem.shape
        cost = prepared.original.system.cost if self.takes_objective else None
        attempt = self._attempt or Attempt(prepared, cost, self._presolves.pop(0))
        time, usual = 20_000 + 4 * (m + n) + prepared.system.matrix.entries / 2, SIMPLEX.usual_iterations + 2 * m
        least = usual if usual * time <= SIMPLEX.quick_time else 1 if self._attempt else SIMPLEX.free_share * m
        found = attempt.advance(int(max(budget * prepared.system.step_time / time, least, 1)))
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
