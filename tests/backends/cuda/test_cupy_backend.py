"""How the CuPy backends treat a device, as the test double records it."""

import numpy as np
import pytest
from support import conflicting, few_rows_matter, ill_conditioned, roomy, tune, violation

import gpuproj
from gpuproj import generators
from gpuproj.methods.limap.settings import DIRECTIONS


def test_the_double_is_strict(double):
    on_device = double.ones(3)
    for misuse in (np.asarray, np.sum, lambda a: a + np.ones(3), lambda a: np.ones(3) * a, lambda a: a[a > 0]):
        with pytest.raises(TypeError):
            misuse(on_device)


def per_iteration(double, problem, first, last, **settings):
    """Waits and launches, without those of set-up and of the verdict."""
    counts = []
    for iterations in (first, first, last):
        double.ledger.reset()
        result = gpuproj.solve(problem, backend="cupy", max_iter=iterations, tol=0, **settings)
        assert result.iterations == iterations
        counts.append([double.ledger.waits, double.ledger.launches])
    return np.subtract(counts[2], counts[1]) / (last - first)


# The launches are those that docs/gpu.md gives for the fused kernels.
@pytest.mark.parametrize(
    ("method", "waits", "launches"),
    [("daccim", 0.1, 19), ("epacim", 0.1, 14), ("auto", 1, 20), ("acipa", 5, 420), ("ipacim", 5, 420)],
)
def test_budgets_of_waits_and_launches(double, kernels, method, waits, launches):
    span = (1, 4) if "ipa" in method or "ipacim" in method else (10, 30)
    found = per_iteration(double, generators.tomography(10, 6), *span, method=method, kernels=kernels)
    assert found[0] <= waits
    assert kernels == "library" or found[1] <= launches


def test_the_working_set_adds_no_wait_and_newtons_step_one(double, monkeypatch):
    assert per_iteration(double, few_rows_matter(), 5, 45, kernels="library")[0] <= 1
    tune(monkeypatch, DIRECTIONS, unscaled_steps=1)
    waits, launches = per_iteration(double, ill_conditioned(), 18, 24, kernels="library")
    assert waits <= 2 and launches > 300, "Newton's steps take far more launches than the others"


@pytest.mark.parametrize("method", ["auto", "daccim", "acipa"])
def test_device_input_never_comes_to_the_host(double, kernels, method, capsys):
    import cupyx.scipy.sparse

    problem = generators.random(450, 180, 0.05)
    A, b = cupyx.scipy.sparse.csr_array(problem.A), double.asarray(problem.upper)
    double.ledger.reset()
    result = gpuproj.solve(A, b, method=method, kernels=kernels, max_iter=3 if method == "acipa" else 20, progress=True)
    assert isinstance(result.x, double.ndarray) and result.backend == "cupy"
    assert double.ledger.largest_read <= 160, "the scalars of a step, however large the problem"
    assert "violation" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_x_returns_to_where_a_came_from(double, kernels, dtype):
    problem, _ = roomy()
    result = gpuproj.solve(problem, backend="cupy", kernels=kernels, dtype=dtype)
    assert type(result.x) is np.ndarray and violation(problem, result.x) <= 1e-4
    on_cpu = gpuproj.solve(double.asarray(problem.A.toarray()), problem.upper, backend="numpy", kernels=kernels)
    assert isinstance(on_cpu.x, double.ndarray) and on_cpu.backend == "numpy"


def test_float32_proves_with_host_data(double):
    assert gpuproj.solve(conflicting(), backend="cupy", kernels="library", dtype="float32").status == "infeasible"


def test_the_current_device_and_stream_are_honoured(double, kernels):
    problem, devices = roomy()[0], set()
    gpuproj.solve(problem, backend="cupy", kernels=kernels)
    double.ledger.reset()
    with double.cuda.Device(1), double.cuda.Stream() as stream:
        gpuproj.solve(problem, backend="cupy", kernels=kernels, callback=lambda step: devices.add(step.x.device.id))
    assert devices == {1} and double.ledger.streams == {stream}


