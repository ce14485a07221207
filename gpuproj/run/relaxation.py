"""A bound for an objective beside a `Quota`: the least value within the convex limit that each one implies."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

from gpuproj.helpers.arrays import Array
from gpuproj.methods.system import System
from gpuproj.run.driver import take_turn
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import SCHEDULE
from gpuproj.run.solvers.base import Candidate, Solver

Schedule: TypeAlias = Callable[[Prepared, Incumbent, Monitor], Iterable[tuple[Solver, float]]]


class Relaxation(Solver):
    """A whole solve of the relaxed problem, one turn at a time. Only its multipliers have to be good."""

    def __init__(self, prepared: Prepared, monitor: Monitor, schedule: Schedule, x: Array, iterations: float) -> None:
        options, original = prepared.options, prepared.original
        self.name, gap = options.method.name, max(options.gap, SCHEDULE.relaxed_gap)

        def relaxed(system: System) -> System:
            return replace(system.relaxed, goal=replace(system.goal, tol=SCHEDULE.relaxed_tol, by_distance=False))

        exact = relaxed(original.system)
        prepared = prepared._replace(
            options=replace(options, x0=x, warm=None, gap=gap, compromise=False, callback=None),
            original=original._replace(system=exact),
            system=exact if prepared.system is original.system else relaxed(prepared.system),
        )
        self._monitor = monitor.aside(iterations, prepared)
        self._best, self._solvers = Incumbent(prepared, self._monitor), list[Solver]()
        self._turns = iter(schedule(prepared, self._best, self._monitor))

    def advance(self, budget: float) -> Candidate:
        best, turn = self._best, next(self._turns, None)
        assert best.bounding is not None
        before = best.bounding.bound
        self.is_finished = turn is None or take_turn(*turn, self._solvers, best, self._monitor) is not None
        if best.bounding.bound is before or best.bounding.bound is None or best.bounding.estimate is None:
            return Candidate()
        # Where the limit is as tight as the Quota, the relaxed solution is the best one.
        return Candidate(best.solution and best.solution.x, bound=(best.bounding.estimate.x, best.bounding.bound.y))
