"""Deflection by the last few steps: the inverse Hessian of L-BFGS, in matrix form."""

from typing import Any

from gpuproj.helpers.arrays import Array, clip, ratio
from gpuproj.methods.system import System


class Memory:
    """Steps s_i and the changes y_i of the gradient along them, in a ring that is overwritten in place.

    With R_ij = s_iᵀy_j for i no later than j, the two loops of L-BFGS become products with R⁻¹ and its transpose.
    R is triangular, so its inverse gains or loses a step by one column, and no system is ever solved.

    With nothing remembered, a direction d gives the step `length * scaling * d`.
    """

    def __init__(self, system: System, size: int, scaling: Array | None = None) -> None:
        place, dtype, shape = system.backend.place, system.matrix.dtype, (size, system.matrix.shape[1])
        self._system, self._backend, self._size, self._stored = system, system.backend, size, 0
        self._steps, self._changes = (system.xp.empty(shape, dtype=dtype, device=place.device) for _ in range(2))
        self._inverse, self._curvatures = place.full((size, size), 0, dtype), place.full(size, 0, dtype)
        self._scaled = scaling is not None
        self._scaling = 1.0 if scaling is None else scaling
        self._length = self._first_length = place.full((), 1, dtype)[()]

    def forget(self) -> None:
        self._stored = 0
        self._inverse[...] = 0
        self._length = self._first_length

    def learn(self, t: Array, s: Array, y: Array) -> None:
        backend, slot = self._backend, self._stored % self._size
        self._stored += 1
        used = min(self._stored, self._size)
        self._steps[slot, :], self._changes[slot, :] = s, y
        products = backend.dots(self._steps[:used, :], y)
        sy, yy = products[slot], backend.dot(y, self._scaling * y if self._scaled else y)
        inverse_sy, factor, self._length = backend.elementwise(_weigh_step, sy, yy, self._length)
        self._inverse[slot, :] = 0
        self._inverse[:, slot] = 0
        self._inverse[:used, slot] = (self._inverse[:used, :used] @ products) * factor
        self._inverse[slot, slot] = inverse_sy
        self._curvatures[slot] = sy

    def direction(self, x: Array, z: Array, d: Array) -> tuple[Array, Array | None]:
        """The deflected step, and the plain one to fall back on if there are bounds.

        A variable that the plain step would take to its bound goes there, and only the others are deflected.
        """
        if not self._system.bounded:
            return self._deflect(d), None
        box = x, self._system.low, self._system.high
        plain, free, free_d = self._backend.elementwise(_split, d, self._length, self._scaling, *box)
        return self._backend.elementwise(_merge, plain, free, self._deflect(free_d), *box), plain

    def _deflect(self, d: Array) -> Array:
        """H d"""
        backend, used = self._backend, min(self._stored, self._size)
        if not used:
            return backend.elementwise(_plain_move, d, self._length, self._scaling)
        steps, changes, inverse = self._steps[:used, :], self._changes[:used, :], self._inverse[:used, :used]
        alpha = inverse @ backend.dots(steps, d)
        p = backend.elementwise(_plain_move, backend.add_rows(d, -alpha, changes), self._length, self._scaling)
        return backend.add_rows(p, (self._curvatures[:used] * alpha - backend.dots(changes, p)) @ inverse, steps)


def _plain_move(xp: Any, d: Array, length: Array, scaling: Array) -> Array:
    return length * scaling * d


def _split(xp: Any, d: Array, length: Array, scaling: Array, x: Array, low: Array, high: Array) -> tuple[Array, ...]:
    wanted = _plain_move(xp, d, length, scaling)
    plain = clip(xp, wanted, low - x, high - x)
    free = plain == wanted
    return plain, free, xp.where(free, d, 0.0)


def _merge(xp: Any, plain: Array, free: Array, deflected: Array, x: Array, low: Array, high: Array) -> Array:
    return clip(xp, xp.where(free, deflected, plain), low - x, high - x)


def _weigh_step(xp: Any, sy: Array, yy: Array, length: Array) -> tuple[Array, ...]:
    """A step along which nothing curved gets a zero row and column, and so has no effect."""
    useful = (sy > 0) & (yy > 0)
    inverse = ratio(xp, 1.0, xp.where(useful, sy, 0.0))
    return inverse, -inverse, xp.where(useful, ratio(xp, sy, yy), length)
