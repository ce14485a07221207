"""The keywords of `solve`, checked and with their defaults filled in."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuproj.backends.choice import BackendChoice
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, is_operator
from gpuproj.helpers.foreign import as_given
from gpuproj.methods import DACCIM, LIMAP, METHODS, Method
from gpuproj.problem import Problem, point_in, tensor_device_of
from gpuproj.result import Iterate, Result

METHOD_NAMES = ("auto", *METHODS)
BACKENDS = ("numpy", "cupy")
KERNELS = ("auto", "fused", "library")
STOPS = ("rowwise", "initial")
DEFAULT_TOL = {"float64": 1e-6, "float32": 1e-4}


@dataclass(frozen=True)
class Options:
    method: Method[Any]
    may_delegate: bool
    """Whether the method was left to gpuproj, which may then call on another solver."""
    presolve: bool
    compromise: bool
    backend: BackendChoice
    kernels: str
    x0: Array
    warm: Result | None
    tol: float
    gap: float
    abs_gap: float
    stop: str
    max_iter: float
    dtype: str
    threads: int | None
    callback: Callable[[Iterate], object] | None
    progress: bool
    verbose: bool
    started: float
    deadline: float
    """Both are on the clock of `time.perf_counter`."""
    reusable: bool
    """Whether the caller holds the `Problem`, and so may solve it again."""
    first_aim: tuple[float, float] | None = None
    """For a batch: a stricter `tol` and `gap` to try first, which rounding in the data may put out of reach."""


def resolve_options(
    problem: Problem, *, method: object, backend: BackendChoice, kernels: str, x0: Any, tol: float | None, stop: str,
    max_iter: int | None, time_limit: float | None, dtype: object, threads: int | None,
    callback: Callable[[Iterate], object] | None, progress: bool, presolve: bool, gap: float, abs_gap: float,
    verbose: bool, compromise: bool, started: float, reusable: bool,
) -> Options:  # fmt: skip
    chosen, precision, seconds = _method(problem, method, stop), _dtype(dtype), math.inf
    if time_limit not in (None, math.inf):
        seconds = checks.real_number("time_limit", time_limit, closed=True)
    unless_given = chosen.default_max_iter if seconds == math.inf else math.inf
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    for name, switch in (("presolve", presolve), ("compromise", compromise)):
        if not isinstance(switch, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {switch!r}")
    # The paper's rule is about distances to the user's own rows, on the way from x0.
    by_rows = _one_of("stop", stop, STOPS) == "rowwise"
    if problem.minimize is not None and not by_rows:
        raise ValueError('stop="initial" is the paper\'s rule for finding any point, so it cannot go with minimize')
    return Options(
        method=chosen,
        may_delegate=by_rows and isinstance(method, str) and method.lower() == "auto",
        presolve=by_rows and bool(presolve),
        compromise=bool(compromise),
        backend=backend if backend is None or callable(backend) else _one_of("backend", backend, BACKENDS),
        kernels=_one_of("kernels", kernels, KERNELS),
        x0=point_in(problem, "x0", 0 if x0 is None else x0.x if isinstance(x0, Result) else x0),
        warm=x0 if isinstance(x0, Result) else None,
        gap=checks.real_number("gap", gap, closed=True),
        abs_gap=checks.real_number("abs_gap", abs_gap, closed=True),
        tol=DEFAULT_TOL[precision] if tol is None else checks.real_number("tol", tol, closed=True),
        stop=stop.lower(),
        max_iter=unless_given if max_iter is None else checks.whole_number("max_iter", max_iter, 0),
        dtype=precision,
        threads=None if threads is None else checks.whole_number("threads", threads, 1),
        callback=None if callback is None else _with_tensors(callback, tensor_device_of(problem)),
        progress=bool(progress),
        verbose=bool(verbose),
        started=started,
        deadline=started + seconds,
        reusable=reusable,
    )


def _with_tensors(callback: Callable[[Iterate], object], device: str | None) -> Callable[[Iterate], object]:
    return callback if device is None else lambda iterate: callback(replace(iterate, x=as_given(iterate.x, device)))


def _one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not (isinstance(value, str) and value.lower() in choices):
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value.lower()


def _method(problem: Problem, given: Any, stop: Any) -> Method[Any]:
    if isinstance(given, type) and issubclass(given, Method):
        raise TypeError(f"method must be a name or a settings object: write {given.__name__}(), with the brackets")
    if isinstance(given, Method):
        method = given
    elif (name := _one_of("method", given, METHOD_NAMES)) != "auto":
        method = METHODS[name]()
    else:
        # The paper's rule measures the distance to a linearisation.
        by_tangents = not all(each.has_projection for each in problem.constraints) or (
            bool(problem.constraints) and stop == "initial" and all(each.is_convex for each in problem.constraints)
        )
        method = DACCIM() if by_tangents and problem.minimize is None else LIMAP()
    if method.needs_rows and is_operator(problem.A):
        raise ValueError(
            f"{method.name} picks out blocks of rows, and an operator gives only products with all of them. "
            'Use method="auto", "daccim" or "epacim", or pass A as a matrix'
        )
    if problem.minimize is not None and not method.takes_projections:
        raise ValueError(f'{method.name} finds any solution, so it cannot take minimize. Use method="auto" or "limap"')
    for each in problem.constraints:
        if method.takes_projections and not each.has_projection and problem.minimize is None:
            raise ValueError(
                f"with no objective {method.name} needs projections, so it cannot take convex functions such as "
                f'{each!r}. Use method="auto" or one of the paper\'s'
            )
        if not (method.takes_projections or each.is_convex):
            raise ValueError(f"{method.name} takes only convex constraints, and {each!r} is not. Only limap takes that")
    return method


def _dtype(given: Any) -> str:
    if type(given) is str and given in DEFAULT_TOL:
        return given
    try:
        name = str(np.dtype(given).name)
    except TypeError:
        # The dtype of another array library.
        name = str(given).rpartition(".")[2]
    if name not in DEFAULT_TOL:
        raise ValueError(f"dtype must be float64 or float32, not {given!r}")
    return name
