"""The phases that look for any solution, for a proof that there is none, and then for the compromise point."""

import math
from collections.abc import Generator

from gpuproj.helpers.arrays import Array
from gpuproj.run.presolve import presolve, steps_before_presolve
from gpuproj.run.scheduler.turns import Phase, Turns
from gpuproj.run.solvers.auxiliary import CertificateSearch
from gpuproj.run.solvers.base import Candidate, Proposal, Solver
from gpuproj.run.solvers.iterative import Iterative


def find_point(turns: Turns) -> Phase:
    """Run LIMAP on the user's rows, and on presolved ones if that takes long."""
    options, system = turns.prepared.options, turns.users.system
    solver = turns.start(turns.users, options.x0)
    yield solver, 0
    if options.presolve and system.matrix.has_rows and not system.convex and turns.is_open(solver):
        yield from search(turns, solver, steps_before_presolve(system))
        if turns.is_open(solver):
            x = yield from _search_presolved(turns, solver.point())
            solver = turns.start(turns.users, x)
    yield from search(turns, solver)
    yield from seek_certificate(turns, solver)


def _search_presolved(turns: Turns, x: Array) -> Generator[tuple[Solver, float], None, Array]:
    """Return the point to go on from, on the user's own rows, if that ends in a certificate or in nothing."""
    system, name = turns.users.system, turns.prepared.options.method.name
    (formulation, x, left, conflict), rows, n = presolve(system, x), system.totals[1], system.matrix.shape[1]
    turns.monitor.log.line(f"Presolve removed {rows - left[0]} of {rows} rows and {n - left[1]} of {n} variables.")
    if all(left):
        solver = turns.start(formulation, x)
        yield from search(turns, solver)
        return solver.point()
    if conflict is not None:
        yield Proposal(name, Candidate(formulation.restore(x), formulation.lift(conflict))), 0
    return formulation.restore(x)


def search(turns: Turns, solver: Iterative, until: float = math.inf) -> Phase:
    """Advance a run with no objective, period by period. After a slow period, the direct solvers get a turn."""
    is_convex = turns.users.system.is_convex
    while turns.is_open(solver) and solver.work < until:
        is_alone = is_convex and all(each.is_finished for each in turns.direct)
        review = math.inf if is_alone else solver.next_review()
        yield from turns.advance(solver, min(review, until))
        is_undecided = not solver.has_certificate and turns.best.solution is None
        if is_undecided and (solver.is_finished or solver.work >= review) and (time := solver.review()) is not None:
            turns.slow_time += time
            yield from turns.call_direct(is_last_resort=solver.is_finished)
            if not is_convex:
                yield from seek_certificate(turns, solver)


def seek_certificate(turns: Turns, solver: Iterative) -> Phase:
    """Look for the certificate that a run cannot give: after a stall in float32, or beside a set that is not convex."""
    is_convex, best = turns.users.system.is_convex, turns.best
    is_due = not is_convex or (turns.prepared.options.dtype == "float32" and solver.is_finished)
    if is_due and best.solution is None and best.certificate is None:
        proof = turns.certificate_search or CertificateSearch(turns.prepared, turns.monitor, solver.point())
        turns.certificate_search = proof
        while not proof.is_finished and (solver.is_finished or proof.work < solver.work):
            yield proof, math.inf if solver.is_finished else solver.work - proof.work
        turns.has_compromise = is_convex and best.certificate is not None


def find_compromise(turns: Turns, x: Array, certificate: Array) -> Phase:
    """Go on to the point that is nearest to a solution. The user's own rows define it, so it uses those."""
    solver = turns.latest
    if solver is None or solver.formulation.undos or not solver.has_certificate:
        x = solver.point() if solver and solver.work and not solver.system.terms else x
        solver = turns.start(turns.users, x, certificate=turns.users.system.adopt(certificate))
    while not solver.is_finished:
        yield solver, math.inf
