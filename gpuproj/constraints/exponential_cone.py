"""Exponential cones.

A point outside both the cone and its polar is a (ρ, 1, exp ρ) + b (1, 1 − ρ, −exp −ρ), with positive a and b. The two
summands are its projections. Its first two entries give a and b for any ρ, and the third then gives ρ as the root of an
increasing function (Friberg, Optimization Methods and Software 38, 2023).
"""

import math
from typing import Any

import numpy as np

from gpuproj.constraints.cones import FromCvxpy
from gpuproj.constraints.triples import TripleConstraint, Triples
from gpuproj.geometry.conic import StandardCones, exponential
from gpuproj.geometry.triples import Shape, Slack, Triple, entries_of, interleaved, root
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, clip, ratio

# Of ρ, whose square has to fit into float64, and of the third entry over the larger of the others.
_MOST_RATIO, _MOST_HEIGHT = 1e100, 1e290
# The root is within this distance of the first guess, since a and b fall no faster than the cube of a logarithm.
_REACH, _HALVINGS = 24.0, 7
# The last entry of a multiplier is at least this part of the first, so that no product in a proof rounds it to zero.
_LEAST_PART = 1e-150
# A point that is its own image under the gradient of the cone's barrier, and so lies well inside the dual cone too.
_CENTRE = np.array([-1.051383945, 0.556409619, 1.258967884])


def _log_of_ratio(xp: Namespace, top: Array, bottom: Array) -> Array:
    """Return log(top / bottom) for positive numbers, even where the quotient does not fit into float64."""
    quotient = ratio(xp, top, bottom)
    fits = (quotient > 1 / _MOST_HEIGHT) & (quotient < _MOST_HEIGHT)
    return xp.where(fits, xp.log(quotient), xp.log(top) - xp.log(bottom))


def _slack(xp: Namespace, r: Array, s: Array, t: Array) -> Slack:
    """Return s log(t / s) − r, or −∞ for an entry of the wrong sign."""
    is_curved = (s > 0) & (t > 0)
    most = xp.where(is_curved, s * _log_of_ratio(xp, t, s), 0.0)
    value = xp.where(is_curved | ((s == 0) & (t >= 0)), most - r, -math.inf)
    return Slack(value, xp.where(is_curved, xp.abs(most) + s, 0.0))


def _dual_slack(xp: Namespace, u: Array, v: Array, w: Array) -> Slack:
    """The dual cone has −u exp(v / u − 1) <= w."""
    return _slack(xp, u - v, -u, w)


class _Exponential(Shape):
    def polar_part(self, xp: Namespace, v: Triple, a: Array) -> Triple:
        is_inside, is_polar, is_beside_face = self._regions(xp, v)
        curved, onto_face = self._beside_curve(xp, *v), (0 * a, v[1], xp.minimum(v[2], 0.0))
        r, s, t = (
            xp.where(is_inside, 0.0, xp.where(is_polar, whole, xp.where(is_beside_face, flat, own)))
            for whole, flat, own in zip(v, onto_face, curved, strict=True)
        )
        return r, s, t

    def _regions(self, xp: Namespace, v: Triple) -> Triple:
        r, s, t = v
        return _slack(xp, r, s, t).value >= 0, _dual_slack(xp, -r, -s, -t).value >= 0, (r <= 0) & (s <= 0)

    def _beside_curve(self, xp: Namespace, r: Array, s: Array, t: Array) -> Triple:
        # Between these, a and b are positive.
        least = clip(xp, xp.where(r > 0, 1 - ratio(xp, s, r), -math.inf), -_MOST_RATIO, _MOST_RATIO)
        most = clip(xp, xp.where(s > 0, ratio(xp, r, s), math.inf), -_MOST_RATIO, _MOST_RATIO)
        unit = xp.maximum(xp.abs(r), xp.abs(s))
        r, s = ratio(xp, r, unit), ratio(xp, s, unit)
        height = clip(xp, ratio(xp, t, unit), -_MOST_HEIGHT, _MOST_HEIGHT)

        def factors(rho: Array) -> Triple:
            inverse = 1 / (rho * (rho - 1) + 1)
            return xp.maximum((rho - 1) * r + s, 0.0) * inverse, xp.maximum(r - rho * s, 0.0) * inverse, inverse

        def miss(rho: Array) -> tuple[Array, Array]:
            """Return what the third entry is too large by, and its slope, both over exp |ρ|."""
            (a, b, inverse), small = factors(rho), xp.exp(-xp.abs(rho))
            up, down = xp.where(rho > 0, 1.0, small * small), xp.where(rho > 0, small * small, 1.0)
            slope = up * (a * ((rho - 1) * (rho - 1) + 1) + b) + down * (b * (rho * rho + 1) + a)
            return a * up - b * down - height * small, slope * inverse

        guess = clip(xp, xp.where(t > 0, 1 + 0 * t, -1.0) * xp.log1p(xp.abs(height)), least, most)
        rho = root(xp, miss, xp.maximum(guess - _REACH, least), xp.minimum(guess + _REACH, most), _HALVINGS)
        (a, b, _), small = factors(rho), xp.exp(-xp.abs(rho))
        # Far to the left b has no digits of its own, so there it follows from the third entry.
        depth = xp.where(rho > 0, unit * b * small, xp.maximum(unit * a * small - t, 0.0))
        b = xp.where(rho > 0, unit * b, depth * small)
        return b, b * (1 - rho), -depth

    def bend(self, xp: Namespace, nearest: Triple, polar: Triple, a: Array) -> Triple:
        size = xp.sqrt(polar[0] / xp.maximum(nearest[1], 1 / _MOST_RATIO))
        return 0 * a, size, size * ratio(xp, polar[2], polar[0])

    def faces(self, xp: Namespace, v: Triple, a: Array) -> tuple[Array, Triple]:
        is_inside, is_polar, is_beside_face = self._regions(xp, v)
        return is_inside | is_polar | is_beside_face, (is_polar, ~is_inside, is_polar | (v[2] < 0))


