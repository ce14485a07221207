"""The language of the CPU kernels against NumPy, and the cache of their code."""

import concurrent.futures
import sys
import textwrap
import threading
import tracemalloc

import numpy as np
import pytest
from support import library

library("llvmlite")

from gpuproj.backends.cpu import jit  # noqa: E402
from gpuproj.backends.cpu.fused import JitBackend  # noqa: E402
from gpuproj.backends.cpu.jit import Kernel, LargestMagnitude, Sum, cache, in_lanes, span, where  # noqa: E402


@Kernel
def clip_and_measure(shard, x, top, out):
    total, largest = Sum(), LargestMagnitude()
    for j in in_lanes(*shard.part(x.shape[0]), 16):
        out[j] = where(x[j] > top, top, x[j])
        total.add(x[j])
        largest.add(x[j])
    return [total, largest]


def test_the_example_in_the_docstring():
    x, out = np.arange(20.0), np.empty(20)
    scope = vars(jit) | {"threads": 2, "x": x, "out": out}
    exec(textwrap.dedent("\n".join(line for line in jit.__doc__.splitlines() if line.startswith("  "))), scope)
    assert (out == x + 0.5).all() and scope["squares"] == np.sum(out**2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, np.int32, np.uint32, np.int8, bool])
@pytest.mark.parametrize("step", [1, 3, -1])
def test_every_length_type_and_stride_and_nothing_beyond(dtype, step):
    for size in range(45):
        x = np.random.default_rng(size).integers(0 if dtype is np.uint32 else -100, 100, 150).astype(dtype)
        x, room = x[::step][:size], np.full(160, -7.0)
        out = room[5:-5][::step][:size]
        found = clip_and_measure(1 + size % 3, x, 20, out)
        assert found == [x.sum(), np.abs(x.astype(float)).max(initial=0)] and (out == np.minimum(x, 20.0)).all()
        out[:] = -7
        assert (room == -7).all()


def test_unsigned_entries_keep_their_size():
    assert clip_and_measure(1, np.full(9, 2**32 - 1, np.uint32), 0, np.empty(9)) == [9 * (2**32 - 1), 2**32 - 1]


@pytest.mark.parametrize("place", [0, 20, 49, 50, 99])
def test_a_nan_in_any_lane_or_shard_is_found(place):
    x = np.ones(100)
    x[place] = np.nan
    assert np.isnan(clip_and_measure(2, x, 0, np.empty(100))).all()


@pytest.mark.parametrize("top", [3, 3.0, np.float32(3), np.int8(3), np.array(3.0)], ids=repr)
def test_any_number_is_a_float(top):
    clip_and_measure(1, np.array([1.0, 5]), top, out := np.empty(2))
    assert out.tolist() == [1, 3]


def test_vectors_of_positions_and_arrays_of_any_layout(tmp_path):
    @Kernel
    def pick(shard, cube, rows, out):
        for k in span(0, cube.shape[2]):
            for i in in_lanes(0, rows.shape[0]):
                out[i, k] = cube[1, rows[i], k]

    cube = np.memmap(tmp_path / "cube", float, "w+", shape=(4, 5, 6), order="F")
    cube[...], rows = np.arange(120).reshape(cube.shape), np.random.default_rng(0).integers(0, 5, 11)
    pick(1, cube, rows, out := np.empty((11, 6)))
    assert (out == cube[1, rows]).all()


@pytest.mark.parametrize(
    ("x", "out", "error", "words"),
    [
        ([1.0], np.empty(1), TypeError, "list"),
        (np.ones(2, complex), np.empty(2), TypeError, "complex128"),
        (np.ones(2, np.dtype(float).newbyteorder()), np.empty(2), TypeError, "f8"),
        (np.ones((1,) * 4), np.empty(1), TypeError, "4 dimensions"),
        (np.ones((2, 2)), np.empty(2), IndexError, "2 indices"),
        (np.ones(2), np.frombuffer(bytes(16)), ValueError, "read-only"),
    ],
)
def test_bad_arguments_are_refused(x, out, error, words):
    with pytest.raises(error, match=words):
        clip_and_measure(1, x, 0, out)


def test_mistakes_in_a_kernel_are_refused():
    with pytest.raises(TypeError, match="use `when` or `where`"):
        Kernel(lambda shard, x: x[0] > 0 and None)(1, np.ones(1))

    @Kernel
    def sum_without_a_variable(shard, x):
        total = 0.0
        for j in span(0, x.shape[0]):
            total = total + x[j]
        x[0] = total

    with pytest.raises(RuntimeError, match="has to be a Variable"):
        sum_without_a_variable(1, np.ones(3))


def test_a_call_keeps_nothing():
    x, out = np.ones(8), np.empty(8)
    clip_and_measure(2, x, 0, out)
    references = sys.getrefcount(x)
    tracemalloc.start()
    for _ in range(1000):
        clip_and_measure(2, x, 0, out)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 10_000 and sys.getrefcount(x) == references


@pytest.mark.skipif(sys.platform == "win32", reason="there are no locks on Windows")
def test_one_makes_the_code_while_the_others_wait(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path])
    monkeypatch.setattr(cache, "_LONGEST_WAIT", 100)
    made, all_have_missed, lock = [], threading.Barrier(3), cache._lock
    monkeypatch.setattr(cache, "_lock", lambda file: (all_have_missed.wait(), lock(file)))
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: cache.cached("name", lambda: made.append(1) or b"code"), range(3)))
    assert found == [b"code"] * 3 and made == [1]


def test_a_folder_that_cannot_be_written_is_passed_over(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    folders = [tmp_path / "file" / "below", tmp_path / "free"]
    monkeypatch.setattr(cache, "folders", lambda: folders[:1])
    assert [cache.cached("name", lambda code=code: code) for code in (b"one", b"two")] == [b"one", b"two"]
    monkeypatch.setattr(cache, "folders", lambda: folders)
    assert [cache.cached("name", lambda code=code: code) for code in (b"one", b"two")] == [b"one", b"one"]


def test_either_variable_names_the_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("GPUPROJ_CACHE_DIR", raising=False)
    for name in ("NUMBA_CACHE_DIR", "GPUPROJ_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
        assert [each.parent for each in cache.folders.__wrapped__()] == [tmp_path / name]


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_the_functions_are_right_to_two_roundings(name):
    random = np.random.default_rng(0)
    sizes = np.r_[0, 1, np.inf, np.nan, 5e-324, 709.78, 709.79, 745.1, 745.2, 10.0 ** random.uniform(-320, 308, 9000)]
    sizes = np.r_[sizes, random.uniform(0, 3, 9000), random.uniform(0, 750, 9000), 1 + 1e-9 * random.normal(size=99)]
    x = np.r_[sizes, -sizes]
    found = JitBackend(1).elementwise(lambda xp, x: getattr(xp, name)(x), x)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, getattr(np, name)(x), rtol=4.5e-16, atol=1e-323)
