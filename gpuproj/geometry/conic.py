"""Sets and terms as an interior-point method takes them: sparse rows on the host, with slacks in cones."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuproj.geometry.runs import Runs
from gpuproj.helpers.arrays import NativeArray, to_host

# Models have sides such as 9e19 for none. Beside those the other slacks would have no digits, so they are left out.
_FAR = 1e13


class StandardCones(NamedTuple):
    """Cones of one kind, one after another."""

    name: str
    """Clarabel's name for the kind, such as "SecondOrder"."""
    arguments: Sequence[tuple[Any, ...]] | None = None
    """What Clarabel takes for each cone. `None` stands for one cone of all the rows."""


ZERO, NONNEGATIVE = StandardCones("Zero"), StandardCones("Nonnegative")


def second_order(sizes: NativeArray) -> StandardCones:
    return StandardCones("SecondOrder", list(zip(sizes.tolist())))


def exponential(count: int) -> StandardCones:
    return StandardCones("Exponential", [()] * count)


def power_cones(exponents: NativeArray) -> StandardCones:
    return StandardCones("Power", list(zip(exponents.tolist())))


class ConicRows(NamedTuple):
    """`sides − of_z @ z − of_own @ w` lies in the cones, where z is the map's value and w the form's own variables."""

    cones: StandardCones
    sides: NativeArray
    of_z: NativeArray = None
    of_own: NativeArray = None


class Conic(NamedTuple):
    """The least of `costsᵀw + ½ Σ curvatures w²` within the rows is the term's value. For a set it is zero."""

    rows: Sequence[ConicRows]
    costs: NativeArray = np.zeros(0)
    curvatures: NativeArray = 0.0
    quadratic: float = 0.0
    """The value also has ½ xᵀz times this factor, where the map is symmetric."""
    slopes: NativeArray = None
    """And it has slopesᵀz."""


def on_host(values: Any, size: int) -> NativeArray:
    """A vector, from a number, `None` for zero, or an array that lives anywhere."""
    vector = np.asarray(0.0 if values is None else to_host(values), float)
    return vector if vector.shape == (size,) else np.broadcast_to(vector, size)


def picks(columns: NativeArray, width: int, values: NativeArray = 1.0) -> NativeArray:
    """Row i has one entry, in `columns[i]`, or none if that is negative."""
    is_filled = columns >= 0
    entries = np.broadcast_to(values, columns.shape)[is_filled].astype(float)
    starts = np.append(0, np.cumsum(is_filled))
    return scipy.sparse.csr_array((entries, columns[is_filled], starts), shape=(columns.size, width))


def between(lower: NativeArray, upper: NativeArray, *, eased: bool = False) -> list[ConicRows]:
    """lower <= z <= upper. If `eased`, that holds for z − w."""
    is_equation, found = lower == upper, []
    for cones, sign, side, chosen in (
        (ZERO, 1.0, upper, is_equation),
        (NONNEGATIVE, 1.0, upper, ~is_equation & (upper < _FAR)),
        (NONNEGATIVE, -1.0, lower, ~is_equation & (lower > -_FAR)),
    ):
        if chosen.any():
            rows = picks(np.flatnonzero(chosen), lower.size, sign)
            found.append(ConicRows(cones, sign * side[chosen], rows, -rows if eased else None))
    return found


def norms(runs: Runs, order: float, center: Any, *, factors: NativeArray = None, radii: NativeArray = None) -> Conic:
    """The norm of each run of z − center: times its factor as a term, or within its radius as a set.

    There is an own variable above the length of each arrow for order 1, and else above the norm of each run.
    """
    size, owners = runs.axes * runs.total, runs.on_host
    center, count = on_host(center, size), runs.total if order == 1 else runs.count
    if order == 2 or runs.axes > 1:
        sizes = runs.sizes + 1 if order == 2 else np.full(runs.total, runs.axes + 1)
        entries = np.arange(size) if order == 2 else np.arange(size).reshape(runs.axes, -1).T.ravel()
        is_head = np.zeros(sizes.sum(), bool)
        is_head[np.cumsum(sizes) - sizes] = True
        of_z, of_own = np.full((2, is_head.size), -1)
        of_z[~is_head], of_own[is_head] = entries, np.arange(count)
        sides = np.where(is_head, 0, center[of_z])
        rows = [ConicRows(second_order(sizes), sides, picks(of_z, size), picks(of_own, count, -1.0))]
    else:
        above = picks(owners if order == math.inf else np.arange(size), count, -1.0)
        rows = [ConicRows(NONNEGATIVE, sign * center, picks(np.arange(size), size, sign), above) for sign in (1, -1)]
    totals = picks(owners if order == 1 else np.arange(count), runs.count).T
    if radii is None:
        return Conic(rows, totals.T @ factors)
    return Conic([*rows, ConicRows(NONNEGATIVE, radii, None, totals)], np.zeros(count))
