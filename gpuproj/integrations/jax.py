"""JAX's arrays, as NumPy or CuPy arrays on the same memory, and back. A solve cannot be traced or differentiated."""

import contextlib
from typing import Any

import numpy as np

from gpuproj.helpers.arrays import NativeArray
from gpuproj.helpers.extras import require

jax = require("jax", "jax", "Working with JAX arrays")


def in_float64() -> Any:
    return jax.enable_x64(True)


def on_current_stream(device: str) -> Any:
    """JAX shows no stream. DLPack orders its work and CuPy's."""
    return contextlib.nullcontext()


def device_name(array: Any) -> str:
    device = _device(array)
    return f"jax:{device.platform}:{device.id}"


def empty_beside(array: Any) -> Any:
    return jax.numpy.zeros(0, device=_device(array))


def from_tensor(array: Any) -> NativeArray:
    is_cuda = is_on_cuda(array)
    if jax.numpy.issubdtype(array.dtype, jax.numpy.floating) and array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    if is_cuda:
        cupy = require("cupy", "cuda13", "A JAX array on a CUDA device")
        return cupy.from_dlpack(jax.device_put(array, _device(array)))
    is_here = len(array.devices()) == 1 and _device(array).platform == "cpu"
    return np.from_dlpack(array) if is_here else np.asarray(array)


def to_tensor(array: NativeArray, device: str) -> Any:
    """Copy an array to the device. It stays float64 whatever JAX's setting, since a verdict is about its digits."""
    _, platform, number = device.split(":")
    target = next((each for each in jax.devices(platform) if each.id == int(number)), None)
    with in_float64():
        # JAX takes its arrays never to change, and a solve reuses its own.
        own = array.copy()
        return jax.device_put(own if isinstance(own, np.ndarray | np.generic) else jax.dlpack.from_dlpack(own), target)


def _device(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        raise TypeError("gpuproj cannot run under jax.jit, jax.grad or jax.vmap: call it outside of them")
    return min(array.devices(), key=lambda device: device.id)


def is_on_cuda(array: Any) -> bool:
    return "cuda" in str(_device(array)).lower()


class TensorOperator:
    """An operator that works on JAX arrays, for a solve that works on NumPy's or CuPy's."""

    def __init__(self, operator: Any, device: str) -> None:
        self.shape, self._operator, self._device = tuple(operator.shape), operator, device

    def matvec(self, x: NativeArray) -> NativeArray:
        return self._apply(self._operator.matvec, x)

    def rmatvec(self, y: NativeArray) -> NativeArray:
        return self._apply(self._operator.rmatvec, y)

    def matmat(self, columns: NativeArray) -> NativeArray:
        return self._apply(self._operator.matmat, columns)

    def rmatmat(self, columns: NativeArray) -> NativeArray:
        return self._apply(self._operator.rmatmat, columns)

    def _apply(self, product: Any, vector: NativeArray) -> NativeArray:
        with in_float64():
            return from_tensor(jax.numpy.asarray(product(to_tensor(vector, self._device)))).copy()
