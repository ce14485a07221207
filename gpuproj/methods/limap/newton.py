"""Newton's direction, for problems that are hard but small or sparse enough to factorise."""

import math
from collections.abc import Sequence
from typing import Any, cast

from gpuproj.backends.protocol import Pass, Solver
from gpuproj.helpers.arrays import Array, clip, ratio
from gpuproj.methods.limap.guide import Direction, Guide, arrival, plain_step, rated
from gpuproj.methods.limap.parts import Part, RowPart
from gpuproj.methods.system import System

_FIRST_DAMPING = 1e-4
# In roundings. Below it, the factorisation would be of noise.
_LEAST_DAMPING = 500
# A variable that is pushed towards a bound is slowed by this, times the push over the room that is left.
_BRAKE = 0.5
# Each solve pins the variables that the one before took past a bound.
_SOLVES = 8
# Rows within about so many of their last moves from a side count too. Without them, a step ends at the first it meets.
_BLUR = 3
# The damping falls after the line search has taken more than this part of a step, and rises after less than this.
_LONG_STEP, _SHORT_STEP = 0.7, 0.3


class Newton(Guide):
    """f is piecewise quadratic. Its Hessian is the Gram matrix of the violated rows, plus that of the objective."""

    def __init__(self, system: System, solver: Solver, column_squares: Array, roots: Array) -> None:
        super().__init__(system, roots)
        self._solver, self._column_squares, self._damping = solver, column_squares, _FIRST_DAMPING
        self._blur = 0.0

    def forget(self) -> None:
        self._damping, self._blur = _FIRST_DAMPING, 0.0

    def direction(self, x: Array, d: Array, parts: Sequence[Part]) -> Direction:
        """The first part is the rows."""
        system, backend, xp = self._system, self._backend, self._system.xp
        below, above = system.low - x, system.high - x
        room = xp.where(d > 0, above, -below)
        free = (room > 0) & (self._column_squares > 0)
        self._rows = cast(RowPart, parts[0])
        self._solver.load([self._rows.hessian(self._blur), *(part.hessian() for part in parts[1:])], free)
        shift = self._damping * self._column_squares + _BRAKE * ratio(xp, xp.abs(d), room)
        p = xp.zeros_like(x)
        for _ in range(_SOLVES if system.bounded else 1):
            wanted = backend.same(self._solver.solve_on(free, shift, d, xp.where(free, 0.0, p)))
            p = clip(xp, wanted, below, above)
            if backend.reads_are_free and bool(xp.all(p == wanted)):
                break
            free = free & (p == wanted)
        self._descent, reach = backend.fused(rated, p, d, below, above, out=[self._p])
        return self._downhill(x, d, self._descent, reach)

    def move(self, x: Array, t: Array, d_before: Array, d: Array, out: Array) -> Sequence[Array]:
        sums = self._backend.fused(_move, x, t, self._p, *self._system.box, out=[out])
        return *sums, *self.look(out, d), t, self._descent, *self._rows.moves()

    def look(self, x: Array, d: Array) -> Sequence[Array]:
        return self._backend.fused(_stationarity, d, self._roots, x, *self._system.box)

    def see(self, values: Sequence[float]) -> None:
        (self.stationarity,) = values

    def learn(self, values: Sequence[float]) -> None:
        self.stationarity, t, descent, squares, count = values
        self._blur = _BLUR * min(t, 1.0) * math.sqrt(squares / max(count, 1.0))
        factor = (0.1 if t > _LONG_STEP else 3 if t < _SHORT_STEP else 1) if descent > 0 else 10
        self._damping = min(max(factor * self._damping, _LEAST_DAMPING * self._system.eps), 1.0)


def _stationarity(xp: Any, d: Array, roots: Array, x: Array, low: Array, high: Array) -> Pass:
    return (), (d * plain_step(xp, d, 1.0, roots, low - x, high - x)[0],), ()


def _move(xp: Any, x: Array, t: Array, p: Array, low: Array, high: Array) -> Pass:
    s = t * p
    return (arrival(xp, x, s, low, high),), (s * s, x * x), ()
