"""The vector-Jacobian product of a projection, which is one more projection with the same matrix.

At a solution, x moves only within the constraints that are active. So the gradient for the point is the projection of
the incoming one onto the directions that keep those. Its multipliers are the gradients for their sides and bounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuproj.batch_result import BatchResult
from gpuproj.helpers.arrays import Array, Namespace, Operand, along_rows, ratio
from gpuproj.run.batch.inputs import Batch, ItemData
from gpuproj.run.prepare import Original


class Gradients(NamedTuple):
    """Each has a row for each item."""

    points: Array
    lower: Array
    upper: Array
    low: Array
    high: Array


def pull_back(
    batch: Batch, original: Original, x: Array, y: Array, incoming: Array, project: Callable[[Batch], BatchResult]
) -> tuple[Gradients, BatchResult]:
    """For the batch's solutions x with multipliers y. Also the inner batch, whose items have to be `optimal` too."""
    system, xp, matrix, norms = original.system, original.system.xp, original.matrix, original.loaded.norms
    place = system.backend.place
    points, lower, upper, low, high, _ = batch.data.part(slice(0, batch.size), place)
    x, y, incoming = (place.put(each, xp.float64) for each in (x, y, incoming))
    # The tolerances of the inner projection are then relative to each item's gradient.
    length = xp.sqrt(along_rows(xp.sum, incoming * incoming))[:, None]
    incoming = ratio(xp, incoming, length)
    of_rows = _upper_shares(xp, y * norms * norms, matrix.products(x), lower, upper, length)
    of_bounds = _upper_shares(xp, points - x - matrix.transposed_products(y), x, low, high, length)
    rooms = [xp.where(each >= 0, 0 * each, math.inf) for each in (of_rows, of_bounds)]
    data = ItemData(incoming, -rooms[0], rooms[0], -rooms[1], rooms[1], None)
    inner = project(Batch(batch.problem, data, place, None, batch.equal_rows()))
    for_rows, for_bounds = inner.multipliers, incoming - inner.x - matrix.transposed_products(inner.multipliers)
    sides = [
        xp.where(shares >= 0, length * share * total, 0.0)
        for shares, total in ((of_rows, for_rows), (of_bounds, for_bounds))
        for share in (1 - shares, shares)
    ]
    return Gradients(length * inner.x, *sides), inner


def _upper_shares(xp: Namespace, pull: Array, z: Array, lower: Array, upper: Array, length: Operand) -> Array:
    """The part of a gradient that goes to the upper side: half for an equation, and −1 if neither side is active.

    `pull` is how far the multiplier moves z. An interior-point method leaves it tiny, but not zero, off the sides.
    """
    is_active = xp.abs(pull) > xp.abs(z - xp.where(pull > 0, upper, lower))
    # An item with no incoming gradient needs no work.
    shares = xp.where(is_active & (length + 0 * z > 0), xp.astype(pull > 0, z.dtype), -1.0)
    return xp.where(lower == upper, 0.5, shares)
