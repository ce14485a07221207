"""Whether a point is feasible."""

import math
from typing import NamedTuple

from gpuproj.backends.protocol import Matrix
from gpuproj.constraints import Placed
from gpuproj.geometry.primitives import LinearMap, absolute, absolute_product
from gpuproj.geometry.stacking import by_part
from gpuproj.helpers.arrays import Array, Namespace, clip, largest
from gpuproj.methods.system import System
from gpuproj.run.prepare import Original

# Rounding in A @ x is looked into once it could reach this, or the tolerance if that is larger.
NOTICEABLE_ROUNDING = 1e-6
# An excess of no more roundings than this is put down to the precision.
_FEW_ROUNDINGS = 16


class Measurement(NamedTuple):
    x: Array
    """The point that was measured: in float64, and within the bounds."""
    distance: float
    violation: float
    max_residual: float
    solves: bool
    """Whether x meets the stopping rule on all rows that have entries."""
    excess: Array
    violated: Array
    violations: Array
    """Each row's, by the stopping rule. Where rounding kept x from being accepted, with what that could hide."""
    convex: list[tuple[str, int, int, float]]
    image: Array
    """A @ x, in the user's units."""
    images: list[Array | None]
    value: float
    """That of each term's map, and the objective without its offset. No solution has an infinite one."""


def measure(original: Original, x: Array) -> Measurement:
    system = original.system
    xp, backend, goal = system.xp, system.backend, system.goal
    x = backend.same(system.within_bounds(xp.astype(backend.place.put(x), xp.float64, copy=True)))
    Ax = original.matrix.product(x)
    side = clip(xp, Ax, original.lower, original.upper)
    excess = xp.abs(Ax - side)
    # An empty row is either met or hopeless, whatever x is. `unmet_empty_row` accounts for those.
    filled = original.loaded.norms > 0
    norms = xp.where(filled, original.loaded.norms, math.inf)
    size = xp.where(filled, xp.maximum(original.loaded.sizes, xp.abs(side)), math.inf)
    distances, violations = excess / norms, excess / size
    maxima = backend.total(maxima=[largest(xp, values) for values in (distances, violations, excess)])[2]
    *worst, length = backend.read(*maxima, xp.sqrt(backend.dot(x, x)))
    convex = [_measure_convex(system, each, x) for each in system.convex]
    # A NaN is no better than an infinity.
    distance, violation, max_residual = (
        max(math.inf if math.isnan(value) else value for value in column)
        for column in zip(worst, *(entry[1:] for entry in convex), strict=True)
    )
    solves = goal.pick(distance, violation) <= goal.tol
    errors = goal.pick(distances, violations)
    violated = (errors > goal.tol) | (original.unmet != 0)
    if solves:
        solves, errors = _despite_rounding(original, x, length, Ax, norms if goal.by_distance else None)
    found = by_part(system.convex, (entry[0] for entry in convex))
    images = [Ax if _is_on_the_rows(original, term.matrix) else term.image(x) for term in system.own_terms]
    values = [term.value(x, z) for term, z in zip(system.own_terms, images, strict=True)]
    value = total(system, values) if system.terms else 0.0
    solves = solves and abs(value) < math.inf
    return Measurement(x, distance, violation, max_residual, solves, excess, violated, errors, found, Ax, images, value)


def _is_on_the_rows(original: Original, matrix: LinearMap) -> bool:
    """Say whether a term's map is A itself, whose product is then not needed twice."""
    return isinstance(matrix, Matrix) and matrix.identity is original.matrix.identity and not matrix.is_scaled


def total(system: System, scalars: list[Array]) -> float:
    """Add up the scalars over all processes."""
    backend = system.backend
    zero = backend.place.full((), 0, backend.xp.float64)[()]
    return backend.read(*backend.total(sums=[sum(scalars, zero)])[1])[0]


def squared_distances(original: Original, point: Measurement) -> float:
    """The weighted sum that the compromise point has least of. A function counts as its linearisation."""
    system, xp, backend = original.system, original.system.xp, original.system.backend
    distances = xp.where(original.loaded.norms > 0, point.excess * system.matrix.scale, 0.0)
    f = backend.dot(distances if system.weights is None else system.weights * distances, distances)
    for each in system.convex if backend.holds_last_rows else ():
        f = f + each.squared_distance(xp, point.x)
    (total,) = backend.read(*backend.total(sums=[f])[1])
    return math.inf if math.isnan(total) else total


