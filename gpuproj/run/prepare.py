"""Turn a problem into the unit-row system that the methods work on."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

from gpuproj.backends.operator import Operator
from gpuproj.backends.protocol import Backend, Matrix
from gpuproj.constraints import Placed
from gpuproj.geometry.primitives import LinearMap
from gpuproj.geometry.ranges import Limits
from gpuproj.geometry.stacking import Part, Setting, name_of, place_all
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, NativeArray, clip, is_operator, is_sparse, largest, place_of
from gpuproj.helpers.matrices import (
    ENTRY_RANGE,
    checked_matrix,
    stored_arrays,
    tolerance_scale,
    with_scaled_rows,
    with_values_as,
)
from gpuproj.methods.system import Goal, System
from gpuproj.objectives import Linear, Objective, PlacedTerm, Term
from gpuproj.problem import Problem, cache_of, tensor_device_of
from gpuproj.run.backends import Backends
from gpuproj.run.options import Options
from gpuproj.run.sides import without_far_sides, without_rounded_sides

# Rows with norms between this and its inverse can be scaled after a product in float32, with no copy.
_SAFE_FLOAT32_NORM = 1e12
# An operator whose product with a fixed vector stays within this part of each row's norm is taken to be unchanged.
_SAME_PRODUCT = 1e-4
_OPERATORS = itertools.count()


@dataclass(frozen=True)
class Loaded:
    """What is kept of A from one solve to the next."""

    A: NativeArray
    signature: NativeArray
    """Checksums of A, or an operator's product with a fixed vector. The rest holds while A still gives the same."""
    matrix: Matrix
    norms: Array
    sizes: Array
    """What a row's excess is measured against, unless its side is larger."""
    scale: Array
    floor: Array | None
    rounded: dict[object, Matrix]
    """The unit rows in float32, by the storage of their backend."""

    @cached_property
    def typical_entries(self) -> Array:
        """The root mean square of each row's entries. An operator's rows count as having one."""
        xp = self.matrix.backend.xp
        return self.norms / xp.sqrt(xp.maximum(xp.astype(self.matrix.lengths, xp.float64), 1.0))

    @cached_property
    def version(self) -> int:
        """The same for the same entries. An operator that is unchanged keeps its `Loaded`, and so its number."""
        return next(_OPERATORS) if is_operator(self.A) else hash(tuple(self.signature))


class Original(NamedTuple):
    """The problem in float64: in the user's own units, and as unit rows. Verdicts are reached on this alone."""

    matrix: Matrix
    loaded: Loaded
    lower: Array
    upper: Array
    unmet: Array
    """+1 or −1 for an empty row whose upper or lower side excludes zero, and 0 for every other row."""
    system: System
    offset: float
    """The objective's own constant."""
    has_rounded_side: bool
    """Whether an empty row missed a side by mere rounding, which now counts as zero."""
    shift: float = 0.0
    """The part of the offset that was within the terms, as the user wrote them."""

    def scale_of(self, value: float) -> float:
        """Return what a gap is relative to, given the part of the terms that x can change."""
        return min(abs(value), abs(value + self.shift))


class Prepared(NamedTuple):
    problem: Problem
    options: Options
    backends: Backends
    original: Original
    system: System
    """What the method works on: the original's system, or its like in float32."""


def prepare(problem: Problem, options: Options, backends: Backends) -> Prepared:
    goal = Goal(options.tol, deadline=options.deadline)
    original = prepare_original(problem, backends.verifier, goal, options.reusable, options.x0)
    if options.stop == "initial":
        distance = backends.verifier.read(original.system.cut(original.system.adopt(options.x0)).distance)[0]
        goal = replace(goal, tol=options.tol * max(1.0, distance), by_distance=True)
        original = original._replace(system=replace(original.system, goal=goal))
    system = (
        _in_float32(problem, original, backends.search, options.x0) if options.dtype == "float32" else original.system
    )
    return Prepared(problem, options, backends, original, system)


