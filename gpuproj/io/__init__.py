"""Files: models, matrices and vectors in, and vectors out."""

import math
import os
import warnings
from typing import Any

import numpy as np

from gpuproj.helpers.arrays import NativeArray
from gpuproj.io.arrays import TEXT_FORMATS, load_vector, read_matrix, read_vector
from gpuproj.io.files import FilePath, is_model, kind_of
from gpuproj.io.models import read_model
from gpuproj.io.tables import read_labels, starts_with_numbering
from gpuproj.problem import Problem

__all__ = ["read"]

# A lone 0 is too ordinary a row to remark on.
_LEAST_SUSPECT_WIDTH = 2


def read(
    path: FilePath,
    upper: Any = None,
    *,
    lower: Any = None,
    bounds: Any = None,
    weights: Any = None,
    groups: Any = None,
    variable: str | None = None,
    relax: bool = False,
    objective: bool = False,
) -> Problem:
    """Read a model (.mps, .qps, .lp) or a matrix (.mtx, .npz, .npy, .csv, .mat), plain or compressed.

    Parameters
    ----------
    path
        The file. Its ending says what it holds.
    upper, lower, bounds, weights, groups
        As for `Problem`, except that a path may stand for any vector. They replace a model's own.
    variable
        The matrix in a .mat file: a name, or a path into structs and cells such as `dij.physicalDose{1}`.
    relax
        Read a model with integer variables as its continuous relaxation. Otherwise it is refused.
    objective
        Keep a model's objective, with its constant and its sense, as `minimize`.

    Returns
    -------
    Problem
        The model, or the matrix with the sides that were given.

    Warns
    -----
    UserWarning
        That a model's objective is ignored, and of anything else in it that is dropped or changed.

    Examples
    --------
    >>> np.save("A.npy", np.eye(2))
    >>> gpuproj.read("A.npy", upper=[1, 2]).upper.tolist()
    [1.0, 2.0]
    """
    if variable is not None and kind_of(path) != ".mat":
        raise ValueError(f"{path}: variable names the matrix in a .mat file, and this is not one")
    if objective and not is_model(path):
        raise ValueError(f"{path}: only a model (.mps, .qps, .lp) has an objective, and this file holds a matrix")
    data = read_model(path, relax, objective) if is_model(path) else {"A": read_matrix(path, variable)}
    if kind_of(path) in TEXT_FORMATS:
        data["A"] = _without_numbered_header(path, data["A"], [upper, lower, weights])
    m, n = data["A"].shape
    if isinstance(bounds, tuple):
        bounds = tuple(vector_or_file(side, n, "column") for side in bounds)
    given = {"upper": upper, "lower": lower, "weights": weights}
    given = {name: vector_or_file(value, m, "row") for name, value in given.items()}
    given |= {"bounds": bounds, "groups": read_labels(groups, m) if _is_path(groups) else groups}
    try:
        return Problem(**data | {name: value for name, value in given.items() if value is not None})
    except (ValueError, TypeError) as error:
        raise type(error)(f"{path}: {error}") from error


def _without_numbered_header(path: FilePath, A: NativeArray, vectors: list[Any]) -> NativeArray:
    """A first line of 0, 1, 2 may be a header or a row. The length of the sides settles which."""
    m, n = A.shape
    if m < 2 or not np.array_equal(A[0], np.arange(n)) or not starts_with_numbering(path, n):
        return A
    sizes, unsure = set[int](), set[int]()
    for vector in vectors:
        shape = load_vector(vector).shape if _is_path(vector) else np.shape(vector)
        if shape:
            # A file of sides may have such a header too.
            numbered = _is_path(vector) and kind_of(vector) in TEXT_FORMATS and starts_with_numbering(vector, 1)
            (unsure if numbered else sizes).add(math.prod(shape))
    if m - 1 in (sizes or unsure):
        return A[1:]
    if not sizes and n >= _LEAST_SUSPECT_WIDTH:
        warnings.warn(
            f"{path}: its first line is read as a row of A. If it is pandas' header, save with header=False",
            stacklevel=3,
        )
    return A


def vector_or_file(value: Any, size: int, unit: str) -> Any:
    return read_vector(value, size, unit) if _is_path(value) else value


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
