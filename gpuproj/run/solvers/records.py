"""What a run keeps of its iterates while the host is not looking.

On a device, the host looks only every few iterations. An iterate that has met the target is frozen until then, so the
answer does not depend on how often the host looks.
"""

from dataclasses import fields, replace
from typing import Any

from gpuproj.helpers.arrays import Array, Namespace
from gpuproj.methods.base import State
from gpuproj.methods.system import System


def _first_if_above(xp: Namespace, value: Array, limit: Array, *pairs: Array) -> tuple[Array, ...]:
    return tuple(xp.where(value > limit, first, second) for first, second in zip(pairs[::2], pairs[1::2], strict=True))


class Records:
    def __init__(self, system: System) -> None:
        self._system, self._backend, self.target = system, system.backend, system.goal.tol
        # The entries read, the error and the violation of each iteration since the last look.
        self._unread: list[tuple[int, Any, Any]] = []
        # The best (merit, x) among iterates measured on all rows, and among those of the current working set.
        self._best: dict[bool, tuple[Array, Array]] = {}
        self._checkpoint: tuple[Array, Array] | None = None

    def best_points(self) -> list[Array]:
        return [x for _, x in self._best.values()]

    def frozen_if_done(self, state: State, following: State) -> State:
        """Choose the following state, unless the first has met the target. The device decides."""
        error, changes = self._system.goal.pick(state.distance, state.violation), dict[str, Any]()
        for ndim in (0, 1):
            names = [field.name for field in fields(state) if getattr(getattr(state, field.name), "ndim", None) == ndim]
            pairs = [getattr(either, name) for name in names for either in (following, state)]
            values = self._backend.elementwise(_first_if_above, error, self.target, *pairs)
            changes.update(zip(names, values, strict=True))
        return replace(state, **changes)

    def note(self, state: State) -> None:
        merit, backend = state.merit, self._backend
        error = self._system.goal.pick(state.distance, state.violation)
        self._unread.append((backend.entries_read, error, state.violation))
        if not state.partial:
            self._best.pop(True, None)
        least, x = self._best.setdefault(state.partial, (merit, state.x))
        if type(merit) is not float and not backend.reads_are_free:
            (x,) = backend.elementwise(_first_if_above, least, merit, state.x, x)
            self._best[state.partial] = *backend.elementwise(_first_if_above, least, merit, merit, least), x
        elif merit < least:
            self._best[state.partial] = merit, state.x

    def read_into(self, history: list[tuple[int, float]]) -> float:
        """Append the unread iterations, up to the one that froze, and return the last one's error."""
        records, self._unread = self._unread, []
        # A method that has looked for itself hands over plain numbers.
        if type(records[0][1]) is not float:
            values = self._backend.read(*(scalar for record in records for scalar in record[1:]))
            records = list(zip((record[0] for record in records), values[::2], values[1::2], strict=True))
        for entries_read, error, violation in records:
            history.append((entries_read, violation))
            if not error > self.target:
                break
        return float(error)

    def is_stuck(self, x: Array) -> bool:
        """Say whether x is where it was at the last call, with no better point found meanwhile."""
        xp, least = self._system.xp, self._best[False][0]
        before, self._checkpoint = self._checkpoint, (least, x)
        if before is None:
            return False
        still = xp.all(xp.abs(x - before[1]) <= 4 * self._system.eps * xp.abs(x))
        return bool(self._backend.read(still & (least >= before[0]))[0])
