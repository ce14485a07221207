"""The vector-Jacobian product of a projection, which is one more projection with the same matrix.

Wherever a projection has a derivative, x moves within the face that holds it. So the step v is the projection of
M⁻¹ times the incoming gradient onto the directions that keep every tight constraint, whatever its multiplier. M v is
the gradient for the point, and the multipliers are those for the sides and the bounds. A set takes part by the
derivative of its own projection, which has both its face and its curvature.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gpuproj.backends.protocol import Pass
from gpuproj.batch_result import BatchResult
from gpuproj.helpers.arrays import Array, Namespace, along_rows, clip, ratio
from gpuproj.methods.proof.farkas import ROUNDINGS
from gpuproj.run.batch.inputs import Batch
from gpuproj.run.batch.items import ItemProblems
from gpuproj.run.prepare import Original
from gpuproj.run.verify.nearest import EPS, slacks_at

# A constraint is tight within so many times the item's own residual, which its x is wrong by a few times at most.
_MARGIN = 10
# A set is linearised for a penalty of so many times its multipliers. Each update of those then gains as many digits,
# and the direction of its normal loses as many.
_PENALTY = 1e5


class Gradients(NamedTuple):
    """Each has a row for each item."""

    points: Array
    lower: Array
    upper: Array
    low: Array
    high: Array
    step: Array
    """The v, from which those for the matrix and the metric follow."""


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
    backend, xp, place = original.system.backend, original.system.xp, original.system.backend.place
    x, y, incoming = (place.put(each, xp.float64) for each in (x, y, incoming))
    problems = batch.problems(data := batch.data.part(slice(0, batch.size), place), original)
    metric, m = problems.metric, batch.problem.shape[0]
    # The tolerances of the inner projection are then relative to each item's gradient.
    points = metric.solved(incoming)
    length = xp.sqrt(along_rows(xp.sum, points * points))[:, None]
    points, (y, u) = ratio(xp, points, length), problems.sets.from_user(y, m)
    rows, bounds, margin = _faces(problems, x, y, u)
    data = data._replace(points=points, lower=rows.lower, upper=rows.upper, low=bounds.lower, high=bounds.upper)
    if u is not None and batch.size:
        at, penalty = _linearisation(problems, x, u, margin)
        data = data._replace(linearised_at=at, penalty=penalty)
    changes: dict[str, Any] = {"equations": batch.equal_rows(), "faults": {}, "has_huge_points": False}
    inner = project(batch._replace(data=data, home=place, tensor_device=None, **changes))
    of_rows, of_sets = problems.sets.from_user(inner.multipliers, m)
    pull = problems.sets.add_transposed(problems.rows.matrix.transposed_products(of_rows), of_sets)
    sides = []
    for face, multipliers in ((rows, of_rows), (bounds, metric.times(points - inner.x) - pull)):
        sides += [xp.empty_like(face.upper), xp.empty_like(face.upper)]
        backend.fused_items(_shared_out, multipliers, length, face.upper, face.upper_share, out=sides[-2:])
    step = length * inner.x
    return Gradients._make([metric.times(step), *sides, step]), inner


def _faces(problems: ItemProblems, x: Array, y: Array, u: Array | None) -> tuple[_Face, _Face, Array]:
    """Find the tight rows and bounds, within a margin. That follows each item's accuracy, often far within `tol`."""
    backend, points, lower, upper, low, high, rows, metric, sets = problems
    xp, fused, z = backend.xp, backend.fused_items, rows.matrix.products(x)
    g = sets.add_transposed(rows.matrix.transposed_products(y), u)
    v = points - metric.solved(g) if metric.matrix is None else x + (metric.times(points - x) - g) / metric.diagonal
    (of_rows,) = fused(_row_residuals, z, y, lower, upper, rows.scale)
    of_bounds, x_size = fused(_bound_residuals, x, v, low, high)
    margin = _MARGIN * (xp.maximum(of_rows, of_bounds) + ROUNDINGS * EPS * x_size)
    faces = [_Face(*(xp.empty_like(each) for _ in _Face._fields)) for each in (z, x)]
    fused(_face_of_rows, z, y, lower, upper, rows.norms, margin, metric.mean(xp, x), out=faces[0])
    fused(_face_of_bounds, x, v, low, high, margin, out=faces[1])
    return faces[0], faces[1], margin


def _linearisation(problems: ItemProblems, x: Array, u: Array, margin: Array) -> tuple[Array, Array]:
    """Return where the derivative of the sets' projection is taken, and the penalty that goes with it."""
    xp, pairs = problems.backend.xp, problems.sets.split(u)
    images = [each.single.matrix.products(x) for each, _ in pairs]
    roots = xp.concat([0 * each.single.row_norms + each.single.root_weights for each, _ in pairs])
    pull, size = (along_rows(xp.max, xp.abs(each))[:, None] for each in (u / roots, xp.concat(images, axis=1) * roots))
    # With this stiffness the multipliers push z no further than its own size.
    stiffness = xp.maximum(problems.metric.mean(xp, x), ratio(xp, pull, xp.maximum(size, pull / _PENALTY)))
    points = [
        each.point_for_derivative(z, own / (stiffness * each.single.weights), 1 / _PENALTY, margin)
        for (each, own), z in zip(pairs, images, strict=True)
    ]
    return xp.concat(points, axis=1), _PENALTY * stiffness


def _shared_out(xp: Namespace, multipliers: Array, length: Array, upper: Array, upper_share: Array) -> Pass:
    """Return the gradients for the lower and the upper sides."""
    total = xp.where(upper == 0, length * multipliers, 0.0)
    return (total - upper_share * total, upper_share * total), (), ()


def _row_residuals(xp: Namespace, z: Array, y: Array, lower: Array, upper: Array, scale: Array) -> Pass:
    return (), (), (scale * xp.abs(slacks_at(xp, y, z, lower, upper)),)


def _bound_residuals(xp: Namespace, x: Array, v: Array, low: Array, high: Array) -> Pass:
    return (), (), (xp.abs(x - clip(xp, v, low, high)), xp.abs(x))


def _face_of_rows(
    xp: Namespace, z: Array, y: Array, lower: Array, upper: Array, norms: Array, margin: Array, weight: Array
) -> Pass:
    return _face(xp, z, y * norms * norms / weight, lower, upper, margin * norms)


def _face_of_bounds(xp: Namespace, x: Array, v: Array, low: Array, high: Array, margin: Array) -> Pass:
    return _face(xp, x, v - x, low, high, margin)


def _face(xp: Namespace, z: Array, push: Array, lower: Array, upper: Array, margin: Array) -> Pass:
    """`push` is how far the multiplier moves z. Between equal sides it chooses one, and without it each gets half."""
    at_lower, at_upper, one = z - lower <= margin, upper - z <= margin, 1 + 0 * z
    between_both = xp.where(push > margin, one, xp.where(push < -margin, 0.0, one / 2))
    share = xp.where(at_upper, xp.where(at_lower, between_both, one), 0.0)
    room = xp.where(at_lower | at_upper, 0 * z, math.inf)
    return (-room, room, share), (), ()
