"""Matrices and vectors, in whichever format a file's name gives."""

import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Callable
from typing import IO

import numpy as np
import scipy.sparse

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import NativeArray, is_sparse
from gpuproj.io.files import MODEL_FORMATS, FilePath, kind_of, read_bytes, reading, require_memory
from gpuproj.io.matlab import read_matlab
from gpuproj.io.matrix_market import read_matrix_market, require_room
from gpuproj.io.tables import read_table, starts_with_numbering

TEXT_FORMATS = (".csv", ".tsv", ".txt", ".dat")


def read_matrix(path: FilePath, variable: str | None = None) -> NativeArray:
    os.stat(path)
    with reading(path):
        kind = kind_of(path)
        if kind == ".mat":
            A = read_matlab(path, variable, "with --variable (in Python, variable=)")
        elif kind in _BINARY_OR_MARKET:
            A = _BINARY_OR_MARKET[kind](path)
        elif kind in TEXT_FORMATS:
            A = read_table(path, vector=False)
        else:
            known = ", ".join([*MODEL_FORMATS, *_BINARY_OR_MARKET, ".mat", *TEXT_FORMATS])
            raise ValueError(f"its extension does not say what format it has. Those known are {known}")
        if len(A.shape) != 2:
            raise ValueError(f"it holds an array of shape {A.shape}, where a matrix was expected")
        require_room(A.shape[0], A.shape[1], 0)
        return A


def load_vector(path: FilePath) -> NativeArray:
    """The values in a file that is meant as a vector. `data.mat:b` names a variable in a .mat file."""
    named = re.fullmatch(r"(.*\.mat):([\w.{}()]+)", os.fspath(path), re.IGNORECASE)
    with reading(path):
        if named or kind_of(path) == ".mat":
            return read_matlab(named[1] if named else path, named[2] if named else None, f"as in {path}:name")
        if kind_of(path) in _BINARY_OR_MARKET:
            return _BINARY_OR_MARKET[kind_of(path)](path)
        return read_table(path, vector=True)


def read_vector(path: FilePath, size: int, unit: str) -> NativeArray:
    """A vector with an entry for each of `size` rows or columns."""
    array = load_vector(path)
    with reading(path):
        count = math.prod(array.shape)
        # NumPy's own format has one obvious order. An image from MATLAB would be meant column by column.
        is_image = unit == "column" and count == size and kind_of(path) == ".npy"
        if count != max(array.shape, default=1) and count and not is_image:
            raise ValueError(f"it holds an array of shape {array.shape}, where one row or one column was expected")
        if array.shape == (size + 1, 1) and kind_of(path) in TEXT_FORMATS and starts_with_numbering(path, 1):
            warnings.warn(
                f"{path}: it has one value too many, so its first line, 0, is taken for pandas' header", stacklevel=2
            )
            array, count = array[1:], size
        if count != size:
            hint = ". If the first is a header, give it a name that is not a number" if count == size + 1 else ""
            hint += ". If its comma is a decimal mark, use a point" if (count, size) == (2, 1) else ""
            raise ValueError(f"it has {count} values, but A has {size} {unit}s and each needs one{hint}")
        try:
            array = checks.real_array("it", array.toarray() if is_sparse(array) else array).reshape(-1)
        except TypeError as error:
            raise ValueError(str(error)) from error
        checks.reject("it", array, np.isnan(array), unit, "that is not a number")
        return array


def _check_npy_header(file: IO[bytes]) -> int:
    """The bytes that the array takes."""
    major, _ = np.lib.format.read_magic(file)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded. Save an array of numbers")
    size = math.prod(shape) * max(8, dtype.itemsize)
    require_memory(size, f"its array of shape {shape}")
    return int(size)


def _read_npy(path: FilePath) -> NativeArray:
    file = io.BytesIO(read_bytes(path))
    _check_npy_header(file)
    file.seek(0)
    return np.load(file, allow_pickle=False)


def _read_npz(path: FilePath) -> NativeArray:
    file = io.BytesIO(read_bytes(path))
    with zipfile.ZipFile(file) as archive:
        total = 0
        for name in archive.namelist():
            with archive.open(name) as member:
                total += _check_npy_header(member)
        require_memory(total, "its arrays")
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        if len(arrays.files) == 1:
            return arrays[arrays.files[0]]
        if not {"format", "shape", "data"} <= set(arrays.files):
            raise ValueError(
                f"it holds the arrays {', '.join(arrays.files)}, where one array or a matrix from "
                "scipy.sparse.save_npz was expected"
            )
        require_room(int(arrays["shape"][0]), int(arrays["shape"][-1]), 0)
    file.seek(0)
    return scipy.sparse.load_npz(file)


_BINARY_OR_MARKET: dict[str, Callable[[FilePath], NativeArray]] = {
    ".mtx": read_matrix_market,
    ".mm": read_matrix_market,
    ".npy": _read_npy,
    ".npz": _read_npz,
}
