"""An elementwise function of the methods as one compiled loop, in place of a NumPy temporary for each operation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuproj.backends.cpu import jit
from gpuproj.backends.cpu.jit import (
    LANES,
    Array,
    Kernel,
    LargestMagnitude,
    Reduction,
    Shard,
    Sum,
    Value,
    in_lanes,
    span,
    where,
)
from gpuproj.backends.tracing import PYTHON, Program, namespace, trace
from gpuproj.helpers.arrays import NativeArray

SYMBOLS = namespace(where, vars(jit))
# A pass with so many exponentials iterates, and each step waits for the last. More lanes fill that time.
_CHAIN, _CHAIN_LANES = 6, 2 * LANES


def run_elementwise(function: Callable[..., Any], arguments: Sequence[Any], widest: NativeArray) -> Any:
    program = _outline(function, tuple([type(a) is np.ndarray and a.dtype == bool for a in arguments]))
    outputs = [np.empty(widest.shape, bool if output.is_bool else widest.dtype) for output in program.outputs]
    _elementwise(function, len(arguments))(1, *arguments, *outputs)
    return outputs[0] if program.single else tuple(outputs)


def run_pass(
    function: Callable[..., Any], arguments: Sequence[Any], out: Sequence[NativeArray], shards: int
) -> list[float]:
    """An argument may be a pair: values, and the positions at which to read them."""
    if tuple not in map(type, arguments):
        return _pass(function, len(arguments))(shards, *arguments, *out)
    pairs = {k: each for k, each in enumerate(arguments) if type(each) is tuple}
    vectors = [pairs[k][0] if k in pairs else each for k, each in enumerate(arguments)]
    return _pass(function, len(arguments), *pairs)(shards, *vectors, *out, *(each[1] for each in pairs.values()))


def run_item_pass(
    function: Callable[..., Any], arguments: Sequence[Any], out: Sequence[NativeArray], shards: int
) -> list[NativeArray]:
    program = _outline(function, tuple([None if each is None else False for each in arguments]))
    are_columns = tuple([type(each) is np.ndarray and each.shape[1:] == (1,) for each in arguments])
    found = np.empty((len(program.sums) + len(program.maxima), arguments[0].shape[0], 1))
    _item_pass(function, are_columns)(shards, found[:, :, 0], *arguments, *out)
    return list(found)


@functools.cache
def _outline(function: Callable[..., Any], are_truths: tuple[bool | None, ...]) -> Program:
    """For what the function returns, given which arguments are truth values and which are `None`."""
    return trace(function, [None if each is None else ("", each) for each in are_truths], PYTHON)


@functools.cache
def _elementwise(function: Callable[..., Any], count: int) -> Kernel:
    def write_row(inputs: Sequence[Any], out: Sequence[Array]) -> None:
        for j in in_lanes(0, out[0].shape[0]):
            results = function(SYMBOLS, *(_entries(each, j) for each in inputs))
            for target, result in zip(out, [results] if isinstance(results, Value) else results, strict=True):
                target[j] = result

    def kernel(shard: Shard, *arguments: Any) -> None:
        inputs, out = arguments[:count], arguments[count:]
        if len(out[0].shape) == 1:
            write_row(inputs, out)
            return
        for i in span(0, out[0].shape[0]):
            # Beside a stack of vectors, a vector has a number for each.
            own = [each.row(i) if _dimensions(each) == 2 else _entries(each, i) for each in inputs]
            write_row(own, [each.row(i) for each in out])

    return Kernel(kernel, function.__name__)


@functools.cache
def _pass(function: Callable[..., Any], count: int, *indexed: int) -> Kernel:
    """After the arguments come the outputs, and then the positions for each argument that is `indexed`."""

    def kernel(shard: Shard, *arguments: Any) -> list[Reduction]:
        last = len(arguments) - len(indexed)
        positions = dict(zip(indexed, arguments[last:], strict=True))
        indices = shard.part(arguments[0].shape[0])
        return _write_pass(function, indices, arguments[:count], arguments[count:last], positions)

    return Kernel(kernel, function.__name__)


@functools.cache
def _item_pass(function: Callable[..., Any], are_columns: tuple[bool, ...]) -> Kernel:
    def kernel(shard: Shard, found: Array, *arguments: Any) -> None:
        inputs, out = arguments[: len(are_columns)], arguments[len(are_columns) :]
        items, size = inputs[0].shape
        for i in span(*shard.part(items)):
            rows = [each.row(i) if _dimensions(each) == 2 else each for each in inputs]
            own = [row[0] if is_column else row for row, is_column in zip(rows, are_columns, strict=True)]
            for k, reduction in enumerate(_write_pass(function, (0, size), own, [each.row(i) for each in out], {})):
                found[k, i] = reduction.value

    return Kernel(kernel, function.__name__)


def _write_pass(
    function: Callable[..., Any],
    indices: tuple[Any, Any],
    inputs: Sequence[Any],
    out: Sequence[Array],
    positions: dict[int, Array],
) -> list[Reduction]:
    program = _outline(function, tuple(None if each is None else False for each in inputs))
    reductions = [*(Sum() for _ in program.sums), *(LargestMagnitude() for _ in program.maxima)]
    is_chain = sum("exp(" in line for line in program.lines) >= _CHAIN
    for j in in_lanes(*indices, _CHAIN_LANES if is_chain else LANES):
        entries = [_entries(each, positions[k][j] if k in positions else j) for k, each in enumerate(inputs)]
        vectors, sums, maxima = function(SYMBOLS, *entries)
        for target, vector in zip(out, vectors, strict=True):
            target[j] = vector
        for reduction, term in zip(reductions, [*sums, *maxima], strict=True):
            reduction.add(term)
    return reductions


def _dimensions(argument: Array | Value | None) -> int:
    return len(argument.shape) if isinstance(argument, Array) else 0


def _entries(argument: Array | Value | None, index: Any) -> Value | None:
    return argument[index] if isinstance(argument, Array) else argument
