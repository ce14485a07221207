"""The arguments of `project` and of the layer, read and checked by one function."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuproj.batch_result import BatchResult
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import HOST, Array, NativeArray, Place, place_of, to_host
from gpuproj.helpers.foreign import tensor_device
from gpuproj.helpers.labels import labels_of_variables, require_one_order
from gpuproj.objectives.masks import held_at_bounds
from gpuproj.objectives.quadratic import HUGE
from gpuproj.problem import Problem, home_of, in_order_of, labels_of, tensor_device_of
from gpuproj.run.batch.faults import Fault, find_faults, without_faults
from gpuproj.run.batch.items import ItemData

_INFINITIES = {"lower": -math.inf, "upper": math.inf, "bounds[0]": -math.inf, "bounds[1]": math.inf}


class Batch(NamedTuple):
    problem: Problem
    data: ItemData
    home: Place
    tensor_device: str | None
    """These two say where the answers go."""
    equations: NativeArray = None
    """Which rows to eliminate. By default, those whose sides are equal in every item."""
    axes: tuple[int, ...] = ()
    """The shape that the items came in."""
    faults: Mapping[int, Fault] = {}
    """By item. The data of such an item is only a placeholder."""
    has_huge_points: bool = False

    @property
    def size(self) -> int:
        return self.data.points.shape[0]

    def part(self, items: slice, place: Place) -> ItemData:
        """Bring those items to that place, with finite points."""
        own = self.data.part(items, place)
        if not self.has_huge_points:
            return own
        held = held_at_bounds(place.xp, own.points, own.low, own.high)
        return own._replace(points=held.points, low=held.low, high=held.high)

    def equal_rows(self) -> NativeArray:
        """Mark, on the host, the rows that are equations in every item."""
        return (
            self.on_host(self.data.lower == self.data.upper, self.home.xp.all)
            if self.equations is None
            else self.equations
        )

    @staticmethod
    def on_host(mask: Array, over_items: Any) -> NativeArray:
        return to_host(over_items(mask, axis=0) if mask.ndim == 2 else mask)


def split_bounds(bounds: Any) -> tuple[Any, Any]:
    """Return the lower and the upper bound, as they were given."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if not (isinstance(bounds, tuple) and len(bounds) == 2):
        raise ValueError("bounds must be a tuple (low, high) of numbers, vectors or arrays with a row for each item")
    return bounds


def read_batch(
    problem: Any, points: Any, upper: Any, lower: Any, bounds: Any, x0: Any = None, *, for_layer: bool = False,
    masks: bool = False,
) -> Batch:  # fmt: skip
    """Match labels, broadcast everything over the items, and set aside the items whose own data is at fault.

    `for_layer`, the items may have any number of axes, and the data is copied, since the backward pass needs it as it
    is now. With `masks`, a NaN in one item is no error.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as Problem(A, upper), not {type(problem).__name__}")
    if problem.minimize is not None:
        raise ValueError("project finds nearest points, so the problem cannot have minimize: replace it with None")
    (m, n), device = problem.shape, tensor_device(points) or tensor_device_of(problem)
    given = {"points": points, "lower": lower, "upper": upper}
    given |= {} if bounds is None else dict(zip(("bounds[0]", "bounds[1]"), split_bounds(bounds), strict=True))
    arrays = _in_order(problem, given)
    for name, own in zip(_INFINITIES, (problem.lower, problem.upper, *problem.bounds), strict=True):
        if name not in given or (given[name] is None and name in ("lower", "upper")):
            arrays[name] = own
    home = place_of(arrays["points"]) if place_of(arrays["points"]) is not HOST else home_of(problem)

    with home.active():
        xp = home.xp
        arrays = {name: xp.astype(home.put(each), xp.float64, copy=for_layer) for name, each in arrays.items()}
        points = _flat_points(xp, arrays.pop("points"), n, for_layer)
        sizes = {name: m if name in ("lower", "upper") else n for name in _INFINITIES}
        axes = _item_axes(
            tuple(points.shape), {name: (tuple(arrays[name].shape), sizes[name]) for name in sizes}, for_layer
        )
        lower, upper, low, high = (_for_items(home, arrays[name], axes, sizes[name]) for name in _INFINITIES)
        if bounds is not None:
            low, high = (
                xp.where(low <= -checks.NO_LIMIT, -math.inf, low),
                xp.where(high >= checks.NO_LIMIT, math.inf, high),
            )
        points = _for_items(home, xp.reshape(points, (1, n)) if points.ndim == 1 else points, axes or (1,), n)
        data = ItemData(points, lower, upper, low, high, _start(x0, points.shape[0], m, home))
        has_huge_points = bool(points.shape[0]) and not bool((xp.min(points) >= -HUGE) & (xp.max(points) <= HUGE))
        faults = find_faults(xp, data, has_huge_points, masks)
        data = without_faults(data, faults, home) if faults else data
    return Batch(problem, data, home, device, None, axes, faults, has_huge_points)


def _in_order(problem: Problem, given: dict[str, Any]) -> dict[str, NativeArray]:
    """Turn each argument into an array of numbers, in the order of A's rows or columns."""
    units = {name: "row" if name in ("lower", "upper") else "column" for name in given}
    for unit, known in zip(("row", "column"), labels_of(problem), strict=True):
        found = {name: labels_of_variables(given[name], is_matrix=True) for name in given if units[name] == unit}
        require_one_order({}, [each for each in found.items() if each[1] is not None and known is None])
    arrays = {}
    for name, value in given.items():
        value = in_order_of(problem, name, value, units[name])
        arrays[name] = checks.real_array(
            name, value if name == "points" else checks.without_none(value, _INFINITIES[name])
        )
    return arrays


