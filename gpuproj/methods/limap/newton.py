"""The semismooth Newton direction, for problems that are hard but small or sparse enough to factorise."""

from collections.abc import Sequence

from gpuproj.backends.protocol import LinearSolver, Pass
from gpuproj.helpers.arrays import Array, Namespace, clip, ratio
from gpuproj.methods.limap.conjugate_gradients import ConjugateGradients
from gpuproj.methods.limap.direction import (
    Direction,
    DirectionRule,
    Room,
    gradient_step,
    projected_step,
    room_at,
    with_slope,
)
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.limap.settings import DIRECTIONS
from gpuproj.methods.system import System

# In roundings. Below it, the factorisation would be of noise.
_LEAST_DAMPING = 500


class Factorisation:
    """Newton's equations by a factor, with the interface of `ConjugateGradients`."""

    steps = 0

    def __init__(self, solver: LinearSolver) -> None:
        self._solver, self.solve_on = solver, solver.solve_on

    def load(self, elements: Sequence[Element], free: Array) -> None:
        self._solver.load([element.hessian() for element in elements], free)


class Newton(DirectionRule):
    """f is piecewise quadratic. Its Hessian is the Gram matrix of the violated rows, plus that of the objective."""

    def __init__(
        self, system: System, solver: Factorisation | ConjugateGradients, column_squares: Array, scale: Array
    ) -> None:
        super().__init__(system, scale)
        self._solver, self._column_squares = solver, column_squares
        self.reset()

    def reset(self) -> None:
        self._damping = DIRECTIONS.damping

    def direction(self, x: Array, d: Array, elements: Sequence[Element]) -> Direction:
        system, backend, xp = self._system, self._backend, self._system.xp
        below, above = system.low - x, system.high - x
        room, p = xp.where(d > 0, above, -below), xp.zeros_like(x)
        free = (room > 0) & (self._column_squares > 0)
        self._solver.load(elements, free)
        before = self._solver.steps
        shift = self._damping * self._column_squares + DIRECTIONS.barrier * ratio(xp, xp.abs(d), room)
        for _ in range(DIRECTIONS.newton_solves if system.bounded else 1):
            wanted = backend.same(self._solver.solve_on(free, shift, d, xp.where(free, 0.0, p)))
            p = clip(xp, wanted, below, above)
            if backend.reads_are_free and bool(xp.all(p == wanted)):
                break
            free = free & (p == wanted)
        self.products += self._solver.steps - before
        found = Direction(self._p, *backend.fused(_slope, p, d, below, above, out=[self._p]))
        self._descent = found.descent
        return self._downhill(x, d, found)

    def move(self, x: Array, t: Array, d_before: Array, d: Array, out: Array) -> Sequence[Array]:
        sums = self._backend.fused(_move, x, t, self._p, *self._system.box, out=[out])
        return *sums, *self.measure(out, d), t, self._descent

    def measure(self, x: Array, d: Array) -> Sequence[Array]:
        return self._backend.fused(_stationarity, d, self._scale, x, *self._system.box)

    def note(self, values: Sequence[float]) -> None:
        (self.stationarity,) = values

    def update(self, values: Sequence[float]) -> None:
        self.stationarity, t, descent = values
        factor = 10 if not descent > 0 else 0.1 if t > DIRECTIONS.long_step else 3 if t < DIRECTIONS.short_step else 1
        self._damping = min(max(factor * self._damping, _LEAST_DAMPING * self._system.eps), 1.0)


def _slope(xp: Namespace, p: Array, d: Array, below: Array, above: Array) -> Pass:
    return with_slope(xp, p, d, Room(below, above))


def _stationarity(xp: Namespace, d: Array, scale: Array, x: Array, low: Array, high: Array) -> Pass:
    return (), (d * gradient_step(xp, d, 1.0, scale, room_at(x, low, high))[0],), ()


def _move(xp: Namespace, x: Array, t: Array, p: Array, low: Array, high: Array) -> Pass:
    s = t * p
    return (projected_step(xp, x, s, low, high),), (s * s, x * x), ()
