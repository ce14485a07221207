"""A search as one compiled loop over its runs."""

import functools
from typing import Any

import numba
import numpy as np

from gpuproj.backends.cpu.elementwise import kernel_of
from gpuproj.backends.cpu.threads import Sharded, helper, intrinsic
from gpuproj.backends.tracing import PYTHON, trace_search
from gpuproj.geometry.searches import MOST_PROBES, Search
from gpuproj.helpers.arrays import NativeArray

_MOST, _INFINITY = 2**63 - 1, int(np.float64(np.inf).view(np.int64))
_SEARCH = """
def kernel(shard, shards, starts, keys, table):
    for run in range(table.shape[1] * shard // shards, table.shape[1] * (shard + 1) // shards):
        {start}
        for _ in range({most}):
            found = probe(keys, uint64(starts[run]), uint64(starts[run + 1]), table[0, run])
            {update}
            if table[1, run]:
                break
"""


@intrinsic
def _select(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """With no branch, which would keep the loop from being vectorised."""
    return numba.float64(numba.boolean, numba.float64, numba.float64), lambda _, builder, __, values: builder.select(
        *values
    )


@helper(forceinline=True)
def _in_order(bits: Any) -> Any:
    """The bits of floats as integers in the same order, and back. Their maximum vectorises."""
    return bits ^ ((bits >> 63) & _MOST)


# Inlined, so that what a search does not use is not computed.
@helper(forceinline=True, fastmath={"reassoc"})
def _probe(keys: NativeArray, first: int, end: int, level: float) -> tuple[float, ...]:
    number = above_sum = total = 0.0
    below: Any = ~_INFINITY
    above: Any = _INFINITY
    for i in range(first, end):
        key, is_above = keys[i], keys[i] > level
        number += _select(is_above, 1.0, 0.0)
        above_sum += _select(is_above, key, 0.0)
        total += key
        ordered, mask = _in_order(np.float64(key).view(np.int64)), -np.int64(is_above)
        below, above = max(below, ordered & ~mask | ~_INFINITY & mask), min(above, ordered & mask | _INFINITY & ~mask)
    return (
        number,
        above_sum,
        total,
        np.int64(_in_order(below)).view(np.float64),
        np.int64(_in_order(above)).view(np.float64),
    )


def run_search(search: Search, keys: NativeArray, shards: int) -> None:
    _compile(type(search))(shards, shards, search.runs.starts, keys, search.table)


@functools.cache
def _compile(kind: type[Search]) -> Sharded:
    start, update = ("; ".join(lines) for lines in trace_search(kind, "table[{}, run]", "found[{}]", "{} = {}", PYTHON))
    source = _SEARCH.format(start=start, update=update, most=MOST_PROBES)
    return Sharded(kernel_of(kind.__name__, source, __file__, probe=_probe))
