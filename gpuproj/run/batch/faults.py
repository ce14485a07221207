"""Faults in one item's data, which belong to that item and do not cost the others their answers."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Place, clip, first_true, to_host
from gpuproj.objectives.masks import is_unstopped
from gpuproj.run.batch.items import ItemData


class Fault(NamedTuple):
    text: str
    is_crossed: bool
    """Crossed sides make an item infeasible. Any other fault makes it meaningless."""
    rows: NativeArray
    """Those of A that are at fault. This and x are on the host."""
    x: NativeArray
    """A finite point to give in place of an answer."""


class _Finding(NamedTuple):
    text: str
    unit: str
    mask: Array
    is_crossed: bool = False


def find_faults(xp: Namespace, data: ItemData, has_huge_points: bool, masks: bool, may_hold: bool) -> dict[int, Fault]:
    """Return the first fault of each item that has one.

    A fault that all items share is an error. So is any but crossed sides, unless the caller `masks` such items. An
    infinite entry of a point is a fault unless the metric `may_hold` it at a bound.
    """
    found: dict[int, tuple[str, bool, NativeArray]] = {}
    for text, unit, mask, is_crossed in _findings(xp, data, has_huge_points, may_hold):
        if (flat := first_true(mask)) is None:
            continue
        if mask.ndim == 1 or not (is_crossed or masks):
            item = f"item {flat // mask.shape[1]}, " if mask.ndim == 2 else ""
            raise ValueError(f"{text} at {item}{unit} {flat % mask.shape[-1]}")
        on_host = to_host(mask)
        for faulty in np.flatnonzero(on_host.any(axis=1)).tolist():
            places = np.flatnonzero(on_host[faulty])
            found.setdefault(
                faulty, (f"{text} at {unit} {places[0]}", is_crossed, places if unit == "row" else places[:0])
            )
    x = to_host(_finite_points(xp, data)) if found else None
    return {item: Fault(*each, x[item]) for item, each in found.items()}  # type: ignore[index]


def without_faults(data: ItemData, faults: dict[int, Fault], home: Place) -> ItemData:
    """Give each faulty item the data of a sound one, so that the rows that are equations stay so."""
    count, xp = data.points.shape[0], home.xp
    is_faulty = np.isin(np.arange(count), list(faults))
    if is_faulty.all():
        no_sides, no_bounds = (home.full(each.shape[-1], math.inf, xp.float64) for each in (data.lower, data.low))
        return ItemData(xp.zeros_like(data.points), -no_sides, no_sides, -no_bounds, no_bounds)
    sources = home.put(np.where(is_faulty, np.argmin(is_faulty), np.arange(count)))
    own: list[Any] = [each if each is None or each.ndim == 1 else xp.take(each, sources, axis=0) for each in data]
    return ItemData(*own)


def _findings(xp: Namespace, data: ItemData, has_huge_points: bool, may_hold: bool) -> Iterator[_Finding]:
    points, lower, upper, low, high = data[:5]
    if has_huge_points:
        is_bad = xp.isnan(points) | (is_unstopped(xp, points, low, high) if may_hold else xp.isinf(points))
        yield _Finding("points has a NaN or an infinity", "column", is_bad)
    if data.weights is not None:
        is_bad = ~((data.weights > 0) & xp.isfinite(data.weights))
        yield _Finding("metric is not a positive number", "column", is_bad)
    if data.matrices is not None and not bool(xp.isfinite(xp.sum(data.matrices))):
        yield _Finding("matrix has a NaN or an infinity", "row", ~xp.all(xp.isfinite(data.matrices), axis=2))
    sides = ("lower", "row", lower, 1), ("upper", "row", upper, -1)
    for name, unit, side, sign in (*sides, ("bounds[0]", "column", low, 1), ("bounds[1]", "column", high, -1)):
        yield _Finding(f"{name} is NaN", unit, xp.isnan(side))
        yield _Finding(f"{name} is {sign * math.inf}, which no number meets,", unit, side == sign * math.inf)
    are_limits = (lower > -checks.NO_LIMIT) & (upper < checks.NO_LIMIT)
    yield _Finding("lower exceeds upper", "row", (lower > upper) & are_limits, is_crossed=True)
    yield _Finding("bounds[0] exceeds bounds[1]", "column", low > high, is_crossed=True)


def _finite_points(xp: Namespace, data: ItemData) -> Array:
    """Clip each point to what is left of its bounds, with zero for what is not a number."""
    low, high = (
        xp.where(xp.isfinite(data.low), data.low, -math.inf),
        xp.where(xp.isfinite(data.high), data.high, math.inf),
    )
    x = clip(xp, data.points, low, high)
    return clip(xp, xp.where(xp.isfinite(x), x, 0.0), low, high)
