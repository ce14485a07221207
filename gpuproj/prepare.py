"""Turn a problem into the unit-row system that the methods work on."""

import math
from typing import NamedTuple

from gpuproj import checks
from gpuproj.arrays import Array, is_operator, largest, place_of
from gpuproj.backends.protocol import Backend, Matrix
from gpuproj.matrices import with_scaled_rows
from gpuproj.methods.system import Goal, System
from gpuproj.problem import Problem

# Beside a row longer than this, a side of 1e20 is an ordinary number.
_HUGE_NORM = 1e10
# Rows with norms between this and its inverse can be scaled after a product in float32, with no copy.
_SAFE_FLOAT32_NORM = 1e12


class Original(NamedTuple):
    """The problem in float64: in the user's own units, and as unit rows. Verdicts are reached on this alone."""

    matrix: Matrix
    norms: Array
    lower: Array
    upper: Array
    unmet: Array
    """+1 or −1 for an empty row whose upper or lower side excludes zero, and 0 for every other row."""
    system: System


def prepare_original(problem: Problem, backend: Backend, goal: Goal) -> Original:
    xp, place = backend.xp, backend.place
    key = (backend.storage, "original")
    if key not in problem._prepared:
        problem._prepared[key] = _load(problem, backend)
    matrix, norms, scale = problem._prepared[key]

    lower, upper = place.put(problem.lower), place.put(problem.upper)
    ordinary = norms <= _HUGE_NORM
    lower = xp.where(ordinary & (lower <= -checks.NO_LIMIT), -math.inf, lower)
    upper = xp.where(ordinary & (upper >= checks.NO_LIMIT), math.inf, upper)
    checks.require_ordered(("lower", "upper"), lower, upper, "row")
    empty = norms == 0
    unmet = xp.astype(empty & (upper < 0), xp.int8) - xp.astype(empty & (lower > 0), xp.int8)
    unit_lower, unit_upper = xp.where(empty, -math.inf, lower * scale), xp.where(empty, math.inf, upper * scale)
    for name, side, beyond in (("lower", lower, unit_lower == math.inf), ("upper", upper, unit_upper == -math.inf)):
        checks.reject(name, side, beyond, "row", "the row's entries are too small to reach it in float64")

    low, high = (place.put(side) for side in problem.bounds)
    bounded = bool(xp.any(xp.isfinite(low) | xp.isfinite(high)))
    system = System(
        backend, matrix.view(backend, scale), unit_lower, unit_upper, low, high, bounded, _weights(problem, backend),
        tuple(constraint.bind(backend, xp.float64) for constraint in problem.constraints), goal,
    )  # fmt: skip
    return Original(matrix.view(backend), norms, lower, upper, unmet, system)


def prepare_float32(problem: Problem, original: Original, backend: Backend) -> System:
    xp, exact = backend.xp, original.system

    def rounded(vector: Array) -> Array:
        return backend.place.put(exact.xp.astype(vector, exact.xp.float32))

    key = (backend.storage, "float32")
    if key not in problem._prepared:
        problem._prepared[key] = _load_float32(problem.A, original, backend)
    low, high = _bounds_in_float32(exact)
    return System(
        backend, problem._prepared[key].view(backend), rounded(exact.lower), rounded(exact.upper), rounded(low),
        rounded(high), exact.bounded, None if exact.weights is None else rounded(exact.weights),
        tuple(constraint.bind(backend, xp.float32) for constraint in problem.constraints), exact.goal,
    )  # fmt: skip


def _load(problem: Problem, backend: Backend) -> tuple[Matrix, Array, Array]:
    xp = backend.xp
    matrix = backend.matrix(problem.A, xp.float64)
    norms = matrix.row_norms() if problem.row_norms is None else backend.place.put(problem.row_norms)
    scale = 1 / xp.where(norms > 0, norms, 1.0)
    beyond = xp.isinf(norms) | xp.isinf(scale)
    checks.reject("the norm of A", norms, beyond, "row", "float64 cannot hold it and its inverse, so rescale the row")
    return matrix, norms, scale


def _load_float32(A: Array, original: Original, backend: Backend) -> Matrix:
    xp, scale = original.system.xp, original.system.matrix.scale
    moderate = bool(xp.all((scale < _SAFE_FLOAT32_NORM) & (scale > 1 / _SAFE_FLOAT32_NORM)))
    home = place_of(A)
    if is_operator(A) or (moderate and A.dtype == home.xp.float32):
        matrix = backend.matrix(A, backend.xp.float32)
        return matrix.view(backend, backend.place.put(xp.astype(scale, xp.float32)))
    # Scaled before it is rounded, since the entries themselves may be out of float32's range.
    return backend.matrix(with_scaled_rows(A, home.put(scale), home.xp.float32), backend.xp.float32)


def _weights(problem: Problem, backend: Backend) -> Array | None:
    """Only ratios of weights matter. Scaled to at most 1, they cannot overflow a sum."""
    if problem.weights is None:
        return None
    weights = backend.place.put(problem.weights)
    return weights / backend.total(maxima=[largest(backend.xp, weights)])[2][0]


def _bounds_in_float32(system: System) -> tuple[Array, Array]:
    """The bounds rounded inwards, or to the nearest where no float32 lies between them."""
    xp = system.xp
    low, high = xp.astype(system.low, xp.float32), xp.astype(system.high, xp.float32)
    inner_low = xp.where(low < system.low, xp.nextafter(low, xp.full_like(low, math.inf)), low)
    inner_high = xp.where(high > system.high, xp.nextafter(high, xp.full_like(low, -math.inf)), high)
    room = inner_low <= inner_high
    return xp.where(room, inner_low, low), xp.where(room, inner_high, high)