def prepare_original(problem: Problem, backend: Backend, goal: Goal, keep: bool, x0: Array | None = None) -> Original:
    """Load the problem in float64. With `keep`, what is prepared from A stays with it for the next solve."""
    xp, place = backend.xp, backend.place
    loaded = _loaded(problem, backend, keep)
    matrix, norms, scale = loaded.matrix, loaded.norms, loaded.scale

    lower, upper = without_far_sides(xp, place.put(problem.lower), place.put(problem.upper), norms)
    checks.require_ordered(("lower", "upper"), lower, upper, "row")
    lower, upper, has_rounded_side = without_rounded_sides(backend, lower, upper, norms)
    empty = norms == 0
    unmet = xp.astype(empty & (upper < 0), xp.int8) - xp.astype(empty & (lower > 0), xp.int8)
    unit_lower, unit_upper = xp.where(empty, -math.inf, lower * scale), xp.where(empty, math.inf, upper * scale)
    for name, side, beyond in (("lower", lower, unit_lower == math.inf), ("upper", upper, unit_upper == -math.inf)):
        checks.reject(name, side, beyond, "row", "the row's entries are too small to reach it in float64")

    low, high = (place.put(side) for side in problem.bounds)
    bounded = bool(xp.any(xp.isfinite(low) | xp.isfinite(high)))
    setting = setting_for(problem, matrix.view(backend), goal.tol)
    convex, terms = _placed(problem, setting._replace(start=_start(problem, x0, low, high)))
    system = System(
        backend, matrix.view(backend, scale), unit_lower, unit_upper, loaded.floor, low, high, bounded,
        _weights(problem, backend), convex, goal, terms,
    )  # fmt: skip
    objective, is_rounded = problem.minimize or Objective(()), bool(has_rounded_side.any())
    return Original(
        matrix.view(backend), loaded, lower, upper, unmet, system, objective.constant, is_rounded, objective._shift
    )


def _in_float32(problem: Problem, original: Original, backend: Backend, x0: Array) -> System:
    xp, exact = backend.xp, original.system

    def rounded(vector: Array) -> NativeArray:
        return backend.place.put(exact.xp.astype(vector, exact.xp.float32))

    kept = original.loaded.rounded
    if backend.storage not in kept:
        kept[backend.storage] = _load_float32(original.loaded.A, original, backend)
    least = float(xp.finfo(xp.float32).smallest_normal)
    floor = None if exact.floor is None else xp.maximum(rounded(exact.floor), least)
    low, high = _bounds_in_float32(exact)
    matrix = kept[backend.storage].view(backend)
    setting = setting_for(problem, matrix, exact.goal.tol, shares=_is_moderate(original))
    convex, terms = _placed(problem, setting._replace(start=_start(problem, x0, low, high)), like=exact)
    return System(
        backend, matrix, rounded(exact.lower), rounded(exact.upper), floor, rounded(low),
        rounded(high), exact.bounded, None if exact.weights is None else rounded(exact.weights),
        convex, exact.goal, terms,
    )  # fmt: skip


def setting_for(
    problem: Problem, matrix: Matrix, tol: float, units: Array | None = None, *, shares: bool = True
) -> Setting:
    """Describe where to place sets and terms. With `shares`, they may use this matrix for the rows of A."""
    backend = matrix.backend
    name = name_of(problem.A) if backend.is_alone else object()
    loaded: dict[Hashable, LinearMap] = {name: matrix.without_scale()} if shares else {}
    limits = Limits(name, problem.lower, problem.upper, *problem.bounds)
    return Setting(backend, matrix.dtype, matrix.shape[1], tol, units, loaded, limits, None, tensor_device_of(problem))


def _start(problem: Problem, x0: Array | None, low: Array, high: Array) -> Array | None:
    """Return the point at which a user's functions are first linearised. That is needed only for an objective."""
    if problem.minimize is None:
        return None
    place = place_of(low)
    return clip(place.xp, place.xp.zeros_like(low) if x0 is None else place.put(x0, low.dtype), low, high)


def placed(
    problem: Problem, setting: Setting, like: System | None = None
) -> tuple[tuple[Placed, ...], tuple[PlacedTerm, ...]] | None:
    """The sets and the terms, stacked by kind. `None` if one of them cannot take the setting's units.

    After the user's sets come the domains of the terms that need one, or that have one in the system that it is `like`.
    """
    device = setting.device
    sets = [part for each in problem.constraints for part in (each.on_tensors(device) if device else each).as_parts()]
    terms = [term.as_part(factor, setting.units) for factor, term in _kept_terms(problem)]
    if not all(terms) or not (setting.units is None or all(part.is_stored for part in sets)):
        return None
    convex = place_all(setting, sets)
    for each in convex:
        each.names = [sets[position].owner.name for position in each.positions]
    found, count = tuple(place_all(setting, cast(list[Part], terms))), len(sets)
    for k, term in enumerate(found):
        if term.needs_domain if like is None else like.terms[k].needs_domain:
            convex.append(domain := term.domain())
            domain.of_term, domain.positions = k, range(count, count + term.parts.count)
            count += term.parts.count
    return tuple(convex), found


