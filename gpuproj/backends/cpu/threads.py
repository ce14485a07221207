"""Run a compiled kernel once for each shard of its work, with the help of whichever threads are free.

The caller posts a job and starts on it. Helpers claim shards as they get to them, so a helper that has lost its core to
another process holds nobody up unless it is in the middle of one. Numba's own threading layers give every thread its
part and wait for it, and GNU OpenMP also aborts a forked child of any process that has used it.

A result depends only on how the work was cut into shards, and never on which threads ran them.
"""

import atexit
import ctypes
import functools
import importlib.resources
import os
import sys
import threading
import types
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.core.caching
import numba.core.event
import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from gpuproj.display import notices
from gpuproj.helpers.arrays import NativeArray

Function = TypeVar("Function", bound=Callable[..., Any])
intrinsic = cast(Callable[[Any], Any], numba.extending.intrinsic)

# The words that threads share. Those that are polled have a cache line each.
_UNCLAIMED, _UNFINISHED, _ENTRY, _ARGUMENTS, _GIVE_WAY = 0, 16, 32, 33, 48
# A helper that has found no work so many times, in about a millisecond, goes to sleep.
_IDLE_POLLS = 4000
_WORD = ir.IntType(64)
_ENTRY_TYPE = ir.FunctionType(ir.VoidType(), [_WORD, _WORD])


@functools.cache
def _stamp() -> str:
    """For the name of a kernel's cache. Numba watches only its own file, and not those that emit code into it."""
    sources = (
        importlib.resources.files(__package__).joinpath(name).read_bytes()
        for name in ("threads.py", "lanes.py", "windows.py")
    )
    return f"_{zlib.crc32(b''.join(sources)):08x}"


