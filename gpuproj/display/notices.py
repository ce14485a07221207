"""What a layer that knows nothing of the solve has to tell its user."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

COMPILING = "Compiling kernels. They are kept on disk for later runs."
_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def say(text: str) -> None:
    if (listener := _LISTENER.get()) is not None:
        listener(text)


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """To what is said in this thread."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
