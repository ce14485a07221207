"""The processes that solve one problem together. Without a communicator, that is one process alone."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import NativeArray, Place

Value = TypeVar("Value")


class Communicator:
    rank, size = 0, 1
    is_root = True
    """Whether this process is the one that prints."""

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, in rank order."""
        return [value]

    def require_same(self, facts: Callable[[], dict[str, Any]]) -> None:
        """Raise `ValueError` on all processes unless they agree on every fact."""

    def share_of(self, cores: int) -> int:
        """This process's part of the cores that it may use."""
        return cores

    @contextlib.contextmanager
    def resources(self, home: Place, backend: object, threads: int) -> Iterator[None]:
        """Keep this process to its own device and its own threads."""
        yield

    def guard(self, callback: Callable[[NativeArray], object] | None) -> Callable[[NativeArray], object] | None:
        return callback

    def wrap(self, backend: Backend) -> Backend:
        return backend

    def is_interrupted(self) -> bool:
        """Whether this process has put off a Ctrl-C."""
        return False

    def interruption(self, caught: KeyboardInterrupt | None) -> KeyboardInterrupt | None:
        """After the loop: the Ctrl-C that ended it, if one did."""
        return caught
