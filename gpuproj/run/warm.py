"""Multipliers on their way out to a `Result`, and back in from one."""

from collections.abc import Iterator, Sequence
from typing import Any

from gpuproj.constraints import PlacedSet
from gpuproj.geometry.stacking import by_part
from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedTerm
from gpuproj.problem import Problem
from gpuproj.result import Result, warm_start_of


def in_users_units(stack: Stack, y: Array) -> tuple[Array, list[Array]]:
    """Unscale the multipliers of this process's rows, and those of each set, which every process gets."""
    system, (of_rows, of_sets) = stack.system, stack.split(y)
    of_sets = of_sets[: len(stack.sets)] or [
        system.backend.place.full(each.matrix.shape[0], 0, y.dtype) for each in system.all_sets
    ]
    return of_rows * system.matrix.scale, [system.backend.total(own)[0] for own in of_sets]


def flattened(system: System, of_rows: Array, of_sets: Sequence[Array]) -> Array:
    """Join the multipliers into one vector, with the user's sets in the user's order."""
    own = _users_sets(system)
    return system.xp.concat([of_rows, *for_each_part(own, of_sets[: len(own)])])


def _users_sets(system: System) -> list[PlacedSet]:
    return [each for each in system.all_sets if each.of_term is None]


def for_each_part(stacks: Sequence[Any], vectors: Sequence[Array | None]) -> list[Any]:
    """Split a vector or `None` for each stack into one for each part, in the user's order."""
    pairs = zip(stacks, vectors, strict=True)
    return by_part(stacks, ([None] * len(each.positions) if y is None else each.parts.split(y) for each, y in pairs))


def tangents_of(problem: Problem, stack: Stack, y: Array) -> list[Array | None]:
    """Return `Result.tangents`, with an entry for each term of the user's objective, on every process."""
    system, found, of_stacks = stack.system, iter(stack.split(y)[1][len(stack.sets) :]), list[Array | None]()
    for term in system.terms:
        if not term.has_map:
            of_stacks.append(term.contact)
        else:
            u = next(found) if stack.terms else system.backend.place.full(term.matrix.shape[0], 0, y.dtype)
            of_stacks.append(system.backend.total(u)[0])
    return [None if u is None else u / factor for factor, u in _for_each_term(problem, system, of_stacks)]


def domain_multipliers(problem: Problem, system: System, of_sets: Sequence[Array]) -> list[Array | None]:
    """Return a certificate's multipliers for the domain of each term, or nothing if no domain is among the sets."""
    found = {each.of_term: y for each, y in zip(system.all_sets, of_sets, strict=True) if each.of_term is not None}
    of_stacks = [found.get(k) for k in range(len(system.terms))]
    return [y for _, y in _for_each_term(problem, system, of_stacks)] if found else []


def _for_each_term(
    problem: Problem, system: System, of_stacks: Sequence[Array | None]
) -> Iterator[tuple[float, Array | None]]:
    """Yield the factor and the vector of each term of the user's objective."""
    of_terms = iter(for_each_part(system.terms, of_stacks))
    for factor, given in problem.minimize.terms if problem.minimize else ():
        yield factor, next(of_terms) if factor and not given.is_empty else None


def duals_from(result: Result | None, system: System) -> Duals | None:
    """Read a result's multipliers, or return `None` unless they fit these rows and sets."""
    if result is None or result.multipliers is None or (warm := warm_start_of(result)) is None:
        return None
    sizes = [system.matrix.shape[0], *by_part(own := _users_sets(system), map(_sizes, own))]
    if system.backend.anywhere(result.multipliers.shape[0] != sum(sizes)):
        return None
    flat, parts = system.adopt(result.multipliers), []
    for size in sizes:
        parts.append(flat[:size])
        flat = flat[size:] if size < flat.shape[0] else flat[:0]
    of_sets = [
        each.parts.join([parts[1 + k] if each.of_term is None else 0.0 for k in each.positions], flat.dtype)
        for each in system.sets
    ]
    stored, *scales = warm
    of_terms = [None if term.is_smooth else _stored_for(term, stored) for term in system.own_terms]
    return Duals(None, _joined(system, parts[0], of_sets), of_terms, *scales)


def duals_on(system: System, duals: Duals, source: System) -> Duals:
    """Carry the multipliers of the rows and sets over to another formulation of the source, with a fresh penalty."""
    of_rows, of_sets = Stack(source).split(source.adopt(duals.y))
    return Duals(None, _joined(system, of_rows * source.matrix.scale, of_sets))


def _joined(system: System, of_rows: Array, of_sets: Sequence[Array]) -> Array:
    """Put multipliers in the user's units into one vector, as a `Stack` has them."""
    xp = system.xp
    # A side may have gone since.
    has_side = xp.isfinite(xp.where(of_rows > 0, system.upper, system.lower))
    return Stack(system).join(xp.where(has_side, of_rows / system.matrix.scale, 0.0), of_sets)


def _sizes(stack: Any) -> list[int]:
    sizes: list[int] = (stack.parts.axes * stack.parts.sizes).tolist()
    return sizes


def _stored_for(term: PlacedTerm, stored: Sequence[Any]) -> Array:
    """Join the stored multipliers of a term's parts, with zeros for those that are missing or of another size."""
    found = [stored[position] if position < len(stored) else None for position in term.positions]
    fitting = [u if u is not None and u.shape[0] == size else 0.0 for u, size in zip(found, _sizes(term), strict=True)]
    return term.parts.join(fitting, term.matrix.dtype)
