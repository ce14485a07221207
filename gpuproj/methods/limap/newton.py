"""Newton's direction, for problems that are hard but small or sparse enough to factorise."""

from collections.abc import Sequence
from typing import Any

from gpuproj.backends.protocol import Pass, Solver
from gpuproj.helpers.arrays import Array, clip, ratio
from gpuproj.methods.limap.guide import Direction, Guide, arrival, plain_step, rated
from gpuproj.methods.limap.parts import Part
from gpuproj.methods.system import System

_FIRST_DAMPING = 1e-4
# In roundings. Below it, the factorisation would be of noise.
_LEAST_DAMPING = 500
# A variable that is pushed towards a bound is slowed by this, times the push over the room that is left.
_BRAKE = 0.1
# Each solve pins the variables that the one before took past a bound.
_SOLVES = 8


class Newton(Guide):
    """f is piecewise quadratic. Its Hessian is the Gram matrix of the violated rows, plus that of the objective."""

    def __init__(self, system: System, solver: Solver, column_squares: Array, roots: Array) -> None:
        super().__init__(system, roots)
        self._solver, self._column_squares, self._damping = solver, column_squares, _FIRST_DAMPING

    def forget(self) -> None:
        self._damping = _FIRST_DAMPING

    def direction(self, x: Array, d: Array, parts: Sequence[Part]) -> Direction:
        """The parts cover all rows."""
        system, backend, xp = self._system, self._backend, self._system.xp
        self._solver.load([part.hessian() for part in parts])
        below, above = system.low - x, system.high - x
        room = xp.where(d > 0, above, -below)
        free = (room > 0) & (self._column_squares > 0)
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
        return *sums, *self.look(out, d), t, self._descent

    def look(self, x: Array, d: Array) -> Sequence[Array]:
        return self._backend.fused(_stationarity, d, self._roots, x, *self._system.box)

    def see(self, values: Sequence[float]) -> None:
        (self.stationarity,) = values

    def learn(self, values: Sequence[float]) -> None:
        """More damping after a step that went uphill, or that the line search cut very short. Otherwise less."""
        self.stationarity, t, descent = values
        factor = (0.1 if t > 0.5 else 3 if t < 0.01 else 0.5) if descent > 0 else 10
        self._damping = min(max(factor * self._damping, _LEAST_DAMPING * self._system.eps), 1.0)


def _stationarity(xp: Any, d: Array, roots: Array, x: Array, low: Array, high: Array) -> Pass:
    return (), (d * plain_step(xp, d, 1.0, roots, low - x, high - x)[0],), ()


def _move(xp: Any, x: Array, t: Array, p: Array, low: Array, high: Array) -> Pass:
    s = t * p
    return (arrival(xp, x, s, low, high),), (s * s, x * x), ()
