"""Power cones.

The projection keeps a part τ of |t|, and gives up the rest, μ. Its first entry R then solves R (R − r) = a τ μ, and its
second likewise. So all follows from log(τ / μ), which is the root of a monotone function (Hien, Mathematical Methods
of Operations Research 82, 2015).
"""

import math
from typing import Any

import numpy as np

from gpuproj.constraints.cones import FromCvxpy
from gpuproj.constraints.triples import TripleConstraint, Triples
from gpuproj.geometry.conic import StandardCones, power_cones
from gpuproj.geometry.triples import Shape, Slack, Triple, entries_of, root
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import HOST, Array, Namespace, NativeArray, clip, ratio

# Of r and s over |t|, whose squares have to fit into float64.
_MOST_RATIO = 1e150
# Beyond this log(τ / μ), even the root of τ μ is far below the rounding of t.
_REACH, _HALVINGS = 90.0, 9


def _slack(xp: Namespace, r: Array, s: Array, t: Array, a: Array) -> Slack:
    """Return r^a s^(1 − a) − |t|, or −∞ for an entry of the wrong sign."""
    is_curved, quotient = (r > 0) & (s > 0), ratio(xp, r, s)
    fits = (quotient > 1 / _MOST_RATIO) & (quotient < _MOST_RATIO)
    of_r, of_s = a * xp.log(xp.where(fits, quotient, r)), xp.where(fits, 0.0, (1 - a) * xp.log(s))
    mean = xp.where(is_curved, xp.where(fits, s, 1.0) * xp.exp(of_r + of_s), 0.0)
    size = xp.where(is_curved, mean * (1 + xp.abs(of_r) + xp.abs(of_s)), 0.0)
    return Slack(xp.where((r >= 0) & (s >= 0), mean - xp.abs(t), -math.inf), size)


def _dual_slack(xp: Namespace, u: Array, v: Array, w: Array, a: Array) -> Slack:
    return _slack(xp, u / a, v / (1 - a), w, a)


def _raised(xp: Namespace, z: Array, product: Array) -> Triple:
    """Solve R (R − z) = product. Return R, R − z and the derivative of log R by log product, with no cancellation."""
    spread = xp.sqrt(z * z + 4 * product)
    larger = (spread + xp.abs(z)) / 2
    smaller = product / larger
    rise = xp.where(z > 0, smaller, larger)
    return xp.where(z > 0, larger, smaller), rise, rise / spread


class _Power(Shape):
    def polar_part(self, xp: Namespace, v: Triple, a: Array) -> Triple:
        is_inside, is_polar = self._regions(xp, v, a)
        r, s, t = (
            xp.where(is_inside, 0.0, xp.where(is_polar, whole, own))
            for whole, own in zip(v, self._beside_curve(xp, v, a), strict=True)
        )
        return r, s, t

    def _regions(self, xp: Namespace, v: Triple, a: Array) -> tuple[Array, Array]:
        r, s, t = v
        return _slack(xp, r, s, t, a).value >= 0, _dual_slack(xp, -r, -s, t, a).value >= 0

    def _beside_curve(self, xp: Namespace, v: Triple, a: Array) -> Triple:
        unit = xp.abs(v[2])
        r, s = (clip(xp, ratio(xp, each, unit), -_MOST_RATIO, _MOST_RATIO) for each in v[:2])

        def shares(level: Array) -> tuple[Array, Array]:
            odds = xp.exp(level)
            return odds / (1 + odds), 1 / (1 + odds)

        def miss(level: Array) -> tuple[Array, Array]:
            """Return log(τ / (R^a S^(1 − a))) and its slope."""
            kept, given = shares(level)
            (first, _, of_r), (second, _, of_s) = (
                _raised(xp, r, a * kept * given),
                _raised(xp, s, (1 - a) * kept * given),
            )
            growth = a * of_r + (1 - a) * of_s
            return -a * xp.log(first / kept) - (1 - a) * xp.log(second / kept), (1 - growth) * given + growth * kept

        kept, given = shares(root(xp, miss, 0 * a - _REACH, 0 * a + _REACH, _HALVINGS))

        def fall(own: Array, z: Array, weight: Array) -> Array:
            raised, rise, _ = _raised(xp, z, weight * kept * given)
            return xp.where(own > 0, -unit * rise, own - unit * raised)

        return fall(v[0], r, a), fall(v[1], s, 1 - a), given * v[2]

    def bend(self, xp: Namespace, nearest: Triple, polar: Triple, a: Array) -> Triple:
        product = xp.sqrt(xp.maximum(nearest[2] * polar[2], 1 / _MOST_RATIO))
        odds = xp.sqrt(a / (1 - a))
        return polar[0] / (odds * product), -odds * polar[1] / product, 0 * a

    def faces(self, xp: Namespace, v: Triple, a: Array) -> tuple[Array, Triple]:
        """Beside an edge, t is held only if the cone is thinner there than a parabola."""
        (is_inside, is_polar), (r, s, t) = self._regions(xp, v, a), v
        is_thin = xp.where(r < 0, a, 1 - a) >= 0.5
        return is_inside | is_polar | (t == 0), (r < 0, s < 0, is_polar | (~is_inside & is_thin))