def _flat_points(xp: Any, points: Array, n: int, for_layer: bool) -> Array:
    """Give the points one last axis for the variables. In `project`, each of K items may be an image."""
    shape = tuple(points.shape)
    if for_layer and shape[-1:] != (n,):
        raise ValueError(f"points must have shape (..., {n}), not {shape}")
    if for_layer or shape == (n,):
        return points
    if len(shape) < 2 or math.prod(shape[1:]) != n:
        raise _no_items(shape, n)
    flat: Array = xp.reshape(points, (shape[0], n))
    return flat


def _item_axes(
    points: tuple[int, ...], sides: dict[str, tuple[tuple[int, ...], int]], for_layer: bool
) -> tuple[int, ...]:
    """Broadcast the leading axes of the points and the sides. Each side comes with the size of its last axis."""
    axes = points[:-1]
    for name, (shape, size) in sides.items():
        try:
            wider = np.broadcast_shapes(axes, shape[:-1])
        except ValueError:
            wider = None
        if wider is None or shape[-1:] not in ((), (1,), (size,)) or (len(wider) > 1 and not for_layer):
            shapes = f"({size},) or {(*axes, size)}" if axes else f"({size},)"
            unit = "row" if name in ("lower", "upper") else "column"
            raise ValueError(
                f"{name} must be a number, or broadcast to {shapes}, not {shape}: an entry for each {unit} of A"
            )
        axes = wider
    if not (axes or for_layer):
        raise _no_items(points, points[-1])
    return axes


def _no_items(shape: tuple[int, ...], n: int) -> ValueError:
    return ValueError(f"points must have shape (K, {n}), a row for each item, not {shape}")


def _for_items(home: Place, array: Array, axes: tuple[int, ...], size: int) -> Array:
    """Return a vector that all items share, or an array with a row for each."""
    shape = (size,) if array.ndim < 2 else (*axes, size)
    whole = array if tuple(array.shape) == shape else array + home.full(shape, 0, home.xp.float64)
    flat: Array = whole if array.ndim < 2 else home.xp.reshape(whole, (math.prod(axes), size))
    return flat


def _start(x0: Any, count: int, m: int, home: Place) -> Array | None:
    if x0 is None:
        return None
    if not isinstance(x0, BatchResult):
        raise TypeError(
            f"x0 must be an earlier batch, since a projection starts from multipliers, not {type(x0).__name__}"
        )
    if len(x0) != count or x0.multipliers.shape[1] < m:
        raise ValueError(f"x0 must have multipliers of shape {(count, m)}, not {tuple(x0.multipliers.shape)}")
    start: Array = home.put(x0.multipliers, home.xp.float64)[:, :m]
    return start
