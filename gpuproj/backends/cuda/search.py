"""A search as one launch of search.cu."""

import cupy
import numpy as np

from gpuproj.backends.cuda.launch import MOST_BLOCKS, blocks_for, launch, parts_for, search_kernel
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import Probe, Search
from gpuproj.helpers.arrays import NativeArray

# One thread gets through a run of so many keys in about the time that a block takes to add up its threads' sums.
_LONGEST_FOR_A_THREAD = 64
# As in `Counters`.
_COUNTERS = 4


def run_search(search: Search, keys: NativeArray) -> None:
    search.workspace = search.workspace or _workspace(search.runs)
    launch(search_kernel(type(search)), *search.workspace, keys, search.vectors, search.table)


def _workspace(runs: Runs) -> tuple[NativeArray, ...]:
    """The number of blocks, and the kernel's first arguments."""
    put, long_runs = runs.backend.place.put, np.flatnonzero(runs.sizes > _LONGEST_FOR_A_THREAD)
    parts = parts_for(int(runs.sizes.max()), max(1, long_runs.size))
    teams = max(min(long_runs.size, MOST_BLOCKS // parts), -(-blocks_for(runs.count) // parts))
    partial = cupy.empty(long_runs.size * parts * len(Probe._fields), cupy.float64)
    layout = runs.count, put(runs.starts, cupy.int64), _LONGEST_FOR_A_THREAD, long_runs.size, put(long_runs, cupy.int64)
    return teams * parts, *layout, parts, partial, cupy.zeros(_COUNTERS * long_runs.size, cupy.uint32)
