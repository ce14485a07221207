"""The rules for an objective beside a `Quota`, which is not convex: when a run ends, and how a bound is found."""

import math
from collections.abc import Callable
from dataclasses import replace

from gpuproj.helpers.arrays import Array
from gpuproj.run.driver import take_turns
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.scheduler.feasibility import search
from gpuproj.run.scheduler.turns import Phase, Turns
from gpuproj.run.settings import SCHEDULE
from gpuproj.run.solvers.base import Candidate, Solver
from gpuproj.run.solvers.minimisation import Minimisation


class QuotaReviews:
    """The exempt entries of a `Quota` may change for ever, so a run ends once it has gained nothing for a while."""

    def __init__(self, turns: Turns, main: Minimisation) -> None:
        self._turns, self._main, self._objective, self.is_over = turns, main, math.inf, False
        self._due = math.inf if main.system.is_convex else SCHEDULE.feasibility_from

    def review(self, x: Array) -> Phase:
        """Find a solution near x, if that is due, and compare the best one with that of the last review."""
        turns, best, main = self._turns, self._turns.best, self._main
        if main.work >= self._due:
            yield from search(turns, turns.start(main.constraints, x))
            self.is_over = not (best.estimate and best.objective < self._objective - best.estimate.allowed)
            self._due, self._objective = SCHEDULE.nonconvex_growth * main.work, best.objective


def bound_by_relaxation(turns: Turns, schedule: Callable[[Turns], Phase]) -> Phase:
    """Bound the objective by its least value within the convex limit that each `Quota` implies."""
    best = turns.best
    system = turns.prepared.system
    if system.is_convex or system.has_functions or best.solution is None or best.certificate or best.ray is not None:
        return
    turns.monitor.log.line("The solution has stopped improving. A bound is next, from the convex limit of each Quota.")
    solver = _Relaxation(turns, schedule, best.solution.x)
    while not solver.is_finished:
        yield solver, math.inf


class _Relaxation(Solver):
    """A whole solve of the relaxed problem, one turn at a time. Only its multipliers have to be good."""

    def __init__(self, turns: Turns, schedule: Callable[[Turns], Phase], x: Array) -> None:
        options, original = turns.prepared.options, turns.prepared.original
        self.name, self._offset = options.method.name, original.offset
        self._objective = turns.best.objective - original.offset
        prepared = turns.prepared._replace(
            options=replace(options, x0=x, warm=None, compromise=False, callback=None),
            original=original._replace(system=original.system.relaxed),
            system=turns.prepared.system.relaxed,
        )
        monitor = turns.monitor.aside(max(SCHEDULE.relaxed_steps, turns.monitor.iterations), prepared)
        self._best = Incumbent(prepared, monitor)
        self._endings = take_turns(schedule(Turns(prepared, self._best, monitor)), self._best, monitor, [])

    def advance(self, budget: float) -> Candidate:
        best, bounding = self._best, self._best.bounding
        assert bounding is not None
        before = bounding.bound
        self.is_finished = next(self._endings) is not None
        if (found := bounding.estimate) is None:
            return Candidate()
        enough = SCHEDULE.relaxed_share * (self._objective - found.at_x)
        bounding.allow(enough)
        if bounding.bound is None or (bounding.bound is before and not self.is_finished):
            return Candidate()
        is_near = best.estimate is not None and best.estimate.is_within_gap
        self.is_finished = self.is_finished or (is_near and found.at_x + self._offset - bounding.level <= enough)
        # Where the limit is as tight as the Quota, the relaxed solution is the best one.
        return Candidate(best.solution and best.solution.x, bound=(found.x, bounding.bound.y))
