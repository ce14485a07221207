"""Recognise another library's objects by their type's name, so that its adapter is loaded only when one turns up."""

import importlib
import sys
from typing import Any


def adapter(name: str) -> Any:
    return importlib.import_module(f"gpuproj.integrations.{name}")


def is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def wants_gradient(value: Any) -> bool:
    """For a tensor, a pair of bounds, a `SharedMatrix`, or an operator with parameters."""
    if isinstance(value, tuple):
        return any(map(wants_gradient, value))
    parameters = value.parameters() if callable(getattr(value, "parameters", None)) else ()
    return getattr(value, "requires_grad", False) is True or any(map(wants_gradient, parameters))


def native(value: Any) -> Any:
    """A tensor as an array on the same device, and anything else as it is."""
    return adapter("torch").from_tensor(value) if is_tensor(value) else value


def tensor_device(*values: Any) -> str | None:
    """That of the first tensor among them."""
    return next((str(value.device) for value in values if is_tensor(value)), None)


def as_given(array: Any, device: str | None) -> Any:
    """As a tensor, if that is what the problem came in."""
    return array if device is None or array is None else adapter("torch").to_tensor(array, device)


def on_arrays(operator: Any, device: str | None) -> Any:
    """An operator that came beside tensors is taken to work on them, unless it is SciPy's or CuPy's."""
    is_own = hasattr(operator, "matvec") and hasattr(operator, "rmatvec") and hasattr(operator, "shape")
    if (
        device is None
        or not is_own
        or any(k.__module__.startswith(("scipy", "cupyx", "pylops")) for k in type(operator).__mro__)
    ):
        return operator
    return adapter("torch").TensorOperator(operator, device)


def is_scipy_constraint(value: Any) -> bool:
    return any(
        kind.__module__.startswith("scipy.optimize") and kind.__name__.endswith("Constraint")
        for kind in type(value).__mro__
    )
