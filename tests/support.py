"""The backends under test, and checks of an answer that use none of gpuproj's code."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj.backends.choice import choose_backend
from gpuproj.helpers.arrays import place_of

ROOT = Path(__file__).parents[1]
PAPER_METHODS = ["daccim", "acipa", "epacim", "ipacim", "epa"]
METHODS = ["auto", *PAPER_METHODS]
ENGINES = [
    "numpy-library",
    "numpy-fused",
    "strict-library",
    "double-library",
    "double-fused",
    "gpu-library",
    "gpu-fused",
]
INF = np.inf


def python(*arguments, **keywords):
    """A new interpreter, in which `cupy` is the real one."""
    settings = {"capture_output": True, "text": True, "timeout": 300, "check": False} | keywords
    return subprocess.run([sys.executable, *map(str, arguments)], **settings)


if "GPUPROJ_TESTS_HAVE_GPU" not in os.environ:
    _probe = python("-c", "import cupy; assert cupy.cuda.runtime.getDeviceCount()")
    os.environ["GPUPROJ_TESTS_HAVE_GPU"] = str(int(_probe.returncode == 0))
HAS_GPU = os.environ["GPUPROJ_TESTS_HAVE_GPU"] == "1"


def need(present, what):
    """Skip without a tool, except in CI, which installs them all."""
    if not present:
        (pytest.fail if os.environ.get("GPUPROJ_REQUIRE_TOOLS") else pytest.skip)(f"needs {what}")


def library(name):
    """An optional library, without which the test or its whole module is skipped."""
    if not os.environ.get("GPUPROJ_REQUIRE_TOOLS"):
        pytest.importorskip(name, reason=f"needs {name}")
    return importlib.import_module(name)


def pyradplan():
    """It is imported with the double hidden, since it would take that for CuPy."""
    with pytest.MonkeyPatch.context() as patch:
        for name in () if HAS_GPU else ("cupy", "cupyx"):
            patch.setitem(sys.modules, name, None)
        return pytest.importorskip("pyRadPlan", reason="needs the pyradplan extra")


def need_double():
    if HAS_GPU:
        pytest.skip("the real CuPy is in use; set CUDA_VISIBLE_DEVICES= to test on its double")
    need(shutil.which("g++") and sys.platform == "linux", "g++ on Linux")
    import cupy

    return cupy


def tune(monkeypatch, settings, **values):
    """Change fields of one of the frozen settings objects."""
    for name, value in values.items():
        assert name in vars(settings)
        monkeypatch.setitem(vars(settings), name, value)


class Engine:
    def __init__(self, name):
        self.library, self.kernels = name.split("-")
        self.is_cupy = self.library in ("double", "gpu")
        self.repeats = not (self.is_cupy and self.kernels == "library")
        """cuSPARSE does not promise the same bits twice."""
        if self.library == "double":
            need_double().ledger.reset()

    def put(self, value):
        if self.library == "numpy" or not (isinstance(value, np.ndarray) or scipy.sparse.issparse(value)):
            return value
        if self.is_cupy:
            import cupy
            import cupyx.scipy.sparse

            return cupyx.scipy.sparse.csr_array(value) if scipy.sparse.issparse(value) else cupy.asarray(value)
        import array_api_strict as xp

        xp.set_array_api_strict_flags(boolean_indexing=False, data_dependent_shapes=False)
        return xp.asarray(value.toarray() if scipy.sparse.issparse(value) else value, device=xp.Device("device1"))

    def get(self, array):
        if self.library == "numpy":
            assert type(array) is np.ndarray
            return array
        if self.is_cupy:
            return array.get()
        import array_api_strict as xp

        assert array.device == xp.Device("device1")
        return np.from_dlpack(array.to_device(xp.Device("CPU_DEVICE")))

    def solve(self, A, upper=None, **keywords):
        """With A on this engine's device. A `Problem` is taken apart."""
        if isinstance(A, gpuproj.Problem):
            A, upper, keywords = A.A, A.upper, {"lower": A.lower, "bounds": A.bounds, "weights": A.weights} | keywords
        if isinstance(A, list):
            A = scipy.sparse.csr_array(np.array(A, float))
        return gpuproj.solve(self.put(A), upper, kernels=self.kernels, **keywords)

    def assert_same(self, found, expected):
        """For two runs that do the same arithmetic."""
        tolerance = 0 if self.repeats else 1e3 * np.finfo(found.dtype).eps ** 0.75
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)

    def iterates(self, *arguments, **keywords):
        seen = []
        self.solve(*arguments, callback=lambda iterate: seen.append(self.get(iterate.x)), **keywords)
        return np.array(seen)


def backend_of(engine):
    return choose_backend(np.eye(1), 0, place_of(engine.put(np.eye(1))), None, engine.kernels, 2)


def _unit_rows(problem):
    A = scipy.sparse.csr_array(problem.A, dtype=float)
    norms = scipy.sparse.linalg.norm(A, axis=1)
    return A, np.where(norms > 0, norms, 1)


