"""The dual method as a solver, for the nearest point of rows and bounds."""

import numpy as np

from gpuproj.helpers.arrays import NativeArray, clip
from gpuproj.methods.base import Duals
from gpuproj.methods.dual import DualAscent, Items
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import DUAL, SCHEDULE
from gpuproj.run.solvers.base import Candidate, Solver


def suits_the_dual(prepared: Prepared) -> bool:
    """Its steps are cheaper than LIMAP's, but only LIMAP has a working set, and few launches on a device."""
    system, options, xp = prepared.system, prepared.options, prepared.system.xp
    is_plain = options.may_delegate and options.warm is None and options.callback is None and not system.convex
    is_cheap = system is prepared.original.system and system.backend.is_alone and system.backend.reads_are_free
    if not (
        is_plain and is_cheap and system.size >= DUAL.least_size and all(each.separable() for each in system.terms)
    ):
        return False
    weights, centre = system.separable
    if system.goal.by_distance or not bool(xp.all((weights > 0) & (system.cost == 0))):
        return False
    z = system.matrix.product(system.within_bounds(centre))
    entries = xp.sum(xp.where(z != clip(xp, z, system.lower, system.upper), system.matrix.lengths, 0))
    return bool(entries >= DUAL.violated_share * xp.sum(system.matrix.lengths))


def next_review(steps: int) -> float:
    """Periods grow, since a long run gains unevenly."""
    return max(steps + SCHEDULE.review_steps, SCHEDULE.growth * steps)


def is_slow(violation: NativeArray, least: NativeArray, before: NativeArray, tol: NativeArray) -> NativeArray:
    """For each item, from its least stationarity now and a period ago. That is a square, and the violation is not."""
    fall = (least / before) ** (DUAL.horizon / 2)
    return ~((np.minimum(violation, 1.0) * fall <= tol) & (fall < 1))


class Dual(Solver):
    """It gives up when its progress is slow, as it is for ill-conditioned rows, or if there is no solution."""

    name = "dual"

    def __init__(self, prepared: Prepared, monitor: Monitor) -> None:
        system, self._monitor, self._options = prepared.system, monitor, prepared.options
        self._system, (weights, centre) = system, system.separable
        (below, above), (low, high) = system.units, (system.low, system.high) if system.bounded else (None, None)
        items = Items(centre[None, :], system.lower, system.upper, below, above, low, high, weights)
        self._ascent = DualAscent(system.backend, system.matrix, items, system.xp.zeros_like(system.lower)[None, :])
        self._least = self._reviewed = self._note()[0]
        self._strictness, self._review = 1.0, next_review(0)

    def advance(self, budget: float) -> Candidate:
        ascent, monitor, tol = self._ascent, self._monitor, self._system.goal.tol
        while not (self.is_finished or monitor.limit_reached() or monitor.alarm_is_due()):
            ascent.step()
            merit, residual, slackness, objective = self._note()
            self.work, self._least = ascent.steps, min(self._least, merit)
            allowed = max(self._options.gap * objective, self._options.abs_gap) / 2
            if residual <= self._strictness * tol and slackness <= self._strictness * allowed:
                # If it is called again, that was not enough.
                self._strictness, self.is_finished = DUAL.stricter * self._strictness, self._strictness < 1
                x, y = (self._system.xp.asarray(each[0, :], copy=True) for each in (ascent.x, ascent.y))
                return Candidate(x, duals=Duals(x, y, [], 0.0, 0.0, 0.0))
            if ascent.steps >= self._review:
                self.is_finished = bool(is_slow(residual, np.float64(self._least), self._reviewed, tol))
                self._review, self._reviewed = next_review(ascent.steps), self._least
        self.is_finished = True
        if not monitor.alarm_is_due():
            return Candidate()
        # Beside a `Distance` any multipliers prove a bound as they are.
        return Candidate(bound=(ascent.x[0, :], ascent.y[0, :]))

    def best_so_far(self) -> list[Candidate]:
        return [Candidate(self._ascent.x[0, :])]

    def _note(self) -> list[float]:
        ascent, backend = self._ascent, self._system.backend
        measures = ascent.violation, ascent.stationarity, ascent.residual, ascent.slackness, ascent.objective
        violation, *found = backend.read(*(each[0, 0] for each in measures))
        if ascent.steps or not self._monitor.history:
            self._monitor.history.append((backend.entries_read, violation))
            self._monitor.show(self.name, violation)
        return found
