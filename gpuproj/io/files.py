"""Bytes and text from a file: compression, encodings, line ends, and the limit on size."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import math
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# A quadratic model, or one in free format, is often MPS under another name.
MODEL_FORMATS = {".mps": ".mps", ".qps": ".mps", ".fmps": ".mps", ".lp": ".lp"}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_CHUNK = 1 << 24
# From here on, a compressed file's full size is predicted from its ratio so far.
_PREDICT_FROM = 4 * _CHUNK
# UTF-32's mark begins with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_model(path: FilePath) -> bool:
    return kind_of(path) in MODEL_FORMATS


def kind_of(path: FilePath) -> str:
    """The extension, in lower case and without that of a compression."""
    name = Path(os.fspath(path).lower())
    return name.with_suffix("").suffix if name.suffix in _COMPRESSED_SUFFIXES else name.suffix


def machine_memory() -> float:
    """The bytes of memory that this machine, or this container, has."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def require_memory(size: float, what: str) -> None:
    if size > (memory := machine_memory()):
        raise ValueError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and this machine has {memory / 2**30:,.1f} GiB"
        )


@contextlib.contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Name the file in whatever goes wrong. Parsers raise all manner of errors on damaged input."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError, ImportError, Warning):
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        raise ValueError(f"{path}: the file is damaged, or not what its name says ({error!r})") from error


def read_bytes(path: FilePath) -> bytes:
    """The contents, decompressed if they are compressed, whatever the file is called."""
    with open(path, "rb") as file:
        size, start = os.fstat(file.fileno()).st_size, file.peek(8)
        require_memory(size, "reading it")
        decompress = next((opener for magic, opener in _COMPRESSIONS.items() if start.startswith(magic)), None)
        if decompress is None:
            return file.read()
        chunks, total = [], 0
        try:
            with decompress(file) as stream:
                while chunk := stream.read(_CHUNK):
                    chunks.append(chunk)
                    total += len(chunk)
                    expected = total * size / file.tell() if size and total >= _PREDICT_FROM else total
                    # The chunks and their concatenation are held together.
                    require_memory(2 * expected, f"its contents, about {expected / 2**30:,.1f} GiB when decompressed,")
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"the compressed data is cut off or damaged ({error})") from error
    return b"".join(chunks)


def read_text(path: FilePath) -> str:
    """The contents as text, with every kind of line end turned into a newline."""
    data = read_bytes(path)
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"it starts as {encoding} text, but byte {error.start} is not") from error
        # Numbers are the same in every legacy code page, so a wrong guess can only garble a title or a name.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it holds binary data, where text was expected")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def line_number(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