def test_data_on_another_device_is_solved_there(double, kernels):
    with double.cuda.Device(1):
        A = double.asarray([[1.0, 1], [1, -1]])
    result = gpuproj.solve(A, [-1, -2], kernels=kernels)
    assert result.success and result.x.device.id == 1 and double.cuda.Device().id == 0
    assert "all rows" in result.report()


def test_running_out_of_memory_says_how_much_is_needed(double):
    double.ledger.memory_limit = 1_000_000
    with pytest.raises(MemoryError, match=r'needs about 10\.\d MiB.*"float32" needs about 6\.\d MiB'):
        gpuproj.solve(generators.zlatev(), backend="cupy", kernels="library")


@pytest.fixture
def new_device(double, monkeypatch):
    """No kernel is compiled or trusted yet."""
    from gpuproj.backends.cuda import devices, launch

    monkeypatch.setattr(devices, "_faults", {})
    caches = launch.vector_kernel, launch.row_kernel, launch.pass_kernel, launch.search_kernel
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def test_auto_checks_the_fused_kernels_once(new_device, double):
    launches = []
    for _ in range(2):
        double.ledger.reset()
        assert gpuproj.solve([[1.0]], -1, backend="cupy").kernels == "fused"
        launches.append(double.ledger.launches)
    assert launches[0] > launches[1] + 100


@pytest.mark.parametrize(
    ("sound", "broken", "warning"),
    [("offset > 0", "offset > 1", "disagree with cuSPARSE"), ("typedef", "typo", "failed to compile")],
)
def test_auto_falls_back_to_cusparse(new_device, monkeypatch, sound, broken, warning):
    from gpuproj.backends.cuda import source

    read = source._read
    monkeypatch.setattr(source, "_read", lambda name: read(name).replace(sound, broken))
    with pytest.warns(RuntimeWarning, match=warning):
        result = gpuproj.solve(roomy()[0], backend="cupy")
    assert (result.status, result.backend, result.kernels) == ("feasible", "cupy", "library")


@pytest.mark.parametrize(
    ("status", "driver", "message"),
    [(35, 0, "no NVIDIA driver"), (35, 12040, "only CUDA 12"), (100, 13000, "finds no device"), (999, 13000, "999")],
)
def test_what_is_missing_is_named(double, monkeypatch, status, driver, message):
    def fail():
        raise double.cuda.runtime.CUDARuntimeError(status)

    monkeypatch.setattr(double.cuda.runtime, "getDeviceCount", fail)
    monkeypatch.setattr(double.cuda.runtime, "driverGetVersion", lambda: driver)
    with pytest.raises(RuntimeError, match=message):
        gpuproj.solve([[1.0]], 1, backend="cupy")


def test_an_old_card_is_sent_to_cuda12(double, monkeypatch):
    monkeypatch.setattr(double.cuda.runtime, "getDeviceProperties", lambda _: {"major": 7, "minor": 0})
    with pytest.raises(RuntimeError, match=r"capability 7\.0.*gpuproj\[cuda12\]"):
        gpuproj.solve([[1.0]], 1, backend="cupy")
    monkeypatch.setattr(double.cuda.runtime, "runtimeGetVersion", lambda: 12090)
    assert gpuproj.solve([[1.0]], 1, backend="cupy", kernels="library").success


def test_large_uploads_are_not_pinned(double):
    gpuproj.solve(generators.zlatev(), backend="cupy", kernels="library", max_iter=1)
    assert double.ledger.uploaded > 400_000 and double.ledger.pinned <= 2**16


def loaded(double, kernels, A):
    from gpuproj.backends.cuda.devices import cupy_backend
    from gpuproj.helpers.arrays import HOST

    return cupy_backend(HOST, kernels).matrix(A, double.float64)


