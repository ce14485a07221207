"""Launch the kernels for batches. They take any view by its strides, so nothing is copied for them."""

from collections.abc import Callable, Sequence
from typing import Any

import cupy

from gpuproj.backends.cuda.launch import (
    BLOCK,
    MOST_BLOCKS,
    VALUES_A_THREAD,
    WARP,
    blocks_for,
    item_pass_kernel,
    memory_kernel,
    parts_for,
)
from gpuproj.helpers.arrays import NativeArray

# A step of the dual method returns under 40 columns.
_COLUMNS = 128


class ColumnRing:
    """Room for the columns that kernels return, which is used again in turn."""

    def __init__(self) -> None:
        self._values: NativeArray = None
        self._next = 0

    def claim(self, count: int, items: int) -> NativeArray:
        if self._values is None or self._values.shape[1] < items:
            self._values = cupy.empty((_COLUMNS, items, 1))
        start = self._next if self._next + count <= _COLUMNS else 0
        self._next = start + count
        return self._values[start : start + count, :items]


def new_columns(count: int, items: int) -> NativeArray:
    return cupy.empty((count, items, 1))


def run_item_pass(
    function: Callable[..., Any], arguments: Sequence[Any], out: Sequence[NativeArray], scratch: Sequence[NativeArray],
    claim: Callable[[int, int], NativeArray],
) -> list[NativeArray]:  # fmt: skip
    kinds, given = list[Any](), list[Any]()
    for value in arguments:
        is_array = isinstance(value, cupy.ndarray)
        kinds.append(value.dtype if is_array else None if value is None else "number")
        given += _view(value, 2) if is_array else [] if value is None else [float(value)]
    kernel, count = item_pass_kernel(function, tuple(kinds), tuple([each.dtype for each in out]))
    for each in out:
        given += _view(each, 2)
    results = claim(count, arguments[0].shape[0]) if count else scratch[0][:0]
    _over_items(kernel, *arguments[0].shape, *scratch, *given, results, results.strides[0] // results.itemsize)
    return list(results)


def run_dots(rows: NativeArray, first: int, second: int, out: NativeArray, scratch: Sequence[NativeArray]) -> None:
    count, items, size = rows.shape
    given = count, *_view(rows, 3), first, second, *_view(out, 3)
    _over_items(memory_kernel("dots_of_items", rows.dtype), count * items, size, *scratch, *given)


def run_combine(factors: NativeArray, rows: NativeArray, out: NativeArray) -> None:
    given = *out.shape, rows.shape[0], *_view(factors, 2), *_view(rows, 3), *_view(out, 2)
    memory_kernel("combine_items", rows.dtype)((blocks_for(out.size),), (BLOCK,), given)


def _view(array: NativeArray, ndim: int) -> list[Any]:
    """List the array and its strides in entries. As in broadcasting, an axis that is missing or of length 1 repeats."""
    own = zip(array.shape, array.strides, strict=True)
    return [array, *[0] * (ndim - array.ndim), *(0 if size == 1 else step // array.itemsize for size, step in own)]


def _over_items(kernel: Any, items: int, size: int, *arguments: Any) -> None:
    lanes, parts = 1, 1
    while lanes < WARP and lanes * VALUES_A_THREAD < size:
        lanes *= 2
    blocks = blocks_for(items * lanes)
    if size > BLOCK * VALUES_A_THREAD:
        lanes, parts = 0, parts_for(size, max(items, 1))
        blocks = max(1, min(items, MOST_BLOCKS)) * parts
    kernel((blocks,), (BLOCK,), (items, size, lanes, parts, *arguments))
