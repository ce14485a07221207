"""The arguments of `project` and of the layer, read and checked by one function."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuproj.batch_result import BatchResult
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, NativeArray, Place, first_device, to_host
from gpuproj.helpers.foreign import tensor_device
from gpuproj.helpers.labels import labels_of_variables, require_one_order
from gpuproj.methods.item_metric import ItemMetric
from gpuproj.objectives.masks import held_at_bounds
from gpuproj.objectives.quadratic import HUGE
from gpuproj.problem import Problem, in_order_of, labels_of, tensor_device_of
from gpuproj.run.batch.faults import Fault, find_faults, without_faults
from gpuproj.run.batch.items import ItemData, ItemProblems
from gpuproj.run.batch.matrix_inputs import metric_in_order, read_matrix, read_metric
from gpuproj.run.batch.rows import ItemRows
from gpuproj.run.batch.sets import ItemSets
from gpuproj.run.prepare import Original

_INFINITIES = {"lower": -math.inf, "upper": math.inf, "bounds[0]": -math.inf, "bounds[1]": math.inf}


class Given(NamedTuple):
    """The arguments, as the user gave them."""

    points: Any
    upper: Any = None
    lower: Any = None
    bounds: Any = None
    matrix: Any = None
    metric: Any = None
    metric_form: str | None = None
    """One of "diagonal", "matrix" and "either", if the caller knows more than the shapes show."""


class Batch(NamedTuple):
    problem: Problem
    """With the matrix that was given. If each item has its own, A only has their shape."""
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
    dense_metric: ItemMetric | None = None
    has_rounded_matrix: bool = False

    @property
    def size(self) -> int:
        return self.data.points.shape[0]

    @property
    def takes_its_sets(self) -> bool:
        """Whether the batch's own methods do. Otherwise every item goes to the single solver."""
        return all(each._has_derivative for each in self.problem.constraints)

    def part(self, items: slice, place: Place) -> ItemData:
        """Bring those items to that place, with finite points."""
        own = self.data.part(items, place)
        if not self.has_huge_points:
            return own
        held = held_at_bounds(place.xp, own.points, own.low, own.high)
        return own._replace(points=held.points, low=held.low, high=held.high)

    def metric(self, weights: Array | None, place: Place) -> ItemMetric:
        """Return the metric at that place, for items with those weights."""
        if self.dense_metric is not None:
            return ItemMetric(*map(place.put, self.dense_metric))
        return ItemMetric() if weights is None else ItemMetric(place.put(weights))

    def problems(self, data: ItemData, original: Original) -> ItemProblems:
        """Set up a part of the items on the original's backend."""
        backend, count, sets = original.system.backend, data.points.shape[0], ItemSets()
        if data.matrices is None:
            rows = ItemRows.shared(original, self.has_rounded_matrix)
        else:
            rows = ItemRows.for_each_item(backend, data.matrices, self.has_rounded_matrix)
        if self.takes_its_sets:
            sets = ItemSets.of(original.system, count, data.linearised_at, data.penalty)
        return ItemProblems(backend, *data[:5], rows, self.metric(data.weights, backend.place), sets)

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


