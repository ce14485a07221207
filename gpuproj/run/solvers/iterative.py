"""LIMAP or one of the paper's methods, as a solver."""

import math
from dataclasses import fields, replace
from typing import Any

from gpuproj.helpers.arrays import Array, Namespace
from gpuproj.methods.base import Method, State
from gpuproj.methods.limap.lagrangian import Lagrangian
from gpuproj.run.formulation import Formulation
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.solvers.base import Candidate, Solver
from gpuproj.run.verify import Measurement, measure

# Every so many iterations, it checks that x still moves. It is a multiple of every method's `steps_per_read`.
_STALL_PERIOD = 100


def _first_if_above(xp: Namespace, value: Array, limit: Array, *pairs: Array) -> tuple[Array, ...]:
    return tuple(xp.where(value > limit, first, second) for first, second in zip(pairs[::2], pairs[1::2], strict=True))


class Iterative(Solver):
    """One method on one formulation.

    On a device, the host looks only every `steps_per_read` iterations. An iterate that has met the target is frozen
    until then, so the answer does not depend on how often the host looks.
    """

    def __init__(self, prepared: Prepared, formulation: Formulation, monitor: Monitor, x: Array, **start: Any) -> None:
        """`start` goes to the method's `init`."""
        self._method: Method[Any] = prepared.options.method
        self.name, self.formulation, self.system = self._method.name, formulation, formulation.system
        self._original, self._working, self._monitor = prepared.original, prepared.system, monitor
        self._backend, self._start = self.system.backend, start
        self._is_estimated = bool(formulation.undos) or (self._method.takes_projections and bool(self.system.convex))
        """Whether the method's violation may differ from the user's."""
        self.x = self.system.adopt(x)
        self.violation = self.merit = math.inf
        self.meets_target = False
        self.far = math.inf
        """A length of x at which to look for a ray, before a few more steps take all its digits."""
        self.claim: tuple[Array, Array] | None = None
        """The latest point and multipliers that the method offered as a certificate."""
        self._state: Any = None
        self._target, self._latest_error = self.system.goal.tol, math.inf
        # The entries read, the error and the violation of each iteration. They stay on the device until the host looks.
        self._unread: list[tuple[int, Any, Any]] = []
        # The best (merit, x) among iterates measured on all rows, and among those of the current working set.
        self._best: dict[bool, tuple[Array, Array]] = {}
        self._checkpoint: tuple[Array, Array] | None = None

    @property
    def lagrangian(self) -> Lagrangian:
        """Of LIMAP with an objective."""
        found: Lagrangian = self._state.outer.lagrangian
        return found

    @property
    def time(self) -> float:
        return 0.0 if self._state is None else float(self._state.time)

    def restored(self) -> Array:
        return self.formulation.restore(self.x)

    def has_reached(self, work: float) -> bool:
        """With an objective it pauses where it has multipliers, also if a limit is near; and at once if x is far."""
        if not self.system.terms:
            return self.work >= work
        if self._state.progress and self._state.progress.xx > self.far * self.far:
            return True
        return self._state.duals is not None and (self.work >= work or self._monitor.alarm_is_due())

    def advance(self, budget: float) -> Candidate:
        until, had_claim = self.work + budget, self.claim is not None
        while True:
            self._iterate()
            self._look(self._state)
            is_news = self.meets_target or self.is_finished or (self.claim is not None) != had_claim
            if is_news or self._monitor.limit_reached() or self.has_reached(until):
                break
        if self.meets_target or (self.system.terms and (self._state.duals or self.is_finished)):
            duals = self._state.duals and self.formulation.lift_duals(self._state.duals)
            return Candidate(self._in_users_variables(self.x), duals=duals)
        return self._certificate() if self.claim and not had_claim else Candidate()

    def note_verdict(self, point: Measurement) -> None:
        history, has_objective = self._monitor.history, bool(self.system.terms)
        if self.meets_target and point.solves:
            history[-1] = history[-1][0], point.violation if self._is_estimated else history[-1][1]
            self.is_finished = self.is_finished or not has_objective
        elif self.meets_target:
            self.is_finished = self.is_finished or (not has_objective and self._latest_error == 0)
            # Presolve, clipping to the bounds or the working precision cost more than the slack there was.
            self._target = self._latest_error / 2

    def best_so_far(self) -> list[Candidate]:
        # The latest too, since the merit is only the violation with an objective, and ignores clipping to the bounds.
        points = list({id(x): x for x in (*(x for _, x in self._best.values()), self.x)}.values())
        claims = [self._certificate()] if self.claim and not self.formulation.undos else []
        return [*(Candidate(self._in_users_variables(x)) for x in points), *claims]

    def _certificate(self) -> Candidate:
        assert self.claim is not None
        return Candidate(self.formulation.restore(self.claim[0]), self.formulation.lift(self.claim[1]))

    def _in_users_variables(self, x: Array) -> Array:
        # In float32 these bounds are rounded inwards, so the point stays one that float32 has.
        x, working = self.formulation.restore(self.system.within_bounds(x)), self._working
        return x if self.system.eps == working.eps else working.within_bounds(working.adopt(x))

    def _iterate(self) -> None:
        """The start, or the steps until the host next looks."""
        method, monitor = self._method, self._monitor
        if self._state is None:
            self._state = self._note(method.init(self.system, self.x, **self._start))
            return
        stride = 1 if self._backend.reads_are_free or monitor.callback is not None else method.steps_per_read
        for step in range(int(min(stride - monitor.iterations % stride, monitor.max_iter - monitor.iterations))):
            self._state.kept = [x for _, x in self._best.values()] + list(self.claim or ())
            following = method.step(self.system, self._state)
            self._state = self._note(self._frozen_if_done(self._state, following) if step else following)

    def _error(self, state: State) -> Any:
        return self.system.goal.pick(state.distance, state.violation)

    def _frozen_if_done(self, state: State, following: State) -> State:
        changes: dict[str, Any] = {}
        for ndim in (0, 1):
            names = [field.name for field in fields(state) if getattr(getattr(state, field.name), "ndim", None) == ndim]
            pairs = [getattr(either, name) for name in names for either in (following, state)]
            values = self._backend.elementwise(_first_if_above, self._error(state), self._target, *pairs)
            changes.update(zip(names, values, strict=True))
        return replace(state, **changes)

    def _note(self, state: State) -> State:
        merit, elementwise = state.merit, self._backend.elementwise
        self._unread.append((self._backend.entries_read, self._error(state), state.violation))
        self.x = state.x
        if not state.partial:
            self._best.pop(True, None)
        least, x = self._best.setdefault(state.partial, (merit, state.x))
        if type(merit) is not float and not self._backend.reads_are_free:
            (x,) = elementwise(_first_if_above, least, merit, state.x, x)
            self._best[state.partial] = *elementwise(_first_if_above, least, merit, merit, least), x
        elif merit < least:
            self._best[state.partial] = merit, state.x
        return state

    def _read_records(self) -> float:
        """Move the unread iterations into the history, up to the one that froze. Returns the last one's error."""
        records, self._unread = self._unread, []
        # A method that has looked for itself hands over plain numbers.
        if type(records[0][1]) is not float:
            values = self._backend.read(*(scalar for record in records for scalar in record[1:]))
            records = list(zip((record[0] for record in records), values[::2], values[1::2], strict=True))
        for entries_read, error, violation in records:
            self._monitor.history.append((entries_read, violation))
            if not error > self._target:
                break
        return float(error)

    def _look(self, state: State) -> None:
        error = self._latest_error = self._read_records()
        self.work, self.merit, self.violation = state.work, state.merit, self._monitor.history[-1][1]
        is_complete = state.duals is not None if self.system.terms else not state.partial
        self.meets_target = error <= self._target and is_complete
        if not error < math.inf:
            self.is_finished = True
            return
        self._monitor.show(self.name, self.violation)
        if self._monitor.callback is not None:
            self._monitor.call_back(lambda: self._for_callback(state))
        if state.multipliers is not None:
            self.claim = state.x, state.multipliers
        self.is_finished = state.finished or (not self.meets_target and self._is_stuck(state))

    def _for_callback(self, state: State) -> tuple[Array, float]:
        x = self.system.xp.asarray(self.formulation.restore(state.x), copy=True)
        if state.partial or self._is_estimated:
            return x, measure(self._original, self._in_users_variables(state.x)).violation
        return x, self.violation

    def _is_stuck(self, state: State) -> bool:
        """Whether x is where it was a period ago, with no better point found meanwhile."""
        if self._monitor.iterations % _STALL_PERIOD or self._method.notices_stalls:
            return False
        xp, least = self.system.xp, self._best[False][0]
        before, self._checkpoint = self._checkpoint, (least, state.x)
        if before is None:
            return False
        still = xp.all(xp.abs(state.x - before[1]) <= 4 * self.system.eps * xp.abs(state.x))
        return bool(self._backend.read(still & (least >= before[0]))[0])