def violation(problem, x):
    """As the manual defines it. A point outside the bounds, by however little, fails."""
    assert ((problem.bounds[0] <= x) & (x <= problem.bounds[1])).all()
    A, norms = _unit_rows(problem)
    entries = scipy.sparse.coo_array(A)
    least = np.full(A.shape[0], INF)
    np.minimum.at(least, entries.row, np.where(entries.data == 0, INF, abs(entries.data)))
    norms = np.minimum(norms, 100 * np.maximum(1, least))
    z = A @ np.asarray(x, float)
    side = np.clip(z, problem.lower, problem.upper)
    return np.max(abs(z - side) / np.maximum(norms, abs(side)), initial=0)


def half_squares(problem, x):
    A, norms = _unit_rows(problem)
    z = A @ x
    return (
        np.sum(
            (1 if problem.weights is None else problem.weights)
            * ((z - z.clip(problem.lower, problem.upper)) / norms) ** 2
        )
        / 2
    )


def assert_proves(problem, y, x):
    A, _ = _unit_rows(problem)
    sides = np.where(y > 0, problem.upper, np.where(y < 0, problem.lower, 0))
    g = A.T @ y
    corner = np.where(g > 0, *problem.bounds)
    residuals = np.where(np.isinf(corner), abs(g), 0)
    assert (residuals <= 1e-12 * (abs(A).T @ abs(y))).all()
    assert g @ np.where(np.isinf(corner), 0, corner) - y @ sides > residuals @ abs(x)


def roomy(seed=0, m=30, n=8, bounded=True):
    """Rows of every kind and scale around a known point. Returns the problem and that point."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(m, n)) * (random.random((m, n)) < 0.6) * 10.0 ** random.integers(-3, 4, (m, 1))
    point, size = random.normal(size=n), np.linalg.norm(A, axis=1)
    lower, upper = (A @ point + sign * size * random.uniform(0.2, 1, m) for sign in (-1, 1))
    lower[::3], upper[1::3] = -INF, INF
    bounds = (np.where(np.arange(n) % 2, point - 0.3, -INF), point + 0.5) if bounded else None
    return gpuproj.Problem(scipy.sparse.csr_array(A), upper, lower=lower, bounds=bounds), point


def conflicting(seed=0, m=30, n=6, **keywords):
    """Far more narrow slabs than the variables can meet."""
    random = np.random.default_rng(seed)
    A, middle = random.normal(size=(m, n)) * random.uniform(0.1, 10, (m, 1)), random.normal(size=m) * 5
    return gpuproj.Problem(scipy.sparse.csr_array(A), middle + 0.1, lower=middle - 0.1, **keywords)


def few_rows_matter():
    random = np.random.default_rng(0)
    A = scipy.sparse.random_array((2100, 100), density=1, rng=random, format="csr")
    z = A @ random.uniform(0, 1, 100)
    tight = np.arange(2100) % 30 == 0
    return gpuproj.Problem(
        A, np.where(tight, z + 0.01, z + 30), lower=np.where(tight, z - 0.01, -INF), bounds=(0, None)
    )


def ill_conditioned():
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.normal(size=(60, 60)))[0] for _ in range(2))
    A = scipy.sparse.csr_array(U * np.geomspace(1, 1e-5, 60) @ V)
    b = A @ random.uniform(0, 100, 60)
    return gpuproj.Problem(A, b, lower=b, bounds=(0, None))


def ill_conditioned_among_loose_rows():
    hard, loose = ill_conditioned(), np.random.default_rng(1).normal(size=(3400, 60))
    upper, lower = np.append(hard.upper, np.full(3400, 1e4)), np.append(hard.lower, np.full(3400, -INF))
    return gpuproj.Problem(scipy.sparse.vstack([hard.A, loose], "csr"), upper, lower=lower, bounds=(0, None))


def model_like(seed=0, conflict=False, m=40, n=50):
    """As people write them: with singleton rows, fixed variables, slacks and sides that cannot bind."""
    random = np.random.default_rng(seed)
    A = random.integers(-4, 5, (m, n)) * (random.random((m, n)) < 0.15)
    A[:8] = np.eye(n)[random.integers(0, 6, 8)] * random.choice([-2, 3], (8, 1))
    A[:, -8:] = np.eye(m)[:, random.integers(8, 16, 8)] * random.choice([-1, 2], 8)
    point = random.integers(-3, 4, n)

    def around(values):
        return [values + sign * random.choice([0, 0, 1, 2, 99, INF, INF], values.size) for sign in (-1, 1)]

    moved = A @ point + conflict * A.any(axis=1) * random.integers(-9, 10, m) * (np.arange(m) >= 6)
    lower, upper = around(moved)
    return gpuproj.Problem(scipy.sparse.csr_array(A), upper, lower=lower, bounds=tuple(around(point)))
