"""The vector-Jacobian product of a projection, which is one more projection with the same matrix.

Wherever a projection has a derivative, x moves within the face that holds it. So the gradient for the point is the
projection of the incoming one onto the directions that keep every tight constraint, whatever its multiplier. The
multipliers of that projection are the gradients for the sides and the bounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.batch_result import BatchResult
from gpuproj.helpers.arrays import Array, Namespace, along_rows, clip, ratio
from gpuproj.methods.proof.farkas import ROUNDINGS
from gpuproj.run.batch.inputs import Batch
from gpuproj.run.batch.items import ItemData
from gpuproj.run.prepare import Original
from gpuproj.run.verify.nearest import slacks_at

# A constraint is tight within so many times the item's own residual, which its x is wrong by a few times at most.
_MARGIN = 10


class Gradients(NamedTuple):
    """Each has a row for each item."""

    points: Array
    lower: Array
    upper: Array
    low: Array
    high: Array


class _Face(NamedTuple):
    """Of the rows or of the bounds, with a row for each item."""

    lower: Array
    upper: Array
    """The sides that a direction keeps to: zero where a constraint is tight, and infinite elsewhere."""
    upper_share: Array
    """The part of a tight constraint's gradient that goes to its upper side."""


def pull_back(
    batch: Batch, original: Original, x: Array, y: Array, incoming: Array, project: Callable[[Batch], BatchResult]
) -> tuple[Gradients, BatchResult]:
    """Return the gradients at the solutions x, and the inner batch, whose items have to be `optimal` too."""
    xp, place = original.system.xp, original.system.backend.place
    x, y, incoming = (place.put(each, xp.float64) for each in (x, y, incoming))
    # The tolerances of the inner projection are then relative to each item's gradient.
    length = xp.sqrt(along_rows(xp.sum, incoming * incoming))[:, None]
    incoming = ratio(xp, incoming, length)
    rows, bounds = _faces(original, batch.data.part(slice(0, batch.size), place), x, y)
    data = ItemData(incoming, rows.lower, rows.upper, bounds.lower, bounds.upper, None)
    inner = project(Batch(batch.problem, data, place, None, batch.equal_rows()))
    for_bounds = incoming - inner.x - original.matrix.transposed_products(inner.multipliers)
    sides = []
    for face, multipliers in ((rows, inner.multipliers), (bounds, for_bounds)):
        total = xp.where(face.upper == 0, length * multipliers, 0.0)
        of_upper = face.upper_share * total
        sides += [total - of_upper, of_upper]
    return Gradients(length * inner.x, *sides), inner


def _faces(original: Original, data: ItemData, x: Array, y: Array) -> tuple[_Face, _Face]:
    """Find the tight rows and bounds. The margin follows each item's accuracy, which is often far within `tol`."""
    system, matrix, loaded, fused = (
        original.system,
        original.matrix,
        original.loaded,
        original.system.backend.fused_items,
    )
    z, v = matrix.products(x), data.points - matrix.transposed_products(y)
    (of_rows,) = fused(_row_residuals, z, y, data.lower, data.upper, loaded.scale)
    of_bounds, x_size = fused(_bound_residuals, x, v, data.low, data.high)
    margin = _MARGIN * (system.xp.maximum(of_rows, of_bounds) + ROUNDINGS * system.eps * x_size)
    rows, bounds = (_Face(*(system.empty(*each.shape) for _ in _Face._fields)) for each in (z, x))
    fused(_face_of_rows, z, y, data.lower, data.upper, loaded.norms, margin, out=rows)
    fused(_face_of_bounds, x, v, data.low, data.high, margin, out=bounds)
    return rows, bounds


def _row_residuals(xp: Namespace, z: Array, y: Array, lower: Array, upper: Array, scale: Array) -> Pass:
    return (), (), (scale * xp.abs(slacks_at(xp, y, z, lower, upper)),)


def _bound_residuals(xp: Namespace, x: Array, v: Array, low: Array, high: Array) -> Pass:
    return (), (), (xp.abs(x - clip(xp, v, low, high)), xp.abs(x))


def _face_of_rows(xp: Namespace, z: Array, y: Array, lower: Array, upper: Array, norms: Array, margin: Array) -> Pass:
    return _face(xp, z, y * norms * norms, lower, upper, margin * norms)


def _face_of_bounds(xp: Namespace, x: Array, v: Array, low: Array, high: Array, margin: Array) -> Pass:
    return _face(xp, x, v - x, low, high, margin)


def _face(xp: Namespace, z: Array, push: Array, lower: Array, upper: Array, margin: Array) -> Pass:
    """`push` is how far the multiplier moves z. Between equal sides it chooses one, and without it each gets half."""
    at_lower, at_upper, one = z - lower <= margin, upper - z <= margin, 1 + 0 * z
    between_both = xp.where(push > margin, one, xp.where(push < -margin, 0.0, one / 2))
    share = xp.where(at_upper, xp.where(at_lower, between_both, one), 0.0)
    room = xp.where(at_lower | at_upper, 0 * z, math.inf)
    return (-room, room, share), (), ()
