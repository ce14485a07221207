"""Whether there is a GPU to run on, and which kernels can be trusted on it."""

import importlib
import warnings
from typing import Any

from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import Place, place_of
from gpuproj.helpers.extras import install_command

_INSUFFICIENT_DRIVER, _STUB_LIBRARY, _NO_DEVICE = 35, 34, 100
_OR_CPU = 'To solve on the CPU, use backend="numpy".'
_OR_CUDA12 = (
    "use the extra cuda12 if nvidia-smi shows CUDA 12, or if the card's compute capability is below 7.5 "
    "(`nvidia-smi --query-gpu=compute_cap --format=csv`)"
)
# CUDA 13 has no code for older cards, even where the driver is new enough for it.
_LEAST_CAPABILITY_OF_CUDA13 = (7, 5)
# What the first use of each device found wrong with the fused kernels, or None.
_faults: dict[int, str | None] = {}


def usable_cupy() -> Any:
    """CuPy, or an error that says which of CuPy, a driver and a device is missing."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise ImportError(
            f'backend="cupy" needs CuPy, which could not be imported ({error}). Run {install_command("cuda13")}, '
            f"or {_OR_CUDA12}. {_OR_CPU}"
        ) from error
    runtime = cupy.cuda.runtime
    try:
        status, detail = (0 if runtime.getDeviceCount() else _NO_DEVICE), ""
    except runtime.CUDARuntimeError as error:
        status, detail = error.status, str(error)
    if status == _NO_DEVICE:
        raise RuntimeError(f"the NVIDIA driver finds no device. Check nvidia-smi and CUDA_VISIBLE_DEVICES. {_OR_CPU}")
    if status == _INSUFFICIENT_DRIVER and (driver := runtime.driverGetVersion()):
        raise RuntimeError(
            f"the NVIDIA driver supports only CUDA {driver // 1000}, which is too old for this CuPy. "
            f"Update the driver, or install the extra that matches it, cuda12 or cuda13. {_OR_CPU}"
        )
    if status in (_INSUFFICIENT_DRIVER, _STUB_LIBRARY):
        raise RuntimeError(
            "CuPy is installed, but there is no NVIDIA driver. Install one, or start the container with --gpus all. "
            + _OR_CPU
        )
    if status:
        raise RuntimeError(f"CUDA could not start ({detail}). Check nvidia-smi. {_OR_CPU}")
    try:
        importlib.import_module("cupyx.cusparse")
    except ImportError as error:
        raise ImportError(
            f"CuPy cannot find the CUDA libraries ({error}). Run {install_command('cuda13')}, or {_OR_CUDA12}."
        ) from error
    return cupy


def cupy_backend(home: Place, kernels: str) -> Backend:
    """On the device where the data lives, or for host data on the current one."""
    cupy = usable_cupy()
    from gpuproj.backends.cuda.fused import CudaBackend
    from gpuproj.backends.cuda.library import CusparseBackend

    _require_support(cupy, home.device.id if home.library == "cupy" else cupy.cuda.Device().id)
    place = home if home.library == "cupy" else place_of(cupy.empty(0))
    if kernels == "auto":
        if place.device.id not in _faults:
            _faults[place.device.id] = fault = _find_fault(CudaBackend(place), CusparseBackend(place))
            if fault is not None:
                warnings.warn(
                    f"the fused CUDA kernels {fault}, so cuSPARSE is used instead", RuntimeWarning, stacklevel=9
                )
        kernels = "fused" if _faults[place.device.id] is None else "library"
    return CudaBackend(place) if kernels == "fused" else CusparseBackend(place)


def _require_support(cupy: Any, device: int) -> None:
    digits = cupy.cuda.Device(device).compute_capability
    major, minor = int(digits[:-1]), int(digits[-1])
    if cupy.cuda.runtime.runtimeGetVersion() >= 13000 and (major, minor) < _LEAST_CAPABILITY_OF_CUDA13:
        raise RuntimeError(
            f"this GPU has compute capability {major}.{minor}, and CUDA 13 needs 7.5. "
            f"Run `pip uninstall cupy-cuda13x`, and then {install_command('cuda12')}. {_OR_CPU}"
        )


def _find_fault(fused: Backend, library: Backend) -> str | None:
    from gpuproj.backends.cuda.self_check import disagreement, exercise

    expected = exercise(library)
    try:
        primitive = disagreement(exercise(fused), expected)
    except MemoryError:
        raise
    except Exception as error:  # NVRTC, the driver and CuPy each have their own kinds.
        return f"failed to compile or run ({type(error).__name__}: {error})"
    return primitive and f"disagree with cuSPARSE on {primitive}"


def describe_devices() -> str:
    try:
        cupy = usable_cupy()
    except (ImportError, RuntimeError) as error:
        return f"none: {error}"
    runtime = cupy.cuda.runtime
    devices = map(runtime.getDeviceProperties, range(runtime.getDeviceCount()))
    found = [
        f"{d['name'].decode()} (sm_{d['major']}{d['minor']}, {d['totalGlobalMem'] / 2**30:.0f} GiB)" for d in devices
    ]
    return f"{', '.join(found)}; CuPy {cupy.__version__}; kernels fused (CUDA) and library (cuSPARSE)"
