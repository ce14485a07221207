"""Machine code on disk, in a file for each kernel. Its name is a digest of all that the code depends on."""

import contextlib
import functools
import hashlib
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

_DIGEST_BYTES = hashlib.sha256().digest_size
# A process that holds a file for longer than so many seconds has been suspended, and nobody waits for it.
_LONGEST_WAIT, _PAUSE = 2.0, 0.002


@functools.cache
def folders() -> list[Path]:
    """Where the files may be, best first. Users who set Numba's variable for gpuproj keep its effect."""
    if chosen := os.environ.get("GPUPROJ_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen).absolute() / "gpuproj-kernels"]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    places = [Path(__file__).parent / "__pycache__", Path(home)]
    return [place / "gpuproj-kernels" for place in places if place.is_absolute()]


def cached(name: str, make: Callable[[], bytes]) -> bytes:
    """What is kept under this name. If it is missing or damaged, one process makes it while the others wait."""
    for folder in folders():
        with contextlib.suppress(OSError):
            if code := _checked(name, (folder / name).read_bytes()):
                return code
    if (file := _open_to_write(name)) is None:
        return make()
    with file:
        _lock(file)
        file.seek(0)
        if code := _checked(name, file.read()):
            return code
        code = make()
        # A full disk only costs later runs some time.
        with contextlib.suppress(OSError):
            file.truncate(0)
            file.write(_digest(name, code) + code)
        return code


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _checked(name: str, content: bytes) -> bytes | None:
    code = content[_DIGEST_BYTES:]
    return code if content[:_DIGEST_BYTES] == _digest(name, code) else None


def _open_to_write(name: str) -> BinaryIO | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            return (folder / name).open("a+b", buffering=0)
    return None


def _lock(file: BinaryIO) -> None:
    """Until the file is closed. Without a lock, two processes at worst do the same work."""
    if sys.platform == "win32":
        return
    import fcntl

    for _ in range(round(_LONGEST_WAIT / _PAUSE)):
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            time.sleep(_PAUSE)
        except OSError:
            return
