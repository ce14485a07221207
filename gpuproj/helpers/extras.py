"""Optional dependencies, imported on first use."""

import importlib
import importlib.util
import sys
from typing import Any

# Searching the path takes as long as several steps.
_FOUND: set[str] = set()


def install_command(extra: str) -> str:
    return f'`pip install "gpuproj[{extra}]"` (in a clone of gpuproj: `pip install ".[{extra}]"`)'


def is_installed(module: str) -> bool:
    if module in sys.modules:
        return sys.modules[module] is not None
    if module not in _FOUND and importlib.util.find_spec(module) is not None:
        _FOUND.add(module)
    return module in _FOUND


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which could not be imported ({error}). Run {install_command(extra)}."
        ) from error
