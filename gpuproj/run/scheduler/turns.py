"""What all phases share: the solvers so far, and the ways to give one a turn."""

from collections.abc import Generator
from functools import cached_property
from typing import Any, TypeAlias

from gpuproj.helpers.arrays import Array
from gpuproj.run.formulation import Formulation
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.scaling import units_for
from gpuproj.run.settings import SCHEDULE
from gpuproj.run.solvers import DIRECT_SOLVERS
from gpuproj.run.solvers.auxiliary import CertificateSearch, RaySearch
from gpuproj.run.solvers.base import DirectSolver, Solver
from gpuproj.run.solvers.iterative import Iterative

Phase: TypeAlias = Generator[tuple[Solver, float], None, None]


class Turns:
    def __init__(self, prepared: Prepared, best: Incumbent, monitor: Monitor) -> None:
        self.prepared, self.best, self.monitor = prepared, best, monitor
        self.users = Formulation(prepared.system, prepared.system).without_objective()
        """The user's own constraints."""
        may_delegate = prepared.options.may_delegate and prepared.backends.ranks.size == 1
        self.direct = [kind(prepared) for kind in DIRECT_SOLVERS if may_delegate]
        self.time = self.slow_time = 0.0
        """Modelled nanoseconds so far: of all LIMAP's runs, and of the periods in which a search was slow."""
        self.latest: Iterative | None = None
        """The run that was made last. It may not have started."""
        self.certificate_search: CertificateSearch | None = None
        self.has_compromise = False

    @cached_property
    def units(self) -> Array | None:
        original, objective = self.prepared.original, self.prepared.problem.minimize
        # The objective is kept too, so that no other gets its address.
        return original.system.backend.kept.take(
            lambda: (original.loaded.version, id(objective)), lambda: (units_for(original.system), objective)
        )[0]

    def start(self, formulation: Formulation, x: Array, **start: Any) -> Iterative:
        self.latest = Iterative(self.prepared, formulation, self.monitor, x, **start)
        return self.latest

    def is_open(self, solver: Solver) -> bool:
        """Say whether the solver has anything left to find."""
        best = self.best
        return not (solver.is_finished or solver.has_certificate or best.certificate or best.is_local_optimum)

    def advance(self, solver: Solver, until: float) -> Phase:
        """Go up to that work, past the points that the verifier rejects. It always takes a step, so no loop hangs."""
        while self.is_open(solver):
            before = solver.time
            yield solver, until - solver.work
            self.time += solver.time - before
            if solver.has_reached(until):
                return

    def ray_search(self, direction: Array) -> Solver:
        return RaySearch(self.prepared, self.monitor, direction, self.units)

    def call_direct(self, *, with_objective: bool = False, is_last_resort: bool = False) -> Phase:
        """Give a turn to each direct solver whose wait is over. One that ends with no verdict may try again."""
        best = self.best
        for solver in (each for each in self.direct if each.takes_objective or not with_objective):
            time = self.time if solver.takes_objective else self.slow_time
            time += SCHEDULE.last_resort_time if is_last_resort else 0
            is_due = is_last_resort or time >= solver.wait
            while is_due and best.certificate is None and solver.is_available() and self._is_of_use(solver):
                yield solver, time / self.prepared.system.step_time
                if solver.ray is not None and best.ray is None:
                    yield self.ray_search(solver.ray), SCHEDULE.ray_steps
                is_due = not solver.is_midway and (is_last_resort or time >= solver.wait)

    def _is_of_use(self, solver: DirectSolver) -> bool:
        """Beside an objective, pass over one that can only find a point if another takes the whole problem."""
        best = self.best
        if not self.prepared.system.terms or solver.takes_objective:
            return best.ray is None
        has_better = best.ray is None and any(each.takes_objective and each.is_available() for each in self.direct)
        return best.solution is None and not has_better
