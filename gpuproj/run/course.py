"""The course of a solve: the run of its method, and whatever follows when that is not enough."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpuproj.constraints import PlacedSet
from gpuproj.display.progress import Display, progress_display
from gpuproj.helpers.arrays import Array
from gpuproj.methods import LIMAP
from gpuproj.methods.proof.polish import polish
from gpuproj.methods.system import System
from gpuproj.result import Status
from gpuproj.run.loop import Limits, Run
from gpuproj.run.prepare import Prepared, prepare_original
from gpuproj.run.presolve import Reduction, presolve, steps_before_presolve
from gpuproj.run.simplex import Simplex
from gpuproj.run.verify import Measurement, Proof, check_proof, measure

# A proof from presolve or from the simplex is nearly exact as it comes.
_POLISH_STEPS = 300


class Course:
    """The runs of one solve, and what they have found."""

    def __init__(self, prepared: Prepared, show: Display | None) -> None:
        self._prepared, self._original, self._options = prepared, prepared.original, prepared.options
        self._limits = Limits(self._options.max_iter, prepared.site.team.guard(self._options.callback), show)
        self._system = replace(prepared.system, terms=()) if prepared.system.terms else prepared.system
        self._runs: list[Run[Any]] = []
        self.history: list[tuple[int, float]] = []
        self.solution: Measurement | None = None
        self.claim: tuple[Array, Array] | None = None
        """A point and multipliers on the user's unit rows, not yet checked."""
        self._first_claim: tuple[Array, Array] | None = None
        self.simplex = Simplex(prepared)
        self.decided_by = self._options.method.name
        self.status = Status.STOPPED
        self.interrupt: KeyboardInterrupt | None = None

    def best(self) -> Measurement:
        if self.solution is not None:
            return self.solution
        if self.status is Status.STALLED and not self._system.is_convex and not self._prepared.system.terms:
            # Where it came to rest says most about what a Quota misses by.
            return measure(self._original, self._runs[0].last_x)
        points = [point for run in self._runs for point in run.best()] or [measure(self._original, self._options.x0)]
        return min(points, key=lambda point: self._system.goal.pick(point.distance, point.violation))

    def proof(self) -> Proof | None:
        if self.solution is None:
            for claim in filter(None, (self.claim, self._first_claim)):
                if proof := check_proof(self._original, *claim):
                    return proof
        return None

    def follow(self) -> Status:
        run = self._start(self._system, self._options.x0)
        if not isinstance(self._options.method, LIMAP):
            return self._advance(run) or Status.STALLED
        status = self._advance(run, lambda _: True)
        if status is None and self._options.presolve and self._system.matrix.has_rows and not self._system.convex:
            status = self._with_turns(run, until=steps_before_presolve(self._system, self.history[0][1]))
            if status is None and self.claim is None:
                return self._on_reduced(presolve(self._system, run.last_x))
        return self._finish(run, status)

    def _start(self, system: System, x: Array, restore: Callable[[Array], Array] | None = None) -> Run[Any]:
        self._runs.append(Run(self._options.method, system, self._original, self._limits, x, self.history, restore))
        return self._runs[-1]

    def _advance(self, run: Run[Any], pause: Callable[[Any], bool] | None = None, first: Any = None) -> Status | None:
        try:
            return run.advance(pause, first)
        finally:
            self.solution = run.solution or self.solution
            if run.system is self._system:
                self.claim = run.claim or self.claim

    def _on_reduced(self, reduction: Reduction) -> Status:
        """Solve what presolve left. If that ends in a proof, or in nothing, go on with the user's own rows."""
        x, y, status = reduction.x, reduction.conflict, None
        if reduction.system is not None:
            run = self._start(reduction.system, x, reduction.restore)
            status = self._with_turns(run)
            if status is Status.FEASIBLE:
                return status
            x, y = run.last_x, run.claim and run.claim[1]
        x = reduction.restore(x)
        if y is not None:
            self._consider(x, reduction.lift(y))
        if status not in (None, Status.STALLED):
            return status
        return self._finish(self._start(self._system, x))

    def _finish(self, run: Run[Any], status: Status | None = None) -> Status:
        """On the user's own rows, where the compromise is."""
        if status in (None, Status.STALLED) and self.claim is None:
            status = self._with_turns(run, status)
        if status in (None, Status.STALLED) and self.claim is not None and run.claim is None:
            assert isinstance(self._options.method, LIMAP)
            run = self._start(self._system, run.last_x) if run.state else run
            first = self._options.method.init(self._system, run.last_x, self._system.adopt(self.claim[1]))
            status = self._advance(run, first=first)
        status = status or self._advance(run) or Status.STALLED
        if status is Status.STALLED and not self._system.is_convex:
            self._seek_proof(run, self._system)
        if status is Status.STALLED and self._options.dtype == "float32":
            # The answer so far is worth more than a proof. Among ranks, though, a failure has to be shared.
            with contextlib.suppress(MemoryError) if self._prepared.site.team.size == 1 else contextlib.nullcontext():
                self._seek_proof_in_float64(run)
        return status

    def _with_turns(self, run: Run[Any], status: Status | None = None, until: float = math.inf) -> Status | None:
        """Advance the run to its end, to a proof or to an iteration. When it stops gaining, the simplex gets a turn."""
        simplex = self.simplex

        def is_done() -> bool:
            return self.claim is not None or run.claim is not None or run.iterations >= until

        while not is_done():
            simplex.start_stretch(run)
            status = status or self._advance(run, lambda state: is_done() or simplex.ends_stretch(state))
            if status not in (None, Status.STALLED) or is_done():
                break
            if simplex.is_due(run, stalled=status is not None):
                while not self._take_turn(run, last=status is not None) and simplex.starts_afresh:
                    pass
            if self.solution is not None:
                return Status.FEASIBLE
            if status is not None:
                break
        return status

    def _take_turn(self, run: Run[Any], last: bool) -> bool:
        """Whether the simplex decided."""
        x, y, *_ = self.simplex.turn(last)
        if x is not None and (point := measure(self._original, self._system.adopt(x))).solves:
            self.solution = point
            self.history[-1] = self._system.backend.entries_read, point.violation
        elif y is None or not self._consider(run.restored(), y):
            return False
        self.decided_by = self.simplex.name
        return True

    def _consider(self, x: Array, y: Array) -> bool:
        """Keep multipliers from elsewhere, if they can be polished into a proof."""
        exact = self._original.system
        # If x has wandered far, its size alone casts doubt on a narrow proof.
        for point in (exact.adopt(x), exact.within_bounds(exact.adopt(self._options.x0))):
            if (proof := polish(exact, point, exact.adopt(y), _POLISH_STEPS)[0]) is not None:
                self._first_claim = self.claim = point, proof
                return True
        return False

    def _seek_proof_in_float64(self, run: Run[Any]) -> None:
        """A certificate needs more digits than float32 has, so a stalled run is finished in float64 to look for one."""
        system, worker = self._prepared.original.system, self._prepared.site.worker
        if system.backend is not worker:
            system = prepare_original(self._prepared.problem, worker, system.goal, keep=False).system
        self._seek_proof(run, system)

    def _seek_proof(self, run: Run[Any], system: System) -> None:
        """Aside from the history, and with the convex constraints alone."""
        convex = tuple(each.relaxed() if isinstance(each, PlacedSet) else each for each in system.convex)
        second = self._aside(
            replace(system, convex=convex, terms=()), run.restored(), self._limits.iterations - run.iterations
        )
        second.advance(lambda state: not state.partial and state.violation <= system.goal.tol)
        if second.claim:
            self.claim = self._system.adopt(second.claim[0]), second.claim[1]

    def _aside(self, system: System, x: Array, iterations: float) -> Run[Any]:
        return Run(self._options.method, system, self._original, Limits(iterations, None, None), x, [])


def iterate(kind: type[Course], prepared: Prepared) -> Course:
    options, team, interrupt = prepared.options, prepared.site.team, None
    shown = options.progress and team.leads
    with progress_display(options.method.name, options.tol) if shown else contextlib.nullcontext() as show:
        course = kind(prepared, show)
        try:
            course.status = course.follow()
        except KeyboardInterrupt as error:
            interrupt = error
    course.interrupt = team.interruption(interrupt)
    return course
