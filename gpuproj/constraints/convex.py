"""Constraints given by a user's own functions."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

from gpuproj.constraints.base import Constraint, Linearisation, Placed, PlacedSet, Slab
from gpuproj.geometry.maps import Identity
from gpuproj.geometry.projection import OntoBox, Projection
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, is_sparse, place_of
from gpuproj.helpers.foreign import as_given, native
from gpuproj.helpers.matrices import put_csr, sparse_module


class Convex(Constraint):
    """The constraint `value(x) <= 0`, for a convex function of your own. No proof of infeasibility rests on it.

    Beside an objective its tangents may prove a bound. If they do not, the best status is `stationary`.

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
        return [Part(_placed, self, variant=object())]


def _placed(group: Group) -> Placed:
    return _Function(group) if group.setting.start is None else _Tangents(group)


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


class _Tangents(PlacedSet):
    """Beside an objective, a bound sees the half-spaces of its tangents at one point. They hold every solution."""

    is_function, shows_units = True, False

    def __init__(self, group: Group) -> None:
        self._function, self.backend, self._dtype = _Function(group), group.backend, group.dtype
        self._touch(group.backend.place.put(group.setting.start, group.dtype))
        super().__init__(group.backend, self.matrix, None)
        # A copy keeps these, so that multipliers mean the same for all tangents.
        self.weights = self.weights

    def _touch(self, x: Array) -> None:
        at_x = self.linearise(x)
        self.matrix, self._upper = self.backend.matrix(at_x.gradients, self._dtype), at_x.gradients @ x - at_x.values

    def linearised(self, x: Array) -> Self:
        other = copy.copy(self)
        other._touch(x)
        for name in ("projection", "row_norms", "column_squares"):
            vars(other).pop(name, None)
        return other

    def linearise(self, x: Array) -> Linearisation:
        return self._function.linearise(x)

    def squared_distance(self, xp: Namespace, x: Array) -> Array:
        return self._function.squared_distance(xp, x)

    @cached_property
    def projection(self) -> Projection:
        return OntoBox(self.parts, None, OntoBox.At(-math.inf, self._upper))

    def admissible(self, y: Array) -> Array:
        return self.xp.maximum(y, 0.0)

    def support_terms(self, y: Array) -> tuple[Array, None]:
        return self.xp.where(y > 0, y * self._upper, 0.0), None

    def recession(self) -> PlacedSet:
        """Nothing is known of the function far away, so there is no ray."""
        return Slab(self.backend, Identity(self.backend, self.matrix.shape[1], self._dtype), 0.0, 0.0)
