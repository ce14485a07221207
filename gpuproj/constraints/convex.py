"""Constraints given by a user's own functions."""

from collections.abc import Callable
from typing import Any

from gpuproj.constraints.base import Constraint, Linearisation, Placed
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, is_sparse, place_of
from gpuproj.helpers.foreign import as_given, native
from gpuproj.helpers.matrices import put_csr, sparse_module


class Convex(Constraint):
    """The constraint `value(x) <= 0`, for a convex function of your own. It goes with no objective, and gives no proof.

    Parameters
    ----------
    value
        A function of x that returns a number, or a vector for k constraints at once. It gets a copy of x, in the array
        library that the solve runs on.
    gradient
        A function of x that returns any subgradient: a vector, or a dense or sparse k × n matrix.
    name
        What the report calls it.

    Examples
    --------
    >>> disc = gpuproj.Convex(lambda x: x @ x - 25, lambda x: 2 * x)
    >>> print(gpuproj.solve(constraints=[disc], x0=[6, 8]).x.round(2))
    [3. 4.]
    """

    has_projection = False

    def __init__(
        self, value: Callable[[Array], Any], gradient: Callable[[Array], Any], *, name: str = "convex"
    ) -> None:
        if not (callable(value) and callable(gradient)):
            raise TypeError("value and gradient must both be functions of x")
        self.value, self.gradient, self.name = value, gradient, name

    def on_tensors(self, device: str) -> "Convex":
        value, gradient = self.value, self.gradient
        return Convex(lambda x: value(as_given(x, device)), lambda x: gradient(as_given(x, device)), name=self.name)

    def as_parts(self) -> list[Part]:
        return [Part(_Function, self, variant=object())]


class _Function(Placed):
    def __init__(self, group: Group) -> None:
        self._source, self._place, self._dtype = group.owners[0], group.backend.place, group.dtype
        self._is_checked = False

    def linearise(self, x: Array) -> Linearisation:
        place, xp, dtype, name = self._place, self._place.xp, self._dtype, self._source.name
        values = checks.real_array(f"the value of {name!r}", self._source.value(xp.asarray(x, copy=True)))
        values = xp.reshape(place.put(values, dtype), (-1,))
        rows = native(self._source.gradient(xp.asarray(x, copy=True)))
        if is_sparse(rows):
            rows = sparse_module(place_of(rows)).csr_array(rows.tocsr(), dtype=dtype).copy()
            rows.sum_duplicates()
            rows = put_csr(place, rows)
        else:
            rows = place.put(checks.real_array(f"the gradient of {name!r}", rows), dtype)
            rows = xp.reshape(rows, (1, -1)) if rows.ndim < 2 else rows
        if tuple(rows.shape) != (values.shape[0], x.shape[0]):
            raise ValueError(
                f"the gradient of {name!r} must have shape {(values.shape[0], x.shape[0])}, "
                f"a row for each value and a column for each variable, not {tuple(rows.shape)}"
            )
        # Only at the start, since the test makes a device wait. A later NaN ends the solve as stalled.
        if not self._is_checked:
            self._is_checked = True
            checks.require_finite(f"the value of {name!r}", values)
            checks.require_finite(f"the gradient of {name!r}", rows.data if is_sparse(rows) else rows)
        return Linearisation(values, rows)
