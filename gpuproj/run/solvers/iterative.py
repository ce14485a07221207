"""LIMAP or one of the paper's methods, as a solver."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Method, State
from gpuproj.run.formulation import Formulation
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import SCHEDULE
from gpuproj.run.solvers.base import Candidate, Solver
from gpuproj.run.solvers.records import Records
from gpuproj.run.verify import Measurement, measure

# Every so many iterations, it checks that x still moves. It is a multiple of every method's `steps_per_read`.
_STALL_PERIOD = 100


class Iterative(Solver):
    """One run of one method, on one formulation."""

    def __init__(self, prepared: Prepared, formulation: Formulation, monitor: Monitor, x: Array, **start: Any) -> None:
        """`start` goes to the method's `init`."""
        self._method: Method[Any] = prepared.options.method
        self.name, self.formulation, self.system = self._method.name, formulation, formulation.system
        self._prepared, self._monitor, self._backend, self._start = prepared, monitor, self.system.backend, start
        self._is_estimated = bool(formulation.undos) or (self._method.takes_projections and bool(self.system.convex))
        """Whether the method's violation may differ from the user's."""
        self.x, self._records = self.system.adopt(x), Records(self.system)
        self.violation = self._error = math.inf
        self._meets_target = False
        self._offer: tuple[Array, Array] | None = None
        """The latest point and multipliers that the method offered as a certificate."""
        self._reviewed = 0.0, 0.0, math.inf
        """The work, the time and the merit when its progress was last judged."""
        self._state: Any = None

    def point(self) -> Array:
        """Return the iterate in the user's variables."""
        return self.formulation.restore(self.x)

    def next_review(self) -> float:
        """Return the work at which its period ends. Any run gains at first, so the first period is cut in two."""
        start, period = self._reviewed[0], max(SCHEDULE.review_steps, SCHEDULE.review_time / self.system.step_time)
        return start + period / (2 if start < period else 1)

    def review(self) -> float | None:
        """End a period, and return its time if it was slow: if some more like it would not reach the tolerance."""
        (_, time, before), merit = self._reviewed, self._state.merit
        self._reviewed = self.work, self.time, merit
        # The merit is a sum of squares, so the violation falls as its root.
        fall = (merit / before) ** (SCHEDULE.horizon / 2) if merit < before else math.inf
        return self.time - time if self.is_finished or not self.violation * fall <= self.system.goal.tol else None

    def inner_solve(self, budget: Callable[[], float]) -> Iterator[bool]:
        """Run it outside the driver, with no verifier. After each slice of work, yield whether that was the last."""
        is_over = False
        while not is_over:
            self.advance(budget())
            is_over = self.is_finished or self._meets_target or bool(self._monitor.limit_reached())
            yield is_over

    def advance(self, budget: float) -> Candidate:
        until, had_certificate = self.work + budget, self.has_certificate
        while True:
            self._iterate()
            self._look(self._state)
            is_news = self._meets_target or self.is_finished or self.has_certificate != had_certificate
            if is_news or self._monitor.limit_reached() or self.has_reached(until):
                break
        if self._meets_target or (self.system.terms and (self._state.duals or self.is_finished)):
            duals = self._state.duals and self.formulation.lift_duals(self._state.duals)
            return Candidate(self._in_users_variables(self.x), duals=duals)
        return self.certificate() if self.has_certificate and not had_certificate else Candidate()

    def note_verdict(self, point: Measurement) -> None:
        history, has_objective = self._monitor.history, bool(self.system.terms)
        if self._meets_target and point.solves:
            history[-1] = history[-1][0], point.violation if self._is_estimated else history[-1][1]
            self.is_finished = self.is_finished or not has_objective
        elif self._meets_target:
            self.is_finished = self.is_finished or (not has_objective and self._error == 0)
            # Presolve, clipping to the bounds or the working precision cost more than the slack there was.
            self._records.target = self._error / 2

    def best_so_far(self) -> list[Candidate]:
        # The latest too, since the merit is only the violation with an objective, and ignores clipping to the bounds.
        points = list({id(x): x for x in (*self._records.best_points(), self.x)}.values())
        offers = [self.certificate()] if self._offer and not self.formulation.undos else []
        return [*(Candidate(self._in_users_variables(x)) for x in points), *offers]

    def certificate(self) -> Candidate:
        assert self._offer is not None
        return Candidate(self.formulation.restore(self._offer[0]), self.formulation.lift(self._offer[1]))

    def _in_users_variables(self, x: Array) -> Array:
        # In float32 these bounds are rounded inwards, so the point stays one that float32 has.
        x, working = self.formulation.restore(self.system.within_bounds(x)), self._prepared.system
        return x if self.system.eps == working.eps else working.within_bounds(working.adopt(x))

    def _iterate(self) -> None:
        """Make the start, or take the steps until the host next looks."""
        method, monitor, records = self._method, self._monitor, self._records
        if self._state is None:
            self._arrive(method.init(self.system, self.x, **self._start))
            return
        stride = 1 if self._backend.reads_are_free or monitor.callback is not None else method.steps_per_read
        for step in range(int(min(stride - monitor.iterations % stride, monitor.max_iter - monitor.iterations))):
            self._state.kept = records.best_points() + list(self._offer or ())
            following = method.step(self.system, self._state)
            self._arrive(records.frozen_if_done(self._state, following) if step else following)

    def _arrive(self, state: State) -> None:
        self._state, self.x = state, state.x
        self._records.note(state)

    def _look(self, state: State) -> None:
        monitor = self._monitor
        error = self._error = self._records.read_into(monitor.history)
        self.work, self.time, self.violation = state.work, float(state.time), monitor.history[-1][1]
        is_complete = state.duals is not None if self.system.terms else not state.partial
        self._meets_target = error <= self._records.target and is_complete
        if not error < math.inf:
            self.is_finished = True
            return
        monitor.show(self.name, self.violation)
        if monitor.callback is not None:
            monitor.call_back(lambda: self._for_callback(state))
        if state.multipliers is not None:
            self._offer, self.has_certificate = (state.x, state.multipliers), True
        is_checked = not (self._meets_target or monitor.iterations % _STALL_PERIOD or self._method.notices_stalls)
        self.is_finished = state.finished or (is_checked and self._records.is_stuck(state.x))

    def _for_callback(self, state: State) -> tuple[Array, float]:
        x = self.system.xp.asarray(self.formulation.restore(state.x), copy=True)
        if state.partial or self._is_estimated:
            return x, measure(self._prepared.original, self._in_users_variables(state.x)).violation
        return x, self.violation
