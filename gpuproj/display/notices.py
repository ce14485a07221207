"""What a layer that knows nothing of the solve has to tell its user, and how a host program can pause or stop one."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar

COMPILING = "Compiling kernels. They are kept on disk for later runs."
_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_WATCHER: ContextVar[Callable[[int | None, float], bool] | None] = ContextVar("watcher", default=None)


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


def may_go_on(iteration: int | None = None, objective: float = math.nan) -> bool:
    """Ask the watcher, if there is one. An inner solve gives no iteration."""
    return (watcher := _WATCHER.get()) is None or watcher(iteration, objective)


@contextlib.contextmanager
def watching(watcher: Callable[[int | None, float], bool]) -> Iterator[None]:
    """Let a function pause the solves of this thread by waiting, and stop them by returning `False`.

    Unlike a callback it gets no x, so it costs no product and changes no step.
    """
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)
