"""The arguments of `project`, checked."""

import math
from typing import Any, NamedTuple

from gpuproj.batch_result import BatchResult
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import HOST, Array, NativeArray, Place, first_true, place_of, to_host
from gpuproj.helpers.foreign import tensor_device
from gpuproj.problem import Problem, home_of, in_order_of, tensor_device_of


class ItemData(NamedTuple):
    """In float64. Each side and bound has a row for each item, or is a vector that all share."""

    points: Array
    lower: Array
    upper: Array
    low: Array
    high: Array
    start: Array | None
    """Multipliers of the rows."""

    def part(self, items: slice, place: Place) -> "ItemData":
        own: list[Any] = [each if each is None or each.ndim == 1 else each[items, :] for each in self]
        placed: list[Any] = [None if each is None else place.put(each) for each in own]
        return ItemData(*placed)


class Batch(NamedTuple):
    problem: Problem
    data: ItemData
    home: Place
    tensor_device: str | None
    """These two say where the answers go."""
    equations: NativeArray = None
    """Which rows to eliminate. By default, those whose sides are equal in every item."""

    @property
    def size(self) -> int:
        return self.data.points.shape[0]

    def equal_rows(self) -> NativeArray:
        """On the host: the rows to eliminate."""
        return (
            self.on_host(self.data.lower == self.data.upper, self.home.xp.all)
            if self.equations is None
            else self.equations
        )

    @staticmethod
    def on_host(mask: Array, over_items: Any) -> NativeArray:
        return to_host(over_items(mask, axis=0) if mask.ndim == 2 else mask)


def checked_batch(problem: Any, points: Any, upper: Any, lower: Any, bounds: Any, x0: Any) -> Batch:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as Problem(A, upper), not {type(problem).__name__}")
    if problem.minimize is not None:
        raise ValueError("project finds nearest points, so the problem cannot have minimize: replace it with None")
    if not (bounds is None or (isinstance(bounds, tuple) and len(bounds) == 2)):
        raise ValueError("bounds must be a tuple (low, high) of numbers, vectors or arrays with a row for each item")
    (m, n), device = problem.shape, tensor_device(points) or tensor_device_of(problem)
    points = checks.real_array("points", in_order_of(problem, "points", points, "column"))
    if points.ndim < 2 or math.prod(points.shape[1:]) != n:
        raise ValueError(f"points must have shape (K, {n}), a row for each item, not {tuple(points.shape)}")
    home, count = place_of(points) if place_of(points) is not HOST else home_of(problem), points.shape[0]

    def side(name: str, given: Any, size: int, unit: str, infinity: float) -> Array:
        given = infinity if given is None else in_order_of(problem, name, given, unit)
        array = checks.real_array(name, checks.without_none(given, infinity))
        if tuple(array.shape) not in ((), (size,), (count, size)):
            shapes = f"({size},) or {(count, size)}, with an entry for each {unit} of A"
            raise ValueError(f"{name} must be a number or have shape {shapes}, not {tuple(array.shape)}")
        array = home.xp.astype(home.put(array), home.xp.float64, copy=False)
        array = array if array.ndim else array + home.full(size, 0, home.xp.float64)
        _reject(f"{name} is NaN", home.xp.isnan(array), unit)
        _reject(f"{name} is {-infinity}, which no number meets,", array == -infinity, unit)
        return array  # type: ignore[no-any-return]

    with home.active():
        xp = home.xp
        points = xp.reshape(xp.astype(home.put(points), xp.float64, copy=False), (count, n))
        _reject("points has a NaN or an infinity", ~xp.isfinite(points), "column")
        lower = home.put(problem.lower) if lower is None else side("lower", lower, m, "row", -math.inf)
        upper = home.put(problem.upper) if upper is None else side("upper", upper, m, "row", math.inf)
        _reject("lower exceeds upper", (lower > upper) & (lower > -checks.NO_LIMIT) & (upper < checks.NO_LIMIT), "row")
        low, high = map(home.put, problem.bounds)
        if bounds is not None:
            low, high = (
                side("bounds[0]", bounds[0], n, "column", -math.inf),
                side("bounds[1]", bounds[1], n, "column", math.inf),
            )
            low, high = (
                xp.where(low > -checks.NO_LIMIT, low, -math.inf),
                xp.where(high < checks.NO_LIMIT, high, math.inf),
            )
            _reject("bounds[0] exceeds bounds[1]", low > high, "column")
        return Batch(problem, ItemData(points, lower, upper, low, high, _start(x0, count, m, home)), home, device)


def _start(x0: Any, count: int, m: int, home: Place) -> Array | None:
    if x0 is None:
        return None
    if not isinstance(x0, BatchResult):
        raise TypeError(
            f"x0 must be an earlier batch, since a projection starts from multipliers, not {type(x0).__name__}"
        )
    if len(x0) != count or x0.multipliers.shape[1] < m:
        raise ValueError(f"x0 must have multipliers of shape {(count, m)}, not {tuple(x0.multipliers.shape)}")
    start: Array = home.put(x0.multipliers)[:, :m]
    return start


def _reject(fault: str, mask: Array, unit: str) -> None:
    if (flat := first_true(mask)) is not None:
        item = f"item {flat // mask.shape[1]}, " if mask.ndim == 2 else ""
        raise ValueError(f"{fault} at {item}{unit} {flat % mask.shape[-1]}")
