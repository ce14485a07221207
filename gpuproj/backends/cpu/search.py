"""A search as one compiled loop over its runs."""

import functools

import numpy as np

from gpuproj.backends.cpu.elementwise import PYTHON, kernel_of
from gpuproj.backends.cpu.threads import Sharded, compiled
from gpuproj.backends.tracing import trace_search
from gpuproj.geometry.searches import MOST_PROBES, Search
from gpuproj.helpers.arrays import NativeArray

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


# Inlined, so that what a search does not use is not computed. Extrema vectorise only if a NaN may be passed over; the
# vector that the keys came from still has it.
@compiled(forceinline=True, fastmath={"reassoc", "nnan", "nsz"})
def _probe(keys: NativeArray, first: int, end: int, level: float) -> tuple[float, ...]:
    number = above_sum = total = 0.0
    below, above = -np.inf, np.inf
    for i in range(first, end):
        key = keys[i]
        is_above = key > level
        number += 1.0 if is_above else 0.0
        above_sum += key if is_above else 0.0
        total += key
        lower, higher = -np.inf if is_above else key, key if is_above else np.inf
        below, above = lower if lower > below else below, higher if higher < above else above
    return number, above_sum, total, below, above


def run_search(search: Search, keys: NativeArray, shards: int) -> None:
    _compile(type(search))(shards, shards, search.runs.starts, keys, search.table)


@functools.cache
def _compile(kind: type[Search]) -> Sharded:
    start, update = ("; ".join(lines) for lines in trace_search(kind, "table[{}, run]", "found[{}]", "{} = {}", PYTHON))
    source = _SEARCH.format(start=start, update=update, most=MOST_PROBES)
    return Sharded(kernel_of(kind.__name__, source, __file__, probe=_probe))
