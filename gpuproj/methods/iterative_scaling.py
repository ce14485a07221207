"""A start and a preconditioner for the dual of an entropy."""

import math

from gpuproj.geometry.primitives import absolute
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
    # A typical entry of a unit row is the inverse of its root.
    growth, roots = xp.ones_like(system.lower), xp.sqrt(xp.astype(matrix.lengths, x.dtype))
    if not matrix.has_rows:
        return 0 * growth if y is None else y, growth * xp.sqrt(factor / xp.maximum(xp.sum(x) / x.shape[0], 1e-300))
    z = absolute(matrix).product(x)
    if y is None and matrix.is_nonnegative:
        growth = ratio(xp, clip(xp, z, system.lower, system.upper), z)
        growth = xp.where((growth > 0) & (growth < math.inf), growth, 1.0)
        changed = xp.where(growth != 1, roots, 0.0)
        y = ratio(xp, -factor * changed * xp.log(growth), xp.max(matrix.transposed(changed)))
    diagonal = ratio(xp, z * growth, roots) / factor
    return 0 * growth if y is None else y, 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
