"""MATLAB files, by SciPy's reader. An array may lie deep inside structs and cells."""

import io
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from gpuproj.helpers.arrays import NativeArray, is_sparse
from gpuproj.io.files import FilePath, read_bytes
from gpuproj.io.matrix_market import require_room

_NUMBERS = re.compile(r"double|single|sparse|logical|u?int\d+")
_CONTAINERS = ("struct", "cell", "object")
_OCTAVE_TEXT = re.compile(rb"^[#%] (Created by Octave|name: \w+\s+[#%] type:)", re.MULTILINE)
_MOST_LISTED = 30


def read_matlab(path: FilePath, variable: str | None, how_to_name: str) -> NativeArray:
    """`variable` is written as in MATLAB, and may leave out the index of a cell or a struct with one element."""
    file = _opened(read_bytes(path))
    top = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
    if variable is None and len(top) == 1 and next(iter(top.values()))[1] not in _CONTAINERS:
        variable = next(iter(top))
    if variable is not None and variable in top and top[variable][1] not in _CONTAINERS:
        shape, kind = top[variable]
        if not _NUMBERS.fullmatch(kind):
            raise ValueError(f"{variable} is a {kind}, where an array of numbers was expected")
        require_room(shape[0], shape[1], 0 if kind in ("sparse", "logical") else math.prod(shape))
        return _load(file, variable)

    root = re.split(r"[.{(]", variable or "")[0]
    searched = [name for name in ([root] if root in top else top) if top[name][1] in _CONTAINERS]
    inside = {where: array for name in searched for where, array in _arrays(name, _load(file, name))}
    for where, array in inside.items():
        if variable is not None and _is_named(where, variable):
            return array
    listed = [f"{name} ({_size(shape)} {kind})" for name, (shape, kind) in top.items() if name not in searched]
    listed += [f"{where} ({_size(array.shape)})" for where, array in inside.items()]
    listed += [f"{name} (a {top[name][1]} with no numbers)" for name in searched if not inside]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = [f"and {len(listed) - _MOST_LISTED} more"]
    missing = "" if variable is None else f"it has no array of numbers {variable!r}; "
    raise ValueError(f"{missing}it holds {', '.join(listed) or 'nothing'}. Name one {how_to_name}")


def _opened(contents: bytes) -> io.BytesIO:
    if _OCTAVE_TEXT.search(contents, 0, 1000) or contents.startswith(b"Octave-1-"):
        raise ValueError("it is in one of Octave's own formats, which are not read. Save it with `save -v7`")
    file = io.BytesIO(contents)
    if contents.startswith(b"\x89HDF") or scipy.io.matlab.matfile_version(file)[0] == 2:
        raise ValueError("it is a MATLAB 7.3 (HDF5) file, which is not read. Save it with save(..., '-v7')")
    return file


def _load(file: io.BytesIO, name: str) -> Any:
    return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]


def _arrays(where: str, value: Any) -> Iterator[tuple[str, NativeArray]]:
    """Every array of numbers inside `value`, with its path."""
    if is_sparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        yield where, value
    elif isinstance(value, np.ndarray) and (value.dtype.names or value.dtype == object):
        for number, element in enumerate(value.ravel(order="F"), 1):
            index = "" if value.size == 1 else f"({number})" if value.dtype.names else f"{{{number}}}"
            for field in value.dtype.names or [None]:
                yield from _arrays(where + index + (f".{field}" if field else ""), element[field] if field else element)


def _is_named(where: str, variable: str) -> bool:
    """The only element of a cell or a struct may be named with its index, too."""
    parts = re.findall(r"\.?\w+|[{(]\d+[})]", where)
    return bool(re.fullmatch("".join(re.escape(part) + r"(?:\{1\}|\(1\))*" for part in parts), variable))


def _size(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))
