"""Deflection by the last few steps: the inverse Hessian of L-BFGS, in matrix form."""

from gpuproj.arrays import Array
from gpuproj.backends.protocol import ratio
from gpuproj.methods.system import System


class Memory:
    """Steps s_i and the changes y_i of the gradient along them, in a ring that is overwritten in place.

    With R_ij = s_iᵀy_j for i no later than j, the two loops of L-BFGS become products with R⁻¹ and its transpose.
    R is triangular, so its inverse gains or loses a step by one column, and no system is ever solved.
    """

    def __init__(self, system: System, size: int, n: int) -> None:
        place, dtype = system.backend.place, system.matrix.dtype
        self._system, self._size, self._stored = system, size, 0
        self._steps, self._changes = (system.xp.empty((size, n), dtype=dtype, device=place.device) for _ in range(2))
        self._inverse, self._curvatures = place.full((size, size), 0, dtype), place.full(size, 0, dtype)
        self._length = place.full((), 1, dtype)[()]

    def clear(self) -> None:
        self._stored = 0
        self._inverse[...] = 0

    def remember(self, s: Array, y: Array, scaling: Array | None) -> None:
        backend, xp = self._system.backend, self._system.xp
        slot = self._stored % self._size
        self._stored += 1
        used = min(self._stored, self._size)
        self._steps[slot, :], self._changes[slot, :] = s, y
        products = backend.dots(self._steps[:used, :], y)
        sy, yy = products[slot], backend.dot(y, y if scaling is None else scaling * y)
        # A step along which nothing curved gets a zero row and column, and so has no effect.
        useful = (sy > 0) & (yy > 0)
        inverse_sy = backend.choose(useful, ratio(backend, xp.ones_like(sy), sy), 0.0)
        self._inverse[slot, :] = 0
        self._inverse[:, slot] = 0
        self._inverse[:used, slot] = (self._inverse[:used, :used] @ products) * -inverse_sy
        self._inverse[slot, slot] = inverse_sy
        self._curvatures[slot] = sy
        self._length = backend.choose(useful, ratio(backend, sy, yy), self._length)

    def initial(self, d: Array, scaling: Array | None) -> Array:
        """The step that d gives with no deflection."""
        return self._length * (d if scaling is None else scaling * d)

    def deflect(self, d: Array, scaling: Array | None) -> Array:
        """H d, where H starts from a multiple of diag(scaling)."""
        backend, used = self._system.backend, min(self._stored, self._size)
        if not used:
            return self.initial(d, scaling)
        steps, changes, inverse = self._steps[:used, :], self._changes[:used, :], self._inverse[:used, :used]
        alpha = inverse @ backend.dots(steps, d)
        p = self.initial(backend.add_rows(d, -alpha, changes), scaling)
        return backend.add_rows(p, (self._curvatures[:used] * alpha - backend.dots(changes, p)) @ inverse, steps)
