"""The simplex method of HiGHS, as a solver for small models with rows alone."""

import importlib.util
from typing import Any

from gpuproj.helpers.arrays import Array
from gpuproj.run.prepare import Prepared
from gpuproj.run.solvers.base import Candidate, Solver
from gpuproj.run.solvers.highs_model import Attempt
from gpuproj.run.verify import measure

# Beyond this, a simplex iteration is too slow to be worth trying.
_MOST_ENTRIES, _MOST_ROWS = 2_500_000, 200_000
# A simplex usually ends within so many iterations, and two more for each row. It does best in one go, so it gets them
# all at once if they take less than this time.
_USUAL_ITERATIONS, _QUICK = 2000, 3e9
# Until it has changed this share of the rows, its basis is so sparse that iterations cost little. They come free.
_SPARSE_SHARE = 0.02
# HiGHS's presolve takes seconds on more entries than this, and cannot be put aside.
_MOST_PRESOLVED = 300_000
# Tried in this order, until an answer passes the judge. Other pricing takes another path through a degenerate model.
_ATTEMPTS: list[dict[str, Any]] = [
    {"presolve": True},
    {"presolve": False},
    {"presolve": False, "simplex_dual_edge_weight_strategy": 1},
]


class Highs(Solver):
    name = "highs"

    def __init__(self, prepared: Prepared) -> None:
        self._prepared, system, matrix = prepared, prepared.original.system, prepared.system.matrix
        fits = (
            matrix.has_rows and not system.convex and matrix.entries <= _MOST_ENTRIES and matrix.shape[0] <= _MOST_ROWS
        )
        self.is_finished = not (fits and prepared.options.may_delegate and prepared.site.team.size == 1)
        self.has_objective = bool(system.terms) and all(term.is_linear for term in system.terms)
        """If not, it looks only for a point or a certificate."""
        self.is_missing = False
        """Whether it was called for, but highspy is not installed."""
        self.ray: Array | None = None
        self._attempt: Attempt | None = None
        self._attempts = _ATTEMPTS[1:] + _ATTEMPTS[:1] if matrix.entries > _MOST_PRESOLVED else _ATTEMPTS[:]

    def is_available(self) -> bool:
        if not self.is_finished and importlib.util.find_spec("highspy") is None:
            self.is_missing = self.is_finished = True
        return not self.is_finished

    @property
    def is_midway(self) -> bool:
        """Whether it ran out of budget, and not of ideas."""
        return self._attempt is not None

    def advance(self, budget: float) -> Candidate:
        prepared, (m, n), exact = self._prepared, self._prepared.problem.shape, self._prepared.original.system
        cost = exact.cost if self.has_objective else None
        attempt = self._attempt or Attempt(prepared, cost, **self._attempts.pop(0))
        iteration, usual = 20_000 + 4 * (m + n) + prepared.system.matrix.entries / 2, _USUAL_ITERATIONS + 2 * m
        least = usual if usual * iteration <= _QUICK else 1 if self._attempt else _SPARSE_SHARE * m
        found = attempt.advance(int(max(budget * prepared.system.step_time / iteration, least, 1)))
        self._attempt, self.is_finished = attempt if found is None else None, found is not None and not self._attempts
        found = found or Candidate()
        self.ray = found.ray
        # With the extra column it gives both, and a miss within the tolerance is a solution.
        if found.x is not None and found.certificate is not None and measure(prepared.original, found.x).solves:
            return Candidate(found.x)
        return found if found.certificate is None else Candidate(None, found.certificate)
