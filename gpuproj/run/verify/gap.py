"""Whether a point's objective is near enough to a bound for it to be `optimal`."""

import math
from typing import NamedTuple

from gpuproj.geometry.primitives import absolute_product
from gpuproj.helpers.arrays import Array
from gpuproj.methods.proof.farkas import ROUNDINGS
from gpuproj.methods.stack import Stack
from gpuproj.run.prepare import Original
from gpuproj.run.verify.bounds import Bound
from gpuproj.run.verify.nearest import EntryErrors
from gpuproj.run.verify.points import Measurement, total

TWELVE_DIGITS = 1e-12
# With more rounding than this part of the data, even an objective that equals its bound does so by chance.
_MOST_ROUNDING = 1e-2


class Tolerances(NamedTuple):
    """The last three serve a least value of zero, which no relative gap can reach."""

    gap: float
    abs_gap: float
    sides: float = TWELVE_DIGITS
    """A difference does not count if moving each side of a row or a set by this part of itself explains it."""
    targets: float = TWELVE_DIGITS
    """The same for the targets of the terms."""
    rounding: float = 1e-6
    """Rounding counts only up to this part of the data, since a point that is needlessly far away has more of it."""


class Assessment(NamedTuple):
    point: Measurement
    objective: float
    bound: float
    gap: float
    is_within_gap: bool
    allowed: float
    """The difference that the tolerances allow, in the objective's units."""
    gain: float
    """What the point may have gained by missing the constraints within their tolerance."""
    entries: EntryErrors = EntryErrors()
    """For a nearest point that is within the gap."""

    @property
    def is_best(self) -> bool:
        """Say whether the point is optimal, provided that it is feasible."""
        return self.is_within_gap and self.entries.are_allowed


def assess(original: Original, point: Measurement, bound: Bound | None, tolerances: Tolerances) -> Assessment:
    system, x, images, value = original.system, point.x, point.images, point.value
    xp, backend = system.xp, system.backend
    objective, scale = value + original.offset, original.scale_of(value - system.fixed_value)
    allowed = max(tolerances.gap * scale, tolerances.abs_gap)
    if bound is None or not math.isfinite(value):
        return Assessment(point, objective, -math.inf, math.inf, False, allowed, 0.0)

    rounding = bound.rounding + (0.0 if bound.residuals is None else float(backend.dot(bound.residuals, xp.abs(x))))
    least, gain = bound.value - rounding, _gain_by_violation(original, point, bound.y)
    difference, is_within_gap = value - least, max(abs(value - least), gain) <= allowed
    if not is_within_gap and rounding <= (_MOST_ROUNDING * bound.size or math.inf):
        forgiven = min(rounding, tolerances.rounding * bound.size or math.inf)
        error = max(abs(value - bound.value), gain) - forgiven
        # The estimate takes no product, and nearly always settles it.
        is_within_gap = error <= 0 or all(
            error <= _limited(_explained(original, x, images, bound, tolerances, exactly), scale, tolerances)
            for exactly in (False, True)
        )
        difference, allowed = 0.0 if is_within_gap else difference, max(allowed, rounding)
    gap = 0.0 if difference <= 0 else difference / scale if scale else math.inf
    return Assessment(point, objective, min(least + original.offset, objective), gap, is_within_gap, allowed, gain)


def _gain_by_violation(original: Original, point: Measurement, y: Array) -> float:
    system, xp = original.system, original.system.xp
    of_rows, of_blocks = Stack(system, with_terms=True).split(y)
    excess = xp.where(point.violations > TWELVE_DIGITS, point.excess * system.matrix.scale, 0.0)
    shares = [system.backend.dot(xp.abs(of_rows), excess)]
    for each, own in zip(system.sets, of_blocks, strict=False):
        if each.is_convex and each.of_term is None:
            z = each.matrix.product(point.x)
            shares.append(xp.sum(xp.where(each.errors(z) + 0 * z > TWELVE_DIGITS, xp.abs(own * each.residual(z)), 0.0)))
    mapped = [(term, z) for term, z in zip(system.own_terms, point.images, strict=True) if z is not None]
    for (term, z), u in zip(mapped, of_blocks[len(system.sets) :], strict=True):
        if term.needs_domain:
            shares.append(xp.sum(xp.abs(u) * term.outside(z)))
    return total(system, shares)


def _explained(
    original: Original, x: Array, images: list[Array | None], bound: Bound, tolerances: Tolerances, exactly: bool
) -> float:
    """The part of the difference that would go if the sides and the targets moved a little. Or else more than that.

    Each row, set and term can explain only its own share.
    """
    system, xp = original.system, original.system.xp
    backend, stack = system.backend, Stack(system, with_terms=True)
    (of_rows, of_blocks), shares = stack.split(bound.y), []
    if exactly:
        sides = of_rows * xp.where(of_rows > 0, system.upper, xp.where(of_rows < 0, system.lower, 0.0))
        slack = xp.abs(sides - of_rows * system.matrix.product(x))
        shares.append(xp.sum(xp.minimum(slack, tolerances.sides * xp.abs(sides))))
        for each, own in zip(system.sets, of_blocks, strict=False):
            (sides, more), sums = each.support_terms(own), each.parts.sum
            more = 0 * sums(sides) if more is None else more
            slack = xp.abs(sums(sides) + more - sums(own * each.matrix.product(x)))
            shares.append(xp.sum(xp.minimum(slack, tolerances.sides * (sums(xp.abs(sides)) + xp.abs(more)))))
    mapped = [z for z in images if z is not None]
    for term, z, u in zip(stack.terms, mapped, of_blocks[len(system.sets) :], strict=True):
        sizes = absolute_product(backend, term.matrix, x) if exactly else term.row_norms * xp.sqrt(backend.dot(x, x))
        error, most = ROUNDINGS * system.eps * sizes, tolerances.rounding * term.largest_targets + 0 * sizes
        error = xp.where(most > 0, xp.minimum(error, most), error)
        shares.append(xp.maximum(term.gain(x, z, u, tolerances.targets, error), 0.0))
    shares += [term.gain(x, x, 0 * x, tolerances.targets, 0 * x) for term in system.own_terms if term.separable()]
    return total(system, shares) + (0.0 if exactly else tolerances.sides * bound.size)


def _limited(explained: float, scale: float, tolerances: Tolerances) -> float:
    """Large sides must not explain away a part of an objective that is clearly not zero."""
    if 2 * explained >= scale:
        return explained
    return min(explained, tolerances.rounding * scale) if tolerances.sides <= TWELVE_DIGITS else 0.0