def test_wide_indices_on_the_device_are_narrowed(double, kernels):
    import cupyx.scipy.sparse

    A = cupyx.scipy.sparse.csr_array(roomy()[0].A)
    A.indices, A.indptr = A.indices.astype("int64"), A.indptr.astype("int64")
    assert loaded(double, kernels, A).lengths.dtype == "int32"


def test_newtons_matrix_has_only_the_active_rows_and_the_free_columns(double, kernels, monkeypatch):
    from gpuproj.backends.protocol import HessianTerm

    A, random = generators.random(4000, 300, 0.05).A, np.random.default_rng(0)
    weights, free, p = (np.arange(4000) % 100 == 0) * random.random(4000), np.arange(300) % 10 == 0, random.random(300)
    monkeypatch.setattr("gpuproj.backends.protocol._CHUNK_ENTRIES", 400)
    matrix = loaded(double, kernels, A)
    terms = [HessianTerm(matrix, double.asarray(weights)), HessianTerm(None, double.ones(300))]
    solver = matrix.backend.solver(terms, matrix.backend, False)
    double.ledger.reset()
    double.ledger.memory_limit = 8 * 4000
    solver.load(terms, double.asarray(free))
    assert double.ledger.written < 2 * A.nnz and double.ledger.waits <= 2
    expected = free * (A.T @ (weights * (A @ (free * p))) + p)
    np.testing.assert_allclose(solver.times(double.asarray(p)).get(), expected, atol=1e-12)


@pytest.mark.parametrize(("memory", "has_newton"), [(160 * 60**2, True), (160 * 59**2, False)])
def test_newtons_size_limit_follows_the_memory(double, monkeypatch, memory, has_newton):
    monkeypatch.setattr(double.cuda.runtime, "memGetInfo", lambda: (0, memory))
    tune(monkeypatch, DIRECTIONS, unscaled_steps=1)
    result = gpuproj.solve(ill_conditioned(), backend="cupy", kernels="library", method="limap", max_iter=150)
    assert result.success == has_newton


@pytest.mark.parametrize("method", ["daccim", gpuproj.ACIPA(blocks=1), gpuproj.EPA(inner_steps=2)], ids=str)
def test_long_rows_are_reduced_by_many_blocks(double, method):
    with pytest.raises(AssertionError, match="idle"):
        double.sum(double.ones((1, 5000)), axis=1)
    A, balls = np.arange(10_000.0).reshape(2, -1), [gpuproj.Ball(np.ones(5000), 1)]
    settings = {"bounds": (0, 1), "constraints": balls, "method": method, "kernels": "library", "max_iter": 2}
    found, expected = (gpuproj.solve(A, -1, backend=backend, **settings).x for backend in ("cupy", "numpy"))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_scalars_outlive_any_number_of_kernels_before_a_read(double):
    from gpuproj.backends.cuda.scalar_buffer import ScalarBuffer

    buffer = ScalarBuffer()
    for _ in range(3):
        claims = [buffer.claim(5) for _ in range(2000)]
        for number, (vector, _) in enumerate(claims):
            vector.set(np.full(5, float(number)))
        buffer.read([claims[-1][0]])
        assert [float(scalars[0]) for _, scalars in claims] == list(range(2000))


def test_least_entries_and_maxima_keep_every_digit(double):
    import cupyx.scipy.sparse
    import scipy.sparse

    from gpuproj.backends.cuda.library import CusparseBackend
    from gpuproj.helpers.arrays import place_of
    from gpuproj.helpers.matrices import least_entries

    A = np.random.default_rng(0).normal(size=(70, 3)) * np.geomspace(1e-300, 1e300, 70)[:, None]
    on_device = cupyx.scipy.sparse.csr_array(scipy.sparse.csr_array(A))
    assert (least_entries(on_device).get() == abs(A).min(axis=1)).all()
    runs = CusparseBackend(place_of(on_device)).segments([0, *range(0, 211, 3)])
    assert (runs.max(double.asarray(abs(A).ravel())).get() == [0, *abs(A).max(axis=1)]).all()
