"""One matrix whose rows serve several constraints and terms."""

import copy
from typing import Any

import numpy as np

from gpuproj.helpers.arrays import NativeArray, is_operator, is_sparse, place_of, to_host
from gpuproj.helpers.foreign import native, on_arrays, tensor_device, wants_gradient
from gpuproj.helpers.labels import Labels
from gpuproj.helpers.matrices import checked_matrix


class SharedMatrix:
    """A matrix that is checked once, and that a step reads once, however many constraints and terms use its rows.

    It goes wherever an `A` or a `B` does. `shared[rows]`, for a mask, indices or a slice, copies no entry. As `A` it
    should be whole, with infinite sides for the rows that have no limit, since a part of it is copied there.

    Parameters
    ----------
    matrix
        The matrix or operator, in any form that `A` may take.

    Examples
    --------
    >>> dose = gpuproj.SharedMatrix([[1, 0], [0, 1], [1, 1]])
    >>> result = gpuproj.solve(dose, lower=[None, None, 2], minimize=gpuproj.Squares(dose[:2]))
    >>> print(result.x.round(3))
    [1. 1.]
    """

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, SharedMatrix):
            vars(self).update(vars(matrix))
            return
        if Labels.of(matrix).rows is not None:
            raise TypeError("a SharedMatrix goes by position, and would lose the labels: pass the table's .to_numpy()")
        self._tensor_device: str | None = tensor_device(matrix)
        self.requires_grad = wants_gradient(matrix)
        """Whether the tensor that it was detached from does."""
        with place_of(matrix).active():
            self._whole: NativeArray = checked_matrix("the SharedMatrix", matrix)
        self._rows: NativeArray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self._whole.shape
        return int(m if self._rows is None else self._rows.size), int(n)

    def __getitem__(self, rows: Any) -> "SharedMatrix":
        own, other = np.arange(self.shape[0]) if self._rows is None else self._rows, copy.copy(self)
        other._rows = own[rows if isinstance(rows, slice) else _checked_rows(rows, own.size)]
        return other

    def __repr__(self) -> str:
        part = "" if self._rows is None else f"{self._rows.size} rows of "
        return f"SharedMatrix({part}{self._whole.shape[0]} × {self.shape[1]})"


def whole_and_rows(source: Any) -> tuple[Any, NativeArray | None]:
    """Split a map's source into a whole matrix and the chosen rows, which are on the host, or `None` for all."""
    return (source._whole, source._rows) if isinstance(source, SharedMatrix) else (source, None)


def taken(name: str, given: Any, *beside: Any) -> tuple[Any, str | None]:
    """A checked matrix or operator, or some rows of one; and the device, if it or data beside it is a tensor."""
    if not isinstance(given, SharedMatrix):
        device = tensor_device(given, *beside)
        with place_of(given).active():
            return checked_matrix(name, on_arrays(given, device)), device
    return given._whole if given._rows is None else given, given._tensor_device or tensor_device(*beside)


def copied_rows(source: Any) -> NativeArray:
    """Copy the source's rows into a matrix of their own."""
    whole, rows = whole_and_rows(source)
    if rows is None:
        return whole
    if is_operator(whole):
        raise TypeError("some rows of an operator cannot stand alone: pass all, with infinite sides for the others")
    with (place := place_of(whole)).active():
        return checked_matrix(
            "A", whole[place.put(rows)] if is_sparse(whole) else place.xp.take(whole, place.put(rows), axis=0)
        )


def _checked_rows(given: Any, count: int) -> NativeArray:
    rows = np.asarray(None if isinstance(given, tuple) else to_host(native(given)))
    if rows.ndim > 1 or (rows.size and rows.dtype.kind not in "biu") or (rows.dtype == bool and not rows.ndim):
        raise TypeError("the rows of a SharedMatrix are picked by one mask, one list of whole numbers or one slice")
    if rows.dtype == bool:
        if rows.size != count:
            raise IndexError(f"the mask has {rows.size} entries, but the SharedMatrix has {count} rows")
        return rows
    rows = rows.reshape(-1).astype(np.int64)
    if (outside := rows[(rows < -count) | (rows >= count)]).size:
        raise IndexError(f"there is no row {outside[0]}: the SharedMatrix has {count} rows")
    return rows
