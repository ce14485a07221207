"""The limits of a solve, and all that watches it: the callback, the history, the progress line and the log."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from gpuproj.backends.compile_time import keep_kernels
from gpuproj.backends.protocol import Backend, StopRequest
from gpuproj.display import notices
from gpuproj.display.log import Log
from gpuproj.display.progress import Display, progress_display
from gpuproj.helpers.arrays import Array
from gpuproj.helpers.matrices import stored_entries
from gpuproj.problem import entries_of
from gpuproj.result import Iterate, Status
from gpuproj.run.options import Options
from gpuproj.run.prepare import Prepared


class Monitor:
    def __init__(self, prepared: Prepared, log: Log | None = None, progress: Display | None = None) -> None:
        self._prepared, self._options, self._progress = prepared, prepared.options, progress
        self._backend: Backend = prepared.system.backend
        self._request = StopRequest.NONE
        self.log, self.max_iter = log or Log(), prepared.options.max_iter
        self.callback = prepared.backends.ranks.guard(prepared.options.callback)
        self.history: list[tuple[int, float]] = []
        """The entries read and the violation, at the start and after each iteration."""
        self.objectives: list[tuple[int, float, float]] = []
        """The iteration, the objective and the gap, whenever they were measured."""
        self.interrupt: KeyboardInterrupt | None = None
        self._alarm, self._bound, self._is_aside = math.inf, math.nan, False

    def aside(self, max_iter: float, prepared: Prepared | None = None) -> "Monitor":
        """Make a monitor for an inner solve. It keeps the time limit, and shows nothing."""
        other = Monitor(prepared or self._prepared)
        other.max_iter, other.callback, other._is_aside = max_iter, None, True
        return other

    @property
    def iterations(self) -> int:
        return len(self.history) - 1 if self.history else 0

    def limit_reached(self) -> Status | None:
        """The same on all processes."""
        if self.iterations:
            keep_kernels()
        if self.history and self.iterations >= self.max_iter:
            return Status.ITERATION_LIMIT
        if self._request is StopRequest.NONE and self._prepared.system.goal.is_overdue():
            self._request = StopRequest.OUT_OF_TIME
        objective = self.objectives[-1][1] if self.objectives else math.nan
        if self._request is StopRequest.NONE and not notices.may_go_on(
            None if self._is_aside else self.iterations, objective
        ):
            self._request = StopRequest.STOP
        request = self._backend.agree(self._request)
        return Status.TIME_LIMIT if request is StopRequest.OUT_OF_TIME else Status.STOPPED if request else None

    def set_alarm(self, share: float) -> None:
        """From that share of a limit on, a solver should return as soon as it can."""
        self._alarm = share

    def alarm_is_due(self) -> bool:
        if self._alarm == math.inf:
            return False
        started, deadline = self._options.started, self._options.deadline
        is_late = time.perf_counter() - started >= self._alarm * (deadline - started)
        return self._backend.anywhere(is_late or len(self.history) >= self._alarm * self.max_iter)

    def take_alarm(self) -> bool:
        """Whether it is due, which it then is no more."""
        if is_due := self.alarm_is_due():
            self._alarm = math.inf
        return is_due

    def agree_on_interrupt(self) -> None:
        self.interrupt = self._prepared.backends.ranks.interruption(self.interrupt)

    def note_objective(self, objective: float, bound: float, gap: float) -> None:
        self.objectives.append((self.iterations, objective, gap))
        self._bound = bound

    def show(self, solver: str, violation: float, is_measured: bool = False) -> None:
        if self._progress is None and not self.log:
            return
        _, objective, gap = self.objectives[-1] if self.objectives else (0, math.nan, math.nan)
        if self._progress is not None:
            note = f", objective {objective:.7g}, gap {gap:.1e}" if self.objectives else ""
            self._progress.show(self.iterations, violation, note)
        # With an objective, the rows are those at which it was measured.
        if self.log.is_due(self.iterations, solver) and (is_measured or not self._prepared.system.terms):
            seconds = time.perf_counter() - self._options.started
            self.log.row(self.iterations, solver, violation, objective, self._bound, seconds)

    def call_back(self, iterate: Callable[[], tuple[Array, float]]) -> None:
        """`iterate` gives x and its violation. All processes need it if any has a callback."""
        if self.callback is None or self.iterations == 0:
            return
        keep_kernels()
        x, violation = iterate()
        if self._request is StopRequest.NONE:
            answer = self.callback(Iterate(self.iterations, x, violation))
            # Only a true boolean stops, and not the count that a `write` or the list that a `plot` returns.
            if (isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))) and answer:
                self._request = StopRequest.STOP


@contextlib.contextmanager
def displays(options: Options, is_root: bool) -> Iterator[tuple[Log, Display | None]]:
    """Open the log and the progress line on the first process, before a set-up that may have to compile."""
    log, is_shown = Log(verbose=options.verbose, is_on=is_root), options.progress and is_root
    with progress_display(options.method.name, options.tol) if is_shown else contextlib.nullcontext() as progress:

        def tell(text: str) -> None:
            log.notice(text)
            if progress is not None:
                progress.notice(text)

        with notices.listening(tell):
            yield log, progress


def open_monitor(prepared: Prepared, log: Log, progress: Display | None) -> Monitor:
    problem, options, _, _, system = prepared
    rows, entries = system.totals[1], system.totals[0] + entries_of(problem) - stored_entries(problem.A)
    log.line(f"gpuproj: {rows} rows, {problem.shape[1]} variables, {len(problem.constraints)} sets, {entries} entries.")
    objective = "no objective" if problem.minimize is None else f"the objective {problem.minimize!r}"
    log.line(f"{options.method.name} on {system.backend.name} in {options.dtype}, with {objective}.")
    return Monitor(prepared, log, progress)
