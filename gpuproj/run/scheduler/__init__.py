"""Which solver goes next, and for how much work. Each phase is a generator of turns for the driver."""

import math

from gpuproj.methods import LIMAP
from gpuproj.run.scheduler.feasibility import find_compromise, find_point
from gpuproj.run.scheduler.optimality import find_best_point
from gpuproj.run.scheduler.quotas import bound_by_relaxation
from gpuproj.run.scheduler.turns import Phase, Turns

__all__ = ["Turns", "schedule"]


def schedule(turns: Turns) -> Phase:
    """Yield the turns of a whole solve. The driver stops asking once there is a verdict or a limit."""
    options, best = turns.prepared.options, turns.best
    if not isinstance(options.method, LIMAP):
        yield from turns.advance(turns.start(turns.users, options.x0), math.inf)
        return
    if turns.prepared.system.terms:
        yield from find_best_point(turns)
        yield from bound_by_relaxation(turns, schedule)
    else:
        yield from find_point(turns)
    if best.certificate is not None and options.compromise and not turns.has_compromise:
        yield from find_compromise(turns, *best.certificate)
