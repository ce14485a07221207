"""From the end of a run to the Result: the status, the certificate and the message."""

import contextlib
import time
from collections.abc import Iterator

import numpy as np

from gpuproj.display.report import Findings
from gpuproj.helpers.arrays import Array
from gpuproj.helpers.extras import install_command
from gpuproj.methods import LIMAP
from gpuproj.methods.system import System
from gpuproj.problem import Problem, entries_of, home_of
from gpuproj.result import Result, Status
from gpuproj.run.course import Course
from gpuproj.run.options import Options
from gpuproj.run.prepare import Prepared
from gpuproj.run.verify import Judge, Measurement

# Beyond this relative gap, the message warns that x has not reached the least violation.
_CONVERGED_GAP = 1e-6


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """A Ctrl-C that comes before there is a result says so."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise


def conclude(prepared: Prepared, judge: Judge, course: Course) -> Result:
    result = _result(prepared, judge, course)
    if course.interrupt is not None:
        vars(course.interrupt)["result"] = result
        raise course.interrupt
    return result


def _result(prepared: Prepared, judge: Judge, course: Course) -> Result:
    problem, options, system = prepared.problem, prepared.options, prepared.system
    status = course.status
    exact = judge.original.system
    xp = exact.xp
    proof = course.proof()
    point: Measurement = proof.point if proof else course.best()
    violation, certificate = point.violation, None
    hopeless, empty_row = judge.unmet_empty_row()
    if hopeless:
        status, violation = Status.INFEASIBLE, max(violation, 1.0)
        certificate = xp.astype(judge.original.unmet, xp.float64)
        row = "A row of another rank" if empty_row is None else f"Row {empty_row}"
        message = f"No solution exists. {row} has no nonzero entry, and its sides do not allow zero."
    elif point.solves:
        status = Status.FEASIBLE
        rule = "the paper's rule with tolerance" if options.stop == "initial" else "the tolerance"
        message = f"Found a solution: the violation is {violation:.2g}, which meets {rule} {options.tol:g}."
    elif proof is not None:
        status, certificate = Status.INFEASIBLE, proof.certificate
        message = "No solution exists, and `certificate` proves it. " + _about_compromise(proof.gap)
    else:
        message = _undecided(problem, options, status, violation)
        if status is Status.STALLED and (worst := judge.worst_row(point)):
            message += _about_row(problem, *worst)
        if course.simplex.was_missed:
            message += f" The simplex method of HiGHS may decide this model: run {install_command('fast')}."

    passes, history = _work(problem, exact, system, course.history or [(0, violation)])
    home = home_of(problem)
    conflict = None if certificate is None else xp.abs(certificate) / exact.matrix.scale
    return Result(
        x=home.put(_in_working_precision(point.x, exact, options.dtype)),
        status=status,
        message=message,
        violation=violation,
        max_residual=point.max_residual,
        iterations=len(history) - 1,
        passes=passes,
        history=history,
        certificate=None if certificate is None else home.put(certificate),
        method=course.decided_by if proof or point.solves else options.method.name,
        backend=system.backend.name,
        kernels=system.backend.kernels,
        _findings=Findings(problem.groups, point.excess, point.violated, conflict, point.convex),
        seconds=time.perf_counter() - options.started,
    )


def _work(problem: Problem, exact: System, system: System, records: list[tuple[int, float]]) -> tuple[float, Array]:
    """The passes in all, and the history."""
    read = system.backend.entries_read + (exact.backend.entries_read if exact.backend is not system.backend else 0)
    counts, violations = zip(*records, strict=True)
    read, stored, *counts_so_far = system.backend.tally([read, entries_of(problem), *counts])
    a_pass = 2 * max(1, stored)
    columns = [np.divide(counts_so_far, a_pass), np.array(violations)]
    return read / a_pass, np.rec.fromarrays(columns, dtype=[("passes", float), ("violation", float)])


def _in_working_precision(x: Array, system: System, dtype: str) -> Array:
    """x stays in float64 if a bound holds it at a value that float32 does not have."""
    xp = system.xp
    if dtype == "float64":
        return x
    rounded = xp.astype(x, xp.float32)
    return rounded if bool(xp.all(xp.astype(rounded, xp.float64) == x)) else x


def _about_compromise(gap: float) -> str:
    advice = "`report()` shows the rows in conflict."
    if gap <= _CONVERGED_GAP:
        return f"x is the point within the bounds that is nearest to the rows, in the sum of squares. {advice}"
    return f"The least sum of squared distances to the rows is at most {100 * gap:.2g}% below that of x. {advice}"


def _about_row(problem: Problem, row: int, excess: float, is_rounding: bool) -> str:
    name = f"Row {row}" + ("" if problem.groups is None else f" ({problem.groups[row]})")
    if is_rounding:
        return f" {name} has terms so large that float64 cannot show it to be met: shift or rescale its variables."
    return f" {name} is the furthest from its tolerance, with an excess of {excess:.3g}."


def _undecided(problem: Problem, options: Options, status: Status, violation: float) -> str:
    state = f"with the violation at {violation:.2g} and the tolerance at {options.tol:g}. x is the best point seen."
    if problem.constraints:
        doubt = " With convex constraints no proof of infeasibility is sought, so there may be no solution."
    elif not isinstance(options.method, LIMAP):
        doubt = ' There may be no solution: method="auto" can prove that.'
    else:
        doubt = ""
    if status is Status.ITERATION_LIMIT:
        return f"Reached the iteration limit {state} Raise max_iter, or go on from x with x0.{doubt}"
    if status is Status.TIME_LIMIT:
        return f"Reached the time limit {state} Raise time_limit, or go on from x with x0.{doubt}"
    if status is Status.STOPPED:
        return f"Stopped on request {state} Go on from x with x0."
    remedy = "Try dtype=float64." if options.dtype == "float32" else "Try a larger tol, or rescale the variables."
    return f"Stopped making progress {state} {remedy}{doubt}"
