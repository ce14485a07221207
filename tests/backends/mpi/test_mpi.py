import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from support import HAS_GPU, ROOT, need, need_double, violation

from gpuproj import generators


def mpiexec(ranks, *arguments, cwd=Path(__file__).parent):
    program = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    need(program and importlib.util.find_spec("mpi4py"), "mpi4py and mpiexec")
    # MPICH ends every rank when its own time-out passes, and the second is for other libraries.
    path = os.pathsep.join([str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])])
    environment = os.environ | {"MPIEXEC_TIMEOUT": "240", "PYTHONPATH": path}
    settings = {"cwd": cwd, "env": environment, "timeout": 260, "text": True}
    return subprocess.run(
        [program, "-n", str(ranks), sys.executable, *arguments], capture_output=True, check=False, **settings
    )


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("group", ["answers", "sets_and_objectives", "endings", "cores", "devices"])
def test_ranks(group, ranks):
    if group == "devices" and not HAS_GPU:
        need_double()
    run = mpiexec(ranks, "-m", "mpi4py", "mpi_cases.py", group)
    assert (run.returncode, run.stdout.count("done")) == (0, ranks), run.stderr


def test_items_are_shared_out():
    run = mpiexec(2, "-m", "mpi4py", "mpi_cases.py", "batches")
    assert (run.returncode, run.stdout.count("done")) == (0, 2), run.stderr


@pytest.mark.parametrize("device", ["double", pytest.param("gpu", marks=pytest.mark.device)])
def test_the_table_over_ranks(device):
    engines = ["gpu-library", "gpu-fused"]
    if device == "double":
        need_double()
        engines = ["numpy-library", "numpy-fused", "double-library", "double-fused"]
    run = mpiexec(2, "-m", "mpi4py", "mpi_cases.py", "the_table", *engines)
    assert (run.returncode, run.stdout.count("done")) == (0, 2), run.stderr


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_command_with_a_file_for_each_rank(tmp_path, ranks):
    for rank in range(ranks):
        part = generators.random(300, 40, 0.3, rows=slice(300 * rank // ranks, 300 * (rank + 1) // ranks))
        scipy.sparse.save_npz(tmp_path / f"A{rank}.npz", part.A)
        np.save(tmp_path / f"b{rank}.npy", part.upper)
    command = ["-m", "gpuproj", "solve", "--mpi", "A{rank}.npz", "--upper", "b{rank}.npy", "--out", "x.npy", "--json"]
    run = mpiexec(ranks, *command, cwd=tmp_path)
    assert (run.returncode, json.loads(run.stdout)["status"]) == (0, "feasible"), run.stderr
    assert violation(generators.random(300, 40, 0.3), np.load(tmp_path / "x.npy")) <= 1e-6

    (tmp_path / f"b{ranks - 1}.npy").unlink()
    run = mpiexec(ranks, *command, cwd=tmp_path)
    assert run.returncode == 2 and f"b{ranks - 1}.npy" in run.stderr and "Traceback" not in run.stderr
