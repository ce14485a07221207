"""Multipliers on their way out to a `Result`, and back in from one."""

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedNorm
from gpuproj.problem import Problem
from gpuproj.result import Result, warm_start_of


def in_users_units(stack: Stack, y: Array) -> tuple[Array, list[Array]]:
    """Those of this process's rows, and those of each set, which every process gets."""
    system, (of_rows, of_sets) = stack.system, stack.split(y)
    of_sets = of_sets[: len(stack.sets)] or [
        system.backend.place.full(each.matrix.shape[0], 0, y.dtype) for each in system.all_sets
    ]
    return of_rows * system.matrix.scale, [system.backend.total(own)[0] for own in of_sets]


def tangents_of(problem: Problem, stack: Stack, y: Array) -> list[Array | None]:
    """For each term of the user's objective, as `Result.tangents` describes them. Every process gets them."""
    system, found = stack.system, iter(stack.split(y)[1][len(stack.sets) :])
    placed, tangents = iter(system.terms), list[Array | None]()
    for factor, term in problem.minimize.terms if problem.minimize else ():
        own = next(placed) if factor and not term.is_empty else None
        if own is None or own.matrix is None:
            tangents.append(None)
            continue
        u = next(found) if stack.terms else system.backend.place.full(own.matrix.shape[0], 0, y.dtype)
        tangents.append(system.backend.total(u)[0] / factor)
    return tangents


def duals_from(result: Result | None, system: System) -> Duals | None:
    """`None` unless the result has multipliers that fit these rows and sets."""
    if result is None or result.multipliers is None or (warm := warm_start_of(result)) is None:
        return None
    sizes = [system.matrix.shape[0], *(each.matrix.shape[0] for each in system.all_sets)]
    if system.backend.anywhere(result.multipliers.shape[0] != sum(sizes)):
        return None
    xp, flat, parts = system.xp, system.adopt(result.multipliers), []
    for size in sizes:
        parts.append(flat[:size])
        flat = flat[size:] if size < flat.shape[0] else flat[:0]
    # A side may have gone since.
    has_side = xp.isfinite(xp.where(parts[0] > 0, system.upper, system.lower))
    of_rows = xp.where(has_side, parts[0] / system.matrix.scale, 0.0)
    stored, *scales = warm
    of_terms = [
        system.adopt(u)
        if u is not None and isinstance(term, PlacedNorm) and u.shape[0] == term.matrix.shape[0]
        else None
        for term, u in zip(system.own_terms, [*stored, *[None] * len(system.terms)], strict=False)
    ]
    return Duals(None, Stack(system).join(of_rows, parts[1 : 1 + len(system.sets)]), of_terms, *scales)
