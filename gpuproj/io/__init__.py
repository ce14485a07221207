"""Files: models, matrices and vectors in, and vectors out."""

import os
from typing import Any

from gpuproj.io.arrays import read_matrix, read_vector
from gpuproj.io.files import FilePath, kind_of
from gpuproj.io.models import read_model
from gpuproj.io.tables import read_labels
from gpuproj.problem import Problem

__all__ = ["read"]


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
) -> Problem:
    """Read a model (.mps, .lp) or a matrix (.mtx, .npz, .npy, .csv, .mat), plain or compressed.

    Parameters
    ----------
    upper, lower, bounds, weights, groups
        As for `Problem`, except that a path may stand for any vector. They replace a model's own.
    variable
        The name of the matrix in a .mat file.
    relax
        Read a model with integer variables as its continuous relaxation. Otherwise it is refused.

    Warns
    -----
    UserWarning
        That a model's objective is ignored, and of anything else in it that is dropped or changed.
    """
    if variable is not None and kind_of(path) != ".mat":
        raise ValueError(f"{path}: variable names the matrix in a .mat file, and this is not one")
    data = read_model(path, relax) if kind_of(path) in (".mps", ".lp") else {"A": read_matrix(path, variable)}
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


def vector_or_file(value: Any, size: int, unit: str) -> Any:
    return read_vector(value, size, unit) if _is_path(value) else value


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
