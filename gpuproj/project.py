"""Many projections in one call."""

import time
from typing import Any

import numpy as np

from gpuproj.backends.choice import open_communicator
from gpuproj.batch_result import BatchResult
from gpuproj.problem import Problem
from gpuproj.run.batch.driver import project_items
from gpuproj.run.batch.inputs import checked_batch
from gpuproj.run.options import resolve_options
from gpuproj.run.outcome import interruptible
from gpuproj.solve import solve


def project(
    problem: Problem,
    points: Any,
    *,
    upper: Any = None,
    lower: Any = None,
    bounds: Any = None,
    backend: str | None = None,
    kernels: str = "auto",
    compromise: bool = True,
    x0: BatchResult | None = None,
    tol: float | None = None,
    gap: float = 1e-4,
    abs_gap: float = 0.0,
    max_iter: int | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: bool = False,
    comm: Any = None,
) -> BatchResult:
    """For each row of `points`, find the nearest point that meets the problem, or prove that there is none.

    Each item gets the verdict that `solve` would give with `minimize=Distance(point)`.

    Parameters
    ----------
    problem
        A `Problem` with no objective. What is prepared from its matrix stays with it for the next call.
    points
        An array with a row for each of K items. The answers are in its library, unless it is NumPy's and A's is not.
    upper, lower, bounds
        In place of the problem's own: a number, a vector for all items, or an array with a row for each. `bounds` is a
        tuple `(low, high)` of those, in which `None` is no bound.
    x0
        An earlier batch of as many items, whose multipliers are the start.
    max_iter, time_limit
        The first is for each item, and the second for the whole call. Items that are done by then are kept.
    progress
        Count the items on standard error.
    comm
        An mpi4py communicator. Every rank passes the whole batch, solves its share of the items, and gets all answers.
    backend, kernels, compromise, tol, gap, abs_gap, threads
        As for `solve`.

    Raises
    ------
    ValueError, TypeError
        For bad input.
    KeyboardInterrupt
        On Ctrl-C, with the batch so far as its `result`, or `None` there if set-up had not finished.
    """
    started = time.perf_counter()
    with interruptible(), open_communicator(comm) as ranks, np.errstate(all="ignore"):
        batch = checked_batch(problem, points, upper, lower, bounds, x0)
        options = resolve_options(
            problem, method="auto", backend=backend, kernels=kernels, presolve=True, x0=None, tol=tol, gap=gap,
            abs_gap=abs_gap, stop="rowwise", max_iter=max_iter, time_limit=time_limit, dtype="float64", threads=threads,
            compromise=compromise, callback=None, progress=progress, verbose=False, started=started, reusable=True,
        )  # fmt: skip
        return project_items(batch, options, ranks, solve)
