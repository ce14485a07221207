"""Many projections in one call."""

import dataclasses
import functools
import inspect
import time
from typing import Any

import numpy as np

from gpuproj.backends.choice import BackendChoice, open_communicator
from gpuproj.backends.communicator import Communicator
from gpuproj.batch_result import BatchResult
from gpuproj.helpers.foreign import on_current_stream, tensor_device
from gpuproj.problem import Problem, tensor_device_of
from gpuproj.run.backends import within_time_limit
from gpuproj.run.batch.driver import opened, project_items
from gpuproj.run.batch.gradients import Gradients, pull_back
from gpuproj.run.batch.inputs import Batch, Given, read_batch
from gpuproj.run.options import Options, resolve_options
from gpuproj.run.outcome import interruptible
from gpuproj.solve import solve

# The backward projection has no active set to get right, so its tolerances are so many times looser, up to the second.
_EASED, _MOST_EASED = 100, 1e-6


def project(
    problem: Problem,
    points: Any,
    *,
    upper: Any = None,
    lower: Any = None,
    bounds: Any = None,
    matrix: Any = None,
    metric: Any = None,
    backend: BackendChoice = None,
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
        One point serves every item, if a side has a row for each. An entry may be infinite if a finite bound stops it.
    upper, lower, bounds
        In place of the problem's own: a number, a vector for all items, or an array with a row for each. `bounds` is a
        tuple `(low, high)` of those, in which `None` is no bound. An item whose sides cross is `infeasible`.
    matrix
        In place of A: one for all items, in any form that A may take, or a dense array of shape (K, m, n). If the
        problem has no rows, it may have any number.
    metric
        The M of the distance `½ (x − point)ᵀ M (x − point)`. It is a positive definite matrix, or for a diagonal one a
        vector of positive numbers, or an array with such a row for each item.
    x0
        An earlier batch of as many items, whose multipliers are the start.
    max_iter, time_limit
        The first is for each item, and the second for the whole call. Items that are done by then are kept.
    progress
        Count the items on standard error.
    comm
        An mpi4py communicator. Every rank passes the whole batch, solves its share of the items, and gets all answers.
    backend, kernels, compromise, tol, gap, abs_gap, threads
        As for `solve`. Without `backend` or `kernels`, a small batch on a GPU is solved on the host.

    Returns
    -------
    BatchResult
        A point and a status for each item.

    Raises
    ------
    ValueError, TypeError
        For bad input.
    KeyboardInterrupt
        On Ctrl-C, with the batch so far as its `result`, or `None` there if set-up had not finished.

    Examples
    --------
    >>> batch = gpuproj.project(gpuproj.Problem([[1, 1]], upper=1), [[3, 3], [0, -1]])
    >>> batch.x.round(3).tolist()
    [[0.5, 0.5], [0.0, -1.0]]
    """
    started = time.perf_counter()
    stream = on_current_stream(tensor_device(points, matrix, upper, lower) or tensor_device_of(problem))
    with interruptible(), open_communicator(comm) as ranks, np.errstate(all="ignore"), stream:
        batch = read_batch(problem, Given(points, upper, lower, bounds, matrix, metric), x0)
        options = _options(
            batch.problem, started, backend=backend, kernels=kernels, tol=tol, gap=gap, abs_gap=abs_gap,
            max_iter=max_iter, time_limit=time_limit, threads=threads, compromise=compromise, progress=progress,
        )  # fmt: skip
        return _project(batch, options, ranks)[0]


def project_for_layer(batch: Batch, **settings: Any) -> tuple[BatchResult, int]:
    """Project a batch that the layer has read. Also return the version of its matrix."""
    options, ranks = _options(batch.problem, time.perf_counter(), **settings), Communicator()
    with interruptible(), np.errstate(all="ignore"):
        return _project(batch, options, ranks)


def _project(batch: Batch, options: Options, ranks: Communicator) -> tuple[BatchResult, int]:
    def attempt(options: Options) -> tuple[BatchResult, int]:
        with opened(batch, options, ranks) as original:
            return project_items(batch, original, options, ranks, solve), original.loaded.version

    return within_time_limit(attempt, options, ranks)


def gradients_of(
    batch: Batch, x: Any, multipliers: Any, incoming: Any, version: int | None = None, **settings: Any
) -> tuple[Gradients, BatchResult]:
    """Return the vector-Jacobian product of `project` at its answers, and the batch that found it.

    `version` is that of the matrix that those answers are for.
    """
    options, ranks = _options(batch.problem, time.perf_counter(), **settings | {"progress": False}), Communicator()
    first_aim = options.first_aim and (_eased(options.first_aim[0]), _eased(options.first_aim[1]))
    options = dataclasses.replace(options, tol=_eased(options.tol), gap=_eased(options.gap), first_aim=first_aim)
    with np.errstate(all="ignore"), opened(batch, options, ranks) as original:
        if version not in (None, original.loaded.version):
            raise RuntimeError("A was changed in place after the forward pass, so the gradients would be wrong")
        inner = functools.partial(project_items, original=original, options=options, ranks=ranks, solve=solve)
        return pull_back(batch, original, x, multipliers, incoming, inner)


def _eased(tolerance: float) -> float:
    return max(tolerance, min(_EASED * tolerance, _MOST_EASED))


def _options(problem: Problem, started: float, **given: Any) -> Options:
    """What `project` has no keyword for is as in `solve`."""
    first_aim = given.pop("first_aim", None)
    known = inspect.signature(resolve_options).parameters
    defaults = {name: value for name, value in (solve.__kwdefaults__ or {}).items() if name in known}
    options = resolve_options(problem, **defaults | given, started=started, reusable=True)
    return dataclasses.replace(options, first_aim=first_aim)
