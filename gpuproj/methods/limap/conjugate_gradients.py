"""Newton's equations by conjugate gradients, as in SDPNAL (Zhao, Sun and Toh, SIAM J. Optimization 20, 2010).

It needs only products with the Hessian. So it serves cones of matrices, whose Hessians are too dense to store.
"""

from collections.abc import Sequence

from gpuproj.backends.protocol import Pass
from gpuproj.helpers.arrays import Array, Namespace, ratio
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.limap.settings import DIRECTIONS
from gpuproj.methods.system import System

# Where a look makes the host wait, it comes after so many steps.
_STEPS_A_READ = 5


class ConjugateGradients:
    """The preconditioner is the Hessian's diagonal."""

    def __init__(self, system: System) -> None:
        self._system, self._backend = system, system.backend
        self.steps = 0

    def load(self, elements: Sequence[Element], free: Array) -> None:
        self._maps = [element.hessian_map() for element in elements]
        first, *others = (each.diagonal for each in self._maps)
        self._diagonal = self._backend.total(sum(others, first))[0]

    def _times(self, p: Array) -> Array:
        first, *others = (each.times(p) for each in self._maps)
        return self._backend.total(sum(others, first))[0]

    def solve_on(self, free: Array, shift: Array, right: Array, pinned: Array) -> Array:
        """Solve the `free` rows of (hessian + diag(shift)) p = right roughly. The rest of p is `pinned`."""
        system, backend, xp = self._system, self._backend, self._system.xp
        inverse = xp.where(free, ratio(xp, 1.0, self._diagonal + shift), 0.0)
        has_pinned = system.bounded and bool(xp.any(pinned != 0))
        r = right - self._times(pinned) if has_pinned else xp.asarray(right, copy=True)
        p, direction = xp.asarray(pinned, copy=True), inverse * r
        squares = backend.dot(r, direction)
        enough = DIRECTIONS.residual_left**2 * squares
        for step in range(1, 1 + DIRECTIONS.most_products):
            self.steps += 1
            image = self._times(direction) + shift * direction
            length = ratio(xp, squares, backend.dot(direction, image))
            before, (squares,) = squares, backend.fused(_advance, p, r, direction, image, inverse, length, out=[p, r])
            is_look = backend.reads_are_free or step % _STEPS_A_READ == 0
            if is_look and (not backend.read(squares > enough)[0] or backend.anywhere(system.goal.is_overdue())):
                break
            backend.fused(_conjugate, direction, r, inverse, squares, before, out=[direction])
        return p


def _advance(xp: Namespace, p: Array, r: Array, direction: Array, image: Array, inverse: Array, length: Array) -> Pass:
    r = r - length * image
    return (p + length * direction, r), (r * inverse * r,), ()


def _conjugate(xp: Namespace, direction: Array, r: Array, inverse: Array, squares: Array, before: Array) -> Pass:
    return (inverse * r + ratio(xp, squares + 0 * r, before + 0 * r) * direction,), (), ()
