"""Newton's direction, for problems that are hard but have few enough variables to hold an n × n matrix."""

from typing import Any

from gpuproj.helpers.arrays import Array, clip, ratio
from gpuproj.methods.system import System

_FIRST_DAMPING = 1e-4
# In roundings. Below it, the factorisation would be of noise.
_LEAST_DAMPING = 500
# A variable that is pushed towards a bound is slowed by this, times the push over the room that is left.
_BRAKE = 0.1
# Each solve pins the variables that the one before took past a bound.
_SOLVES = 8


class Newton:
    """f is piecewise quadratic, and on the present piece its Hessian is the Gram matrix of the violated rows."""

    def __init__(self, system: System, column_squares: Array) -> None:
        self._system, self._column_squares = system, column_squares
        self._scaling = ratio(system.xp, 1.0, column_squares)
        self._damping = self._first_damping = system.backend.place.full((), _FIRST_DAMPING, system.matrix.dtype)[()]

    def forget(self) -> None:
        self._damping = self._first_damping

    def direction(self, x: Array, z: Array, d: Array) -> tuple[Array, Array]:
        """Newton's step within the bounds, and a plain one to fall back on. z covers all rows."""
        system, backend, xp = self._system, self._system.backend, self._system.xp
        counted = xp.astype((z <= system.lower) | (z >= system.upper), x.dtype)
        gram = system.matrix.gram(counted if system.weights is None else counted * system.weights)
        gram = xp.reshape(backend.total(xp.reshape(gram, (-1,)))[0], gram.shape)
        below, above = system.low - x, system.high - x
        room = xp.where(d > 0, above, -below)
        free = (room > 0) & (self._column_squares > 0)
        shift = self._damping * self._column_squares + _BRAKE * ratio(xp, xp.abs(d), room)
        p = xp.zeros_like(x)
        for _ in range(_SOLVES if system.bounded else 1):
            wanted = backend.same(backend.solve_on(free, gram, shift, d, xp.where(free, 0.0, p)))
            p = clip(xp, wanted, below, above)
            if backend.reads_are_free and bool(xp.all(p == wanted)):
                break
            free = free & (p == wanted)
        self._descent = backend.dot(d, p)
        return p, clip(xp, self._scaling * d, below, above)

    def learn(self, t: Array, s: Array, change: Array) -> None:
        least = _LEAST_DAMPING * self._system.eps
        self._damping = self._system.backend.elementwise(_damping_after, self._damping, t, self._descent, least)


def _damping_after(xp: Any, damping: Array, t: Array, descent: Array, least: float) -> Array:
    """More after a step that went uphill, or that the line search cut very short. Otherwise less."""
    if_downhill = xp.where(t > 0.5, damping / 10, xp.where(t < 0.01, damping * 3, damping / 2))
    return clip(xp, xp.where(descent > 0, if_downhill, damping * 10), least, 1.0)
