"""Whether the objective falls for ever along a direction."""

from dataclasses import replace

from gpuproj.constraints.base import Slab
from gpuproj.geometry.primitives import absolute, absolute_product
from gpuproj.helpers.arrays import Array, ratio
from gpuproj.methods.system import System
from gpuproj.run.prepare import Original

# A ray may leave a row by one of these parts of Σ_j |a_ij v_j|. The manual promises 1e-12.
_TOLERANCES = (1e-15, 1e-13)
# Its slope must be so many times that part of its terms' sizes, since residuals add up along a chain of rows.
_SAFETY = 1e4
# An entry that makes up no more than this part of the rows that it is in could break them all unseen.
_UNSEEN = 1e-11


def is_ray(original: Original, ray: Array) -> bool:
    """Whether every point on from a solution in this direction is one, with an objective that falls for ever."""
    slope, size = _far_slope(original.system, ray)
    allowed = [tolerance for tolerance in _TOLERANCES if slope < -_SAFETY * tolerance * size]
    if not _recedes(original.system, ray, max(allowed, default=None)):
        return False
    return _far_slope(original.system, _without_unseen_entries(original.system, ray))[0] <= slope / 2


def _without_unseen_entries(system: System, ray: Array) -> Array:
    """Put zeros for the entries that are lost in the rounding of all their rows. No slope may depend on those."""
    xp, backend, shares = system.xp, system.backend, system.xp.zeros_like(ray)
    for matrix in (system.matrix, *(each.matrix for each in recession_cone(system).sets)):
        if matrix.has_rows:
            shares = shares + absolute(matrix).transposed(ratio(xp, 1.0, absolute_product(backend, matrix, ray)))
    shares = backend.total(shares)[0] * xp.abs(ray)
    return xp.where((shares > 0) & (shares <= _UNSEEN), 0.0, ray)


def has_no_minimiser(original: Original, x: Array) -> bool:
    """Whether the objective falls for ever in the direction of x, but ever more slowly. Then no point is the best."""
    system = original.system
    if not any(term.keeps_falling(x) for term in system.terms):
        return False
    ray = recession_cone(system).within_bounds(x)
    return _recedes(system, ray, _TOLERANCES[0] if falls_ever_more_slowly(system, ray) else None)


def falls_ever_more_slowly(system: System, ray: Array) -> bool:
    """Say whether the objective does so along the ray, which need not keep to the constraints."""
    return any(term.keeps_falling(ray) for term in system.terms) and _far_slope(system, ray)[0] == 0


def _far_slope(system: System, ray: Array) -> tuple[float, float]:
    slope, size = (
        sum(map(float, column)) for column in zip(*(term.far_slope(ray) for term in system.terms), strict=True)
    )
    return slope, size


def _recedes(system: System, ray: Array, tolerance: float | None) -> bool:
    """Say whether the ray is in the recession cone on every process. With no tolerance it is known not to do."""
    xp, backend, cone = system.xp, system.backend, recession_cone(system)
    holds = tolerance is not None and bool(xp.all((cone.low <= ray) & (ray <= cone.high)))
    rows = Slab(backend, system.matrix, cone.lower, cone.upper)
    for each in (rows, *cone.sets) if holds else ():
        if each is rows and not system.matrix.has_rows:
            sizes = xp.sqrt(backend.dot(ray, ray))
        else:
            sizes = absolute_product(backend, each.matrix, ray)
        holds = holds and bool(each.holds_ray(each.matrix.product(ray), sizes, tolerance or 0.0))
    return not backend.anywhere(not holds)


def recession_cone(system: System) -> System:
    """The directions in which the solutions go on for ever, and the objective does not grow quadratically."""
    xp, backend = system.xp, system.backend
    lower, upper, low, high = (
        xp.where(xp.isfinite(side), 0.0, side) for side in (system.lower, system.upper, system.low, system.high)
    )
    cones = [each.recession() for each in system.all_sets]
    cones += [Slab(backend, *limits, term.parts) for term in system.terms for limits in term.flat_along()]
    goal = replace(system.goal, tol=0.0)
    return replace(
        system, lower=lower, upper=upper, low=low, high=high, convex=tuple(cones), terms=(), weights=None, goal=goal
    )
