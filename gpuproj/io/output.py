"""Vectors out: at full precision, and whole or not at all."""

import contextlib
import csv
import io
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gpuproj.helpers.arrays import NativeArray, to_host
from gpuproj.io.files import FilePath
from gpuproj.io.tables import NAMED_HEADER

VECTOR_FORMATS = (".npy", ".mtx", ".csv")
# A spreadsheet would run a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_destination(path: FilePath, formats: Sequence[str]) -> None:
    """Fail now, and not after the solve, if the file could not be written."""
    target = Path(os.path.realpath(path))
    if Path(path).suffix.lower() not in formats:
        raise ValueError(f"{path}: the name must end in one of {', '.join(formats)}")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path}: it exists, and is not an ordinary file")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"{path}: it is write-protected")
    try:
        probe = _sibling(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise ValueError(f"{path}: cannot write in the folder {target.parent} ({error.strerror})") from error


def _sibling(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(6)}{target.suffix}")


@contextlib.contextmanager
def atomically(path: FilePath) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` if all goes well."""
    target = Path(os.path.realpath(path))
    draft = _sibling(target.with_suffix(Path(path).suffix))
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_vector(path: FilePath, vector: NativeArray, names: Sequence[str] | None = None) -> None:
    values, kind = to_host(vector), Path(path).suffix.lower()
    with atomically(path) as draft, draft.open("wb") as file:
        if kind == ".npy":
            np.save(file, values, allow_pickle=False)
        else:
            # repr gives the shortest text that reads back as the same float64.
            file.write((_as_csv if kind == ".csv" else _as_market)(list(map(repr, values.tolist())), names).encode())


def _as_csv(values: list[str], names: Sequence[str] | None) -> str:
    if names is None:
        return "".join(f"{value}\n" for value in values)
    text = io.StringIO()
    safe = (f"'{name}" if name.startswith(_FORMULA_STARTS) else name for name in names)
    csv.writer(text, lineterminator="\n").writerows([NAMED_HEADER, *zip(safe, values, strict=True)])
    return text.getvalue()


def _as_market(values: list[str], names: Sequence[str] | None) -> str:
    comments = [f"% {number} {name}" for number, name in enumerate(() if names is None else names, 1)]
    return "\n".join(["%%MatrixMarket matrix array real general", *comments, f"{len(values)} 1", *values, ""])
