"""The phases of a solve with an objective. LIMAP nears the optimum from outside the constraints, and pauses often."""

import math
from dataclasses import replace

from gpuproj.helpers.arrays import Array
from gpuproj.methods.work import WORK
from gpuproj.run.formulation import Formulation
from gpuproj.run.presolve import tighten
from gpuproj.run.scaling import scaled
from gpuproj.run.scheduler.feasibility import search, seek_certificate
from gpuproj.run.scheduler.quotas import QuotaReviews
from gpuproj.run.scheduler.restarts import Restarts
from gpuproj.run.scheduler.turns import Phase, Turns
from gpuproj.run.settings import SCHEDULE
from gpuproj.run.solvers.base import Candidate, Proposal
from gpuproj.run.solvers.dual import Dual, needs_the_dual, suits_the_dual
from gpuproj.run.solvers.iterative import Iterative
from gpuproj.run.solvers.minimisation import Minimisation
from gpuproj.run.verify import has_no_minimiser, unmet_empty_row


def find_best_point(turns: Turns) -> Phase:
    """Try a quick direct solver and the dual method, and then run LIMAP until no further start is worth it."""
    best, (is_hopeless, _) = turns.best, unmet_empty_row(turns.prepared.original)
    dual_goes_first = not is_hopeless and needs_the_dual(turns.prepared)
    if dual_goes_first:
        yield from _ascend(turns)
    if not is_hopeless:
        yield from turns.call_direct(with_objective=True)
    if best.certificate is not None:
        return
    if not (is_hopeless or dual_goes_first) and suits_the_dual(turns.prepared):
        yield from _ascend(turns)
    restarts = Restarts(turns.prepared, best)
    turns.monitor.set_alarm(SCHEDULE.wind_down)
    while True:
        main = _start(turns, restarts)
        yield main, 0
        if is_hopeless:
            return
        yield from _Pauses(turns, main).minimise(restarts)
        if best.has_no_minimiser or not restarts.advance():
            break
    if best.ray is not None:
        # A solution near the start is of more use than one far out along the ray.
        yield from search(turns, turns.start(main.constraints, main.origin))


def _ascend(turns: Turns) -> Phase:
    dual = Dual(turns.prepared, turns.monitor)
    turns.monitor.set_alarm(SCHEDULE.wind_down)
    while not dual.is_finished:
        yield dual, math.inf
    if turns.monitor.take_alarm():
        yield from search(turns, turns.start(turns.users, dual.best_so_far()[0].x))


def _start(turns: Turns, restarts: Restarts) -> Minimisation:
    """Presolve and scale the system of the next start, and make a run on that."""
    source, prepared = restarts.start.system, turns.prepared
    whole, x = Formulation(source, source), source.adopt(restarts.start.x)
    if prepared.options.presolve and source.matrix.has_rows and not source.has_functions:
        whole, x = tighten(whole, x)
    if whole.undos:
        turns.monitor.log.line("Presolve turned the rows with one entry into bounds.")
    whole, x = scaled(prepared.problem, whole, x, turns.units)
    whole = whole.then(replace(whole.system, weights=None))
    main = turns.latest = Minimisation(prepared, whole, turns.monitor, x, restarts.multipliers_for(whole.system))
    return main


class _Pauses:
    """What is done between the periods of one run."""

    def __init__(self, turns: Turns, main: Minimisation) -> None:
        self._turns, self._best, self._main = turns, turns.best, main
        self._search: Iterative | None = None
        self._next_restoration = 0.0

    def minimise(self, restarts: Restarts) -> Phase:
        """Advance the run until it ends, or is due to start again."""
        turns, main, best, quotas = self._turns, self._main, self._best, QuotaReviews(self._turns, self._main)
        while turns.is_open(main) and best.ray is None and not quotas.is_over:
            yield from turns.advance(main, max(SCHEDULE.least_period, (1 + SCHEDULE.period) * main.work))
            x, is_last = main.copy_of_x(), turns.monitor.take_alarm() or main.is_finished
            if (direction := main.direction_if_far()) is not None:
                yield turns.ray_search(direction), max(SCHEDULE.ray_steps, main.work)
            if best.ray is None and not best.is_local_optimum:
                yield from self._restore_feasibility(x, is_last)
            if best.ray is None and best.solution is None:
                yield from self._seek_any_point(x, is_last)
            yield from turns.call_direct(with_objective=True, is_last_resort=main.is_finished)
            yield from self._try_zeros()
            if restarts.is_due(main) or self._is_endless():
                return
            yield from quotas.review(x)

    def _restore_feasibility(self, x: Array, is_last: bool) -> Phase:
        """Move an iterate that looks optimal, or is the last, onto the constraints. That shows what the gap lacks."""
        best, main, outside, bounding = self._best, self._main, self._best.estimate, self._best.bounding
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
            solver = self._turns.start(main.constraints, x)
            yield from self._turns.advance(solver, math.inf if is_last and not best.solution else budget)
            self._next_restoration = min(SCHEDULE.growth * main.work, WORK.next_proof(main.work, solver.work))
        main.balance(*bounding.shares_of_gap(outside, is_near, best.estimate or outside))

    def _seek_any_point(self, x: Array, is_last: bool) -> Phase:
        """Give a share of the work to a search with no objective, since only that can prove `infeasible`."""
        turns, main = self._turns, self._main
        if main.work >= SCHEDULE.feasibility_from or is_last:
            self._search = self._search or turns.start(main.constraints, main.origin if main.is_far() else x)
            yield from search(turns, self._search, math.inf if is_last else SCHEDULE.feasibility_share * main.work)
            yield from seek_certificate(turns, self._search)

    def _is_endless(self) -> bool:
        """Say whether there is no best point, and no `abs_gap` that a point could come within."""
        solution, prepared = self._best.solution, self._turns.prepared
        if solution is None or prepared.options.abs_gap:
            return False
        self._best.has_no_minimiser = has_no_minimiser(prepared.original, solution.x)
        return self._best.has_no_minimiser

    def _try_zeros(self) -> Phase:
        """Offer exact zeros where the objective has all but vanished. Steps only near them, and no gap closes so."""
        found, prepared = self._best.estimate, self._turns.prepared
        for x in (
            self._main.points_with_zeros(found.objective - prepared.original.offset)
            if found and not prepared.system.has_functions
            else ()
        ):
            yield Proposal(self._main.name, Candidate(prepared.system.within_bounds(prepared.system.adopt(x)))), 0
        self._best.estimate = found
