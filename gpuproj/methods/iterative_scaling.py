"""A start and a preconditioner for the dual of an entropy."""

import math

from gpuproj.geometry.separable import Divergence
from gpuproj.helpers.arrays import Array, clip, ratio
from gpuproj.methods.system import System


def start_for_entropy(system: System, entropy: Divergence, y: Array | None) -> tuple[Array, Array]:
    """Return multipliers, unless they are given, and the scale of the rows that gives the Hessian a unit diagonal.

    With no negative entry in the matrix, the start is one step of generalised iterative scaling (Darroch and Ratcliff).
    That takes a prior of any size to the size of the totals.
    """
    xp, matrix, (link, origin, factor) = system.xp, system.matrix, entropy
    x = system.within_bounds(link.point(xp, origin if y is None else origin - matrix.transposed(y) / factor))
    growth, lengths = xp.ones_like(system.lower), xp.astype(matrix.lengths, x.dtype)
    if not matrix.has_rows:
        return 0 * growth if y is None else y, growth * xp.sqrt(factor / xp.maximum(xp.sum(x) / x.shape[0], 1e-300))
    if y is None and matrix.is_nonnegative:
        z = matrix.product(x)
        growth = ratio(xp, clip(xp, z, system.lower, system.upper), z)
        growth = xp.where((growth > 0) & (growth < math.inf), growth, 1.0)
        # In these units a typical entry of each row is 1.
        roots = xp.where(growth != 1, xp.sqrt(lengths), 0.0)
        y = ratio(xp, -factor * roots * xp.log(growth), xp.max(matrix.transposed(roots)))
    squares = matrix.mapped(lambda xp, values: values * values).product(x) * matrix.scale * growth
    return 0 * growth if y is None else y, xp.where(squares > 0, xp.sqrt(ratio(xp, factor, squares)), 1.0)
