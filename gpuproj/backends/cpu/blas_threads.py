"""Keep the BLAS on one thread for a while.

Its threads wait for each other by spinning. If two of them land on one core, a factor of a millisecond takes fifty.
"""

import contextlib
import functools
import os
import threading
from typing import Any

from gpuproj.helpers.extras import is_installed


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The setting belongs to the whole process, so the last to leave restores what the first found."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = _libraries().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()

    def after_fork(self) -> None:
        """The threads that held it are gone."""
        if self._users:
            self._limiter.restore_original_limits()
        self._lock, self._users = threading.Lock(), 0


_LIMIT = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.after_fork)


def one_blas_thread() -> contextlib.AbstractContextManager[None]:
    return _LIMIT if is_installed("threadpoolctl") else contextlib.nullcontext()
