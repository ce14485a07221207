"""Recognise another library's objects by their type's name, so that its adapter is loaded only when one turns up."""

import contextlib
import importlib
import sys
from typing import Any

# The libraries whose arrays come in by DLPack and go back the same way, each with the name of its array type. Each has
# a module in `integrations`, with the names that `jax.py` has.
_TENSORS = {"torch": "Tensor", "jax": "Array"}


def adapter(name: str) -> Any:
    return importlib.import_module(f"gpuproj.integrations.{name}")


def adapter_of(value: Any) -> Any:
    """Return the module for a tensor's library, or `None` if the value is no tensor."""
    for library, name in _TENSORS.items():
        if isinstance(value, getattr(sys.modules.get(library), name, ())):
            return adapter(library)
    return None


def _adapter_at(device: str) -> Any:
    """Find the module from a device's name. That starts with the library's, except for PyTorch."""
    library = device.partition(":")[0]
    return adapter(library if library in _TENSORS else "torch")


def wants_gradient(value: Any) -> bool:
    """For a tensor, a pair of bounds, a `SharedMatrix`, or an operator with parameters."""
    if isinstance(value, tuple):
        return any(map(wants_gradient, value))
    parameters = value.parameters() if callable(getattr(value, "parameters", None)) else ()
    return getattr(value, "requires_grad", False) is True or any(map(wants_gradient, parameters))


def native(value: Any) -> Any:
    """A tensor as an array on the same device, and anything else as it is."""
    return value if (found := adapter_of(value)) is None else found.from_tensor(value)


def tensor_device(*values: Any) -> str | None:
    """That of the first tensor among them."""
    return next((found.device_name(value) for value in values if (found := adapter_of(value))), None)


def as_given(array: Any, device: str | None) -> Any:
    """As a tensor, if that is what the problem came in."""
    return array if device is None or array is None else _adapter_at(device).to_tensor(array, device)


def in_float64(device: str | None) -> Any:
    """Return a context in which a user's functions can compute on float64 tensors."""
    return contextlib.nullcontext() if device is None else _adapter_at(device).in_float64()


def on_current_stream(device: str | None) -> Any:
    """Return a context in which CuPy launches on the stream that the tensors' library is using."""
    return contextlib.nullcontext() if device is None else _adapter_at(device).on_current_stream(device)


def on_arrays(operator: Any, device: str | None) -> Any:
    """An operator that came beside tensors is taken to work on them, unless it is SciPy's or CuPy's."""
    is_own = hasattr(operator, "matvec") and hasattr(operator, "rmatvec") and hasattr(operator, "shape")
    if (
        device is None
        or not is_own
        or any(k.__module__.startswith(("scipy", "cupyx", "pylops")) for k in type(operator).__mro__)
    ):
        return operator
    return _adapter_at(device).TensorOperator(operator, device)


def is_scipy_constraint(value: Any) -> bool:
    return any(
        kind.__module__.startswith("scipy.optimize") and kind.__name__.endswith("Constraint")
        for kind in type(value).__mro__
    )
