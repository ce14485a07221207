"""Copy what is left of a model into a smaller matrix, and scale it for the method."""

from dataclasses import replace

from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import Array, NativeArray, is_sparse
from gpuproj.helpers.matrices import csr, spread
from gpuproj.methods.system import System
from gpuproj.run.formulation import Undo
from gpuproj.run.presolve.model import Entries, Model


def compact(model: Model) -> tuple[Model, Undo]:
    xp, backend, old, live_rows, live = model.xp, model.source.backend, model.entries.all, model.live_rows, model.live
    rows, columns = backend.positions(live_rows), backend.positions(live)
    matrix = backend.matrix(_submatrix(backend, old.stored, live_rows, live, rows, columns), old.dtype)
    lower, upper, below, above, scale = (xp.take(v, rows) for v in (model.lower, model.upper, *model.units, old.scale))
    low, high, kept, x = (xp.take(vector, columns) for vector in (model.low, model.high, live, model.x))
    smaller = Model(
        model.source, Entries(matrix.view(backend, scale)), lower, upper, (below, above), low, high, kept, x
    )
    return smaller, Undo(lambda x: backend.expand(x, live), lambda y, _: backend.expand(y, live_rows))


def scaled_system(model: Model) -> tuple[System, Undo]:
    """Columns are scaled by the root of their sum of magnitudes (Pock and Chambolle), and rows to length 1 after that.

    On twenty public models that did better than unit columns, and than more rounds of either.
    """
    xp, entries, backend = model.xp, model.entries, model.source.backend
    counted = model.numbers(model.live_rows)
    sums = backend.total(entries.positive.transposed(counted) - entries.negative.transposed(counted))[0]
    squares = 1 / xp.where(sums > 0, sums, 1.0)
    matrix = entries.all.mapped(lambda xp, values: values * values).view(backend, entries.all.scale**2)
    lengths = xp.sqrt(matrix.product(xp.where(model.live, squares, 0.0)))
    growth = 1 / xp.where((lengths > 0) & xp.isfinite(lengths), lengths, 1.0)
    system = replace(
        model.source, matrix=entries.all.view(backend, entries.all.scale * growth), lower=model.lower * growth,
        upper=model.upper * growth, floor=None, low=model.low, high=model.high, weights=None,
        bounded=bool(model.count_columns(xp.isfinite(model.low) | xp.isfinite(model.high))),
        given_units=(model.units[0] / growth, model.units[1] / growth), column_scale=xp.sqrt(squares),
    )  # fmt: skip
    return system, Undo(lift=lambda y, _: y * growth)


def _submatrix(
    backend: Backend, A: NativeArray, live_rows: Array, live: Array, rows: Array, columns: Array
) -> NativeArray:
    xp = backend.xp
    if not is_sparse(A):
        return xp.take(xp.take(A, rows, axis=0), columns, axis=1)
    index = A.indices.dtype
    stays = spread(A, live_rows) & xp.take(live, A.indices)
    entries, before = backend.positions(stays), xp.cumulative_sum(stays, dtype=index, include_initial=True)
    indptr = xp.concat([xp.take(before, xp.take(A.indptr, rows)), before[-1:]])
    indices = xp.take(xp.cumulative_sum(live, dtype=index) - 1, xp.take(A.indices, entries))
    return csr(backend.place, xp.take(A.data, entries), indices, indptr, (rows.shape[0], columns.shape[0]))
