"""Which solver goes next, and for how much work. Each phase is a generator of (solver, budget) for the driver.

With no objective, LIMAP searches, and presolve and HiGHS come in if that takes long. With one, LIMAP's augmented
Lagrangian nears the optimum from outside. Between its periods, the scheduler restores feasibility and looks for a ray.
The clock is read only for `time_limit`.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

from gpuproj.helpers.arrays import Array
from gpuproj.methods import LIMAP
from gpuproj.run.formulation import Formulation
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.presolve import has_singletons, presolve, steps_before_presolve, tighten
from gpuproj.run.scaling import scaled, units_for
from gpuproj.run.solvers.auxiliary import CertificateSearch, RaySearch
from gpuproj.run.solvers.base import Candidate, Proposal, Solver
from gpuproj.run.solvers.highs import Highs
from gpuproj.run.solvers.iterative import Iterative
from gpuproj.run.verify import unmet_empty_row
from gpuproj.run.warm import duals_from

Phase: TypeAlias = Generator[tuple[Solver, float], None, None]


@dataclass(frozen=True)
class Schedule:
    """Work is in LIMAP's ordinary steps."""

    review_time: float = 3e7
    review_steps: float = 100
    review_growth: float = 1.5
    """Progress is reviewed after so many modelled nanoseconds, or steps if those take longer. HiGHS then gets as much,
    and the next review waits longer."""
    horizon: float = 10
    """Progress is slow unless so many more periods like the last would reach the tolerance."""
    last_resort_time: float = 2e10
    """What HiGHS gets after a stall, when nothing else is left to try."""
    least_period: float = 30
    period: float = 0.1
    """With an objective, the run pauses after this share of its work so far."""
    feasibility_share: float = 0.3
    feasibility_from: float = 200
    """Restoring feasibility may take this share of the work. So may a search for any point, from that work on."""
    restoration_wait: float = 1.5
    """After a restoration, the work has to grow by this factor before the next."""
    highs_for_a_point: float = 1000
    """With a curved objective HiGHS can only find a point or a certificate, so it waits for this much work."""
    wind_down: tuple[float, float] = (0.75, 0.9)
    """From the first share of a limit the penalty rises fast, and at the second feasibility is restored."""
    far: float = 1e3
    farther: float = 30
    ray_steps: float = 300
    """A ray is sought when x is so many typical lengths away, and again each time that it is so many times farther."""
    nearly_zero: float = 1e-9
    """In typical lengths. A variable that has come this near to zero may belong there."""


SCHEDULE = Schedule()