def _kept_terms(problem: Problem) -> list[tuple[float, Term]]:
    """A term with nothing in it counts for nothing, but an objective keeps at least one."""
    if problem.minimize is None:
        return []
    kept = [(factor, term) for factor, term in problem.minimize.terms if factor and not term.is_empty]
    return kept or [(1, Linear(0))]


def _placed(
    problem: Problem, setting: Setting, like: System | None = None
) -> tuple[tuple[Placed, ...], tuple[PlacedTerm, ...]]:
    found = placed(problem, setting, like)
    assert found is not None
    return found


def _loaded(problem: Problem, backend: Backend, keep: bool) -> Loaded:
    """A as it is now. Its values may have been changed in place since the problem was made, or last solved."""
    A, xp = problem.A, backend.xp
    before: Loaded | None = cache_of(problem).get(backend.storage)
    if is_operator(A):
        operator = Operator(backend, A, xp.float64) if before is None else before.matrix.view(backend)
        assert isinstance(operator, Operator)
        signature = operator.signature()
        if before is not None and bool(xp.all(xp.abs(signature - before.signature) <= _SAME_PRODUCT * before.norms)):
            return before
        matrix: Matrix = operator if before is None else Operator(backend, A, xp.float64)
    else:
        signature = [backend.checksum(array) for array in stored_arrays(A)] if keep else None
        if before is not None and signature == before.signature:
            return before
        if cache_of(problem) or (keep and is_sparse(A) and int(A.indptr[-1]) != A.data.shape[0]):
            A = checked_matrix("A", A)
        matrix = backend.matrix(A, xp.float64)
    loaded = _measure_rows(A, signature, matrix, problem.row_norms)
    if keep:
        cache_of(problem)[backend.storage] = loaded
    return loaded


def _measure_rows(A: NativeArray, signature: NativeArray, matrix: Matrix, given_norms: Array | None) -> Loaded:
    xp = matrix.backend.xp
    norms = sizes = matrix.row_norms() if given_norms is None else matrix.backend.place.put(given_norms)
    if given_norms is not None:
        checks.reject("row_norms", norms, (norms == 0) & (signature != 0), "row", "that row of A is not empty")
    scale, floor = 1 / xp.where(norms > 0, norms, 1.0), None
    if not bool(xp.all(xp.isfinite(norms) & xp.isfinite(scale))):
        checked_matrix("A", A)
        beyond = ~(xp.isfinite(norms) & xp.isfinite(scale))
        checks.reject(
            "the norm of A", norms, beyond, "row", "float64 cannot hold it and its inverse, so rescale the row"
        )
    if matrix.has_rows and bool(xp.any(norms > ENTRY_RANGE)):
        sizes = tolerance_scale(xp, norms, matrix.least_entries())
        floor = xp.where(sizes < norms, sizes * scale, 1.0)
    return Loaded(A, signature, matrix, norms, sizes, scale, floor, {})


def _is_moderate(original: Original) -> bool:
    xp, scale = original.system.xp, original.system.matrix.scale
    return is_operator(original.loaded.A) or bool(
        xp.all((scale < _SAFE_FLOAT32_NORM) & (scale > 1 / _SAFE_FLOAT32_NORM))
    )


def _load_float32(A: NativeArray, original: Original, backend: Backend) -> Matrix:
    xp, scale, home = original.system.xp, original.system.matrix.scale, place_of(A)
    if not _is_moderate(original):
        # Scaled before it is rounded, since the entries themselves may be out of float32's range.
        return backend.matrix(with_scaled_rows(A, home.put(scale), home.xp.float32), backend.xp.float32)
    matrix = backend.matrix(A if is_operator(A) else with_values_as(A, home.xp.float32), backend.xp.float32)
    return matrix.view(backend, backend.place.put(xp.astype(scale, xp.float32)))


def _weights(problem: Problem, backend: Backend) -> Array | None:
    """Only ratios of weights matter. Scaled to at most 1, they cannot overflow a sum."""
    if problem.weights is None:
        return None
    weights: Array = backend.place.put(problem.weights)
    return weights / backend.total(maxima=[largest(backend.xp, weights)])[2][0]


def _bounds_in_float32(system: System) -> tuple[Array, Array]:
    """The bounds rounded inwards, or to the nearest where no float32 lies between them."""
    xp = system.xp
    low, high = xp.astype(system.low, xp.float32), xp.astype(system.high, xp.float32)
    inner_low = xp.where(low < system.low, xp.nextafter(low, xp.full_like(low, math.inf)), low)
    inner_high = xp.where(high > system.high, xp.nextafter(high, xp.full_like(low, -math.inf)), high)
    room = inner_low <= inner_high
    return xp.where(room, inner_low, low), xp.where(room, inner_high, high)
