"""From the end of a solve to the Result: the status, the certificate and the history."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpuproj.constraints import PlacedSet
from gpuproj.display.report import Findings
from gpuproj.geometry.stacking import by_part
from gpuproj.helpers.arrays import Array, NativeArray
from gpuproj.helpers.foreign import as_given
from gpuproj.methods.proof.duality import stacked
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.problem import Problem, entries_of, home_of, tensor_device_of
from gpuproj.result import Result, Status
from gpuproj.run import messages
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.solvers.base import DirectSolver
from gpuproj.run.verdict import final_status, verdict
from gpuproj.run.verify import unmet_empty_row, worst_row
from gpuproj.run.verify.rays import falls_ever_more_slowly
from gpuproj.run.warm import domain_multipliers, flattened, for_each_part, in_users_units, tangents_of


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """A Ctrl-C that comes before there is a result says so."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise


def conclude(
    prepared: Prepared, best: Incumbent, monitor: Monitor, ending: Status, direct: list[DirectSolver]
) -> Result:
    result = _result(prepared, best, monitor, ending, direct)
    if monitor.log:
        objective, bound = (math.nan if value is None else value for value in (result.objective, result.bound))
        monitor.log.row(result.iterations, result.method, result.violation, objective, bound, result.seconds)
        monitor.log.line(f"{result.status}: {result.message}")
    if monitor.interrupt is not None:
        vars(monitor.interrupt)["result"] = result
        raise monitor.interrupt
    return result


def _result(
    prepared: Prepared, best: Incumbent, monitor: Monitor, ending: Status, direct: list[DirectSolver]
) -> Result:
    problem, options, exact = prepared.problem, prepared.options, prepared.original.system
    xp, home, point, proof = exact.xp, home_of(problem), best.point, best.proof
    hopeless, empty_row = unmet_empty_row(prepared.original)
    known = best.known._replace(has_unmet_empty_row=hopeless)
    status, violation, y = final_status(known, ending), point.violation, None
    if hopeless:
        violation, message = max(violation, 1.0), messages.empty_row(empty_row)
        nothing = [exact.backend.place.full(each.matrix.shape[0], 0, xp.float64) for each in exact.sets]
        y = Stack(exact).join(xp.astype(prepared.original.unmet, xp.float64), nothing)
    elif point.solves:
        message = messages.solution(options, violation)
    elif proof is not None:
        is_convex = all(each.is_convex for each in problem.constraints)
        y, message = proof.y, messages.no_solution(proof.gap, bool(problem.constraints), is_convex)
    else:
        message = messages.undecided(problem.constraints, options, status, violation)
        if status is Status.STALLED and (worst := worst_row(prepared.original, point)):
            message += messages.about_row(problem, *worst)
        message += "" if math.isfinite(point.value) else messages.INFINITE_OBJECTIVE

    findings, fields = Findings(problem.groups, point.excess, point.violated, None, point.convex), dict[str, Any]()
    fields |= {"message": message, "certificate": None}
    if y is not None:
        of_rows, of_sets = in_users_units(Stack(exact), y)
        fields["certificate"] = home.put(flattened(exact, of_rows, of_sets))
        if tangents := domain_multipliers(problem, exact, of_sets):
            fields["tangents"] = _as_given(problem, tangents)
        shares = _for_report(exact, of_sets, lambda each, own: each.parts.sum(xp.abs(own) / each.weights**0.5))
        findings = findings._replace(conflict=xp.abs(of_rows) / exact.matrix.scale, convex_shares=shares)
    if best.bounding is not None:
        findings = _add_objective(prepared, best, ending, status, findings, fields)
        monitor.note_objective(fields["objective"], fields["bound"], fields["gap"])
    if verdict(known) is None and any(each.is_missing() for each in direct):
        fields["message"] += messages.missing_solvers()
    if prepared.original.has_rounded_side:
        fields["message"] += messages.ROUNDED_SIDE
    fields["message"] += messages.about_compiling()
    passes, history = _work(prepared, monitor, violation)
    fields["x"] = home.put(_in_working_precision(point.x, exact, options.dtype))
    fields |= {
        name: as_given(fields.get(name), tensor_device_of(problem)) for name in ("x", "certificate", "multipliers")
    }
    return Result(
        status=status,
        violation=violation,
        max_residual=point.max_residual,
        iterations=len(history) - 1,
        passes=passes,
        history=history,
        method=best.found_by if proof or point.solves else options.method.name,
        backend=prepared.system.backend.name,
        kernels=prepared.system.backend.kernels,
        _findings=findings,
        _restart=best.restart,
        seconds=time.perf_counter() - options.started,
        **fields,
    )


