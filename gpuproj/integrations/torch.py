"""PyTorch's tensors, as NumPy or CuPy arrays on the same memory, and back. Only `Projection` has gradients."""

import contextlib
from typing import Any

import numpy as np
import scipy.sparse

from gpuproj.helpers.arrays import NativeArray
from gpuproj.helpers.extras import require
from gpuproj.helpers.foreign import adapter

torch = require("torch", "torch", "Working with tensors")
in_float64 = contextlib.nullcontext


def __getattr__(name: str) -> Any:
    """The layer loads PyTorch's compiler, which a solve with tensors should not wait for."""
    if name not in ("Projection", "ProjectionFailed"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(adapter("torch_layer"), name)


def from_tensor(tensor: Any) -> NativeArray:
    tensor = tensor.detach()
    if tensor.layout == torch.strided:
        return _dense(tensor)
    if tensor.ndim != 2 or tensor.dense_dim():
        return _dense(tensor.to_dense())
    sparse = _cupy("cupyx.scipy.sparse") if tensor.is_cuda else scipy.sparse
    if tensor.layout == torch.sparse_csr:
        index = map(_dense, (tensor.col_indices(), tensor.crow_indices()))
        return sparse.csr_array((_values(tensor), *index), shape=tuple(tensor.shape))
    entries = tensor.to_sparse_coo().coalesce()
    return sparse.coo_array((_values(entries), tuple(_dense(entries.indices()))), shape=tuple(tensor.shape))


def _values(sparse: Any) -> NativeArray:
    values = _dense(sparse.values())
    return values.astype(float) if values.dtype.kind in "biu" else values


def device_name(tensor: Any) -> str:
    return str(tensor.device)


def empty_beside(tensor: Any) -> Any:
    """Return a dense tensor on the same device. `new_empty` keeps the layout, which may need two dimensions."""
    return torch.empty(0, device=tensor.device)


def is_on_cuda(tensor: Any) -> bool:
    return bool(tensor.is_cuda)


def _dense(tensor: Any) -> NativeArray:
    if tensor.is_floating_point() and tensor.dtype.itemsize < 4:
        tensor = tensor.float()
    tensor = tensor.resolve_conj().resolve_neg()
    return _cupy("cupy").from_dlpack(tensor) if tensor.is_cuda else np.from_dlpack(tensor.cpu())


def _cupy(module: str) -> Any:
    return require(module, "cuda13", "A tensor on a CUDA device")


def to_tensor(array: NativeArray, device: str) -> Any:
    # DLPack cannot say that an array is read-only to older versions of PyTorch.
    is_frozen = isinstance(array, np.ndarray) and not array.flags.writeable
    tensor = torch.from_dlpack(array.copy() if is_frozen else array)
    return (tensor.to(widest_float(device)) if tensor.dtype == torch.float64 else tensor).to(device)


def widest_float(device: str) -> Any:
    """Return float64, or float32 on a device that lacks it, such as Apple's."""
    kind = str(device).partition(":")[0]
    if kind in ("cpu", "cuda", "mps"):
        return torch.float32 if kind == "mps" else torch.float64
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32


class TensorOperator:
    """An operator that works on tensors, for a solve that works on arrays."""

    def __init__(self, operator: Any, device: str) -> None:
        self.shape, self._operator, self._device = tuple(operator.shape), operator, device
        self._dtype = dtype if isinstance(dtype := getattr(operator, "dtype", None), torch.dtype) else None

    def _tensor(self, vector: NativeArray) -> Any:
        return to_tensor(vector, self._device).to(self._dtype or widest_float(self._device))

    def matvec(self, x: NativeArray) -> NativeArray:
        return from_tensor(torch.as_tensor(self._operator.matvec(self._tensor(x))))

    def rmatvec(self, y: NativeArray) -> NativeArray:
        return from_tensor(torch.as_tensor(self._operator.rmatvec(self._tensor(y))))
