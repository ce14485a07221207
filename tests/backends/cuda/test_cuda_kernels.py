"""The CUDA kernels against SciPy: on a GPU if there is one, and else under the shim, also with its sanitizers."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import need_double

from gpuproj.backends.cuda.source import file_source
from gpuproj.backends.protocol import Selection
from gpuproj.helpers.arrays import place_of


@pytest.fixture(params=["shim", "address", "thread", "blocks", pytest.param("gpu", marks=pytest.mark.device)])
def where(request):
    return request.param


@pytest.fixture
def backend(where, monkeypatch):
    if where != "gpu":
        monkeypatch.setattr(need_double().RawModule, "sanitizer", None if where == "shim" else where)
    import cupy

    from gpuproj.backends.cuda.fused import CudaBackend

    return CudaBackend(place_of(cupy.empty(0)))


@pytest.mark.parametrize(("items", "size"), [(300, 3), (9, 70), (2, 2100), (3, 0)])
def test_passes_over_items(backend, items, size):
    """On views, with a thread, a warp or several blocks for each item."""
    random, put = np.random.default_rng(0), backend.place.put
    rows, factors = random.normal(size=(3, items, size + 1)), random.normal(size=(items, 3))
    own, written, dots = put(rows)[:, :, 1:], put(np.zeros((size, 2 * items))).T, put(np.zeros((items, 3, 2)))
    rows = rows[:, :, 1:]
    given = own[0, ...], own[1, 0, :], put(factors)[:, 1:2], 2.0
    total, top = backend.fused_items(_over_items, *given, out=[written[::2, :]])
    backend.combine_items(put(factors), own, written[1::2, :])
    backend.dots_of_items(own, 2, 0, dots)
    expected = rows[0] * factors[:, 1:2] + rows[1, 0]
    assert_allclose(written.get()[::2], expected)
    assert_allclose(np.c_[total.get(), top.get()], np.c_[2 * expected.sum(axis=1), abs(expected).max(1, initial=0)])
    assert_allclose(written.get()[1::2], np.einsum("kr,rkj->kj", factors, rows))
    assert_allclose(dots.get(), np.einsum("rkj,skj->krs", rows, rows[[2, 0]]))


def _over_items(xp, rows, vector, column, number):
    found = rows * column + vector
    return (found,), (number * found,), (xp.abs(found),)


def with_lengths(lengths, n, value="float64", index="int32"):
    random = np.random.default_rng(0)
    columns = np.concatenate([[], *(np.sort(random.choice(n, length, replace=False)) for length in lengths)])
    indptr = np.append(0, np.cumsum(lengths))
    A = scipy.sparse.csr_array(
        (random.normal(size=columns.size).astype(value), columns, indptr), shape=(len(lengths), n)
    )
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


def check_matrix(backend, A, real="float64"):
    from gpuproj.helpers.matrices import csr

    put, (m, n), random = backend.place.put, A.shape, np.random.default_rng(1)
    tolerance = dict.fromkeys(("rtol", "atol"), 1e-10 if real == "float64" else 2e-4)
    scale, lower, y = (random.uniform(0.5, 1, m).astype(real) for _ in range(3))
    x = random.normal(size=(3, n)).astype(real)
    on_device = csr(backend.place, put(A.data), put(A.indices), put(A.indptr), A.shape)
    matrix = backend.matrix(on_device, np.dtype(real)).view(backend, put(scale))
    scaled = scipy.sparse.diags_array(scale.astype(float)) @ A

    def check(matrix, expected, x, lower, y):
        z = expected @ x
        r = z.clip(lower, lower + 1) - z
        d, residual = matrix.sweep(put(x), put(lower), put(lower + 1))
        assert_allclose(residual.r.get(), r, **tolerance)
        assert_allclose(d.get(), expected.T @ r, **tolerance)
        measures = r @ r, abs(r).max(initial=0), (abs(r) / np.maximum(1, abs(z + r))).max(initial=0)
        assert_allclose(backend.read(*residual[1:]), measures, **tolerance)
        assert_allclose(matrix.product(put(x)).get(), z, **tolerance)
        assert_allclose(matrix.transposed(put(y)).get(), expected.T @ y, **tolerance)

    check(matrix, scaled, x[0], lower, y)
    assert_allclose(matrix.row_squares(2.0).get(), 4 * (A.astype(float) ** 2).sum(axis=1), **tolerance)
    assert_allclose(matrix.column_squares(put(y)).get(), (scaled**2).T @ y, **tolerance)
    rows = np.flatnonzero(np.arange(m) % 4 != 3)
    starts = (0, rows.size // 3, rows.size // 3, rows.size)
    blocks = scipy.sparse.block_diag([scaled[rows[a:b]] for a, b in itertools.pairwise(starts)], format="csr")
    check(matrix.select(Selection(put(rows), starts, blocks.nnz)), blocks, x.ravel(), lower[rows], y[rows])


REALS = ["float32", "float64"]
SHAPES = {
    "empty rows": lambda: with_lengths([0, 3, 0, 0, 5, 1, 0] * 5, 11),
    "huge rows, one not selected": lambda: with_lengths([3] * 201 + [301, 3, 299] + [3] * 200, 301),
    "a huge column": lambda: with_lengths([1] * 201 + [301] + [1] * 50, 301).T.tocsr(),
    "a warp a row": lambda: with_lengths([67] * 9, 71),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_matrix_kernels(backend, shape):
    check_matrix(backend, SHAPES[shape]())


@pytest.mark.parametrize("where", ["shim", pytest.param("gpu", marks=pytest.mark.device)])
class TestWithoutSanitizers:
    @pytest.mark.parametrize("types", list(itertools.product(REALS, REALS, ["int32", "int64"])), ids="-".join)
    def test_every_type(self, backend, types):
        check_matrix(backend, with_lengths([3] * 99 + [700, 0], 701, *types[1:]), types[0])

    @pytest.mark.parametrize("rows", [0, 2])
    def test_no_entries(self, backend, rows):
        check_matrix(backend, scipy.sparse.csr_array((rows, 3)))

    def test_a_row_of_thirty_thousand(self, backend):
        check_matrix(backend, with_lengths([3] * 3000 + [30_000], 30_001))

    def test_blocks_take_several_turns(self, backend, monkeypatch):
        monkeypatch.setattr("gpuproj.backends.cuda.launch.MOST_BLOCKS", 2)
        check_matrix(backend, with_lengths([3] * 900 + [800] * 3, 801))

    def test_float32_is_summed_in_float64_and_repeats(self, backend):
        values = backend.place.put(np.float32([1e8, 1, -1e8] * 3001))
        sums = [backend.segments((0, 9003)).sum(values).get() for _ in range(2)]
        assert_array_equal(sums, [[3001], [3001]])

    def test_a_nan_is_not_lost(self, backend):
        z, sides = backend.place.put(np.where(np.arange(3000) == 1700, np.nan, 2)), backend.place.put(np.ones(3000))
        assert np.isnan(backend.read(*backend.residual(z, sides, sides)[1:])).all()


def weighted_move(xp, z, w, t, weights):
    z = z + t * w
    return [z], [z * (w if weights is None else weights * w)], [xp.abs(z)]


@pytest.mark.parametrize("size", [0, 33, 2500])
def test_vector_kernels(backend, size):
    put, random = backend.place.put, np.random.default_rng(2)
    z, w, lower, weights = random.normal(size=(4, size))
    rows, upper = random.normal(size=(3, size)), lower + 1
    assert_allclose(float(backend.dot(put(z), put(w))), z @ w)
    assert_allclose(backend.read(backend.dots(put(rows), 2, 0)), (rows @ rows[[2, 0]].T).ravel())
    assert_allclose(backend.dot(put(rows), put(rows[::-1])).get(), (rows * rows[::-1]).sum(axis=1))
    assert_allclose(backend.combine(np.array([1.0, 2, 3]), put(rows), put(z)).get(), [1, 2, 3] @ rows)
    residual, r = backend.residual(put(z), put(lower), put(upper)), z.clip(lower, upper) - z
    assert_allclose(residual.r.get(), r)
    assert_allclose(backend.read(*residual[1:3]), [r @ r, abs(r).max(initial=0)])
    for given, factor in ((None, 1), (put(weights), weights)):
        out = put(w)
        found = backend.read(*backend.fused(weighted_move, put(z), put(w), put(0.3), given, out=[out]))
        assert_allclose(out.get(), z + 0.3 * w)
        assert_allclose(found, [(z + 0.3 * w) @ (factor * w), abs(z + 0.3 * w).max(initial=0)])
    starts = (0, 0, size // 7, size, size)
    parts, segments = np.split(abs(z), starts[1:-1]), backend.segments(starts)
    assert_allclose(segments.sum(put(abs(z))).get(), [part.sum() for part in parts])
    assert_allclose(segments.max(put(abs(z))).get(), [part.max(initial=0) for part in parts])


@pytest.mark.parametrize(
    ("sanitizer", "sound", "broken", "complaint"),
    [
        ("thread", "= value;\n    __syncthreads();", "= value;", "data race"),
        ("address", "i < size;", "i <= size;", "heap-buffer-overflow"),
    ],
)
def test_the_sanitizers_catch_a_planted_fault(double, monkeypatch, sanitizer, sound, broken, complaint):
    monkeypatch.setattr(double.RawModule, "sanitizer", sanitizer)
    code = file_source("vectors", REAL="float64").code
    assert sound in code
    kernel, v = double.RawModule(code=code.replace(sound, broken)).get_function("paired_dots"), double.ones(300)
    with pytest.raises(RuntimeError, match=complaint):
        kernel((1,), (256,), (300, 1, v, v, double.empty(1), double.zeros(1, dtype="uint32"), double.empty(1)))


def test_the_double_rejects_a_wrong_argument(double):
    kernel = double.RawModule(code=file_source("vectors", REAL="float64").code).get_function("combine")
    v = double.ones(4)
    for wrong in (double.ones(4, dtype="float32"), double.ones(8)[::2], np.ones(4), 1.0):
        with pytest.raises(TypeError, match="combine takes f8"):
            kernel((1,), (256,), (4, 1, wrong, v, v))
    with pytest.raises(TypeError, match="takes i8"):
        kernel((1,), (256,), (np.int32(4), 1, v, v, v))
