"""A kernel, and its variants for the kinds of argument that it has met."""

import ctypes
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuproj.backends.cpu.jit.arguments import KIND_BYTES, packer, unpack
from gpuproj.backends.cpu.jit.compiler import compile_function, small_integer, without_lock
from gpuproj.backends.cpu.jit.control import LargestMagnitude, Reduction, Sum
from gpuproj.backends.cpu.jit.memory import Array
from gpuproj.backends.cpu.jit.threads import run_shards
from gpuproj.backends.cpu.jit.values import Operand, Value


class Shard(NamedTuple):
    """One of `total` parts of a kernel's work. Any thread may run it."""

    number: Value
    total: Value

    def part(self, size: Operand) -> tuple[Value, Value]:
        """The first of its share of so many indices, and the one after its last."""
        return size * self.number // self.total, size * (self.number + 1) // self.total


class _Variant(NamedTuple):
    entry: Any
    merges: list[Callable[[float, float], float]]
    """How each result joins that of the shards before."""


def _larger(a: float, b: float) -> float:
    return b if b > a or b != b else a


_MERGES = {Sum: operator.add, LargestMagnitude: _larger}


class Kernel:
    """A function `f(shard, *arguments)`, called as `f(shards, *arguments)`. Every number reaches it as a float64.

    It may return a list of `Sum` and `LargestMagnitude`. The call then gives their values over all shards.
    """

    def __init__(self, function: Callable[..., Sequence[Reduction] | None], name: str | None = None) -> None:
        self._function, self._name, self.__doc__ = function, name or function.__name__, function.__doc__
        self._variants: dict[bytes, _Variant] = {}

    def __call__(self, shards: int, *arguments: Any) -> list[float]:
        packed = packer()(arguments)
        kinds = packed[: KIND_BYTES * len(arguments)]
        entry, merges = self._variants.get(kinds) or self._add_variant(kinds)
        count = len(merges)
        results = (ctypes.c_double * (shards * count))() if count else None
        if shards == 1:
            entry(0, 1, packed, results)
        else:
            run_shards(entry, shards, packed, results)
        if results is None:
            return []
        found: list[float] = results[:count]
        for shard in range(1, shards):
            found = list(map(operator.call, merges, found, results[shard * count : (shard + 1) * count]))
        return found

    def _add_variant(self, kinds: bytes) -> _Variant:
        reductions: list[Reduction] = []

        def write(number: Value, total: Value, packed: Value, results: Value) -> None:
            shard = Shard(small_integer(number), small_integer(total))
            reductions.extend(self._function(shard, *unpack(kinds, packed)) or ())
            for k, reduction in enumerate(reductions):
                Array.at(results, np.float64)[shard.number * len(reductions) + k] = reduction.value

        entry = without_lock(compile_function(self._name, write, 4))
        self._variants[kinds] = _Variant(entry, [_MERGES[type(each)] for each in reductions])
        return self._variants[kinds]
