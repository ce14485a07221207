"""The one loop of a solve."""

from collections.abc import Iterable, Iterator

from gpuproj.backends.compile_time import keep_kernels
from gpuproj.result import Status
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.monitor import Monitor
from gpuproj.run.solvers.base import Solver
from gpuproj.run.verdict import verdict


def drive(schedule: Iterable[tuple[Solver, float]], best: Incumbent, monitor: Monitor) -> Status:
    """Take turns until there is a verdict or a limit, settle the outcome, and return why the solve ended."""
    solvers = list[Solver]()
    try:
        ending = next(each for each in take_turns(schedule, best, monitor, solvers) if each is not None)
    except KeyboardInterrupt as interrupt:
        ending, monitor.interrupt = Status.STOPPED, interrupt
    keep_kernels()
    monitor.agree_on_interrupt()
    return best.finish(ending, (candidate for solver in solvers for candidate in solver.best_so_far()))


def take_turns(
    schedule: Iterable[tuple[Solver, float]], best: Incumbent, monitor: Monitor, solvers: list[Solver]
) -> Iterator[Status | None]:
    """Advance each solver by its budget, verify what it proposes, and yield what ends the solve, if anything does.

    The schedule is lazy: it looks at `best` before it names the next solver. Those are noted in `solvers`.
    """
    for solver, budget in schedule:
        solvers += [] if solver in solvers else [solver]
        point = best.update(solver.advance(budget), solver.name, max(each.work for each in solvers))
        if point is not None:
            solver.note_verdict(point)
        yield verdict(best.known) or monitor.limit_reached()
    yield Status.STALLED
