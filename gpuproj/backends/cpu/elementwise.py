"""An elementwise function of the methods as one compiled loop, in place of a NumPy temporary for each operation."""

import functools
import math
import operator
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir

from gpuproj.backends.cpu.threads import Sharded, compiled, intrinsic
from gpuproj.backends.tracing import PYTHON, Program, trace
from gpuproj.helpers.arrays import NativeArray

# By an argument's dimensions and those of the result. A stacked result has a scalar for each row of the stack.
_LOADS = {(0, 1): "{}", (1, 1): "{}[j]", (0, 2): "{}", (1, 2): "{}[i]", (2, 2): "{}[i, j]"}
_PASS_LOADS: dict[Any, str | None] = {np.ndarray: "{}[j]", tuple: "{0}[0][{0}[1][j]]", type(None): None}
_PASS = """
def kernel(shard, shards, partial, {names}):
    {zeros}
    for j in range(uint64(a0.size * shard // shards), uint64(a0.size * (shard + 1) // shards)):
        {body}
    {results}
"""
_ITEM_LOADS: dict[Any, str | None] = {
    "item": "{}[i, j]",
    "shared": "{}[j]",
    "column": "{}[i, 0]",
    "number": "{}",
    None: None,
}
_ITEM_PASS = """
def kernel(shard, shards, partial, {names}):
    for i in range(a0.shape[0] * shard // shards, a0.shape[0] * (shard + 1) // shards):
        {zeros}
        for j in range(uint64(a0.shape[1])):
            {body}
        {results}
"""


@intrinsic
def _add_in_any_order(_: Any, total: Any, term: Any) -> Any:
    """Only this addition may be regrouped, which is all that a sum needs to vectorise."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(*values, flags=("reassoc",))

    return numba.float64(numba.float64, numba.float64), generate


@intrinsic
def _magnitude_bits(_: Any, value: Any) -> Any:
    """As integers, magnitudes keep their order, a NaN is above them all, and a maximum vectorises."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.and_(builder.bitcast(values[0], ir.IntType(64)), ir.IntType(64)(2**63 - 1))

    return numba.int64(numba.float64), generate


def run_elementwise(function: Callable[..., Any], arguments: Sequence[Any], widest: NativeArray) -> Any:
    kinds = tuple([(a.ndim, a.dtype == bool) if type(a) is np.ndarray else (0, False) for a in arguments])
    kernel, program = _compile(function, kinds)
    outputs = [np.empty(widest.shape, bool if output.is_bool else widest.dtype) for output in program.outputs]
    kernel(*[a if ndim else float(a) for a, (ndim, _) in zip(arguments, kinds, strict=True)], *outputs)
    return outputs[0] if program.single else tuple(outputs)


def run_pass(
    function: Callable[..., Any], arguments: Sequence[Any], out: Sequence[NativeArray], shards: int
) -> list[float]:
    kernel, sums, results = _compile_pass(function, tuple(map(type, arguments)))
    partial = np.empty((shards, results))
    kernel(shards, shards, partial, *arguments, *out)
    found, *others = partial.tolist()
    for theirs in others:
        found = [*map(operator.add, found[:sums], theirs), *map(max, found[sums:], theirs[sums:])]
    return found


def run_item_pass(
    function: Callable[..., Any], arguments: Sequence[Any], out: Sequence[NativeArray], shards: int
) -> list[NativeArray]:
    kinds = [
        (None if a is None else "number") if type(a) is not np.ndarray else "shared" if a.ndim == 1
        else "column" if a.shape[1] == 1 else "item"
        for a in arguments
    ]  # fmt: skip
    kernel, _, results = _compile_pass(function, tuple(kinds), by_item=True)
    found = np.empty((results, arguments[0].shape[0], 1))
    kernel(shards, shards, found, *arguments, *out)
    return list(found)


@functools.cache
def _compile(function: Callable[..., Any], kinds: tuple[tuple[int, bool], ...]) -> tuple[Any, Program]:
    ndim = max(kinds)[0]
    inputs = [(_LOADS[kind, ndim].format(f"a{k}"), is_bool) for k, (kind, is_bool) in enumerate(kinds)]
    program = trace(function, inputs, PYTHON)
    stores = [f"{_LOADS[ndim, ndim].format(f'out{k}')} = {value.text}" for k, value in enumerate(program.outputs)]
    body = "; ".join([*program.lines, *stores])
    names = ", ".join([*(f"a{k}" for k in range(len(kinds))), *(f"out{k}" for k in range(len(stores)))])
    rows = "out0.shape[0]" if ndim == 2 else "1"
    source = f"def kernel({names}):\n for i in range({rows}):\n  for j in range(out0.shape[-1]):\n   {body}"
    return kernel_of(function.__name__, source), program


@functools.cache
def _compile_pass(
    function: Callable[..., Any], kinds: tuple[Any, ...], by_item: bool = False
) -> tuple[Sharded, int, int]:
    loads, at, result = (_ITEM_LOADS, "i, j", "{}, i, 0") if by_item else (_PASS_LOADS, "j", "shard, {}")
    names, forms = [f"a{k}" for k in range(len(kinds))], [loads.get(kind, "{}") for kind in kinds]
    inputs = [(form.format(name), False) if form else None for form, name in zip(forms, names, strict=True)]
    program = trace(function, inputs, PYTHON)
    zeros, body, results = [], list(program.lines), []
    for k, value in enumerate(program.outputs):
        names.append(f"out{k}")
        body.append(f"out{k}[{at}] = {value.text}")
    for k, value in enumerate([*program.sums, *program.maxima]):
        is_sum = k < len(program.sums)
        zeros.append(f"r{k} = {0.0 if is_sum else 0}")
        body.append(f"r{k} = add(r{k}, {value.text})" if is_sum else f"r{k} = max(r{k}, bits({value.text}))")
        results.append(f"partial[{result.format(k)}] = " + (f"r{k}" if is_sum else f"np.int64(r{k}).view(np.float64)"))
    parts = {"zeros": "; ".join(zeros), "body": "; ".join(body), "results": "; ".join(results)}
    source = (_ITEM_PASS if by_item else _PASS).format(names=", ".join(names), **parts)
    return Sharded(kernel_of(function.__name__, source)), len(program.sums), len(zeros)


def kernel_of(name: str, source: str, file: str = __file__, **helpers: Any) -> Any:
    """The function `kernel` in the source, compiled. The `helpers` that it calls have to be in that file."""
    # Numba's cache goes by file and name, so the name stands for the source.
    name = f"{name}_{zlib.crc32(source.encode()):x}"
    scope: dict[str, Any] = {"inf": math.inf, "sqrt": math.sqrt, "np": np, "uint64": numba.uint64, "__name__": __name__}
    scope |= {"add": _add_in_any_order, "bits": _magnitude_bits, **helpers}
    exec(compile(source.replace("def kernel", f"def {name}"), file, "exec"), scope)
    # It allocates nothing, so it need not count references, which takes time to compile and at each call.
    return compiled(_nrt=False)(scope[name])
