"""Other units for variables whose columns differ greatly in size. The search then works on a scaled copy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from gpuproj.backends.protocol import Matrix
from gpuproj.geometry.maps import base_of
from gpuproj.helpers.arrays import Array, Namespace, clip, ratio
from gpuproj.helpers.matrices import with_scaled_columns
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.problem import Problem
from gpuproj.run.formulation import Formulation, Undo
from gpuproj.run.prepare import placed, setting_for
from gpuproj.run.settings import SCALING

# As a power of two. Float32 can still hold the square of such a unit.
_MOST = 60


def scaled(problem: Problem, whole: Formulation, x: Array, units: Array | None) -> tuple[Formulation, Array]:
    """Change to the variables `x / units`, with unit rows again. Units are powers of two, so nothing is rounded."""
    system, xp, backend, old = whole.system, whole.system.xp, whole.system.backend, whole.system.matrix
    if units is None:
        return whole, x
    units = system.adopt(units)
    matrix = backend.matrix(with_scaled_columns(old.stored, units), old.dtype).view(backend)
    setting = setting_for(problem, matrix, system.goal.tol, units, shares=system.shares_rows)
    if (parts := placed(problem, setting, like=system)) is None:
        return whole, x
    lengths = system.adopt(matrix.row_norms()) * old.scale
    growth = 1 / xp.where((lengths > 0) & xp.isfinite(lengths), lengths, 1.0)
    pairs = zip(parts[0], system.convex, strict=True)
    convex = tuple(new.as_sets()[0].relaxed() if old.is_relaxation else new for new, old in pairs)
    other = replace(
        system, matrix=matrix.view(backend, old.scale * growth), lower=system.lower * growth,
        upper=system.upper * growth, floor=None, given_units=(system.units[0] / growth, system.units[1] / growth),
        low=system.low / units, high=system.high / units, convex=convex, terms=parts[1],
    )  # fmt: skip
    return whole.then(other, Undo(lambda x: x * units, lambda y, _: y * growth)), x / units


def units_for(system: System) -> Array | None:
    """Find units by geometric means (Curtis and Reid), or return `None` if they are not needed.

    The costs count as one more row, and so do the roots of the curvatures. A quadratic that curves along every
    variable settles the units by itself.
    """
    xp, backend, stack = system.xp, system.backend, Stack(system, with_terms=True)
    maps = [system.matrix, *(base_of(each.matrix) for each in stack.blocks if each.shows_units)]
    if not stack.is_stored or backend.anywhere(not all(isinstance(matrix, Matrix) for matrix in maps)):
        return None
    sizes = [system.over_terms(term.slopes() for term in system.own_terms)]
    sizes += [xp.sqrt(system.over_terms(term.curvatures() for term in system.own_terms))]
    sizes += [system.column_norms] if system.totals[0] + system.other_entries <= SCALING.most_entries else []
    if not any(_spread(xp, vector) > SCALING.spread for vector in sizes):
        return None
    curvatures = system.over_terms(term.curvatures() for term in system.own_terms if not term.shows_units)
    if not any(term.shows_units for term in system.terms) and bool(xp.all(curvatures > 0)):
        powers = _logs(xp, curvatures) / 2
        powers = powers - xp.sum(powers) / powers.shape[0]
    else:
        powers = _mean_powers(system, cast(list[Matrix], maps), [xp.abs(system.cost), xp.sqrt(curvatures)])
    top, bottom = backend.read(xp.max(powers), xp.min(powers))
    return 2.0 ** -xp.floor(clip(xp, powers, -_MOST, _MOST) + 0.5) if top - bottom > SCALING.spread else None


def _mean_powers(system: System, maps: Sequence[Matrix], vectors: Sequence[Array]) -> Array:
    """The c of the least squares fit log₂|a_ij| = r_i + c_j, alternating over r and c."""
    xp, backend, ones = system.xp, system.backend, system.xp.ones_like(system.low)
    dense = backend.matrix(xp.stack(list(vectors)), ones.dtype)
    blocks = []
    for matrix in (*maps, *([dense] if backend.holds_last_rows else [])):
        plain = matrix.view(backend, xp.ones_like(matrix.scale))
        logs, pattern = plain.mapped(_logs), plain.mapped(lambda xp, values: xp.astype(values != 0, values.dtype))
        # A row with one entry compares no columns.
        counts = pattern.product(ones)
        used = xp.astype(counts > 1, ones.dtype)
        blocks.append((pattern, ratio(xp, used, counts), logs.product(ones), logs.transposed(used), used))
    counts = backend.total(sum(pattern.transposed(used) for pattern, *_, used in blocks))[0]
    powers = 0 * ones
    for _ in range(SCALING.sweeps):
        if backend.anywhere(system.goal.is_overdue()):
            return 0 * ones
        shares = (
            of_columns - pattern.transposed(share * (of_rows - pattern.product(powers)))
            for pattern, share, of_rows, of_columns, _ in blocks
        )
        powers = ratio(xp, backend.total(sum(shares))[0], counts)
    return powers


def _logs(xp: Namespace, values: Array) -> Array:
    return xp.log2(xp.where(values != 0, xp.abs(values), 1.0))


def _spread(xp: Namespace, sizes: Array) -> float:
    """Return the ratio of the largest size to the least that is not zero, as a power of two."""
    top = xp.max(sizes)
    return float(_logs(xp, top) - _logs(xp, xp.min(xp.where(sizes > 0, sizes, top))))
