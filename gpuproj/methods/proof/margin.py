"""The cheapest way to close open columns, where each has one bound: change every multiplier by the same part of itself.

With no negative entry in the matrix and x >= 0, raising the multipliers of the upper sides and shrinking those of the
lower ones raises every reduced cost. That covers dose matrices and scans, and takes two products.
"""

from gpuproj.helpers.arrays import Array, largest, ratio
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# The change is larger than needed by the first part, and then by the second, so that rounding cannot undo it.
_MORE, _LEAST = 1e-3, 1e-11
# With a larger part, too little would be left of the multipliers that shrink.
_MOST = 0.5


def wanted_signs(system: System) -> Array:
    """The sign that the reduced cost of a variable with one bound should have, and zero for the others."""
    xp, dtype = system.xp, system.matrix.dtype
    return xp.astype(xp.isinf(system.high), dtype) - xp.astype(xp.isinf(system.low), dtype)


def with_margin(stack: Stack, y: Array, g: Array) -> Array | None:
    """For multipliers y with the reduced costs g. `None` if no such change gives each of those its sign."""
    system, xp = stack.system, stack.system.xp
    counts = system.separable[0] == 0
    way = xp.where(counts, wanted_signs(system), 0.0)
    if bool(xp.any(counts & xp.isinf(system.low) & xp.isinf(system.high))):
        return None
    change = xp.where(stack.product(way) < 0, -xp.abs(y), xp.abs(y))
    lack, rise = -way * g, way * stack.transposed(change)
    part = (1 + _MORE) * largest(xp, xp.where((lack > 0) & (rise > 0), ratio(xp, lack, rise), 0.0)) + _LEAST
    size, has_failed = system.backend.read(part, xp.any(lack > part * rise))
    return None if has_failed or not size <= _MOST else stack.admissible(y + size * change)
