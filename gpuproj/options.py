"""The keywords of `solve`, checked and with their defaults filled in."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuproj import checks
from gpuproj.arrays import is_operator
from gpuproj.methods import DACCIM, LIMAP, METHODS, Method
from gpuproj.problem import Problem
from gpuproj.result import Iterate

METHOD_NAMES = ("auto", *METHODS)
BACKENDS = ("numpy", "cupy")
KERNELS = ("auto", "fused", "library")
STOPS = ("rowwise", "initial")
DEFAULT_TOL = {"float64": 1e-6, "float32": 1e-4}


@dataclass(frozen=True)
class Options:
    method: Method
    backend: str | None
    kernels: str
    tol: float
    stop: str
    max_iter: float
    time_limit: float
    dtype: str
    threads: int | None
    callback: Callable[[Iterate], object] | None
    progress: bool


def resolve_options(problem: Problem, given: dict[str, Any]) -> Options:
    method, dtype = _method(problem, given["method"]), _dtype(given["dtype"])
    time_limit, max_iter, callback = given["time_limit"], given["max_iter"], given["callback"]
    if max_iter is not None:
        max_iter = checks.whole_number("max_iter", max_iter, 0)
    elif time_limit in (None, math.inf):
        max_iter = method.default_max_iter
    if time_limit not in (None, math.inf):
        time_limit = checks.real_number("time_limit", time_limit, closed=True)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    return Options(
        method=method,
        backend=None if given["backend"] is None else _one_of("backend", given["backend"], BACKENDS),
        kernels=_one_of("kernels", given["kernels"], KERNELS),
        tol=DEFAULT_TOL[dtype] if given["tol"] is None else checks.real_number("tol", given["tol"], closed=True),
        stop=_one_of("stop", given["stop"], STOPS),
        max_iter=math.inf if max_iter is None else max_iter,
        time_limit=math.inf if time_limit is None else time_limit,
        dtype=dtype,
        threads=None if given["threads"] is None else checks.whole_number("threads", given["threads"], 1),
        callback=callback,
        progress=bool(given["progress"]),
    )


def _one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not (isinstance(value, str) and value.lower() in choices):
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value.lower()


def _method(problem: Problem, given: Any) -> Method:
    if isinstance(given, type) and issubclass(given, Method):
        raise TypeError(f"method must be a name or a settings object: write {given.__name__}(), with the brackets")
    if isinstance(given, Method):
        method = given
    elif (name := _one_of("method", given, METHOD_NAMES)) != "auto":
        method = METHODS[name]()
    else:
        method = DACCIM() if problem.constraints else LIMAP()
    if method.needs_rows and is_operator(problem.A):
        raise ValueError(
            f"{method.name} picks out blocks of rows, and an operator gives only products with all of them. "
            'Use method="auto", "daccim" or "epacim", or pass A as a matrix'
        )
    if problem.constraints and not method.takes_convex:
        raise ValueError(
            f"{method.name} searches along lines on which every constraint is linear, so it cannot take convex ones. "
            'Use method="auto" or one of the paper\'s'
        )
    return method


def _dtype(given: Any) -> str:
    try:
        name = str(np.dtype(given).name)
    except TypeError:
        # The dtype of another array library.
        name = str(given).rpartition(".")[2]
    if name not in DEFAULT_TOL:
        raise ValueError(f"dtype must be float64 or float32, not {given!r}")
    return name
