"""A search as one compiled loop over its runs."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

from gpuproj.backends.cpu.elementwise import SYMBOLS
from gpuproj.backends.cpu.jit import (
    FLOAT64,
    Array,
    Kernel,
    Operand,
    Reduction,
    Shard,
    Sum,
    Value,
    Variable,
    in_lanes,
    loop,
    maximum,
    minimum,
    span,
    where,
)
from gpuproj.geometry.searches import MOST_PROBES, Probe, Search
from gpuproj.helpers.arrays import NativeArray


def run_search(search: Search, keys: NativeArray, shards: int) -> None:
    vectors = search.runs.xp.reshape(search.vectors, (search.vector_count, keys.size))
    _kernel(type(search))(
        shards, search.runs.starts, search.table, keys, *(vectors[k, :] for k in range(search.vector_count))
    )


def _probe(kind: type[Search], state: Any, first: Value, last: Value, vectors: Sequence[Array]) -> Probe:
    """What a search does not use of it, LLVM leaves out."""
    found = Probe(Sum(), Sum(), Sum(), Reduction(maximum, -math.inf, FLOAT64), Reduction(minimum, math.inf, FLOAT64))
    for i in in_lanes(first, last):
        entry: list[Any] = [each[i] for each in vectors]
        key = entry[0]
        for total, summand in zip(found, kind.summands(SYMBOLS, state, *entry), strict=False):
            total.add(summand)
        found.below.add(where(key > state[0], -math.inf, key))
        found.above.add(where(key > state[0], key, math.inf))
    return Probe(*(each.value for each in found))


@functools.cache
def _kernel(kind: type[Search]) -> Kernel:
    fields = range(len(kind.State._fields))

    def search(shard: Shard, starts: Array, table: Array, *vectors: Array) -> None:
        for run in span(*shard.part(table.shape[1])):
            _search_run(starts[run], starts[run + 1], vectors, table, run)

    def _search_run(first: Value, last: Value, vectors: Sequence[Array], table: Array, run: Value) -> None:
        def store(state: Iterable[Operand]) -> None:
            for k, value in enumerate(state):
                table[k, run] = value

        store(kind.start(SYMBOLS, kind.State(*(table[k, run] for k in fields))))
        probes_left = Variable(MOST_PROBES)
        with loop() as go_on_if:
            go_on_if(probes_left > 0)
            state = kind.State(*(table[k, run] for k in fields))
            store(kind.update(SYMBOLS, state, _probe(kind, state, first, last, vectors)))
            probes_left.set(where(table[1, run], 0, probes_left - 1))

    return Kernel(search, kind.__name__)
