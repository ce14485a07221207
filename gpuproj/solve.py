"""`solve`: resolve the options, prepare, run, verify."""

import contextlib
import hashlib
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuproj import checks
from gpuproj.arrays import HOST, Array, is_operator, place_of, to_host
from gpuproj.backends.choice import choose_backend, usable_cores
from gpuproj.backends.protocol import Backend
from gpuproj.backends.team import Team, join_team
from gpuproj.constraints import Constraint
from gpuproj.loop import Limits, Run
from gpuproj.methods import LIMAP, Method
from gpuproj.methods.system import Goal
from gpuproj.options import Options, resolve_options
from gpuproj.prepare import prepare_float32, prepare_original
from gpuproj.problem import Problem
from gpuproj.progress import progress_display
from gpuproj.result import Iterate, Result, Status
from gpuproj.verdict import conclude
from gpuproj.verify import Judge


def solve(
    A: Any = None,
    upper: Any = None,
    *,
    lower: Any = None,
    bounds: Any = None,
    weights: Any = None,
    constraints: Iterable[Constraint] | None = None,
    groups: Any = None,
    row_norms: Any = None,
    method: str | Method = "auto",
    backend: str | None = None,
    kernels: str = "auto",
    x0: Any = None,
    tol: float | None = None,
    stop: str = "rowwise",
    max_iter: int | None = None,
    time_limit: float | None = None,
    dtype: Any = "float64",
    threads: int | None = None,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool = False,
    comm: Any = None,
) -> Result:
    """Find x with `lower <= A @ x <= upper` within `bounds`, or prove that there is none.

    Parameters
    ----------
    A, upper, lower, bounds, weights, constraints, groups, row_norms
        The problem, as `Problem` takes it; or a `Problem` as `A`, and none of the others.
    method
        "auto", "limap", "daccim", "acipa", "epacim", "ipacim", "epa", or settings such as `ACIPA(blocks=8)`.
    backend
        "numpy" or "cupy". By default, where A already lives.
    kernels
        "fused" (Numba or CUDA), "library" (SciPy or cuSPARSE), or "auto".
    x0
        The start, zero by default.
    tol, stop
        With "rowwise", stop when `violation <= tol`: 1e-6 by default, and 1e-4 in float32. With "initial", the paper's
        rule, stop when the largest distance to a row is at most `tol * max(1, that at x0)`.
    max_iter, time_limit
        Limits; the time is in seconds, and includes set-up. With neither, an iteration limit applies.
    dtype
        The working precision, float64 or float32. Verdicts are always checked in float64.
    threads
        Threads for the fused CPU kernels. By default, the cores that this process may use.
    callback
        Called after each iteration with an `Iterate`. Returning `True` stops the solve.
    progress
        Show progress on standard error.
    comm
        An mpi4py communicator. Each rank then passes its own rows, and all get the same answer.

    Raises
    ------
    ValueError, TypeError
        For bad input.
    KeyboardInterrupt
        On Ctrl-C, with the best `Result` so far as its `result`, or `None` there if set-up had not finished.
    """
    started = time.perf_counter()
    data = {"upper": upper, "lower": lower, "bounds": bounds, "weights": weights}
    data |= {"constraints": constraints, "groups": groups, "row_norms": row_norms}
    settings = {"method": method, "backend": backend, "kernels": kernels, "tol": tol, "stop": stop, "dtype": dtype}
    settings |= {"max_iter": max_iter, "time_limit": time_limit, "threads": threads}
    settings |= {"callback": callback, "progress": progress}
    try:
        # Overflow and NaN are noticed by the loop, which gives them a status.
        with join_team(comm) as team, np.errstate(all="ignore"):
            problem = _as_problem(A, data, x0)
            with problem._place.active():
                return _solve(problem, resolve_options(problem, settings), x0, team, started, problem is A)
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise


def _as_problem(A: Any, data: dict[str, Any], x0: Any) -> Problem:
    if isinstance(A, Problem):
        for name, value in data.items():
            if value is not None:
                raise TypeError(f"{name} cannot be given beside a Problem: put it in the Problem, or use its replace()")
        return A
    if A is None and x0 is not None and data["upper"] is None and data["lower"] is None:
        start = checks.real_array("x0", x0)
        if start.ndim:
            A = place_of(start).full((0, math.prod(start.shape)), 0, place_of(start).xp.float64)
    return Problem(A, **data)