class _PowerCones(Triples):
    _shape = _Power()

    def interior(self) -> NativeArray:
        return np.tile([1, 1, 0], self.runs.count) / math.sqrt(2)

    def standard_form(self) -> StandardCones:
        return power_cones(self._exponents)

    def contains(self, v: Array, errors: Array) -> Array:
        xp, (r, s, t) = self.xp, entries_of(self.xp, v)
        slack = _slack(xp, r - errors, s - errors, xp.abs(t) + errors, self._a)
        return ((t == 0) & (r >= 0) & (s >= 0)) | (slack.value > self._allowance * slack.size)

    def _dual_slack(self, y: Triple) -> Slack:
        return _dual_slack(self.xp, *y, self._a)

    def _dual_normal(self, y: Triple) -> Triple:
        xp, (u, v, w) = self.xp, y
        mean = self._dual_slack((u, v, 0 * w)).value
        return ratio(xp, self._a * mean, u), ratio(xp, (1 - self._a) * mean, v), -ratio(xp, w, xp.abs(w))

    def _inside_dual(self, y: Triple, part: float) -> Triple:
        xp, (u, v, w) = self.xp, y
        mean, size = self._dual_slack((u, v, 0 * w))
        most = xp.maximum(mean - part * size, 0.0)
        return u, v, clip(xp, w, -most, most)


class PowerCone(TripleConstraint):
    """Power cones: each triple (r, s, t) of `B @ x + offset` has `r^a · s^(1 − a) >= |t|`, and no negative r or s.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take, with three rows for each cone.
    exponent
        The a, strictly between 0 and 1: a number, or one for each cone.
    offset
        A number for each row of B, or one for all.
    name
        What the report calls it.

    Examples
    --------
    >>> above = gpuproj.PowerCone([[0, 1], [0, 0], [1, 0]], 1 / 3, [0, 1, 0])  # |x₀|³ <= x₁
    >>> print(gpuproj.solve(constraints=[above], minimize=gpuproj.Linear([-12, 1])).x.round(1))
    [2. 8.]
    """

    _kind, _in_cvxpy = _PowerCones, "PowCone3D"

    def __init__(self, B: Any, exponent: Any, offset: Any = 0, *, name: str = "power cone") -> None:
        super().__init__(B, offset, name)
        self.exponent = self._exponents = checks.vector("exponent", exponent, self.sizes.size, "cone of B", HOST)
        is_outside = ~((self.exponent > 0) & (self.exponent < 1))
        checks.reject("exponent", self.exponent, is_outside, "cone", "it must lie strictly between 0 and 1")

    @classmethod
    def _from_cvxpy(cls, dims: Any) -> list[FromCvxpy]:
        return [FromCvxpy.as_they_are(3 * len(dims.p3d), lambda B, offset: cls(B, dims.p3d, offset))]
