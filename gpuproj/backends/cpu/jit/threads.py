"""Run a compiled kernel once for each shard of its work, with the help of whichever threads are free.

The caller posts a job and starts on it. Helpers claim shards as they get to them, so a helper that has lost its core to
another process holds nobody up unless it is in the middle of one. OpenMP gives every thread its part and waits for it,
and GNU's also aborts a forked child of any process that has used it.

A result depends only on how the work was cut into shards, and never on which threads ran them.
"""

import atexit
import ctypes
import functools
import os
import sys
import threading
from typing import Any

import numpy as np

from gpuproj.backends.cpu.jit.compiler import compile_function, link, small_integer, without_lock
from gpuproj.backends.cpu.jit.control import loop, when
from gpuproj.backends.cpu.jit.memory import Array
from gpuproj.backends.cpu.jit.values import (
    INTEGER,
    TRUTH,
    Operand,
    Type,
    Value,
    Variable,
    as_value,
    call,
    computed,
    where,
)

# The words that threads share. Those that are polled have a cache line each. The call is an entry and its arguments.
_UNCLAIMED, _UNFINISHED, _CALL, _WORDS = 0, 16, 32, 48
# A helper that has found no work so many times, in about a millisecond, goes to sleep.
_IDLE_POLLS = 4000
_WORD = Type(INTEGER)


def _load(job: Array, word: int) -> Value:
    return computed(_WORD, f"load atomic i64, {job.pointer(word)} acquire, align 8")


def _add(job: Array, word: int, amount: Operand) -> None:
    computed(_WORD, f"atomicrmw add {job.pointer(word)}, {as_value(amount)} acq_rel")


def _swap(job: Array, word: int, old: Value, new: Value) -> Value:
    """Replace a word if it still is `old`, and say whether it was."""
    pair = computed(Type("{i64, i1}"), f"cmpxchg {job.pointer(word)}, {old}, {new} acq_rel acquire")
    return computed(Type(TRUTH), f"extractvalue {pair}, 1")


def _give_way() -> None:
    function = ctypes.windll.kernel32.SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield  # type: ignore[attr-defined, unused-ignore]
    link("gpuproj_give_way", ctypes.cast(function, ctypes.c_void_p).value)
    call("gpuproj_give_way", _WORD)


def _run_shard(job: Array, shard: Value) -> None:
    entry = computed(Type("ptr"), f"inttoptr {job[_CALL]} to ptr")
    computed(_WORD, f"call i64 {entry.name}({shard}, {job[_CALL + 1]}, {job[_CALL + 2]}, {job[_CALL + 3]})")


def _take_shards(job: Array) -> Value:
    """Run shards until all are claimed. Returns whether there were any."""
    found, left = Variable(False), Variable(_load(job, _UNCLAIMED))
    with loop() as go_on_if:
        go_on_if(left > 0)
        with when(_swap(job, _UNCLAIMED, left, left - 1)):
            # The job cannot end while this shard is unfinished, so the call is still its own.
            _run_shard(job, left - 1)
            _add(job, _UNFINISHED, -1)
            found.set(True)
        left.set(_load(job, _UNCLAIMED))
    return found


def _run_job(address: Value, entry: Value, shards: Value, arguments: Value, results: Value) -> None:
    job, shards = Array.at(address, np.int64), small_integer(shards)
    for place, word in enumerate((entry, shards, arguments, results)):
        job[_CALL + place] = word
    job[_UNFINISHED] = shards - 1
    _add(job, _UNCLAIMED, shards - 1)
    # The last shard is always the caller's, so that with two threads each keeps its data in its own cache.
    _run_shard(job, shards - 1)
    _take_shards(job)
    with loop() as go_on_if:
        go_on_if(_load(job, _UNFINISHED))
        _give_way()


def _help(address: Value) -> None:
    job, idle = Array.at(address, np.int64), Variable(0)
    with loop() as go_on_if:
        go_on_if(idle < _IDLE_POLLS)
        idle.set(where(_take_shards(job), 0, idle + 1))
        _give_way()


@functools.cache
def _compiled(function: Any, parameters: int) -> Any:
    return without_lock(compile_function(function.__name__, function, parameters))


class _Pool:
    """Helper threads, started when they are first needed. It serves one caller at a time."""

    def __init__(self) -> None:
        self.taken, self._job = threading.Lock(), (ctypes.c_int64 * _WORDS)()
        self._helpers: list[tuple[threading.Thread, threading.Event]] = []
        self._closed = False

    def run(self, entry: Any, shards: int, arguments: bytes, results: Any) -> None:
        self._wake(shards - 1)
        _compiled(_run_job, 5)(self._job, entry, shards, arguments, results)

    def _wake(self, count: int) -> None:
        while len(self._helpers) < count and not self._closed:
            wanted, serve = threading.Event(), functools.partial(self._serve, _compiled(_help, 1))
            thread = threading.Thread(target=serve, args=(wanted,), name="gpuproj helper", daemon=True)
            thread.start()
            self._helpers.append((thread, wanted))
        for _, wanted in self._helpers[:count]:
            if not wanted.is_set():
                wanted.set()

    def _serve(self, take_shards: Any, wanted: threading.Event) -> None:
        while not self._closed and wanted.wait():
            take_shards(self._job)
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


def run_shards(entry: Any, shards: int, arguments: bytes, results: Any) -> None:
    """The entry is a function of ctypes. It takes a shard, the number of shards and the two addresses."""
    if _pool.taken.locked():
        for shard in range(shards):
            entry(shard, shards, arguments, results)
    else:
        with _pool.taken:
            _pool.run(entry, shards, arguments, results)