def _solve(problem: Problem, options: Options, x0: Any, team: Team, started: float, keep: bool) -> Result:
    share = team.share_of(usable_cores())
    threads = options.threads or share
    start = checks.finite_vector(
        "x0", 0 if x0 is None else problem._labels.of_columns("x0", x0), problem.shape[1], "column", problem._place
    )
    team.require_same(lambda: _shared_facts(problem, options, start))
    # The same kernels on every rank, so that all round alike.
    entries = max(team.gather(problem._entries))
    with contextlib.ExitStack() as stack:
        stack.enter_context(team.resources(problem._place, options.backend, threads))

        def open_backend(name: str | None, kernels: str) -> Backend:
            backend = team.wrap(choose_backend(problem.A, entries, problem._place, name, kernels, threads))
            stack.enter_context(backend.running(problem.A, options.dtype))
            return backend

        backend = checker = open_backend(options.backend, options.kernels)
        single = options.dtype == "float32"
        if single and problem._place is HOST and backend.place is not HOST and not _has_user_code(problem):
            # The float64 data stays on the host and is checked there, or float32 would save no device memory.
            checker = open_backend("numpy", "library")
        judge = _judge(problem, checker, options, start, started + options.time_limit, keep)
        system = prepare_float32(problem, judge.original, backend) if single else judge.original.system

        shown = options.progress and team.leads
        show = stack.enter_context(progress_display(options.method.name, options.tol)) if shown else None
        limits = Limits(options.max_iter, team.guard(options.callback), show)
        run = Run(options.method, system, judge, limits, _cast(start, backend, options.dtype))
        interrupt = None
        try:
            status = run.finish()
            if single and status is Status.STALLED and isinstance(options.method, LIMAP):
                # The answer so far is worth more than a proof. Among ranks, though, a failure has to be shared.
                with contextlib.suppress(MemoryError) if team.size == 1 else contextlib.nullcontext():
                    _seek_proof_in_float64(problem, run, backend, judge, options, limits)
        except KeyboardInterrupt as error:
            status, interrupt = Status.STOPPED, error
        interrupt = team.interruption(interrupt)
        result = conclude(problem, options, judge, system, run, status, started)
        if interrupt is not None:
            vars(interrupt)["result"] = result
            raise interrupt
        return result


def _shared_facts(problem: Problem, options: Options, start: Array) -> dict[str, Any]:
    """What all ranks must have in common."""

    def digest(*vectors: Array) -> str:
        return "checksum " + hashlib.sha256(b"".join(to_host(vector).tobytes() for vector in vectors)).hexdigest()[:8]

    settings = ("method", "kernels", "tol", "stop", "dtype", "max_iter")
    return {
        "the number of variables": problem.shape[1],
        **{name: getattr(options, name) for name in settings},
        "backend": options.backend or problem._place.library,
        "whether A is on the host": problem._place is HOST,
        "bounds": digest(*problem.bounds),
        "x0": digest(start),
        "whether there are weights": problem.weights is not None,
        "whether A is an operator": is_operator(problem.A),
        "constraints": [constraint.name for constraint in problem.constraints],
    }


def _has_user_code(problem: Problem) -> bool:
    """Operators and convex functions expect the arrays of the backend that was asked for."""
    return is_operator(problem.A) or bool(problem.constraints)


def _cast(x: Array, backend: Backend, dtype: str) -> Array:
    return backend.xp.astype(backend.place.put(x), getattr(backend.xp, dtype), copy=False)


def _judge(problem: Problem, backend: Backend, options: Options, start: Array, deadline: float, keep: bool) -> Judge:
    original = prepare_original(problem, backend, Goal(options.tol, deadline=deadline), keep)
    if options.stop == "initial":
        distance = backend.read(original.system.cut(backend.place.put(start)).distance)[0]
        goal = Goal(options.tol * max(1.0, distance), by_distance=True, deadline=deadline)
        original = original._replace(system=replace(original.system, goal=goal))
    return Judge(problem, original)


def _seek_proof_in_float64(
    problem: Problem, run: Run, backend: Backend, judge: Judge, options: Options, limits: Limits
) -> None:
    """A certificate needs more digits than float32 has, so a stalled run is finished in float64 to look for one."""
    system = judge.original.system
    if system.backend is not backend:
        system = prepare_original(problem, backend, system.goal, keep=False).system
    limits = replace(limits, iterations=limits.iterations - run.iterations, callback=None, show=None)
    polish = Run(options.method, system, judge, limits, _cast(run.last_x, backend, "float64"))
    polish.finish()
    run.claim = polish.claim and (_cast(polish.claim[0], backend, "float32"), polish.claim[1])
