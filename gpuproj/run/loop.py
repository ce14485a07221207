"""The only iteration loop: limits, stopping, the callback and the history."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, NamedTuple

from gpuproj.backends.protocol import Wish
from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals, Method, S
from gpuproj.methods.system import System
from gpuproj.result import Iterate, Status
from gpuproj.run.prepare import Original
from gpuproj.run.verify import Measurement, measure

# Every so many iterations, the loop checks that x still moves. It is a multiple of every method's `blind_steps`.
_STALL_PERIOD = 100
# A restored point this many times worse than the reduced one will not get better with it.
_LOST = 100
_STATUSES = {Wish.OUT_OF_TIME: Status.TIME_LIMIT, Wish.STOP: Status.STOPPED, Wish.INTERRUPT: Status.STOPPED}


@dataclass(frozen=True)
class Limits:
    iterations: float
    callback: Callable[[Iterate], object] | None
    show: Callable[[int, float], None] | None
    settles: Callable[[Measurement, Duals], Status | None] | None = None
    """With an objective: the verdict on a feasible point and its multipliers, if there is one."""


class _Record(NamedTuple):
    """What is noted of an iteration. The measures stay on the device until the host next looks."""

    entries_read: int
    error: Array
    violation: Array


def _first_if_above(xp: Any, value: Array, limit: Array, *pairs: Array) -> tuple[Array, ...]:
    return tuple(xp.where(value > limit, first, second) for first, second in zip(pairs[::2], pairs[1::2], strict=True))


class Run(Generic[S]):
    """One method, run on one system. Whatever ends it, even an exception, `best()` is the best point so far.

    On a device, the host looks only every `blind_steps` iterations. An iterate that has met the goal is frozen until
    then, so the answer does not depend on how often the host looks.
    """

    def __init__(
        self, method: Method[S], system: System, original: Original, limits: Limits, x0: Array,
        history: list[tuple[int, float]], restore: Callable[[Array], Array] | None = None,
    ) -> None:  # fmt: skip
        """`history` has the entries read and the violation, at the start of the solve and after each iteration.

        `restore` turns a point of the system into one of the user's problem.
        """
        self._method, self.system, self._original, self._limits = method, system, original, limits
        self._backend, self._history, self._restore = system.backend, history, restore or (lambda x: x)
        self._is_reduced = restore is not None
        self._is_estimated = self._is_reduced or (method.takes_projections and bool(system.convex))
        """Whether the method's violation may differ from the user's."""
        self.solution: Measurement | None = None
        self.claim: tuple[Array, Array] | None = None
        """The latest point and multipliers that the method offered as a proof of infeasibility, not yet checked."""
        self.last_x = system.adopt(x0)
        self.state: S | None = None
        self._target = system.goal.tol
        self._unread: list[_Record] = []
        # The best (error, x) among iterates measured on all rows, and among those of the current working set.
        self._best: dict[bool, tuple[Array, Array]] = {}
        self._landmark: tuple[Array, Array] | None = None
        self._wish = Wish.GO_ON

    @property
    def iterations(self) -> int:
        return max(0, len(self._history) - 1)

    def restored(self) -> Array:
        """The last point, in the user's variables."""
        return self._restore(self.last_x)

    def best(self) -> list[Measurement]:
        """The candidates for the best point."""
        return [self._measure(x) for _, x in self._best.values()] or [self._measure(self.last_x)]

    def advance(self, pause: Callable[[S], bool] | None = None, first: S | None = None) -> Status | None:
        """Until the run ends, or until `pause` holds, which gives `None`. A paused run can be advanced again."""
        method, system, limits = self._method, self.system, self._limits
        watchful = self._backend.reads_are_free or limits.callback is not None
        stride, status = 1 if watchful else method.blind_steps, None
        # Another run may have used up the iterations.
        if self._history and self.iterations >= limits.iterations:
            return Status.ITERATION_LIMIT
        if self.state is None:
            self.state = self._note(first or method.init(system, self.last_x))
            status = self._look(self.state)
        while status is None and not (pause and pause(self.state)):
            for blind in range(int(min(stride - self.iterations % stride, limits.iterations - self.iterations))):
                self.state.kept = [x for _, x in self._best.values()] + list(self.claim or ())
                following = method.step(system, self.state)
                self.state = self._note(self._frozen_if_done(self.state, following) if blind else following)
            status = self._look(self.state)
        return status

    def _measure(self, x: Array) -> Measurement:
        # In float32 these bounds are rounded inwards, so the point stays one that float32 has.
        return measure(self._original, self._restore(self.system.within_bounds(x)))

    def _error(self, state: S) -> Array:
        return self.system.goal.pick(state.distance, state.violation)

    def _frozen_if_done(self, state: S, following: S) -> S:
        changes: dict[str, Any] = {}
        for ndim in (0, 1):
            names = [field.name for field in fields(state) if getattr(getattr(state, field.name), "ndim", None) == ndim]
            pairs = [getattr(either, name) for name in names for either in (following, state)]
            values = self._backend.elementwise(_first_if_above, self._error(state), self._target, *pairs)
            changes.update(zip(names, values, strict=True))
        return replace(state, **changes)

    def _note(self, state: S) -> S:
        error, elementwise = self._error(state), self._backend.elementwise
        self._unread.append(_Record(self._backend.entries_read, error, state.violation))
        self.last_x = state.x
        if not state.partial:
            self._best.pop(True, None)
        least, x = self._best.setdefault(state.partial, (error, state.x))
        if type(error) is not float and not self._backend.reads_are_free:
            (x,) = elementwise(_first_if_above, least, error, state.x, x)
            self._best[state.partial] = *elementwise(_first_if_above, least, error, error, least), x
        elif error < least:
            self._best[state.partial] = error, state.x
        return state

    def _read_records(self) -> float:
        """Move the unread iterations into the history, up to the one that froze. Returns the last one's error."""
        records, self._unread = self._unread, []
        scalars = [scalar for record in records for scalar in record[1:]]
        # A method that has looked for itself hands over plain numbers.
        values = scalars if type(scalars[0]) is float else self._backend.read(*scalars)
        for record, error, violation in zip(records, values[::2], values[1::2], strict=True):
            self._history.append((record.entries_read, violation))
            if not error > self._target:
                break
        return float(error)

    def _look(self, state: S) -> Status | None:
        error, limits = self._read_records(), self._limits
        if not error < math.inf:
            return Status.STALLED
        self._tell(state)
        is_whole = state.duals is not None if self.system.terms else not state.partial
        if error <= self._target and is_whole and (status := self._judged(state, error)):
            return status
        if state.multipliers is not None:
            self.claim = state.x, state.multipliers
        if state.finished or self._is_stuck(state):
            return Status.STALLED
        if self.iterations >= limits.iterations:
            return Status.ITERATION_LIMIT
        if self._wish is Wish.GO_ON and self.system.goal.is_overdue():
            self._wish = Wish.OUT_OF_TIME
        return _STATUSES.get(self._backend.agree(self._wish))

    def _judged(self, state: S, error: float) -> Status | None:
        """For a state that has met the target on all rows."""
        point = self._measure(state.x)
        if point.solves:
            if self._is_estimated:
                self._history[-1] = self._history[-1][0], point.violation
            if state.duals is not None and self._limits.settles is not None:
                return self._limits.settles(point, state.duals)
            self.solution, self.claim = point, None
            return Status.FEASIBLE
        # What presolve left has been solved, so the fault lies in what it removed.
        if not self.system.terms and (error == 0 or (self._is_reduced and point.violation > _LOST * self._target)):
            return Status.STALLED
        # Clipping to the bounds, or the working precision, cost more than the slack there was.
        self._target = error / 2
        return None

    def _tell(self, state: S) -> None:
        limits, violation = self._limits, self._history[-1][1]
        if limits.show is not None:
            limits.show(self.iterations, violation)
        if limits.callback is None or self.iterations == 0:
            return
        if state.partial or self._is_estimated:
            violation = self._measure(state.x).violation
        if self._wish is Wish.GO_ON:
            x = self.system.xp.asarray(self._restore(state.x), copy=True)
            answer = limits.callback(Iterate(self.iterations, x, violation))
            # Only a true boolean stops, and not the count that a `write` or the list that a `plot` returns.
            if (isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))) and answer:
                self._wish = Wish.STOP

    def _is_stuck(self, state: S) -> bool:
        """Whether x is where it was a period ago, with no better point found meanwhile."""
        if self.iterations % _STALL_PERIOD or self._method.notices_stalls:
            return False
        xp, least = self.system.xp, self._best[False][0]
        before, self._landmark = self._landmark, (least, state.x)
        if before is None:
            return False
        still = xp.all(xp.abs(state.x - before[1]) <= 4 * self.system.eps * xp.abs(state.x))
        return bool(self._backend.read(still & (least >= before[0]))[0])
