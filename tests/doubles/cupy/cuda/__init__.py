from dataclasses import dataclass
from types import SimpleNamespace

from cupy._ledger import current, ledger


@dataclass(unsafe_hash=True)
class Device:
    id: int

    def __init__(self, device=None):
        self.id = current.device if device is None else getattr(device, "id", device)

    def __enter__(self):
        self._before = current.device
        return self.use()

    def __exit__(self, *_):
        Device(self._before).use()

    def use(self):
        # Since CUDA 12, choosing a device makes a context on it.
        ledger.contexts.add(self.id)
        current.device = self.id
        return self

    @property
    def compute_capability(self):
        return "{major}{minor}".format(**runtime.getDeviceProperties(self.id))


class Stream:
    def __init__(self):
        self.ptr = 0

    @classmethod
    def from_external(cls, obj):
        stream = cls()
        version, stream.ptr = obj.__cuda_stream__()
        assert version == 0
        return stream

    def __enter__(self):
        self._before, current.stream = current.stream, self
        return self

    def __exit__(self, *_):
        current.stream = self._before

    def synchronize(self):
        ledger.wait()


def get_current_stream():
    return current.stream or Stream()


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"status {status}")
        self.status = status


class OutOfMemoryError(MemoryError):
    pass


class CompileException(Exception):
    pass


compiler = SimpleNamespace(CompileException=CompileException)
memory = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
runtime = SimpleNamespace(
    CUDARuntimeError=CUDARuntimeError,
    getDeviceCount=lambda: 2,
    driverGetVersion=lambda: 13000,
    runtimeGetVersion=lambda: 13000,
    memGetInfo=lambda: (2**29, 2**30),
    getDeviceProperties=lambda _: {"name": b"test double", "major": 8, "minor": 0, "totalGlobalMem": 2**30},
)
