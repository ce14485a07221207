"""Fused passes and scalar functions, launched one by one or several as one kernel."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import cupy

from gpuproj.backends.cuda.launch import launch, parts_for, pass_kernel
from gpuproj.backends.cuda.scalar_buffer import ScalarBuffer
from gpuproj.backends.cuda.source import Call, result_count
from gpuproj.helpers.arrays import NativeArray

# Of the reductions in one kernel, which each thread holds in registers and each block in the scratch.
MOST_RESULTS = 32
# A kernel's arguments may take 4096 bytes.
_MOST_ARGUMENTS = 500


@functools.cache
def _described(function: Callable[..., Any], kinds: tuple[Any, ...], out: tuple[Any, ...]) -> tuple[Call, int, bool]:
    call = Call(function, kinds, out)
    return call, result_count(call), call.is_pass


class Passes:
    """As a context, it holds them back until its end."""

    _arguments: list[Any]
    _size: int
    _reduced: int

    def __init__(self, scratch: Sequence[NativeArray], scalars: ScalarBuffer) -> None:
        self._scratch, self._scalars, self._is_held = scratch, scalars, False
        self._clear()

    def __enter__(self) -> None:
        self._is_held = True

    def __exit__(self, *_: object) -> None:
        self._is_held = False
        self.flush()

    def add(
        self, function: Callable[..., Any], size: int, arguments: Any, out: Sequence[NativeArray]
    ) -> list[NativeArray]:
        kinds, inputs = list[Any](), list[Any]([size])
        for value in arguments:
            if isinstance(value, cupy.ndarray):
                kinds.append((value.ndim, value.dtype))
                inputs.append(value)
            elif isinstance(value, tuple):
                kinds.append(("indexed", value[0].dtype))
                inputs += value
            else:
                kinds.append(None if value is None else "number")
                inputs += [] if value is None else [float(value)]
        call, count, is_pass = _described(function, tuple(kinds), tuple([vector.dtype for vector in out]))
        reduced = count if is_pass else 0
        if self._reduced + reduced > MOST_RESULTS or len(self._arguments) + len(inputs) + len(out) >= _MOST_ARGUMENTS:
            self.flush()
        results, scalars = self._scalars.claim(count)
        self._calls.append(call)
        self._arguments += [*inputs, *out, results]
        self._size, self._reduced = max(self._size, size), self._reduced + reduced
        if not self._is_held:
            self.flush()
        return scalars

    def flush(self) -> None:
        calls, size, arguments = tuple(self._calls), self._size, self._arguments
        self._clear()
        if calls:
            launch(pass_kernel(calls), parts_for(size), *arguments)

    def _clear(self) -> None:
        self._calls: list[Call] = []
        self._arguments, self._size, self._reduced = list(self._scratch), 0, 0