def read_batch(problem: Any, given: Given, x0: Any = None, *, for_layer: bool = False, masks: bool = False) -> Batch:
    """Match labels, broadcast everything over the items, and set aside the items whose own data is at fault.

    `for_layer`, the items may have any number of axes. With `masks`, a NaN in one item is no error.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as Problem(A, upper), not {type(problem).__name__}")
    if problem.minimize is not None:
        raise ValueError("project finds nearest points, so the problem cannot have minimize: replace it with None")
    problem, matrices = read_matrix(problem, given.matrix, keep=for_layer)
    (m, n), device = problem.shape, tensor_device(given.points, given.matrix) or tensor_device_of(problem)
    arrays = in_order(problem, given)
    own = dict(zip(_INFINITIES, (problem.lower, problem.upper, *problem.bounds), strict=True))
    home = first_device([arrays["points"], matrices, problem.upper])

    with home.active():
        xp = home.xp
        arrays = {name: home.put(each, xp.float64) for name, each in (own | arrays).items()}
        points = _flat_points(xp, arrays.pop("points"), n, for_layer)
        sizes = {name: m if name in ("lower", "upper") else n for name in _INFINITIES}
        shapes = {name: (tuple(arrays[name].shape), size) for name, size in sizes.items()}
        axes = _item_axes(tuple(points.shape[:-1]), shapes, matrices, for_layer)
        weights, dense_metric = read_metric(xp, arrays.get("metric"), n, axes, given.metric_form, for_layer)
        if weights is not None:
            axes = _item_axes(axes, {"metric": (tuple(weights.shape), n)}, None, for_layer)
        if not (axes or for_layer):
            raise _no_items((n,), n)
        lower, upper, low, high = (_for_items(home, arrays[name], axes, sizes[name]) for name in _INFINITIES)
        if given.bounds is not None:
            low, high = (
                xp.where(low <= -checks.NO_LIMIT, -math.inf, low),
                xp.where(high >= checks.NO_LIMIT, math.inf, high),
            )
        points = _for_items(home, xp.reshape(points, (1, n)) if points.ndim == 1 else points, axes or (1,), n)
        weights = None if weights is None else _for_items(home, weights, axes, n)
        if matrices is not None:
            flat = xp.reshape(home.put(matrices, xp.float64), (*matrices.shape[:-2], m * n))
            matrices = xp.reshape(_for_items(home, flat, axes, m * n), (points.shape[0], m, n))
        data = ItemData(points, lower, upper, low, high, _start(x0, points.shape[0], m, home), weights, matrices)
        has_huge_points = bool(points.shape[0]) and not bool((xp.min(points) >= -HUGE) & (xp.max(points) <= HUGE))
        faults = find_faults(xp, data, has_huge_points, masks, may_hold=dense_metric is None)
        data = without_faults(data, faults, home) if faults else data
    is_rounded = checks.is_rounded(problem.A if matrices is None else given.matrix)
    is_held = has_huge_points and dense_metric is None
    return Batch(problem, data, home, device, None, axes, faults, is_held, dense_metric, is_rounded)


def in_order(problem: Problem, given: Given) -> dict[str, NativeArray]:
    """Turn the points, and each side, bound or metric that was given, into numbers in the order of A."""
    named = {"points": given.points, "lower": given.lower, "upper": given.upper, "metric": given.metric}
    named = {name: value for name, value in named.items() if value is not None or name == "points"}
    if given.bounds is not None:
        named |= zip(("bounds[0]", "bounds[1]"), split_bounds(given.bounds), strict=True)
    units = {name: "row" if name in ("lower", "upper") else "column" for name in named}
    for unit, known in zip(("row", "column"), labels_of(problem), strict=True):
        found = {name: labels_of_variables(named[name], is_matrix=True) for name in named if units[name] == unit}
        require_one_order({}, [each for each in found.items() if each[1] is not None and known is None])
    arrays = {}
    for name, value in named.items():
        value = metric_in_order(problem, value) if name == "metric" else in_order_of(problem, name, value, units[name])
        value = checks.without_none(value, _INFINITIES[name]) if name in _INFINITIES else value
        arrays[name] = checks.real_array(name, value)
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
    axes: tuple[int, ...], sides: dict[str, tuple[tuple[int, ...], int]], matrices: Array | None, for_layer: bool
) -> tuple[int, ...]:
    """Broadcast those axes with the leading ones of the others. Each side comes with the size of its last axis."""
    for name, (shape, size) in sides.items():
        wider = _wider(axes, shape[:-1], for_layer)
        if wider is None or shape[-1:] not in ((), (1,), (size,)):
            shapes = f"({size},) or {(*axes, size)}" if axes else f"({size},)"
            unit = "row" if name in ("lower", "upper") else "column"
            raise ValueError(
                f"{name} must be a number, or broadcast to {shapes}, not {shape}: an entry for each {unit} of A"
            )
        axes = wider
    shape = (0, 0) if matrices is None else tuple(matrices.shape)
    if (wider := _wider(axes, shape[:-2], for_layer)) is None:
        raise ValueError(f"matrix must have shape {shape[-2:]}, or {(*(axes or ['K']), *shape[-2:])}, not {shape}")
    return wider


def _wider(axes: tuple[int, ...], others: tuple[int, ...], for_layer: bool) -> tuple[int, ...] | None:
    try:
        wider = np.broadcast_shapes(axes, others)
    except ValueError:
        return None
    return wider if len(wider) <= 1 or for_layer else None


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
    start: Array = home.put(x0.multipliers, home.xp.float64)
    return start
