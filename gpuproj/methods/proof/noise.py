"""Drop the multipliers that are only noise, which spoil every column that nothing else touches."""

from collections.abc import Callable

from gpuproj.helpers.arrays import Array, largest
from gpuproj.methods.stack import Stack

# Multipliers below one of these parts of the largest may be noise.
NOISE_LEVELS = (0.0, 1e-13, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3)


def without_noise(stack: Stack, y: Array, misses: Callable[[Array], Array]) -> Array:
    """Return y without the entries below whichever level leaves the least `misses`, which are one for each column."""
    backend, xp = stack.system.backend, stack.system.xp
    top = backend.total(maxima=[largest(xp, xp.abs(y))])[2][0]

    def above(level: float) -> Array:
        return xp.where(xp.abs(y) > level * top, y, 0.0)

    misfits = backend.read(*(backend.dot(each, each) for each in map(misses, map(above, NOISE_LEVELS))))
    return above(NOISE_LEVELS[misfits.index(min(misfits))])
