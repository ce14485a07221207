"""A bound for an objective beside a `Quota`: the least value within the convex limit that each one implies."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

from gpuproj.helpers.arrays import Array
from gpuproj.run.driver import take_turn
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import SCHEDULE
from gpuproj.run.solvers.base import Candidate, Solver

Schedule: TypeAlias = Callable[[Prepared, Incumbent, Monitor], Iterable[tuple[Solver, float]]]


class Relaxation(Solver):
    """A whole solve of the relaxed problem, one turn at a time. Only its multipliers have to be good."""

    def __init__(self, prepared: Prepared, monitor: Monitor, schedule: Schedule, x: Array, objective: float) -> None:
        """x is the best solution so far, with that objective."""
        options, original = prepared.options, prepared.original
        self.name, self._objective = options.method.name, objective - original.offset
        prepared = prepared._replace(
            options=replace(options, x0=x, warm=None, compromise=False, callback=None),
            original=original._replace(system=original.system.relaxed),
            system=prepared.system.relaxed,
        )
        self._monitor = monitor.aside(max(SCHEDULE.relaxed_steps, monitor.iterations), prepared)
        self._best, self._solvers = Incumbent(prepared, self._monitor), list[Solver]()
        self._turns, self._offset = iter(schedule(prepared, self._best, self._monitor)), original.offset

    def advance(self, budget: float) -> Candidate:
        best, bounding, turn = self._best, self._best.bounding, next(self._turns, None)
        assert bounding is not None
        before = bounding.bound
        self.is_finished = turn is None or take_turn(*turn, self._solvers, best, self._monitor) is not None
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
