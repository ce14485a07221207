"""Run a compiled kernel once for each shard of its work, on Numba's threads when that is safe.

A result depends only on how the work was cut into shards, and never on which threads ran them. So where Numba's
threading layers are unsafe, the shards run one after another with the same answer:

- the `workqueue` layer aborts the process if two Python threads enter it at once;
- GNU OpenMP aborts a forked child of a process that has used it.
"""

import os
import threading
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import prange

Function = TypeVar("Function", bound=Callable[..., Any])

_pool = threading.Lock()
_pool_is_usable = True


def _after_fork() -> None:
    global _pool, _pool_is_usable
    _pool = threading.Lock()
    try:
        _pool_is_usable = numba.threading_layer() != "omp"
    except ValueError:  # The parent never started its threads.
        _pool_is_usable = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def compiled(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached on disk if there is a folder to write to."""

    def decorate(function: Function) -> Function:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:
            return cast(Function, numba.njit(**settings)(function))

    return decorate


def _all_shards(shards: int, *arguments: Any) -> None:
    for shard in prange(shards):
        kernel(numba.int64(shard), *arguments)  # type: ignore[name-defined]  # noqa: F821


class Sharded:
    """A kernel `f(shard, *arguments)`, called as `f(shards, *arguments)`."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        # Numba cannot cache a closure over a compiled function. A copy of `_all_shards` that finds the kernel in its
        # globals it can, and naming the kernel's file ties that cache to the kernel's source.
        code = _all_shards.__code__.replace(co_filename=kernel.py_func.__code__.co_filename)
        launcher = types.FunctionType(code, {**globals(), "kernel": kernel})
        launcher.__qualname__ = f"{kernel.__name__}_threaded"
        self._threaded = compiled(parallel=True)(launcher)

    def __call__(self, shards: int, *arguments: Any) -> None:
        if shards > 1 and _pool_is_usable and not _pool.locked():
            with _pool:
                self._threaded(shards, *arguments)
        else:
            for shard in range(shards):
                self._kernel(shard, *arguments)
