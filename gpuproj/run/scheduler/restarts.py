"""Where LIMAP starts with an objective, and when it starts again.

Its penalty only ever grows. That brings the multipliers of a far point to their size, but leaves too few digits for x.
So a nearest point that is within the gap, and not yet right in every entry, gets a fresh penalty and float64.
"""

import math
from typing import NamedTuple

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.methods.system import System
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import RESTARTS
from gpuproj.run.solvers.minimisation import Minimisation
from gpuproj.run.warm import duals_from, duals_on


class Start(NamedTuple):
    system: System
    """The user's problem, in the precision to work in."""
    x: Array
    duals: Duals | None = None
    """Of this solve. Without them, those of the user's `x0` are taken if `is_warm`."""
    is_warm: bool = False


class Restarts:
    def __init__(self, prepared: Prepared, best: Incumbent) -> None:
        """Choose the first start. Another solver may have closed the gap already."""
        assert best.bounding is not None
        self._prepared, self._best, self._bounding = prepared, best, best.bounding
        self._left = RESTARTS.most
        self._closed_at = math.inf
        """The work of the current run at which its gap first closed."""
        given = Start(prepared.system, prepared.options.x0, is_warm=prepared.options.warm is not None)
        self.start = self._from_latest() if self._may_refine() and self._is_within_gap() else given
        self._has_been_cold = self.start is given and not given.is_warm

    def multipliers_for(self, system: System) -> Duals | None:
        """Return the start's multipliers, for its system after presolve and scaling."""
        if self.start.duals is not None:
            return duals_on(system, self.start.duals, self._prepared.original.system)
        return duals_from(self._prepared.options.warm, system) if self.start.is_warm else None

    def is_due(self, run: Minimisation) -> bool:
        """Say whether to leave a run that has not stalled. It is asked after each period."""
        if not (self._may_refine() and self._is_within_gap()):
            return False
        if self._best.latest_by != run.name:
            return True
        self._closed_at = min(self._closed_at, run.work)
        if run.work < RESTARTS.patience * self._closed_at:
            return False
        return run.is_stiff() or self._is_in_float32()

    def advance(self) -> bool:
        """After a run that gave no verdict, choose the next start, and say whether there is one."""
        prepared, best, self._closed_at = self._prepared, self._best, math.inf
        if best.certificate is not None or best.ray is not None or not prepared.system.is_convex:
            return False
        if self._may_refine() and (self._is_within_gap() or (self._is_in_float32() and best.solution is not None)):
            self.start = self._from_latest()
        elif prepared.system.has_functions and self._left > 0 and self._bounding.duals is not None:
            # A function's slope at the first start may have called for a penalty that is far too large here.
            self.start, self._left = Start(prepared.system, self._bounding.duals.x), self._left - 1
        elif not self._has_been_cold:
            # So that a warm start never ends worse than none.
            self.start, self._left = Start(prepared.system, 0 * prepared.options.x0), RESTARTS.most
            self._has_been_cold = True
        else:
            return False
        return True

    def _may_refine(self) -> bool:
        system = self._prepared.original.system
        return system.is_nearest_point and system.is_convex and self._bounding.duals is not None and self._left > 0

    def _is_within_gap(self) -> bool:
        return self._best.estimate is not None and self._best.estimate.is_within_gap

    def _is_in_float32(self) -> bool:
        return self.start.system is not self._prepared.original.system

    def _from_latest(self) -> Start:
        duals, self._left = self._bounding.duals, self._left - 1
        assert duals is not None
        return Start(self._prepared.original.system, duals.x, duals)
