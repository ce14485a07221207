"""The one call."""

import contextlib
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpuproj.backends.choice import BackendChoice, open_communicator
from gpuproj.constraints import Constraint
from gpuproj.helpers.foreign import on_current_stream, tensor_device
from gpuproj.methods import Method
from gpuproj.objectives import Objective, Term
from gpuproj.objectives.domains import within_domains
from gpuproj.objectives.masks import with_finite_points
from gpuproj.problem import Problem, as_problem, tensor_device_of
from gpuproj.result import Iterate, Result
from gpuproj.run.backends import open_backends, within_time_limit
from gpuproj.run.driver import drive
from gpuproj.run.incumbent import Incumbent
from gpuproj.run.monitor import displays, open_monitor
from gpuproj.run.options import Options, resolve_options
from gpuproj.run.outcome import conclude, interruptible
from gpuproj.run.prepare import prepare
from gpuproj.run.scheduler import Turns, schedule


def solve(
    A: Any = None,
    upper: Any = None,
    *,
    lower: Any = None,
    bounds: Any = None,
    weights: Any = None,
    constraints: Iterable[Constraint] | None = None,
    minimize: Term | Objective | None = None,
    groups: Any = None,
    row_norms: Any = None,
    method: str | Method[Any] = "auto",
    backend: BackendChoice = None,
    kernels: str = "auto",
    presolve: bool = True,
    compromise: bool = True,
    x0: Any = None,
    tol: float | None = None,
    gap: float = 1e-4,
    abs_gap: float = 0.0,
    stop: str = "rowwise",
    max_iter: int | None = None,
    time_limit: float | None = None,
    dtype: Any = "float64",
    threads: int | None = None,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool = False,
    verbose: bool = False,
    comm: Any = None,
) -> Result:
    """Find x with `lower <= A @ x <= upper` within `bounds`, or the best such x, or prove that there is none.

    Tensors are detached. For gradients, use `gpuproj.integrations.torch.Projection`.

    Parameters
    ----------
    A, upper, lower, bounds, weights, constraints, groups, row_norms
        The problem, as `Problem` takes it; or a `Problem` as `A`, and none of the others.
    minimize
        The objective. It may also go with a `Problem`, and then takes the place of that one's.
    method
        "auto", "limap", "daccim", "acipa", "epacim", "ipacim", "epa", or settings such as `ACIPA(blocks=8)`.
    backend
        "numpy", "cupy", or a backend class of your own. By default it is where A already lives. There is never a silent
        fall back to the CPU.
    kernels
        "fused" (compiled for the CPU or for CUDA), "library" (SciPy or cuSPARSE), or "auto".
    presolve
        Whether LIMAP may first remove the rows and variables that need no search.
    compromise
        Whether to go on from a proof of infeasibility to the point that is nearest to a solution.
    x0
        The start, zero by default. From a `Result`, its multipliers are reused too.
    tol, stop
        With "rowwise", stop when `violation <= tol`: 1e-6 by default, and 1e-4 in float32. With "initial", the paper's
        rule, stop when the largest distance to a row is at most `tol * max(1, that at x0)`.
    gap, abs_gap
        With an objective, stop when no solution can be better by more than `gap` times the objective, without its
        constant, or by more than `abs_gap`. A nearest point also has to be right in every entry, to about `gap` times
        its largest one.
    max_iter, time_limit
        Limits; the time is in seconds, and includes set-up. With neither, an iteration limit applies.
    dtype
        The working precision, float64 or float32. Verdicts are always checked in float64.
    threads
        Threads for the fused CPU kernels, by default the cores that this process may use, and for HiGHS.
    callback
        Called after each iteration with an `Iterate`. Returning `True` stops the solve.
    progress
        Show progress on standard error.
    verbose
        Print the iteration log. Its lines go to the logger `gpuproj` in any case, at level INFO.
    comm
        An mpi4py communicator. Each rank then passes its own rows, and all get the same answer.

    Returns
    -------
    Result
        The point, the status, and the proof if there is one.

    Raises
    ------
    ValueError, TypeError
        For bad input. The message names the argument, and the first bad row or column.
    ImportError
        For a missing extra, with its install command.
    KeyboardInterrupt
        On Ctrl-C, with the best `Result` so far as its `result`, or `None` there if set-up had not finished.

    Examples
    --------
    >>> result = gpuproj.solve([[1, 1]], upper=1, minimize=gpuproj.Distance([3, 3]))
    >>> print(result.status, result.x.round(3))
    optimal [0.5 0.5]
    """
    started = time.perf_counter()
    stream = on_current_stream(tensor_device(A, upper, lower, x0) or tensor_device_of(A))
    # Overflow and NaN are noticed by the loop, which gives them a status.
    with interruptible(), open_communicator(comm) as ranks, np.errstate(all="ignore"), stream:
        problem = as_problem(
            A, x0.x if isinstance(x0, Result) else x0, upper=upper, lower=lower, bounds=bounds, weights=weights,
            constraints=constraints, minimize=minimize, groups=groups, row_norms=row_norms,
        )  # fmt: skip
        if changes := with_finite_points(problem.minimize, *problem.bounds):
            problem = problem.replace(**changes)
        if changes := within_domains(problem.minimize, *problem.bounds):
            problem = problem.replace(**changes)
        options = resolve_options(
            problem, method=method, backend=backend, kernels=kernels, presolve=presolve, x0=x0, tol=tol, gap=gap,
            abs_gap=abs_gap, stop=stop, max_iter=max_iter, time_limit=time_limit, dtype=dtype, threads=threads,
            compromise=compromise,
            callback=callback, progress=progress, verbose=verbose, started=started, reusable=isinstance(A, Problem),
        )  # fmt: skip
        with contextlib.ExitStack() as stack:
            shown = stack.enter_context(displays(options, ranks.is_root))

            def attempt(options: Options) -> Result:
                with open_backends(problem, options, ranks) as backends:
                    prepared = prepare(problem, options, backends)
                    monitor = open_monitor(prepared, *shown)
                    best = Incumbent(prepared, monitor)
                    turns = Turns(prepared, best, monitor)
                    ending = drive(schedule(turns), best, monitor)
                    # The progress line ends before the log's last lines.
                    stack.close()
                    return conclude(prepared, best, monitor, ending, turns.direct)

            return within_time_limit(attempt, options, ranks)
