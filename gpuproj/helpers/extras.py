"""Optional dependencies, imported on first use."""

import importlib
from typing import Any


def install_command(extra: str) -> str:
    return f'`pip install "gpuproj[{extra}]"` (in a clone of gpuproj: `pip install ".[{extra}]"`)'


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which could not be imported ({error}). Run {install_command(extra)}."
        ) from error
