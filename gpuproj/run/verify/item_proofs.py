"""The rule for `infeasible`, for many items at once. It is `check_farkas`, with a row for each item."""

import math
from collections.abc import Sequence

from gpuproj.backends.protocol import Pass
from gpuproj.geometry.primitives import absolute
from gpuproj.helpers.arrays import Array, Namespace, Operand, ratio
from gpuproj.methods.proof.farkas import DUAL_TOLERANCE, ROUNDINGS, SAFETY
from gpuproj.run.batch.items import ItemProblems, Multipliers
from gpuproj.run.verify.gap import Tolerances
from gpuproj.run.verify.item_sets import measure_sets, support_of
from gpuproj.run.verify.items import Verdicts, verify_items
from gpuproj.run.verify.nearest import EPS


def has_entries(problems: ItemProblems) -> bool:
    """Say whether every map is stored, which the rule needs."""
    stacks = problems.sets.stacks
    return getattr(problems.rows.matrix, "has_rows", True) and all(each.single.matrix.has_rows for each in stacks)


def verify_proofs(problems: ItemProblems, weights: Operand, x: Array, y: Multipliers, tol: float) -> Verdicts:
    """Measure x, and say for which items y proves that there is no solution. `weights` are the problem's."""
    backend, rows, sets = problems.backend, problems.rows, problems.sets
    xp, fused = backend.xp, backend.fused_items
    at_x = verify_items(
        problems,
        x,
        Multipliers(0 * y.of_rows, None, None if y.of_sets is None else 0 * y.of_sets),
        tol,
        Tolerances(0.0, 0.0),
    )
    x, own, u, lines = at_x.x, xp.empty_like(y.of_rows), y.of_sets, at_x.set_lines
    given = y.of_rows, at_x.excess, problems.lower, problems.upper, rows.scale, rows.norms, weights
    support, size, squares, f = fused(_rows, *given, out=[own])
    g, reach = rows.matrix.transposed_products(own), rows.magnitudes().transposed_products(xp.abs(own))
    if u is not None:
        u, more, more_size, _ = support_of(xp, sets, x, u)
        found = measure_sets(xp, sets, x, u, tol, is_proof=True)
        support, size, f = support + more, size + more_size, f + found.squares
        lines, g = found.lines, sets.add_transposed(g, u)
        for each, part in sets.split(u):
            reach = reach + absolute(each.single.matrix).transposed_products(xp.abs(part))
            squares = squares + fused(_squares, part, each.single.weights)[0]
    columns = fused(_columns, g, reach, x, problems.low, problems.high)
    is_proof, gap = backend.item_scalars(_verdict, support, size, squares, f, *columns)
    return at_x._replace(
        y=sets.for_user(own, u), set_lines=lines, bound=xp.full_like(gap, math.inf), gap=gap,
        is_optimal=xp.zeros_like(at_x.solves), is_infeasible=(is_proof > 0) & ~at_x.solves,
    )  # fmt: skip


def _rows(
    xp: Namespace, y: Array, excess: Array, lower: Array, upper: Array, scale: Array, norms: Array, weights: Array
) -> Pass:
    side = xp.where(y > 0, upper, lower)
    is_used = (y != 0) & (xp.abs(side) < math.inf) & (norms > 0)
    y, side = xp.where(is_used, y, 0.0), xp.where(is_used, side, 0.0)
    term, distance = y * scale * side, excess * scale
    return (y * scale,), (term, xp.abs(term), y * y / weights, weights * distance * distance), ()


def _squares(xp: Namespace, u: Array, weights: Array) -> Pass:
    return (), (u * u / weights,), ()


def _columns(xp: Namespace, g: Array, reach: Array, x: Array, low: Array, high: Array) -> Pass:
    corner, other = xp.where(g > 0, low, high), xp.where(g > 0, high, low)
    is_bounded = xp.abs(corner) < math.inf
    residual, corner = xp.where(is_bounded, 0.0, xp.abs(g)), xp.where(is_bounded, corner, 0.0)
    # Where rounding could have turned the sign of g, the other bound may be the one that counts.
    other = xp.where((xp.abs(other) < math.inf) & (xp.abs(g) < ROUNDINGS * EPS * reach), other, 0.0)
    extent = xp.maximum(xp.maximum(xp.abs(corner), xp.abs(other)), xp.abs(x))
    return (), (g * corner, reach * extent, residual * xp.abs(x)), (ratio(xp, residual, xp.maximum(reach, residual)),)


def _verdict(
    xp: Namespace, support: Array, size: Array, squares: Array, f: Array, least: Array, reach: Array, left: Array,
    dual_residual: Array,
) -> Sequence[Array]:  # fmt: skip
    """Return 1 for a proof, and the part by which the compromise's sum of squares f may exceed the least."""
    margin, error = least - support, SAFETY * left + ROUNDINGS * EPS * (size + reach)
    is_proof = (margin > error) & (dual_residual <= DUAL_TOLERANCE)
    return xp.where(is_proof, 1 + 0 * f, 0.0), 1 - ratio(xp, margin, squares) * ratio(xp, margin, f)