class Scheduler:
    def __init__(self, prepared: Prepared, best: Incumbent, monitor: Monitor) -> None:
        self._prepared, self._best, self._monitor, self._options = prepared, best, monitor, prepared.options
        self._users = Formulation(prepared.system, prepared.system).without_objective()
        self.highs, self._review_time = Highs(prepared), SCHEDULE.review_time
        self._units: Array | None = None
        self._latest: Iterative
        """The last run with no objective."""
        self._has_compromise = False

    def __iter__(self) -> Iterator[tuple[Solver, float]]:
        if not isinstance(self._options.method, LIMAP):
            yield from self._advance(self._start(self._users, self._options.x0), math.inf)
            return
        yield from self._optimise() if self._prepared.system.terms else self._find_point()
        if self._best.certificate is not None and not self._has_compromise:
            yield from self._find_compromise(*self._best.certificate)

    def _find_point(self) -> Phase:
        system, solver = self._users.system, self._start(self._users, self._options.x0)
        yield solver, 0
        if self._options.presolve and system.matrix.has_rows and not system.convex and self._is_open(solver):
            yield from self._search(solver, steps_before_presolve(system, self._monitor.history[0][1]))
            if self._is_open(solver):
                x = yield from self._search_presolved(solver.x)
                solver = self._start(self._users, x)
        yield from self._search(solver)
        yield from self._seek_certificate(solver)

    def _search_presolved(self, x: Array) -> Generator[tuple[Solver, float], None, Array]:
        """Returns the point to go on from, on the user's own rows, if that ends in a certificate or in nothing."""
        system = self._users.system
        reduction = presolve(system, x)
        formulation, x = Formulation(system, reduction.system or system, reduction), reduction.x
        sizes = (system.totals[1], system.matrix.shape[1]), reduction.size
        self._monitor.log.line("Presolve left {2} of {0} rows, and {3} of {1} variables.".format(*sizes[0], *sizes[1]))
        if reduction.system is not None:
            solver = self._start(formulation, x)
            yield from self._search(solver)
            x = solver.x
        elif reduction.conflict is not None:
            conflict = Candidate(formulation.restore(x), formulation.lift(reduction.conflict))
            yield Proposal(self._options.method.name, conflict), 0
        return formulation.restore(x)

    def _search(self, solver: Iterative, until: float = math.inf) -> Phase:
        """The one rule for slow progress: when the violation stops falling fast enough, HiGHS gets its share."""
        while self._is_open(solver) and solver.work < until:
            review = solver.work + self._review_period(solver)
            # Any run gains at first, so its first period is judged by the second half.
            yield from self._advance(solver, min(solver.work or review / 2, until))
            before = solver.merit
            yield from self._advance(solver, min(review, until))
            if solver.claim is None and (solver.is_finished or solver.work < until):
                # The merit is a sum of squares, so the violation falls as its root.
                fall = (solver.merit / before) ** (SCHEDULE.horizon / 2) if solver.merit < before else math.inf
                if solver.is_finished or not solver.violation * fall <= solver.system.goal.tol:
                    yield from self._call_highs(solver.is_finished)

    def _review_period(self, solver: Iterative) -> float:
        self._review_time = max(self._review_time, SCHEDULE.review_steps * solver.system.step_time)
        return math.inf if self.highs.is_finished else self._review_time / solver.system.step_time

    def _call_highs(self, is_last_resort: bool) -> Phase:
        """One slice of work, or several if its attempts end with no verdict."""
        while self._best.certificate is None and self.highs.is_available():
            time = SCHEDULE.last_resort_time if is_last_resort else self._review_time
            self._review_time *= SCHEDULE.review_growth
            yield self.highs, time / self._prepared.system.step_time
            if self.highs.ray is not None and self._best.ray is None:
                yield RaySearch(self._prepared, self._monitor, self.highs.ray, self._units), SCHEDULE.ray_steps
            if self.highs.is_midway:
                return

    def _seek_certificate(self, solver: Iterative) -> Phase:
        """After a stall where none could be had."""
        is_unfit = self._options.dtype == "float32" or not self._users.system.is_convex
        if is_unfit and solver.is_finished and self._best.solution is None and self._best.certificate is None:
            yield CertificateSearch(self._prepared, self._monitor, solver.restored()), math.inf
            self._has_compromise = self._best.certificate is not None

    def _find_compromise(self, x: Array, certificate: Array) -> Phase:
        """On the user's own rows, which define it."""
        solver = self._latest
        if not (solver.formulation.is_users and solver.claim is not None):
            x = solver.restored() if solver.work else x
            solver = self._start(self._users, x, certificate=self._users.system.adopt(certificate))
        while not solver.is_finished:
            yield solver, math.inf

    def _optimise(self) -> Phase:
        formulation, origin = self._formulation_with_objective()
        main = self._start(formulation, origin, warm=duals_from(self._options.warm, formulation.system))
        yield main, 0
        if unmet_empty_row(self._prepared.original)[0]:
            return
        plain, best, monitor = self._plain(formulation), self._best, self._monitor
        assert best.bounding is not None
        search, alarms = None, list(SCHEDULE.wind_down)
        until, review, far, restore_at = SCHEDULE.least_period, self._review_period(main), SCHEDULE.far, 0.0
        while best.certificate is None:
            monitor.alarm = alarms[0] if alarms else math.inf
            yield from self._advance(main, until, at_least_once=True)
            assert best.estimate is not None
            estimate, x, until = best.estimate, main.copy_of_x(), (1 + SCHEDULE.period) * main.work
            is_last = self._wind_down(main, alarms) or main.is_finished
            distance = math.sqrt(float(main.system.backend.dot(x, x))) / main.lagrangian.scales.length
            if distance >= far or main.is_finished:
                far = SCHEDULE.farther * distance
                yield from self._seek_ray(plain, origin, x, max(SCHEDULE.ray_steps, main.work), distance)
            if best.ray is not None:
                break
            yield from self._round_to_zero(main, x)

            is_near = estimate.is_within_gap or best.bounding.is_local_optimum(estimate.point)
            budget = max(SCHEDULE.least_period, SCHEDULE.feasibility_share * main.work)
            if not estimate.point.solves and (is_last or (is_near and main.work >= restore_at)):
                restore_at = SCHEDULE.restoration_wait * main.work
                yield from self._restore(self._start(plain, x), math.inf if is_last and not best.solution else budget)
            main.lagrangian.advise(*best.bounding.shares_of_gap(estimate, is_near, best.estimate))
            if best.solution is None and (main.work >= SCHEDULE.feasibility_from or main.is_finished):
                search = search or self._start(plain, x if distance < SCHEDULE.far else origin)
                yield from self._restore(search, budget)
            if main.work >= review or main.is_finished:
                is_lost = best.solution is None and (main.is_finished or main.work >= SCHEDULE.highs_for_a_point)
                yield from self._call_highs(main.is_finished) if self.highs.has_objective or is_lost else ()
                review = main.work + self._review_period(main)
            if main.is_finished:
                break
        if best.ray is not None:
            yield from self._search(self._start(plain, origin))

    def _formulation_with_objective(self) -> tuple[Formulation, Array]:
        """And the start in its variables."""
        source, reduction, log = self._prepared.system, None, self._monitor.log
        system, x = source, source.adopt(self._options.x0)
        if self._options.presolve and source.matrix.has_rows and has_singletons(source):
            reduction = tighten(source, source.within_bounds(x))
            assert reduction.system is not None
            system, x, reduction = reduction.system, reduction.x, reduction if reduction.undos else None
            log.line("Presolve turned the rows with one entry into bounds.")
        self._units = units_for(self._prepared.original.system)
        if (scaling := scaled(self._prepared.problem, system, self._units)) is not None:
            system, x = scaling.system, scaling.enter(x)
            log.line("The columns differ greatly in size, so they are scaled.")
        return Formulation(source, replace(system, weights=None), reduction, scaling), x

    def _plain(self, formulation: Formulation) -> Formulation:
        return replace(formulation, system=replace(formulation.system, terms=(), weights=formulation.source.weights))

    def _wind_down(self, main: Iterative, alarms: list[float]) -> bool:
        """Near a limit, a feasible point matters more than a bound. Returns whether it is time to restore one."""
        best, monitor, before = self._best, self._monitor, len(alarms)
        assert best.bounding is not None and best.estimate is not None
        while monitor.alarm_is_due():
            if len(alarms) == len(SCHEDULE.wind_down):
                # The multipliers get no better from here on, and the limit itself leaves no time to repair them.
                best.bounding.prove(best.estimate, main.work, is_last=True)
                best.bounding.keeps_best_estimate = True
                main.lagrangian.seek_feasibility()
            del alarms[0]
            monitor.alarm = alarms[0] if alarms else math.inf
        monitor.alarm = math.inf
        return before > 0 == len(alarms)

    def _seek_ray(self, plain: Formulation, origin: Array, x: Array, budget: float, distance: float) -> Phase:
        """With a ray, a solution near the start is of more use than one far out."""
        solution = self._best.solution
        if distance >= SCHEDULE.far:
            self._best.set_solution_aside()
        yield RaySearch(self._prepared, self._monitor, plain.restore(x - origin), self._units), budget
        if self._best.ray is None and solution is not None and self._best.solution is None:
            yield Proposal(self._options.method.name, Candidate(solution.x)), 0

    def _round_to_zero(self, main: Iterative, x: Array) -> Phase:
        """An iteration only nears a least value of zero, and where the sides are zero too nothing else will do."""
        xp, nearly = main.system.xp, max(SCHEDULE.nearly_zero, main.system.eps) * main.lagrangian.scales.length
        if bool(xp.any((x != 0) & (xp.abs(x) <= nearly))):
            yield Proposal(main.name, Candidate(main.formulation.restore(xp.where(xp.abs(x) <= nearly, 0.0, x)))), 0

    def _restore(self, solver: Iterative, until: float) -> Phase:
        if self._is_open(solver):
            yield from self._advance(solver, until)
            yield from self._seek_certificate(solver)

    def _start(self, formulation: Formulation, x: Array, **start: object) -> Iterative:
        self._latest = Iterative(self._prepared, formulation, self._monitor, x, **start)
        return self._latest

    def _advance(self, solver: Iterative, until: float, at_least_once: bool = False) -> Phase:
        """Up to that work, past the points that the verifier turns down."""
        while self._is_open(solver) and (at_least_once or not solver.has_reached(until)):
            at_least_once = False
            yield solver, until - solver.work

    def _is_open(self, solver: Iterative) -> bool:
        return not solver.is_finished and solver.claim is None and self._best.certificate is None
