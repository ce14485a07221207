"""Compile and launch the CUDA kernels, on the current device and stream."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import cupy

from gpuproj.backends.cuda.source import Source, elementwise_source, file_source, pass_source
from gpuproj.backends.tracing import Program

# As in common.cu.
BLOCK = 256
# Enough to fill any device. Beyond it a block takes several turns, and the partial results of a reduction stay few.
MOST_BLOCKS = 4096


def blocks_for(threads: int) -> int:
    return max(1, min(MOST_BLOCKS, -(-threads // BLOCK)))


def optional(vector: Any, stand_in: Any) -> tuple[int, Any]:
    """A kernel's arguments for a vector that may be `None`: whether it is there, and a pointer of the right type."""
    return (0, stand_in) if vector is None else (1, vector)


def launch(kernel: Any, blocks: int, *arguments: Any) -> None:
    # A raw kernel ignores strides. Outputs are always contiguous, so only inputs are ever copied here.
    packed = [a.copy() if isinstance(a, cupy.ndarray) and not a.flags.c_contiguous else a for a in arguments]
    kernel((blocks,), (BLOCK,), tuple(packed))


@functools.cache
def _module(source: Source) -> Any:
    return cupy.RawModule(code=source.code, options=source.options)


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
def _pass_kernel(function: Callable[..., Any], kinds: tuple[Any, ...], out: tuple[Any, ...]) -> tuple[Any, int]:
    named = tuple((kind[0], kind[1].name) if isinstance(kind, tuple) else kind for kind in kinds)
    vectors = [kind[1] for kind in named if isinstance(kind, tuple) and kind[0]]
    source, count = pass_source(function, named, tuple(dtype.name for dtype in out), [*vectors, "float64"][0])
    return _module(source).get_function("pass"), count


def pass_kernel(
    function: Callable[..., Any], arguments: Sequence[Any], out: Sequence[Any]
) -> tuple[Any, int, list[Any]]:
    """The kernel, the number of its results, and its inputs."""
    kinds = tuple(
        [(a.ndim, a.dtype) if isinstance(a, cupy.ndarray) else a if a is None else "number" for a in arguments]
    )
    inputs = [float(a) if kind == "number" else a for a, kind in zip(arguments, kinds, strict=True) if kind]
    return *_pass_kernel(function, kinds, tuple([vector.dtype for vector in out])), inputs


def run_elementwise(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    kinds = tuple([(a.ndim, a.dtype) if isinstance(a, cupy.ndarray) else None for a in arguments])
    kernel, program, real = _elementwise_kernel(function, kinds)
    widest = max((a for a in arguments if isinstance(a, cupy.ndarray)), key=lambda a: a.ndim)
    outputs = [cupy.empty(widest.shape, bool if output.is_bool else real) for output in program.outputs]
    inputs = [a if kind else float(a) for a, kind in zip(arguments, kinds, strict=True)]
    launch(kernel, blocks_for(widest.size), widest.size, widest.shape[-1] if widest.ndim else 1, *inputs, *outputs)
    return outputs[0] if program.single else tuple(outputs)
