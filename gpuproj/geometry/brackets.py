"""The roots of many increasing functions of one number at once, for functions that a user has written."""

from collections.abc import Callable
from typing import NamedTuple

from gpuproj.geometry.primitives import Primitives
from gpuproj.helpers.arrays import Array, Namespace, clip, ratio

FAR = 1e150
"""No search goes further out than this, or nearer to zero than its inverse. Its square still fits into float64."""
_CLOSED = 2e-15
# Bisection alone takes 11 steps for the exponent and 50 for the digits, and at least every third step is one.
_MOST_STEPS = 170
# Where a look makes the host wait, it comes after so many steps.
_STEPS_A_READ = 6


class Bracket(NamedTuple):
    """Its ends, and the function's values there. A value is NaN if the function has overflowed."""

    low: Array
    high: Array
    at_low: Array
    at_high: Array


def narrowed(backend: Primitives, function: Callable[[Array], Array], low: Array, high: Array) -> Bracket:
    """Narrow each bracket to its root, or to the end that is nearest to one. Of many roots it takes a small one.

    A wide bracket is bisected in its exponent. A narrow one takes the Illinois form of the rule of false position.
    """
    xp = backend.xp
    low, high = clip(xp, low, -FAR, FAR), clip(xp, high, -FAR, FAR)
    at_low, at_high = function(low), function(high)
    high, at_high = xp.where(at_low > 0, low, high), xp.where(at_low > 0, at_low, at_high)
    low, at_low = xp.where(at_high < 0, high, low), xp.where(at_high < 0, at_high, at_low)
    pull_low, pull_high, side = -at_low, at_high, xp.zeros_like(low)
    for step in range(_MOST_STEPS):
        width, size = high - low, xp.maximum(xp.abs(low), xp.abs(high))
        is_open = width > _CLOSED * size + 4 / FAR
        if (backend.reads_are_free or step % _STEPS_A_READ == 0) and not backend.read(xp.any(is_open))[0]:
            break
        is_narrow = 4 * width <= 3 * size
        z = xp.where(is_narrow, low + width / 2, _middle(xp, low, high))
        if step % 3 < 2:
            # A chord that ends next to the root steps just past it, which closes the bracket.
            least = _CLOSED * size / 2
            chord = clip(xp, low + width * ratio(xp, pull_low, pull_low + pull_high), low + least, high - least)
            z = xp.where(is_narrow & (pull_low + pull_high < FAR), chord, z)
        z = xp.where(is_open, z, low)
        found = function(z)
        rises = is_open & ((found < 0) | ((z < 0) & ~(found > 0)))
        falls = is_open & ~rises
        is_root = is_open & is_narrow & (found == 0)
        pull_low = xp.where(rises, -found, xp.where(side < 0, pull_low / 2, pull_low))
        pull_high = xp.where(falls, found, xp.where(side > 0, pull_high / 2, pull_high))
        side = xp.astype(rises, z.dtype) - xp.astype(falls, z.dtype)
        low, at_low = xp.where(rises | is_root, z, low), xp.where(rises | is_root, found, at_low)
        high, at_high = xp.where(falls | is_root, z, high), xp.where(falls | is_root, found, at_high)
    return Bracket(low, high, at_low, at_high)


def _middle(xp: Namespace, low: Array, high: Array) -> Array:
    """Return the geometric mean of the ends, or zero if that lies between them."""
    mean = xp.sqrt(xp.maximum(xp.abs(low), 1 / FAR) * xp.maximum(xp.abs(high), 1 / FAR))
    return xp.where(low >= 0, mean, xp.where(high <= 0, -mean, 0.0))
