"""Every fused kernel of the CPU against the library's, which NumPy and SciPy compute."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from support import library

from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.backends.protocol import Selection
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import Largest, RootOfSum, Threshold

library("llvmlite")


def clipped(xp, z, w, t, top):
    z = xp.minimum(z + t * w, 1.0 if top is None else top)
    return [z], [z * w, xp.sqrt(xp.abs(z))], [xp.abs(z)]


def signs(xp, z, w):
    return xp.where((z > 0) & ~(w == 0), z / xp.maximum(w * w, 1.0), -z), z < w


def of_matrices(backend, random, dtype, shape):
    m, n = shape
    is_entry = random.random(shape) < 0.2
    is_entry[: m // 2] = abs(np.arange(n) - np.linspace(0, n, m // 2)[:, None]) < n / 3
    dense = (is_entry * random.normal(size=shape)).astype(dtype)
    x, y, scale = (random.normal(size=size).astype(dtype) for size in ((11, n), (11, m), m))
    y *= random.random(y.shape) < 0.7
    rows, sides = np.arange(0, m, 2), np.ones(m, dtype)
    for A in (dense, scipy.sparse.csr_array(dense)):
        matrix = backend.matrix(A, dtype).view(backend, scale)
        d, residual = matrix.sweep(x[0], -sides, sides, 2 * sides)
        yield from (d, *residual, matrix.product(x[0]), matrix.transposed(y[0]), matrix._least_entries())
        yield from (matrix.row_squares(2.0), matrix.column_squares(abs(y[0])))
        yield from (matrix.products(x.astype(float)), matrix.transposed_products(y.astype(float)))
        yield matrix.dense_block(rows, np.arange(0, n, 3), y[0, rows])
        some = matrix.select(Selection(rows, (0, rows.size), int(is_entry[rows].sum())))
        yield from (some.product(x[0]), some.transposed(y[0, rows]))


def of_vectors(backend, random, dtype, size):
    rows, items = random.normal(size=(5, size)).astype(dtype), random.normal(size=(5, 3, size)).astype(dtype)
    z, w, top, *_ = rows
    yield from (backend.dot(z, w), backend.dot(rows, rows[::-1]), backend.dots(rows, 1, 3))
    yield from (backend.combine(np.arange(5.0), rows, np.empty_like(z)), *backend.residual(z, w, w + 1))
    backend.dots_of_items(items, 1, 3, dots := np.empty((3, 5, 2)))
    yield dots
    for stack in (items, items[1:], items[:, :, :9].transpose(2, 1, 0).copy().transpose(2, 1, 0)):
        yield backend.combine_items(random.normal(size=(3, len(stack))), stack, np.empty(stack.shape[1:], dtype))
    yield from (*backend.elementwise(signs, z, w[::-1]), *backend.elementwise(signs, rows, rows[:, 0]))
    for given in ((z, w, 0.5, None), (z[::-1], backend.indexed(w, random.integers(0, size, size)), 2, top)):
        yield from (*backend.fused(clipped, *given, out=[out := np.empty_like(z)]), out)
    yield from (*backend.fused_items(clipped, items[0], w, items[1, :, :1], 0.3, out=[items[2]]), items[2])
    runs = Runs(backend, [size // 3, size - size // 3])
    for search in (RootOfSum(runs), Threshold(runs, radius=size / 9), Largest(runs, rank=1, floor=0.0)):
        yield from backend.search(search, abs(z))


def of_a_factor(backend, random):
    square = scipy.sparse.csc_array(random.normal(size=(30, 30)) * (random.random((30, 30)) < 0.2) + 4 * np.eye(30))
    yield backend.substitution(scipy.sparse.linalg.splu(square))(random.normal(size=(11, 30)))


@pytest.mark.parametrize(("shape", "size"), [((7, 5), 3), ((40, 77), 77), ((700, 300), 100_003)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fused_kernels_agree_with_the_library(monkeypatch, dtype, shape, size):
    from gpuproj.backends.cpu import windows
    from gpuproj.backends.cpu.fused import JitBackend

    monkeypatch.setattr(windows, "_LEAST_ENTRIES", 10_000)
    monkeypatch.setattr(windows, "_LEAST_FILL", 1)

    def everything(backend):
        random = np.random.default_rng(0)
        yield from of_matrices(backend, random, dtype, shape)
        yield from of_vectors(backend, random, dtype, size)
        yield from of_a_factor(backend, random)

    tolerance = 1000 * np.finfo(dtype).eps
    for k, (found, expected) in enumerate(zip(everything(JitBackend(3)), everything(ScipyBackend()), strict=True)):
        largest = np.max(np.abs(expected), where=np.isfinite(expected), initial=1)
        assert_allclose(np.asarray(found, float), expected, rtol=0, atol=tolerance * largest, err_msg=f"result {k}")


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("shape", "way"), [((5, 300_001), "_suits_tiles"), ((3500, 128 * 128), "_suits_padding")])
def test_products_that_are_laid_out_for_the_cache(threads, shape, way):
    from gpuproj.backends.cpu.fused import JitBackend

    A = scipy.sparse.csr_array(scipy.sparse.random(*shape, density=0.01, random_state=np.random.default_rng(0)))
    matrix, y = JitBackend(threads).matrix(A, np.float64), np.arange(shape[0]) % 3 - 1.0
    assert getattr(matrix, way)() and np.allclose(matrix.transposed(y), y @ A, rtol=0, atol=1e-13)
    assert matrix.backend.entries_read == A[y != 0].nnz
    assert np.allclose(matrix.product(y @ A), A @ (y @ A), rtol=1e-13, atol=1e-11)
    assert np.allclose(matrix.transposed(y, np.empty(shape[1])), y @ A, rtol=0, atol=1e-13)
