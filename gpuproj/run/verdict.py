"""From the end of a solve to the Result: the status, the certificate and the history."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuproj.constraints import PlacedSet
from gpuproj.display.report import Findings
from gpuproj.helpers.arrays import Array
from gpuproj.helpers.foreign import as_given
from gpuproj.methods.proof.duality import stacked
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.problem import entries_of, home_of, tensor_device_of
from gpuproj.result import Result, Status
from gpuproj.run import messages
from gpuproj.run.course import Course
from gpuproj.run.optimisation import Optimisation
from gpuproj.run.prepare import Prepared
from gpuproj.run.verify import Measurement, unmet_empty_row, worst_row
from gpuproj.run.warm import in_users_units, tangents_of, warm_start


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """A Ctrl-C that comes before there is a result says so."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise


def conclude(prepared: Prepared, course: Course) -> Result:
    result = _result(prepared, course)
    if course.interrupt is not None:
        vars(course.interrupt)["result"] = result
        raise course.interrupt
    return result


def _result(prepared: Prepared, course: Course) -> Result:
    problem, options, exact, home = (
        prepared.problem,
        prepared.options,
        prepared.original.system,
        home_of(prepared.problem),
    )
    xp, proof = exact.xp, course.proof()
    point = proof.point if proof else course.best()
    status, violation, y = course.status, point.violation, None
    hopeless, empty_row = unmet_empty_row(prepared.original)
    if hopeless:
        status, violation, message = Status.INFEASIBLE, max(violation, 1.0), messages.empty_row(empty_row)
        nothing = [exact.backend.place.full(each.matrix.shape[0], 0, xp.float64) for each in exact.sets]
        y = Stack(exact).join(xp.astype(prepared.original.unmet, xp.float64), nothing)
    elif point.solves:
        status = status if status in (Status.OPTIMAL, Status.UNBOUNDED) else Status.FEASIBLE
        message = messages.solution(options, violation)
    elif proof is not None:
        status, y, message = Status.INFEASIBLE, proof.y, messages.no_solution(problem, proof.gap)
    else:
        worst = worst_row(prepared.original, point) if status is Status.STALLED else None
        message = messages.undecided(problem, options, status, violation, worst, course.simplex.was_missed)

    findings, fields = Findings(problem.groups, point.excess, point.violated, None, point.convex), dict[str, Any]()
    fields |= {"message": message, "certificate": None}
    if y is not None:
        of_rows, of_sets = in_users_units(Stack(exact), y)
        fields["certificate"] = home.put(xp.concat([of_rows, *of_sets]))
        shares = [
            float(xp.sum(xp.abs(own) / each.weights**0.5)) for each, own in zip(_sets(exact), of_sets, strict=True)
        ]
        findings = findings._replace(conflict=xp.abs(of_rows) / exact.matrix.scale, convex_shares=shares)
    if isinstance(course, Optimisation):
        findings = _add_objective(prepared, course, point, status, findings, fields)
    passes, history = _work(prepared, course, violation)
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
        method=course.decided_by if proof or point.solves else options.method.name,
        backend=prepared.system.backend.name,
        kernels=prepared.system.backend.kernels,
        _findings=findings,
        seconds=time.perf_counter() - options.started,
        **fields,
    )


def _sets(system: System) -> list[PlacedSet]:
    return [each for each in system.convex if isinstance(each, PlacedSet)]


def _add_objective(
    prepared: Prepared, course: Optimisation, point: Measurement, status: Status, findings: Findings,
    fields: dict[str, Any],
) -> Findings:  # fmt: skip
    exact, home, (found, y) = prepared.original.system, home_of(prepared.problem), course.final(point)
    sense, duals = prepared.problem.minimize.sense if prepared.problem.minimize else 1, course.bounding.duals
    bound, gap = found.bound, found.gap
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        bound, gap = math.inf if status is Status.INFEASIBLE else -math.inf, math.inf
    elif duals is not None:
        stack = Stack(exact, with_terms=True)
        y = stacked(stack, duals) if y is None else y
        of_rows, of_sets = in_users_units(stack, y)
        fields |= {
            "multipliers": home.put(exact.xp.concat([of_rows, *of_sets])),
            "tangents": tuple(
                None if each is None else as_given(home.put(each), tensor_device_of(prepared.problem))
                for each in tangents_of(prepared.problem, stack, y)
            ),
            "_warm": warm_start(duals, home),
        }
        prices = [float(each.price(own)) for each, own in zip(_sets(exact), of_sets, strict=True)]
        findings = findings._replace(prices=exact.xp.abs(of_rows), convex_shares=prices)
    fields |= {"objective": sense * found.objective, "bound": sense * bound, "gap": gap}
    course.marks.append((len(course.history) - 1, fields["objective"], gap))
    if status is Status.UNBOUNDED:
        fields |= {"certificate": home.put(course.ray), "message": messages.unbounded(sense)}
    elif point.solves and status is not Status.INFEASIBLE:
        numbers = fields["objective"], fields["bound"], gap
        fields["message"] = messages.best_point(prepared.options, course.status, point.violation, *numbers)
        fields["message"] += messages.BY_TOLERANCE if course.ended_by_tolerance else ""
    return findings


def _work(prepared: Prepared, course: Course, violation: float) -> tuple[float, Array]:
    """The passes in all, and the history."""
    worker, checker = prepared.site.worker, prepared.site.checker
    read = worker.entries_read + (checker.entries_read if checker is not worker else 0)
    counts, violations = zip(*course.history or [(0, violation)], strict=True)
    read, stored, *counts_so_far = worker.tally([read, entries_of(prepared.problem), *counts])
    a_pass = 2 * max(1, stored)
    columns = {"passes": np.divide(counts_so_far, a_pass), "violation": np.array(violations)}
    if isinstance(course, Optimisation):
        marks = np.array([(-math.inf, math.nan, math.nan), *course.marks])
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
