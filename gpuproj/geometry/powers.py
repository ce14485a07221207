"""Powers of the entries: the function under a norm of any order and under a power mean, and their values."""

import math
from dataclasses import dataclass
from typing import Any

from gpuproj.geometry.runs import Runs
from gpuproj.geometry.scalar import ScalarFunction
from gpuproj.helpers.arrays import Array, Namespace, Operand, ratio

# Halley's method takes so many steps to the last digit, and one more for each factor of e² between the two rates.
_NEAR_STEPS, _MOST_STEPS = 3, 10
# Its step is at most the inverse of this times Newton's.
_LEAST_DIVISOR = 0.4
# It stands in for zero under a logarithm.
_TINY = 1e-300


@dataclass(frozen=True)
class ConvexPower(ScalarFunction):
    """z^a / a, for z >= 0 and a > 1."""

    exponent: float

    def value(self, xp: Namespace, z: Array, *data: Any) -> Array:
        return xp.exp(self.exponent * xp.log(z)) / self.exponent

    def prox(self, xp: Namespace, v: Array, step: Array, *data: Any) -> Array:
        """Solve z + step z^(a − 1) = v, for w = log(z / v)."""
        a = self.exponent
        start = xp.log(step) + (a - 2) * xp.log(xp.maximum(v, _TINY))
        return v * xp.exp(_sum_to_one(xp, 1.0, 0 * start, a - 1, start, max(a - 1, 1 / (a - 1))))


@dataclass(frozen=True)
class ConcavePower(ScalarFunction):
    """(1 − z^a) / a, for z >= 0 and a <= 1. At a = 0 that is −log z."""

    exponent: float

    def value(self, xp: Namespace, z: Array, *data: Any) -> Array:
        return (1 - xp.exp(self.exponent * xp.log(z))) / self.exponent if self.exponent else -xp.log(z)

    def prox(self, xp: Namespace, v: Array, step: Array, *data: Any) -> Array:
        """Solve z − step z^(a − 1) = v. With v > 0 it is solved for −log z, and otherwise for log z."""
        a = self.exponent
        if a == 1:
            return xp.maximum(v + step, 0.0)
        is_positive, of_v, of_step = v > 0, xp.log(xp.abs(v)), xp.log(step)
        rate, of_both = xp.where(is_positive, 1 + 0 * v, 1 - a), xp.where(is_positive, of_v, of_v - of_step)
        spread = (2 - a) / min(1, 1 - a)
        w = _sum_to_one(xp, rate, of_both, 2 - a, xp.where(is_positive, of_step, -of_step), spread)
        return xp.exp(xp.where(is_positive, -w, w))

    def domain(self, xp: Namespace, *data: Any) -> tuple[Operand, Operand]:
        return 0.0, math.inf


def _sum_to_one(xp: Namespace, rate: Operand, start: Array, other_rate: float, other: Array, spread: float) -> Array:
    """Solve exp(rate w + start) + exp(other_rate w + other) = 1. The rates differ by at most the factor `spread`.

    The logarithm of the sum is convex and nearly piecewise linear, so Halley's method falls quickly to its root.
    """
    w = xp.minimum(-start / rate, -other / other_rate)
    for _ in range(min(_NEAR_STEPS + int(math.log(spread) / 2), _MOST_STEPS)):
        first, second = xp.exp(rate * w + start), xp.exp(other_rate * w + other)
        total, inverse = first + second, 1 / (rate * first + other_rate * second)
        excess, contrast = xp.log(total), (rate - other_rate) * inverse
        w = w - excess * total * inverse / xp.maximum(
            1 - excess * first * second * contrast * contrast / 2, _LEAST_DIVISOR
        )
    return w


def power_mean(runs: Runs, z: Array, exponent: float) -> Array:
    """Return mean(z^a)^(1 / a) for each run of a z >= 0. The entries are scaled first, so that no power overflows."""
    xp, counts = runs.xp, runs.backend.place.put(runs.sizes.astype(float), z.dtype)
    if exponent < 0:
        return 1 / power_mean(runs, 1 / z, -exponent)
    top = runs.max(z)
    logs = xp.log(ratio(xp, z, runs.spread(top)))
    if exponent == 0:
        return top * xp.exp(runs.sum(logs) / counts)
    if exponent < 1:
        mean = xp.log1p(runs.sum(xp.expm1(exponent * logs)) / counts)
    else:
        mean = xp.log(runs.sum(xp.exp(exponent * logs)) / counts)
    return xp.where(top < math.inf, top * xp.exp(mean / exponent), top)
