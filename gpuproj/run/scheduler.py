"""Which solver goes next, and for how much work. Each phase is a generator of (solver, budget) for the driver.

With no objective, LIMAP searches, and presolve and the direct solvers come in if that takes long. With one, LIMAP nears
the optimum from outside the constraints. Between its periods, the scheduler restores feasibility and looks for a ray.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

from gpuproj.helpers.arrays import Array
from gpuproj.methods import LIMAP
from gpuproj.methods.work import WORK
from gpuproj.run.formulation import Formulation
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.presolve import presolve, steps_before_presolve, tighten
from gpuproj.run.relaxation import Relaxation
from gpuproj.run.restarts import Restarts, Start
from gpuproj.run.scaling import scaled, units_for
from gpuproj.run.settings import SCHEDULE
from gpuproj.run.solvers import DIRECT_SOLVERS
from gpuproj.run.solvers.auxiliary import CertificateSearch, RaySearch
from gpuproj.run.solvers.base import Candidate, DirectSolver, Proposal, Solver
from gpuproj.run.solvers.dual import Dual, suits_the_dual
from gpuproj.run.solvers.iterative import Iterative
from gpuproj.run.verify import unmet_empty_row

Phase: TypeAlias = Generator[tuple[Solver, float], None, None]


class Scheduler:
    def __init__(self, prepared: Prepared, best: Incumbent, monitor: Monitor) -> None:
        self._prepared, self._best, self._monitor, self._options = prepared, best, monitor, prepared.options
        self._users = Formulation(prepared.system, prepared.system).without_objective()
        may_delegate = prepared.options.may_delegate and prepared.backends.ranks.size == 1
        self.direct = [kind(prepared) for kind in DIRECT_SOLVERS if may_delegate]
        self._reviews: dict[Solver, tuple[float, float, float]] = {}
        """The work, the time and the merit of each search, when its progress was last judged."""
        self._latest: Iterative | None = None
        """The run that was made last. It may not have started."""
        self._time = self._slow_time = 0.0
        """Modelled nanoseconds so far: of all LIMAP's runs, and of the periods in which a search was slow."""
        self._proof: CertificateSearch | None = None
        self._has_compromise, self._next_restoration = False, 0.0

    def __iter__(self) -> Iterator[tuple[Solver, float]]:
        if not isinstance(self._options.method, LIMAP):
            yield from self._advance(self._start(self._users, self._options.x0), math.inf)
            return
        yield from self._optimise() if self._prepared.system.terms else self._find_point()
        if self._best.certificate is not None and self._options.compromise and not self._has_compromise:
            yield from self._find_compromise(*self._best.certificate)

    def _find_point(self) -> Phase:
        system, solver = self._users.system, self._start(self._users, self._options.x0)
        yield solver, 0
        if self._options.presolve and system.matrix.has_rows and not system.convex and self._is_open(solver):
            yield from self._search(solver, steps_before_presolve(system))
            if self._is_open(solver):
                x = yield from self._search_presolved(solver.x)
                solver = self._start(self._users, x)
        yield from self._search(solver)
        yield from self._seek_certificate(solver)

    def _search_presolved(self, x: Array) -> Generator[tuple[Solver, float], None, Array]:
        """Returns the point to go on from, on the user's own rows, if that ends in a certificate or in nothing."""
        system = self._users.system
        (formulation, x, left, conflict), rows, n = presolve(system, x), system.totals[1], system.matrix.shape[1]
        self._monitor.log.line(f"Presolve removed {rows - left[0]} of {rows} rows and {n - left[1]} of {n} variables.")
        if all(left):
            solver = self._start(formulation, x)
            yield from self._search(solver)
            x = solver.x
        elif conflict is not None:
            yield Proposal(self._options.method.name, Candidate(formulation.restore(x), formulation.lift(conflict))), 0
        return formulation.restore(x)

    def _search(self, solver: Iterative, until: float = math.inf) -> Phase:
        """The one rule for slow progress: when the violation stops falling fast enough, direct solvers get a slice."""
        while self._is_open(solver) and solver.work < until:
            # Any run gains at first, so its first period is judged by the second half.
            start, time, merit = self._reviews.get(solver, (0.0, 0.0, math.inf))
            review = start + self._period(solver) / (2 if start < self._period(solver) else 1)
            yield from self._advance(solver, min(review, until))
            if solver.claim is None and self._best.solution is None and (solver.is_finished or solver.work >= review):
                self._reviews[solver] = solver.work, solver.time, solver.merit
                # The merit is a sum of squares, so the violation falls as its root.
                fall = (solver.merit / merit) ** (SCHEDULE.horizon / 2) if solver.merit < merit else math.inf
                if solver.is_finished or not solver.violation * fall <= solver.system.goal.tol:
                    self._slow_time += solver.time - time
                    yield from self._call_direct(self.direct, solver.is_finished)
                    if not solver.system.is_convex:
                        yield from self._seek_certificate(solver)

    def _period(self, solver: Iterative) -> float:
        is_alone = all(each.is_finished for each in self.direct) and solver.system.is_convex
        return math.inf if is_alone else max(SCHEDULE.review_steps, SCHEDULE.review_time / solver.system.step_time)

    def _call_direct(self, solvers: list[DirectSolver], is_last_resort: bool = False) -> Phase:
        """A turn for each whose wait is over. One that ends with no verdict may try again."""
        best = self._best
        for solver in solvers:
            time = self._time if solver.takes_objective else self._slow_time
            time += SCHEDULE.last_resort_time if is_last_resort else 0
            while (is_last_resort or time >= solver.wait) and best.certificate is None and solver.is_available():
                if not self._is_of_use(solver):
                    break
                yield solver, time / self._prepared.system.step_time
                if solver.ray is not None and best.ray is None:
                    yield RaySearch(self._prepared, self._monitor, solver.ray, self._units), SCHEDULE.ray_steps
                if solver.is_midway:
                    break

    def _is_of_use(self, solver: DirectSolver) -> bool:
        """Beside an objective, one that can only find a point leaves the turn to any that takes the whole problem."""
        if not self._prepared.system.terms or solver.takes_objective:
            return self._best.ray is None
        has_better = self._best.ray is None and any(
            each.takes_objective and each.is_available() for each in self.direct
        )
        return self._best.solution is None and not has_better

    def _seek_certificate(self, solver: Iterative) -> Phase:
        """Where the search cannot give one: after a stall in float32, or for a share of the work beside a `Quota`."""
        is_convex, best = self._users.system.is_convex, self._best
        is_due = not is_convex or (self._options.dtype == "float32" and solver.is_finished)
        if is_due and best.solution is None and best.certificate is None:
            proof = self._proof = self._proof or CertificateSearch(self._prepared, self._monitor, solver.restored())
            while not proof.is_finished and (solver.is_finished or proof.work < solver.work):
                yield proof, math.inf if solver.is_finished else solver.work - proof.work
            self._has_compromise = is_convex and best.certificate is not None

    def _find_compromise(self, x: Array, certificate: Array) -> Phase:
        """On the user's own rows, which define it."""
        solver = self._latest
        if solver is None or solver.formulation.undos or solver.claim is None:
            x = solver.restored() if solver and solver.work and not solver.system.terms else x
            solver = self._start(self._users, x, certificate=self._users.system.adopt(certificate))
        while not solver.is_finished:
            yield solver, math.inf

    def _optimise(self) -> Phase:
        direct = [each for each in self.direct if each.takes_objective]
        is_hopeless, _ = unmet_empty_row(self._prepared.original)
        if not is_hopeless:
            yield from self._call_direct(direct)
        if self._best.certificate is not None:
            return
        if not is_hopeless and suits_the_dual(self._prepared):
            yield from self._ascend()
        restarts, best, self._monitor.alarm = Restarts(self._prepared, self._best), self._best, SCHEDULE.wind_down
        while True:
            formulation, origin = self._formulation_with_objective(restarts.start)
            main = self._start(formulation, origin, warm=restarts.multipliers_for(formulation.system))
            yield main, 0
            if is_hopeless:
                return
            yield from self._minimise(main, origin, direct, restarts)
            if not restarts.advance():
                break
        if best.ray is not None:
            # A solution near the start is of more use than one far out along the ray.
            yield from self._search(self._start(formulation.without_objective(), origin))
        elif best.solution is not None and best.certificate is None and not formulation.system.is_convex:
            yield from self._bound_by_relaxation(best.solution.x)

    def _minimise(self, main: Iterative, origin: Array, direct: list[DirectSolver], restarts: Restarts) -> Phase:
        """Advance one run of LIMAP, period by period, until it ends or is due to start again."""
        plain, best, search = main.formulation.without_objective(), self._best, None
        length, self._next_restoration = main.lagrangian.scales.length, 0.0
        main.far, review, reviewed = SCHEDULE.far * length, SCHEDULE.feasibility_from, math.inf
        while self._is_open(main) and best.ray is None:
            until = max(SCHEDULE.least_period, (1 + SCHEDULE.period) * main.work)
            yield from self._advance(main, until)
            # A copy, since LIMAP reuses the memory of its iterates.
            x, is_last = main.system.xp.asarray(main.x, copy=True), self._monitor.take_alarm() or main.is_finished
            distance = math.sqrt(float(main.system.backend.dot(x, x)))
            if distance >= main.far or main.is_finished:
                main.far = SCHEDULE.farther * distance
                rays = RaySearch(self._prepared, self._monitor, plain.restore(x - origin), self._units)
                yield rays, max(SCHEDULE.ray_steps, main.work)
            if best.ray is None and not best.is_local_optimum:
                yield from self._restore_feasibility(main, plain, x, is_last)
            if not (best.ray is not None or best.solution) and (main.work >= SCHEDULE.feasibility_from or is_last):
                # Only a search with no objective can show that there is no solution.
                search = search or self._start(plain, x if distance < SCHEDULE.far * length else origin)
                yield from self._search(search, math.inf if is_last else SCHEDULE.feasibility_share * main.work)
                yield from self._seek_certificate(search)
            yield from self._call_direct(direct, main.is_finished)
            yield from self._try_zeros(main, x)
            if restarts.is_due(main):
                return
            if not plain.system.is_convex and main.work >= review:
                # The exempt entries of a Quota may change for ever, so a run ends once it gains nothing.
                yield from self._search(self._start(plain, x))
                if not (best.estimate and best.objective < reviewed - best.estimate.allowed):
                    break
                review, reviewed = SCHEDULE.nonconvex_growth * main.work, best.objective

    def _try_zeros(self, main: Iterative, x: Array) -> Phase:
        """Offer exact zeros where the objective has all but vanished. Steps only near them, and no gap closes so."""
        found, scales, xp = self._best.estimate, main.lagrangian.scales, main.system.xp
        value = math.inf if found is None else found.objective - self._prepared.original.offset
        if 0 < value <= SCHEDULE.vanished * scales.gradient * scales.length:
            for each in (xp.where(xp.abs(x) > SCHEDULE.vanished * xp.max(xp.abs(x)), x, 0.0), xp.zeros_like(x)):
                point = self._prepared.system.adopt(main.formulation.restore(each))
                yield Proposal(main.name, Candidate(self._prepared.system.within_bounds(point))), 0
            self._best.estimate = found

    def _ascend(self) -> Phase:
        dual, self._monitor.alarm = Dual(self._prepared, self._monitor), SCHEDULE.wind_down
        while not dual.is_finished:
            yield dual, math.inf
        if self._monitor.take_alarm():
            yield from self._search(self._start(self._users, dual.best_so_far()[0].x))

    def _bound_by_relaxation(self, x: Array) -> Phase:
        self._monitor.log.line(
            "The solution has stopped improving. A bound is next, from the convex limit of each Quota."
        )
        solver = Relaxation(self._prepared, self._monitor, Scheduler, x, self._best.objective)
        while not solver.is_finished:
            yield solver, math.inf

    def _restore_feasibility(self, main: Iterative, plain: Formulation, x: Array, is_last: bool) -> Phase:
        """From an iterate that looks optimal, or is the last. The outcome shows which part of the gap lags."""
        best, outside, bounding = self._best, self._best.estimate, self._best.bounding
        assert outside is not None and bounding is not None
        is_near = outside.is_within_gap or outside.objective - bounding.level <= outside.allowed
        if is_near:
            outside = outside._replace(entries=bounding.entry_errors(outside.point))
        is_due = is_near and main.work >= self._next_restoration and (outside.entries.are_allowed or not best.solution)
        if is_last:
            # The limit itself leaves no time to repair the multipliers.
            bounding.prove(outside, main.work, is_last=True)
        if not outside.point.solves and (is_last or is_due):
            budget = max(SCHEDULE.least_period, SCHEDULE.feasibility_share * main.work)
            solver = self._start(plain, x)
            yield from self._advance(solver, math.inf if is_last and not best.solution else budget)
            self._next_restoration = min(SCHEDULE.growth * main.work, WORK.next_proof(main.work, solver.work))
        main.lagrangian.balance(*bounding.shares_of_gap(outside, is_near, best.estimate or outside))

    def _formulation_with_objective(self, start: Start) -> tuple[Formulation, Array]:
        """Presolve and scale the start's system, and give its x in the new variables."""
        source, log = start.system, self._monitor.log
        whole, x = Formulation(source, source), source.adopt(start.x)
        if self._options.presolve and source.matrix.has_rows:
            whole, x = tighten(whole, x)
        if whole.undos:
            log.line("Presolve turned the rows with one entry into bounds.")
        whole, x = scaled(self._prepared.problem, whole, x, self._units)
        return whole.then(replace(whole.system, weights=None)), x

    @cached_property
    def _units(self) -> Array | None:
        return units_for(self._prepared.original.system)

    def _start(self, formulation: Formulation, x: Array, **start: object) -> Iterative:
        solver = self._latest = Iterative(self._prepared, formulation, self._monitor, x, **start)
        return solver

    def _advance(self, solver: Iterative, until: float) -> Phase:
        """Up to that work, past the points that the verifier rejects. It takes a step in any case, so no loop hangs."""
        while self._is_open(solver):
            before = solver.time
            yield solver, until - solver.work
            self._time += solver.time - before
            if solver.has_reached(until):
                return

    def _is_open(self, solver: Iterative) -> bool:
        best = self._best
        return (
            not solver.is_finished and solver.claim is None and best.certificate is None and not best.is_local_optimum
        )