def _add_objective(
    prepared: Prepared, best: Incumbent, ending: Status, status: Status, findings: Findings,
    fields: dict[str, Any],
) -> Findings:  # fmt: skip
    assert best.bounding is not None
    exact, home, point, sense = best.bounding.system, home_of(prepared.problem), best.point, best.sense
    (found, y), duals = best.bounding.assess(point, stalled=best.is_by_tolerance), best.bounding.duals
    bound, gap = found.bound, found.gap
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        bound, gap = math.inf if status is Status.INFEASIBLE else -math.inf, math.inf
    elif duals is not None:
        stack = Stack(exact, with_terms=True)
        y = stacked(stack, duals) if y is None else y
        of_rows, of_sets = in_users_units(stack, y)
        of_terms = for_each_part(exact.own_terms, duals.of_terms) if duals.of_terms else []
        fields |= {
            "multipliers": home.put(flattened(exact, of_rows, of_sets)),
            "tangents": _as_given(prepared.problem, tangents_of(prepared.problem, stack, y)),
            # Plain data, since a `Result` may be pickled.
            "_warm": ([None if u is None else home.put(u) for u in of_terms], *duals[3:]),
        }
        prices = _for_report(exact, of_sets, lambda each, own: each.price(own))
        findings = findings._replace(prices=exact.xp.abs(of_rows), convex_shares=prices)
    fields |= {"objective": sense * found.objective, "bound": sense * bound, "gap": gap}
    if status is Status.UNBOUNDED:
        fields |= {"certificate": home.put(best.ray), "message": messages.unbounded(sense)}
    elif point.solves and status is not Status.INFEASIBLE:
        numbers = fields["objective"], fields["bound"], gap
        fields["message"] = messages.best_point(
            prepared.options, ending, point.violation, *numbers, exact.is_nearest_point
        )
        fields["message"] += messages.BY_TOLERANCE if best.is_by_tolerance else ""
        if status is Status.FEASIBLE and best.bounding.needs_bounds(point):
            fields["message"] += messages.GIVE_BOUNDS
        if status is Status.FEASIBLE and best.has_no_minimiser:
            fields["message"] = messages.NO_MINIMISER
        elif ending is Status.STALLED and falls_ever_more_slowly(exact, point.x):
            fields["message"] += messages.PERHAPS_NO_MINIMISER
    return findings


def _as_given(problem: Problem, vectors: list[Array | None]) -> tuple[NativeArray | None, ...]:
    home, device = home_of(problem), tensor_device_of(problem)
    return tuple(None if each is None else as_given(home.put(each), device) for each in vectors)


def _for_report(system: System, of_sets: list[Array], measure: Callable[[PlacedSet, Array], Array]) -> list[float]:
    pairs = zip(system.all_sets, of_sets, strict=True)
    return by_part(system.all_sets, (system.backend.read(measure(each, own)) for each, own in pairs))


def _work(prepared: Prepared, monitor: Monitor, violation: float) -> tuple[float, NativeArray]:
    """The passes in all, and the history."""
    search, verifier = prepared.backends.search, prepared.backends.verifier
    read = search.entries_read + (verifier.entries_read if verifier is not search else 0)
    counts, violations = zip(*monitor.history or [(0, violation)], strict=True)
    read, stored, *counts_so_far = search.tally([read, entries_of(prepared.problem), *counts])
    a_pass = 2 * max(1, stored)
    columns = {"passes": np.divide(counts_so_far, a_pass), "violation": np.array(violations)}
    if monitor.objectives:
        marks = np.array([(-math.inf, math.nan, math.nan), *monitor.objectives])
        latest = marks[np.searchsorted(marks[:, 0], np.arange(len(counts)), side="right") - 1]
        columns |= {"objective": latest[:, 1], "gap": latest[:, 2]}
    return read / a_pass, np.rec.fromarrays(list(columns.values()), dtype=[(name, float) for name in columns])


def _in_working_precision(x: Array, system: System, dtype: str) -> Array:
    """x stays in float64 if a bound holds it at a value that float32 does not have."""
    xp = system.xp
    if dtype == "float64":
        return x
    rounded = xp.astype(x, xp.float32)
    return rounded if bool(xp.all(xp.astype(rounded, xp.float64) == x)) else x
