import os
import signal
import sys
from pathlib import Path

import pairs
import pytest
from hypothesis import HealthCheck, settings
from support import ENGINES, HAS_GPU, Engine, need_double

if not HAS_GPU:
    sys.path.insert(0, str(Path(__file__).parent / "doubles"))
    # PyLops would try to use it.
    os.environ["CUPY_PYLOPS"] = "0"

# PyLops would load it for nothing.
os.environ["JAX_PYLOPS"] = "0"
# For the workers of `pytest -n`, whose idle threads would otherwise spin on each other's cores.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

_quiet = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **_quiet)
# pytest --hypothesis-profile=long
settings.register_profile("long", max_examples=3000, **_quiet)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--whole-table", action="store_true", help="every combination of a test's parameters, and not only every pair"
    )


def pytest_collection_modifyitems(config, items):
    # A case that is asked for by its whole name runs.
    if not config.getoption("whole_table") and not any("[" in argument for argument in config.args):
        others = pairs.left_out(items)
        config.hook.pytest_deselected(items=list(others))
        items[:] = [item for item in items if item not in others]


def pytest_runtest_setup(item):
    if item.get_closest_marker("device") and not HAS_GPU:
        pytest.skip("no GPU")


@pytest.fixture(params=[pytest.param(name, marks=[pytest.mark.device] if "gpu" in name else []) for name in ENGINES])
def engine(request):
    """Every backend, with each of its kernels."""
    return Engine(request.param)


@pytest.fixture(params=["library", "fused"])
def kernels(request):
    return request.param


@pytest.fixture
def double():
    """The test double of CuPy, with its ledger cleared."""
    cupy = need_double()
    cupy.ledger.reset()
    yield cupy
    cupy.ledger.reset()


@pytest.fixture
def without_clarabel(monkeypatch):
    """For tests of the other solvers, on problems that it would take from them."""
    monkeypatch.setattr("gpuproj.run.solvers.clarabel.has_conic_form", lambda _: False)


@pytest.fixture
def ctrl_c():
    """A shell starts a background job with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(params=["the default", "LIMAP alone"])
def with_and_without_direct_solvers(request, monkeypatch):
    """They would otherwise take every small problem with an objective."""
    if request.param == "LIMAP alone":
        monkeypatch.setattr("gpuproj.run.scheduler.turns.DIRECT_SOLVERS", [])


@pytest.fixture
def data():
    folder = os.environ.get("GPUPROJ_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("GPUPROJ_DATA does not name the folder of real problems")
    return Path(folder)
