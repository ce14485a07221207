"""The time that a call spends on compiling kernels: it is announced, counted, and kept from eating a short limit."""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from gpuproj.display import notices

# Compiling may take this share of a time limit before the first step. The rest is for the library kernels.
_MOST_SHARE = 1 / 3
# CuPy does not tell whether it has compiled. It loads a module from its cache in a small part of so many seconds.
_LONGEST_LOAD = 0.1


class TooLongCompiling(Exception):
    """The call should start again on the library kernels."""


@dataclass
class CompileTime:
    limit: float
    """The call's time limit."""
    may_give_up: bool
    has_given_up: bool = False
    seconds: float = 0.0


# Of the calls that are under way in this thread, the innermost last.
_CALLS: ContextVar[tuple[CompileTime, ...]] = ContextVar("calls", default=())


@contextlib.contextmanager
def counted(limit: float, may_give_up: bool) -> Iterator[None]:
    token = _CALLS.set((*_CALLS.get(), CompileTime(limit, may_give_up)))
    try:
        yield
    finally:
        _CALLS.reset(token)


def of_this_call() -> CompileTime:
    return (_CALLS.get() or [CompileTime(0.0, may_give_up=False)])[-1]


def keep_kernels() -> None:
    """From now on the call has progress to lose, so it does not start again."""
    of_this_call().may_give_up = False


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Around the compiling of one kernel for the CPU."""
    own, started = of_this_call(), time.perf_counter()
    if own.may_give_up and own.seconds >= _MOST_SHARE * own.limit:
        own.may_give_up, own.has_given_up = False, True
        raise TooLongCompiling
    notices.say(notices.COMPILING)
    yield
    _count(time.perf_counter() - started)


@contextlib.contextmanager
def compiling_or_loading() -> Iterator[None]:
    """Around CuPy's work on one module. The call never gives up here, since CuPy compiles its own kernels too."""
    started = time.perf_counter()
    yield
    if (seconds := time.perf_counter() - started) > _LONGEST_LOAD:
        notices.say(notices.COMPILING)
        _count(seconds)


def _count(seconds: float) -> None:
    for call in _CALLS.get():
        call.seconds += seconds
