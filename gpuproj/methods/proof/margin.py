"""The cheapest way to close open columns, where each has one bound: change every multiplier by the same part of itself.

With no negative entry in the matrix and x >= 0, raising the multipliers of the upper sides and shrinking those of the
lower ones raises every reduced cost. That covers dose matrices and scans. It needs no equation solved to twelve digits,
but the column that is furthest off sets the loss for all.
"""

import math

from gpuproj.helpers.arrays import Array, largest, ratio
from gpuproj.methods.proof.correction import DIFFERENCE
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# The change is larger than needed by the first part, and then by the second, so that rounding cannot undo it.
_MORE, _LEAST = 1e-3, 1e-11
# With a larger part, too little would be left of the multipliers that shrink.
_MOST = 0.5
# Levelling ends once so many steps have left more than this part of the loss.
_PERIOD, _STAGNANT = 10, 0.9
# It counts a lack of margin so many times as much as a typical surplus. Far more or less takes twice the steps.
_BELOW = 10.0
# For the line search, on a function whose curvature changes at many small kinks.
_NEWTON_STEPS = 3


def wanted_signs(system: System) -> Array:
    """The sign that the reduced cost of a variable with one bound should have, and zero for the others."""
    xp, dtype = system.xp, system.matrix.dtype
    return xp.astype(xp.isinf(system.high), dtype) - xp.astype(xp.isinf(system.low), dtype)


class Margin:
    """For multipliers y whose reduced costs are g. It takes two products to find out if it `applies`."""

    def __init__(self, stack: Stack, y: Array, g: Array) -> None:
        system, xp = stack.system, stack.system.xp
        self._stack, self._y, self._g, counts = stack, y, g, system.is_uncurved
        self._signs = xp.where(counts, wanted_signs(system), 0.0)
        self.applies = not bool(xp.any(counts & xp.isinf(system.low) & xp.isinf(system.high)))
        if self.applies:
            self._slopes, self._sizes = stack.product(self._signs), stack.change_sizes(y)
            self._change = xp.where(self._slopes < 0, -self._sizes, self._sizes)
            if any(term.has_faces for term in system.terms):
                self._keep_to_faces()
            self._rise = self._signs * stack.transposed(self._change)
            part = self._part(g)
            self._size, has_failed = system.backend.read(part, xp.any(-self._signs * g > part * self._rise))
            self.applies = not has_failed and self._size <= _MOST

    def _keep_to_faces(self) -> None:
        """Take out of the change what would leave a norm's ball. A multiplier that loses most of it stays as it is."""
        stack, xp = self._stack, self._stack.system.xp
        self._change = (stack.admissible(self._y + DIFFERENCE * self._change) - stack.admissible(self._y)) / DIFFERENCE
        self._sizes = xp.where(2 * xp.abs(self._change) < self._sizes, 0.0, self._sizes)

    def closed(self) -> Array:
        """Multipliers whose reduced costs all have their signs."""
        return self._stack.admissible(self._y + self._size * self._change)

    def levelled(self, to_bounds: Array, small_loss: float, steps: float) -> tuple[Array, int]:
        """Return multipliers for which the margin lowers the bound by less, and the steps taken.

        It is nonlinear conjugate gradients (Polak and Ribière) on the squared distances of the reduced costs from a
        small margin, and ends once the loss is down to `small_loss`. `to_bounds` is from x to its bounds.
        """
        stack, xp, backend, signs = self._stack, self._stack.system.xp, self._stack.system.backend, self._signs
        dot, units = backend.dot, xp.where(self._rise > 0, ratio(xp, signs, self._rise), 0.0)
        metric, unit_loss = ratio(xp, self._sizes, xp.abs(self._slopes)), dot(self._rise, to_bounds)
        # Too much margin costs in proportion to a variable's distance from its bound, and
        # too little costs every variable.
        above = xp.abs(self._rise) * to_bounds * ratio(xp, xp.sum(xp.astype(to_bounds > 0, to_bounds.dtype)), unit_loss)
        aim, g = ratio(xp, small_loss / 2, unit_loss), self._g
        total = p = s = 0 * self._y
        squares, losses = 0 * unit_loss, list[float]()
        while len(losses) < steps and not backend.anywhere(stack.system.goal.is_overdue()):
            losses += backend.read(dot(signs * g, to_bounds) + self._part(g) * unit_loss)
            earlier = min(losses[:-_PERIOD], default=math.inf)
            if losses[-1] <= small_loss or not min(losses[-_PERIOD:]) < _STAGNANT * earlier:
                break
            miss = units * g - aim
            before, s = s, stack.product(-units * xp.where(miss < 0, _BELOW, above) * miss)
            sums = backend.total(sums=[dot(metric * s, s), dot(metric * s, before)])[1]
            p, squares = s + xp.maximum(ratio(xp, sums[0] - sums[1], squares), 0.0) * p, sums[0]
            q, length = stack.transposed(metric * p), 0 * squares
            for _ in range(_NEWTON_STEPS):
                moved = miss + length * units * q
                slopes = xp.where(moved < 0, _BELOW, above) * units * q
                length = length - ratio(xp, dot(slopes, moved), dot(slopes, units * q))
            total, g = total + length * metric * p, g + length * q
        (of_rows, parts), before = stack.cut(self._y + total), stack.cut(self._y)[0]
        return stack.admissible(xp.concat([xp.where(of_rows * before > 0, of_rows, 0.0), *parts])), len(losses)

    def _part(self, g: Array) -> Array:
        xp, lack = self._stack.system.xp, -self._signs * g
        needed = xp.where((lack > 0) & (self._rise > 0), ratio(xp, lack, self._rise), 0.0)
        return (1 + _MORE) * largest(xp, needed) + _LEAST
