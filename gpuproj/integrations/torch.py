"""PyTorch's tensors, as NumPy or CuPy arrays on the same memory, and back. Only `Projection` has gradients."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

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
    if tensor.layout == torch.sparse_csr:
        return csr_of(tensor.values(), tensor.col_indices(), tensor.crow_indices(), tensor.shape[1])
    entries = tensor.to_sparse_coo().coalesce()
    parts = _floats(entries.values()), tuple(_dense(entries.indices()))
    return _sparse_module(tensor).coo_array(parts, shape=tuple(tensor.shape))


def csr_of(values: Any, columns: Any, row_starts: Any, width: int) -> NativeArray:
    parts = _floats(values.detach()), _dense(columns), _dense(row_starts)
    return _sparse_module(values).csr_array(parts, shape=(len(row_starts) - 1, width))


def _sparse_module(tensor: Any) -> Any:
    return _cupy("cupyx.scipy.sparse") if tensor.is_cuda else scipy.sparse


def _floats(tensor: Any) -> NativeArray:
    values = _dense(tensor)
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


class _Stream(NamedTuple):
    """In the protocol that CuPy asks for, which older versions of PyTorch lack."""

    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer


def _current_stream(device: str) -> tuple[int, int] | None:
    """The number of a CUDA device, and PyTorch's stream there."""
    own = torch.device(device)
    return (own.index, torch.cuda.current_stream(own).cuda_stream) if own.type == "cuda" else None


@contextlib.contextmanager
def on_current_stream(device: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if (found := _current_stream(device)) is not None:
            (number, pointer), cuda = found, _cupy("cupy").cuda
            stack.enter_context(cuda.Device(number))
            if (before := cuda.get_current_stream()).ptr != pointer:
                # A problem that was made earlier may still be on its way there.
                before.synchronize()
                stack.enter_context(cuda.Stream.from_external(_Stream(pointer)))
        yield


class TensorOperator:
    """An operator that works on tensors, for a solve that works on arrays."""

    def __init__(self, operator: Any, device: str) -> None:
        self.shape, self._operator, self._device = tuple(operator.shape), operator, device
        self._dtype = dtype if isinstance(dtype := getattr(operator, "dtype", None), torch.dtype) else None

    def _tensor(self, vector: NativeArray) -> Any:
        return to_tensor(vector, self._device).to(self._dtype or widest_float(self._device))

    def matvec(self, x: NativeArray) -> NativeArray:
        return self._apply("matvec", x)

    def rmatvec(self, y: NativeArray) -> NativeArray:
        return self._apply("rmatvec", y)

    def matmat(self, columns: NativeArray) -> NativeArray:
        return self._apply("matmat", columns)

    def rmatmat(self, columns: NativeArray) -> NativeArray:
        return self._apply("rmatmat", columns)

    def _apply(self, name: str, array: NativeArray) -> NativeArray:
        return from_tensor(torch.as_tensor(getattr(self._operator, name)(self._tensor(array))))
