"""Compile and launch the CUDA kernels, on the current device and stream."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import cupy

from gpuproj.backends.compile_time import compiling_or_loading
from gpuproj.backends.cuda.source import (
    Call,
    Source,
    elementwise_source,
    file_source,
    item_file_source,
    item_pass_source,
    pass_source,
    search_source,
)
from gpuproj.backends.tracing import Program
from gpuproj.geometry.searches import Search

# As in common.cu.
BLOCK, WARP = 256, 32
# Enough to fill any device. Beyond it a block takes several turns, and the partial results of a reduction stay few.
MOST_BLOCKS = 4096
# In a reduction each thread takes about this many values, to outweigh the cost of combining them.
VALUES_A_THREAD = 4


def blocks_for(threads: int) -> int:
    return max(1, min(MOST_BLOCKS, -(-threads // BLOCK)))


def parts_for(size: int, runs: int = 1) -> int:
    """The blocks for each of `runs` reductions over `size` values. Runs of several blocks must fit in the scratch."""
    return max(1, min(blocks_for(size // VALUES_A_THREAD), MOST_BLOCKS // runs))


def optional(vector: Any, stand_in: Any) -> tuple[int, Any]:
    """A kernel's arguments for a vector that may be `None`: whether it is there, and a pointer of the right type."""
    return (0, stand_in) if vector is None else (1, vector)


def launch(kernel: Any, blocks: int, *arguments: Any) -> None:
    # A raw kernel ignores strides. Outputs are always contiguous, so only inputs are ever copied here.
    packed = [a.copy() if isinstance(a, cupy.ndarray) and not a.flags.c_contiguous else a for a in arguments]
    kernel((blocks,), (BLOCK,), tuple(packed))


@functools.cache
def _module(source: Source) -> Any:
    with compiling_or_loading():
        module = cupy.RawModule(code=source.code, options=source.options)
        module.compile()
    return module


@functools.cache
def vector_kernel(name: str, real: Any) -> Any:
    return _module(file_source("vectors", REAL=cupy.dtype(real).name)).get_function(name)


@functools.cache
def row_kernel(name: str, real: Any, value: Any, index: Any) -> Any:
    return _module(file_source("rows", REAL=cupy.dtype(real).name, VALUE=value.name, INDEX=index.name)).get_function(
        name
    )


@functools.cache
def _elementwise_kernel(function: Callable[..., Any], kinds: tuple[Any, ...]) -> tuple[Any, Program, Any]:
    real = next(kind[1] for kind in kinds if kind and kind[1].kind == "f")
    source, program = elementwise_source(function, tuple(kind and (kind[0], kind[1].name) for kind in kinds), real.name)
    return _module(source).get_function("elementwise"), program, real


@functools.cache
def pass_kernel(calls: tuple[Call, ...]) -> Any:
    return _module(pass_source(calls)).get_function("pass")


@functools.cache
def memory_kernel(name: str, real: Any) -> Any:
    return _module(item_file_source("memory", real.name)).get_function(name)


@functools.cache
def item_pass_kernel(function: Callable[..., Any], kinds: tuple[Any, ...], out: tuple[Any, ...]) -> tuple[Any, int]:
    """Also return the number of its results."""
    names = tuple(kind.name if isinstance(kind, cupy.dtype) else kind for kind in kinds)
    source, count = item_pass_source(function, names, tuple(dtype.name for dtype in out))
    return _module(source).get_function("item_pass"), count


@functools.cache
def search_kernel(kind: type[Search]) -> Any:
    return _module(search_source(kind)).get_function("search")


def run_elementwise(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    kinds = tuple([(a.ndim, a.dtype) if isinstance(a, cupy.ndarray) else None for a in arguments])
    kernel, program, real = _elementwise_kernel(function, kinds)
    widest = max((a for a in arguments if isinstance(a, cupy.ndarray)), key=lambda a: a.ndim)
    outputs = [cupy.empty(widest.shape, bool if output.is_bool else real) for output in program.outputs]
    inputs = [a if kind else float(a) for a, kind in zip(arguments, kinds, strict=True)]
    launch(kernel, blocks_for(widest.size), widest.size, widest.shape[-1] if widest.ndim else 1, *inputs, *outputs)
    return outputs[0] if program.single else tuple(outputs)
