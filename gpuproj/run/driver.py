"""The one loop of a solve."""

from collections.abc import Iterable

from gpuproj.backends.compile_time import keep_kernels
from gpuproj.result import Status
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.monitor import Monitor
from gpuproj.run.solvers.base import Solver


def drive(schedule: Iterable[tuple[Solver, float]], best: Incumbent, monitor: Monitor) -> Status:
    """Advance each solver by its budget, and verify what it proposes, until there is a verdict or a limit.

    The schedule is lazy: it looks at `best` before it names the next solver.
    """
    status, solvers = Status.STALLED, list[Solver]()
    try:
        for solver, budget in schedule:
            if (ending := take_turn(solver, budget, solvers, best, monitor)) is not None:
                status = ending
                break
    except KeyboardInterrupt as interrupt:
        status, monitor.interrupt = Status.STOPPED, interrupt
    keep_kernels()
    monitor.agree_on_interrupt()
    return best.finish(status, (candidate for solver in solvers for candidate in solver.best_so_far()))


def take_turn(solver: Solver, budget: float, solvers: list[Solver], best: Incumbent, monitor: Monitor) -> Status | None:
    """`solvers` are those that have had one. Returns the verdict or the limit, if that ends the solve."""
    solvers += [] if solver in solvers else [solver]
    point = best.update(solver.advance(budget), solver.name, max(each.work for each in solvers))
    if point is not None:
        solver.note_verdict(point)
    return best.verdict or monitor.limit_reached()
