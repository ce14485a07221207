"""The one call."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpuproj.backends.choice import join_team
from gpuproj.constraints import Constraint
from gpuproj.methods import Method
from gpuproj.problem import as_problem
from gpuproj.result import Iterate, Result
from gpuproj.run.course import iterate
from gpuproj.run.options import resolve_options
from gpuproj.run.prepare import prepare
from gpuproj.run.site import open_site
from gpuproj.run.verdict import conclude, interruptible
from gpuproj.run.verify import Judge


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
    method: str | Method[Any] = "auto",
    backend: str | None = None,
    kernels: str = "auto",
    presolve: bool = True,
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
    presolve
        Whether LIMAP may first remove the rows and variables that need no search.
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
    # Overflow and NaN are noticed by the loop, which gives them a status.
    with interruptible(), join_team(comm) as team, np.errstate(all="ignore"):
        problem = as_problem(
            A, x0, upper=upper, lower=lower, bounds=bounds, weights=weights, constraints=constraints, groups=groups,
            row_norms=row_norms,
        )  # fmt: skip
        options = resolve_options(
            problem, method=method, backend=backend, kernels=kernels, x0=x0, tol=tol, stop=stop, max_iter=max_iter,
            time_limit=time_limit, dtype=dtype, threads=threads, callback=callback, progress=progress, started=started,
            presolve=presolve, reusable=problem is A,
        )  # fmt: skip
        with open_site(problem, options, team) as site:
            prepared = prepare(problem, options, site)
            judge = Judge(problem, prepared.original)
            return conclude(prepared, judge, iterate(prepared, judge))
