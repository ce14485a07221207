"""Which backend a solve runs on, and with which other processes."""

import contextlib
import functools
import math
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from gpuproj.backends.communicator import Communicator
from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.backends.generic import ArrayApiBackend
from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import HOST, NativeArray, Place, is_operator, is_sparse
from gpuproj.helpers.extras import install_command, is_installed, require

# With fewer entries than this, a solve usually ends before the fused kernels have loaded, let alone compiled.
FUSED_FROM_ENTRIES = 50_000
# A row or a variable costs a step as much as so many entries.
_LINE_COST = 5
# Earlier versions cannot read the kernels' text. Installs of gpuproj that came with Numba 0.61 have one.
_LEAST_LLVMLITE = (0, 45)

BackendChoice: TypeAlias = str | Callable[[], Backend] | None
"""A name, or a class to make a new backend from for each solve."""


def usable_cores() -> int:
    """The cores that this process may run on, within its container's CPU quota if it has one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _cpu_quota() or cores)


@functools.cache
def _cpu_quota() -> int | None:
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    except (OSError, ValueError):
        return None


def size_of(A: NativeArray, entries: int) -> int:
    return entries + _LINE_COST * int(sum(A.shape))


def choose_backend(A: NativeArray, size: int, home: Place, name: BackendChoice, kernels: str, threads: int) -> Backend:
    """The backend called `name`, or by default that of `home`, where A lives."""
    if callable(name):
        if not isinstance(backend := name(), Backend):
            raise TypeError(f'backend must be "numpy", "cupy" or a subclass of Backend, not {name!r}')
        return backend
    name = name or home.library
    if name == "cupy":
        from gpuproj.backends.cuda.devices import cupy_backend

        return cupy_backend(home, kernels)
    if name != HOST.library:
        if kernels == "fused":
            raise ValueError(f'there are no fused kernels for {name} arrays: use kernels="library"')
        return ArrayApiBackend(home)
    if kernels == "auto":
        # The fused kernels need a dense matrix row by row, and BLAS takes any other layout without a copy.
        suitable = home is not HOST or is_sparse(A) or is_operator(A) or A.flags.c_contiguous
        if not (suitable and size >= FUSED_FROM_ENTRIES and is_installed("llvmlite") and _compiler_will_do()):
            kernels = "library"
    if kernels == "library":
        return ScipyBackend()
    _require_compiler()
    from gpuproj.backends.cpu.fused import JitBackend

    return JitBackend(threads)


def _require_compiler() -> None:
    version = require("llvmlite", "fast", 'kernels="fused"').__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _LEAST_LLVMLITE:
        raise ImportError(f"llvmlite {version} is too old for the fused kernels. Run {install_command('fast')}.")


def _compiler_will_do() -> bool:
    """It warns if the one that is installed will not."""
    try:
        _require_compiler()
    except ImportError as error:
        warnings.warn(f"{error} Until then, SciPy's slower kernels are used.", RuntimeWarning, stacklevel=1)
        return False
    return True


def open_communicator(comm: Any) -> contextlib.AbstractContextManager[Communicator]:
    if comm is None:
        return contextlib.nullcontext(Communicator())
    if not hasattr(comm, "Allgather"):
        raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}")
    from gpuproj.backends.mpi.communicator import MpiCommunicator

    return MpiCommunicator(comm).together()
