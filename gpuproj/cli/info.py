"""Show the versions, the kernels and the devices that gpuproj finds."""

import argparse
import importlib.metadata
import platform

import gpuproj
from gpuproj.backends.choice import usable_cores
from gpuproj.backends.cuda.devices import describe_devices
from gpuproj.helpers.extras import install_command

_CORE = ("numpy", "scipy", "array-api-compat")
_EXTRAS = {
    "llvmlite": "fast",
    "clarabel": "fast",
    "highspy": "io",
    "matplotlib": "plot",
    "tqdm": "progress",
    "mpi4py": "mpi",
}
_EXTRAS |= {"cvxpy": "cvxpy", "pyRadPlan": "pyradplan", "torch": "torch", "jax": "jax"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def run(options: argparse.Namespace) -> int:
    lines = {"gpuproj": gpuproj.__version__, "python": f"{platform.python_version()} on {platform.platform()}"}
    lines |= {package: _version(package) or "unknown" for package in _CORE}
    lines |= {package: _version(package) or f'not installed (extra "{extra}")' for package, extra in _EXTRAS.items()}
    fused = f"fused (LLVM), {usable_cores()} threads"
    if _version("llvmlite") is None:
        fused = f"for fused, run {install_command('fast')}"
    lines["CPU kernels"] = f"library (SciPy); {fused}"
    lines["GPU"] = describe_devices()
    for name, value in lines.items():
        print(f"{name:<18}{value}")
    return 0