def worst_row(original: Original, point: Measurement) -> tuple[int, float, bool] | None:
    """The row of this process that is furthest from its tolerance, its excess, and whether rounding explains it."""
    system, xp = original.system, original.system.xp
    if not point.violations.shape[0] or not float(xp.max(point.violations)) > system.goal.tol:
        return None
    row = int(xp.argmax(point.violations))
    if original.matrix.has_rows:
        terms = float(absolute_product(system.backend, original.matrix, point.x)[row])
    else:
        terms = float(original.loaded.norms[row]) * math.sqrt(float(system.backend.dot(point.x, point.x)))
    excess = float(point.excess[row])
    return row, excess, excess <= _FEW_ROUNDINGS * system.eps * terms


def _measure_convex(
    system: System, constraints: Placed, x: Array
) -> tuple[list[tuple[str, int, int, float]], float, float, float]:
    """A line of the report for each, and the largest distance, violation and excess of all."""
    xp, goal, at_x = system.xp, system.goal, constraints.linearise(x)
    excesses, norms = xp.maximum(at_x.values if at_x.members is None else at_x.members[0], 0.0), at_x.norms(xp)
    violations, distances = at_x.violations(xp, norms), at_x.distances(xp, norms)
    is_violated = xp.astype(~(goal.pick(distances, violations) <= goal.tol), xp.float64)
    if (parts := at_x.parts) is None:
        sizes, lines = [excesses.shape[0]], (xp.sum(is_violated), largest(xp, excesses))
    else:
        # The distance of a set with members is that of the whole.
        counts = is_violated if is_violated.shape[0] == parts.count else parts.sum(is_violated)
        sizes, lines = parts.sizes.tolist(), (counts, parts.max(excesses))
    worst = (largest(xp, values) for values in (distances, violations, excesses))
    distance, violation, excess, *found = system.backend.read(*worst, *lines)
    # An infinite gradient would make any excess look like none.
    if excess > 0 and not bool(xp.all(xp.isfinite(norms))):
        distance = violation = math.inf
    columns = constraints.names, sizes, map(int, found[: len(sizes)]), found[len(sizes) :]
    return list(zip(*columns, strict=True)), distance, violation, excess


def _despite_rounding(
    original: Original, x: Array, length: float, Ax: Array, norms: Array | None
) -> tuple[bool, Array]:
    """Whether x solves however its products were rounded, and each row's worst case.

    A diverging x can cancel its way to a false zero. The bound by norms is cheap, and nearly always enough.
    """
    system = original.system
    xp, backend, allowed = system.xp, system.backend, max(system.goal.tol, NOTICEABLE_ROUNDING)

    def worst_case(terms: Array) -> tuple[bool, Array]:
        error, sizes = system.eps * terms, original.loaded.sizes
        above, below = (Ax - original.upper) + error, (original.lower - Ax) + error
        side = xp.where(above > below, original.upper, original.lower)
        unit = xp.maximum(sizes, xp.abs(side)) if norms is None else norms
        hidden = xp.maximum(above, below)
        hidden = xp.where((sizes == 0) | (hidden <= 0), 0.0, hidden / unit)
        return backend.read(*backend.total(maxima=[largest(xp, hidden)])[2])[0] <= allowed, hidden

    solves, hidden = worst_case(original.loaded.norms * length)
    if solves or not original.matrix.has_rows:
        return solves, hidden
    terms = absolute_product(backend, original.matrix, x)
    solves, hidden = worst_case(terms)
    if solves:
        return solves, hidden
    partial_sums = (terms + xp.abs(Ax)) / 2
    is_exact = _has_no_rounding(original, x, xp.where(hidden > allowed, partial_sums, math.inf))
    return worst_case(xp.where(is_exact, 0.0, terms))


def _has_no_rounding(original: Original, x: Array, partial_sums: Array) -> Array:
    """Rows of whole numbers whose sums fit in 53 bits, in any order: differences of timestamps, for example."""
    xp, matrix, is_asked = original.system.xp, original.matrix, original.system.xp.isfinite(partial_sums)
    top = float(largest(xp, xp.where(is_asked, partial_sums, 0.0)))
    grid = math.ldexp(1.0, math.frexp(top * (1 + 1e-9))[1] - 53)
    off_grid = absolute(matrix).product(_fractions(xp, x / grid))
    return is_asked & (off_grid + matrix.mapped(_fractions).product(xp.abs(x)) == 0)


def _fractions(xp: Namespace, values: Array) -> Array:
    """The distances from whole numbers."""
    sizes, whole = xp.abs(values), 1 / float(xp.finfo(values.dtype).eps)
    return xp.where(sizes < whole, xp.abs((sizes + whole) - whole - sizes), 0.0)
