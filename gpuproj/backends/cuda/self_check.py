"""Every primitive of a backend on one small problem, so that two backends can be compared."""

from typing import Any

import numpy as np
import scipy.sparse

from gpuproj.backends.protocol import Backend, Pass, Selection
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import Largest, Threshold
from gpuproj.helpers.arrays import NativeArray, to_host

# No multiple of a warp, and large enough for reductions over several blocks.
_ROWS, _COLUMNS = 2301, 203


def exercise(backend: Backend) -> dict[str, NativeArray]:
    random, put = np.random.default_rng(0), backend.place.put
    filled = random.random((_ROWS, _COLUMNS)) < 0.004
    # Among short and empty rows, one full row and one full column.
    filled[7], filled[:, 5], filled[100:110] = True, True, False
    A = scipy.sparse.csr_array(filled * random.normal(size=filled.shape))
    z, w, side = (put(random.normal(size=_ROWS)) for _ in range(3))
    points, lower, upper = put(random.normal(size=(3, _COLUMNS))), side - 1, side + 1
    matrix = backend.matrix(A, backend.xp.float64).view(backend, abs(w))
    rows = np.arange(1, _ROWS, 2)
    starts = (0, 400, 400, rows.size)
    blocks = matrix.select(Selection(put(rows), starts, A[rows].nnz))
    d, residual = matrix.sweep(points[0, :], lower, upper, abs(w))
    block_d, block_residual = blocks.sweep(backend.xp.reshape(points, (-1,)), lower[: rows.size], upper[: rows.size])
    segments, written = backend.segments(starts), backend.xp.zeros_like(z)
    # Runs for one thread, for one block and for several.
    runs = Runs(backend, [1, 30, 70, _ROWS - 101])
    searches = Threshold(runs, radius=0.3 * runs.sizes), Largest(runs, rank=1 + runs.sizes // 9, floor=0.0)
    results = {
        "the residual pass": residual,
        "products": [d, matrix.product(d), matrix.transposed(z)],
        "products with a block": [(block := matrix.products(points)), matrix.transposed_products(block)],
        "selected rows": [block_d, *block_residual],
        "norms": [matrix.row_squares(1.0), matrix.column_squares(abs(z))],
        "segments": [segments.sum(z[: rows.size]), segments.max(abs(z[: rows.size]))],
        "a fused pass": [*backend.fused(_reductions, z, w, side[0], None, out=[written]), written],
        "scalars": backend.scalars(_mixture, z[0], w[0], side[0], 0.5)[:1],
        "vectors": [backend.dot(z, w), backend.dots(points, 2, 0), *backend.residual(z, lower, upper)],
        "the memory": [backend.combine(np.arange(3.0), points, backend.xp.zeros_like(d))],
        "passes in one launch": _together(backend, z, w, put(rows)),
        "searches": [level for search in searches for level in backend.search(search, abs(z))],
        "passes over items": _over_items(backend, put(random.normal(size=(3, 5, _ROWS))), z),
        "elementwise work": backend.elementwise(_mixture, z, w, side[0], 0.5),
    }
    return {name: np.concatenate([to_host(part).ravel() for part in parts]) for name, parts in results.items()}


def _together(backend: Backend, z: NativeArray, w: NativeArray, rows: NativeArray) -> list[NativeArray]:
    short, written = z[: rows.size], backend.xp.zeros_like(z)
    with backend.one_launch():
        first = backend.fused(_reductions, z, w, 0.5, None, out=[written])
        second = backend.fused(_reductions, short, backend.indexed(w, rows), 2.0, None, out=[0 * short])
        last = backend.scalars(_mixture, first[0], second[1], second[2], 0.5)
    return [*first, *second, last[0], written]


def _over_items(backend: Backend, rows: NativeArray, z: NativeArray) -> list[NativeArray]:
    """On rows for one thread, for a warp, and for several blocks."""
    found: list[NativeArray] = []
    for size in (3, 200, _ROWS):
        own, dots, written = rows[:, :, :size], backend.place.full((5, 3, 2), 0, z.dtype), 0 * rows[:2, :, :size]
        given = own[0, ...], own[1, ...], own[2, :, :1] if size < _ROWS else z
        found += backend.fused_items(_reductions, *given, None, out=[written[0, ...]])
        backend.dots_of_items(own, 2, 0, dots)
        backend.combine_items(dots[:, :, 1], own, written[1, ...])
        found += [dots, written]
    return found


def _mixture(
    xp: Any, a: NativeArray, b: NativeArray, scalar: NativeArray, number: float
) -> tuple[NativeArray, NativeArray]:
    return xp.where(a > b, xp.abs(a) * number, xp.minimum(b, scalar)), ~(a < scalar)


def _reductions(xp: Any, a: NativeArray, b: NativeArray, scalar: NativeArray, nothing: None) -> Pass:
    return [a + scalar * b], [a * b, a], [xp.sqrt(xp.abs(b))]


def disagreement(found: dict[str, NativeArray], expected: dict[str, NativeArray]) -> str | None:
    return next((name for name in expected if not np.allclose(found[name], expected[name], 1e-9, 1e-9)), None)