class _ExponentialCones(Triples):
    _shape = _Exponential()

    def interior(self) -> NativeArray:
        return np.tile(_CENTRE / np.linalg.norm(_CENTRE), self.runs.count)

    def standard_form(self) -> StandardCones:
        return exponential(self.runs.count)

    def contains(self, v: Array, errors: Array) -> Array:
        """The slack is concave in s, so the worst error is at one end."""
        xp, (r, s, t) = self.xp, entries_of(self.xp, v)
        slacks = [_slack(xp, r + errors, xp.maximum(s + each, 0.0), t - errors) for each in (errors, -errors)]
        first, second = (each.value >= self._allowance * each.size for each in slacks)
        return ((s == 0) & (r <= 0) & (t >= 0)) | ((s > 0) & first & second)

    def change_sizes(self, u: Array) -> Array:
        """The second entry passes through zero on the curved boundary, so there it counts as large as the first."""
        xp, (r, s, t) = self.xp, entries_of(self.xp, self.xp.abs(u))
        return interleaved(xp, (r, xp.maximum(r, s), t))

    def _dual_slack(self, y: Triple) -> Slack:
        value, size = _dual_slack(self.xp, *y)
        return Slack(self.xp.where(y[2] >= -_LEAST_PART * y[0], value, -math.inf), size)

    def _dual_normal(self, y: Triple) -> Triple:
        xp, (u, _, w) = self.xp, y
        return xp.where(u < 0, -_log_of_ratio(xp, w, -u), 0.0), xp.ones_like(u), ratio(xp, -u, w)

    def _inside_dual(self, y: Triple, part: float) -> Triple:
        xp, (u, v, w) = self.xp, y
        u = xp.where(w >= -2 * _LEAST_PART * u, u, 0.0)
        slack = _dual_slack(xp, u, v, w)
        return u, v + xp.maximum(part * slack.size - slack.value, 0.0), w


class ExponentialCone(TripleConstraint):
    """Exponential cones: each triple (r, s, t) of `B @ x + offset` has `s · exp(r / s) <= t`, with a positive s.

    With s = 0, the cone has the points with r <= 0 and t >= 0. The order of the entries is that of CVXPY.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take, with three rows for each cone.
    offset
        A number for each row of B, or one for all.
    name
        What the report calls it.

    Examples
    --------
    >>> above = gpuproj.ExponentialCone([[1, 0], [0, 0], [0, 1]], [0, 1, 0])  # exp(x₀) <= x₁
    >>> print(gpuproj.solve(constraints=[above], minimize=gpuproj.Linear([-np.e, 1])).x.round(2))
    [1.   2.72]
    """

    _kind, _in_cvxpy = _ExponentialCones, "ExpCone"

    def __init__(self, B: Any, offset: Any = 0, *, name: str = "exponential cone") -> None:
        super().__init__(B, offset, name)

    @classmethod
    def _from_cvxpy(cls, dims: Any) -> list[FromCvxpy]:
        return [FromCvxpy.as_they_are(3 * dims.exp, cls)]