class _Cache(numba.core.caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache on disk, in which a damaged file, such as a crash leaves, counts as missing."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        # Unpickling rubbish can raise nearly anything.
        except Exception:
            try:
                self.flush()
            except OSError:
                self.disable()
            return None


def compiled(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached on disk if there is a folder to write to."""

    def decorate(function: Function) -> Function:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        function.__qualname__ += _stamp()
        try:
            cache = _Cache(function)
        except RuntimeError:
            cache = numba.core.caching.NullCache()
        kernel = numba.njit(**settings)(function)
        kernel._cache = cache
        return cast(Function, kernel)

    return decorate


def helper(**options: Any) -> Callable[[Function], Function]:
    """One that only compiled code calls. It needs no entry from Python, which would take half of its compiling."""
    return cast(Any, numba.njit(error_model="numpy", no_cfunc_wrapper=True, no_cpython_wrapper=True, **options))  # type: ignore[no-any-return]


class _Compilations(numba.core.event.Listener):  # type: ignore[misc]
    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func.__module__.startswith("gpuproj"):
            notices.say(notices.COMPILING)

    def on_end(self, event: Any) -> None:
        return


# A kernel that comes from the cache is no such event.
numba.core.event.register("numba:compile", _Compilations())


def _word(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def _load(_: Any, job: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_word(context, builder, signature, values), "acquire", 8, typ=_WORD)

    return numba.int64(job, numba.int64), generate


@intrinsic
def _swap(_: Any, job: Any, index: Any, old: Any, new: Any) -> Any:
    """Replace a word if it still is `old`, and say whether it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = _word(context, builder, signature, values)
        return builder.extract_value(builder.cmpxchg(word, values[2], values[3], "acq_rel", "acquire"), 1)

    return numba.boolean(job, numba.int64, numba.int64, numba.int64), generate


@intrinsic
def _call(_: Any, address: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.call(builder.inttoptr(values[0], _ENTRY_TYPE.as_pointer()), values[1:])

    return numba.void(numba.int64, numba.int64, numba.int64), generate


@intrinsic
def _package(typing: Any, kernel: Any, arguments: Any) -> Any:
    """The address of `entry(shard, address of the arguments)`, and that of the arguments on the caller's stack."""
    call = kernel.get_call_type(typing, (numba.int64, *arguments), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = cgutils.alloca_once_value(builder, values[1])
        entry = ir.Function(builder.module, _ENTRY_TYPE, builder.module.get_unique_name("entry"))
        entry.linkage = "internal"
        inside = ir.IRBuilder(entry.append_basic_block())
        unpacked = cgutils.unpack_tuple(inside, inside.load(inside.inttoptr(entry.args[1], stored.type)))
        target = kernel.dispatcher.get_compile_result(call)
        context.add_linking_libs([target.library])
        context.call_internal_no_propagate(inside, target.fndesc, call, [entry.args[0], *unpacked])
        inside.ret_void()
        addresses = [builder.ptrtoint(pointer, _WORD) for pointer in (entry, stored)]
        return context.make_tuple(builder, signature.return_type, addresses)

    return numba.types.UniTuple(numba.int64, 2)(kernel, arguments), generate


@helper()
def _add(job: NativeArray, index: int, amount: int) -> None:
    old = _load(job, index)
    while not _swap(job, index, old, old + amount):
        old = _load(job, index)


@helper()
def _take_shards(job: NativeArray) -> bool:
    """Run shards until all are claimed. Returns whether there were any."""
    found = False
    while True:
        left = _load(job, _UNCLAIMED)
        if left == 0:
            return found
        if _swap(job, _UNCLAIMED, left, left - 1):
            # The job cannot end while this shard is unfinished, so these words are still its own.
            _call(_load(job, _ENTRY), left - 1, _load(job, _ARGUMENTS))
            _add(job, _UNFINISHED, -1)
            found = True


@helper()
def _run_job(job: NativeArray, shards: int, entry: int, arguments: int) -> None:
    # The last shard is always the caller's, so that with two threads each keeps its data in its own cache.
    job[_ENTRY], job[_ARGUMENTS], job[_UNFINISHED] = entry, arguments, shards - 1
    _add(job, _UNCLAIMED, shards - 1)
    _call(entry, shards - 1, arguments)
    _take_shards(job)
    while _load(job, _UNFINISHED):
        _call(job[_GIVE_WAY], 0, 0)


@compiled()
def _help(job: NativeArray) -> None:
    idle = 0
    while idle < _IDLE_POLLS:
        idle = 0 if _take_shards(job) else idle + 1
        _call(job[_GIVE_WAY], 0, 0)


class _Pool:
    """Helper threads, started when they are first needed. It serves one caller at a time."""

    def __init__(self) -> None:
        self.job, self.taken = np.zeros(64, np.int64), threading.Lock()
        give_way = ctypes.windll.kernel32.SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield  # type: ignore[attr-defined, unused-ignore]
        self.job[_GIVE_WAY] = cast(int, ctypes.cast(give_way, ctypes.c_void_p).value)
        self._helpers: list[tuple[threading.Thread, threading.Event]] = []
        self._closed = False

    def wake(self, count: int) -> None:
        while len(self._helpers) < count and not self._closed:
            # Compiled here: a helper that held the compiler's lock during a fork would hang the child.
            _help.compile((numba.typeof(self.job),))  # type: ignore[attr-defined]
            wanted = threading.Event()
            thread = threading.Thread(target=self._serve, args=(wanted,), name="gpuproj helper", daemon=True)
            thread.start()
            self._helpers.append((thread, wanted))
        for _, wanted in self._helpers[:count]:
            if not wanted.is_set():
                wanted.set()

    def _serve(self, wanted: threading.Event) -> None:
        while not self._closed and wanted.wait():
            _help(self.job)
            wanted.clear()

    def close(self) -> None:
        """Helpers must have left compiled code before the interpreter unloads it."""
        self._closed = True
        for thread, wanted in self._helpers:
            wanted.set()
            thread.join()


def _new_pool() -> None:
    global _pool
    _pool = _Pool()


_pool = _Pool()
atexit.register(lambda: _pool.close())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def _all_shards(job: NativeArray, shards: int, *arguments: Any) -> None:
    entry, address = _package(kernel, arguments)  # type: ignore[name-defined]  # noqa: F821
    _run_job(job, shards, entry, address)


class Sharded:
    """A kernel `f(shard, *arguments)`, called as `f(shards, *arguments)` with a shard for each thread."""

    def __init__(self, kernel: Any) -> None:
        # Numba cannot cache a closure over a compiled function. A copy of `_all_shards` that finds the kernel in its
        # globals it can, and naming the kernel's file ties that cache to the kernel's source.
        code = _all_shards.__code__.replace(co_filename=kernel.py_func.__code__.co_filename)
        launcher = types.FunctionType(code, {**globals(), "kernel": kernel})
        launcher.__qualname__ = f"{kernel.__name__}_threaded"
        self._kernel, self._threaded = kernel, compiled()(launcher)

    def __call__(self, shards: int, *arguments: Any) -> None:
        if shards == 1:
            self._kernel(0, *arguments)
        elif not _pool.taken.locked():
            with _pool.taken:
                _pool.wake(shards - 1)
                self._threaded(_pool.job, shards, *arguments)
        else:
            for shard in range(shards):
                self._kernel(shard, *arguments)
