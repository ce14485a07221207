"""LIMAP with an objective, as a solver."""

import math

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.methods.limap.lagrangian import Lagrangian
from gpuproj.run.formulation import Formulation
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import RESTARTS, SCHEDULE
from gpuproj.run.solvers.iterative import Iterative


class Minimisation(Iterative):
    def __init__(self, prepared: Prepared, whole: Formulation, monitor: Monitor, x: Array, warm: Duals | None) -> None:
        super().__init__(prepared, whole, monitor, x, warm=warm)
        self.origin, self.constraints = x, whole.without_objective()
        self._far = self._length = 0.0
        """The length of x at which to look for a ray again, and its length at the last pause."""

    @property
    def _lagrangian(self) -> Lagrangian:
        found: Lagrangian = self._state.outer.lagrangian
        return found

    @property
    def _first_far(self) -> float:
        return SCHEDULE.far * self._lagrangian.scales.length

    def has_reached(self, work: float) -> bool:
        """Pause only where there are multipliers. But pause at once if x is far, before it loses its digits."""
        far = self._far or self._first_far
        if self._state.progress and self._state.progress.xx > far * far:
            return True
        return self._state.duals is not None and (self.work >= work or self._monitor.alarm_is_due())

    def copy_of_x(self) -> Array:
        """Copy the iterate for another run to start from, since LIMAP reuses its memory."""
        return self.system.xp.asarray(self.x, copy=True)

    def direction_if_far(self) -> Array | None:
        """Return the way that x has come, in the user's variables, if it may be a ray."""
        self._length = math.sqrt(float(self._backend.dot(self.x, self.x)))
        if not (self._length >= (self._far or self._first_far) or self.is_finished):
            return None
        self._far = SCHEDULE.farther * self._length
        return self.formulation.restore(self.x - self.origin)

    def is_far(self) -> bool:
        return not self._length < self._first_far

    def is_stiff(self) -> bool:
        """Say whether the penalty has grown large, and the rows no longer need that."""
        return self._lagrangian.growth > RESTARTS.penalty_growth and self.violation <= self.system.goal.tol

    def balance(self, dual: float, primal: float) -> None:
        """Tell it the two parts of the gap, so that it works on the larger."""
        self._lagrangian.balance(dual, primal)

    def points_with_zeros(self, objective: float) -> list[Array]:
        """If the objective has all but vanished, return x without its tiny entries, and also zero."""
        xp, x, scales = self.system.xp, self.x, self._lagrangian.scales
        if not 0 < objective <= SCHEDULE.vanished * scales.gradient * scales.length:
            return []
        rounded = xp.where(xp.abs(x) > SCHEDULE.vanished * xp.max(xp.abs(x)), x, 0.0)
        return [self.formulation.restore(each) for each in (rounded, xp.zeros_like(x))]
