"""The likelihood of counts."""

import math
from typing import Any

from gpuproj.geometry.affine import Epigraph, Expressions, times
from gpuproj.geometry.conic import NONNEGATIVE, ZERO, exponential
from gpuproj.geometry.scalar import ScalarFunction
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, ratio
from gpuproj.objectives.loss import SeparableLoss

# A mean that has rounded to zero would be infinitely bad, so the proximal map keeps it this part of the background.
_LEAST_MEAN = 1e-6


class _Deviance(ScalarFunction):
    vectors = ("counts", "background")
    is_differentiable = has_epigraph = True

    def value(self, xp: Namespace, z: Array, *data: Array) -> Array:
        """Near its count a mean needs `log1p` for its digits, and near zero it needs `log`."""
        counts, background = data
        mean = z + background
        excess = ratio(xp, mean - counts, counts)
        logs = xp.where(excess > -0.5, xp.log1p(excess), xp.log(ratio(xp, xp.maximum(mean, 0.0), counts)))
        return mean - counts - counts * logs

    def derivative(self, xp: Namespace, z: Array, *data: Array) -> Array:
        counts, background = data
        return 1 - counts / xp.where(counts > 0, z + background, 1.0)

    def curvature(self, xp: Namespace, z: Array, *data: Array) -> Array:
        counts, background = data
        mean = xp.where(counts > 0, z + background, 1.0)
        return counts / mean / mean

    def prox(self, xp: Namespace, v: Array, step: Array, *data: Array) -> Array:
        """The mean is the positive root of a quadratic, in whichever form does not cancel."""
        counts, background = data
        half = (v + background - step) / 2
        far = xp.sqrt(half * half + step * counts) + xp.abs(half)
        mean = xp.where(half > 0, far, ratio(xp, step * counts, far))
        return xp.where(counts > 0, xp.maximum(mean, _LEAST_MEAN * xp.minimum(background, counts)), mean) - background

    def conjugate(self, xp: Namespace, u: Array, *data: Array) -> Array:
        counts, background = data
        return -counts * xp.log1p(xp.where(counts > 0, -u, 0.0)) - u * background

    def slope_range(self, xp: Namespace, *data: Array) -> tuple[Operand, Operand]:
        return -math.inf, 1.0

    def domain(self, xp: Namespace, *data: Array) -> tuple[Operand, Operand]:
        return -data[1], math.inf

    def epigraph(self, *data: NativeArray) -> Epigraph:
        """exp w <= μ / c"""
        counts, background = data
        s, is_seen = Expressions(counts.size, counts.size), counts > 0
        (w,), mean = s.own, s.z + s.constant(background)
        part = times(1 / counts[is_seen], mean[is_seen])
        curved = s.within(exponential(is_seen.sum()), w[is_seen], s.constant(1.0)[is_seen], part)
        rows = [curved, s.within(NONNEGATIVE, mean[~is_seen]), s.within(ZERO, w[~is_seen])]
        return Epigraph(s, rows, mean - s.constant(counts) - times(counts, w))

    def centre(self, xp: Namespace, *data: Array) -> Operand:
        counts, background = data
        return counts - background


class Poisson(SeparableLoss):
    """The term `Σ μ − c + c log(c / μ)`, for counts c with the means `μ = B @ x + background`.

    That is the negative log-likelihood less its least value, or half the deviance. No mean may be negative, and that
    of a positive count has to be positive.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take.
    counts
        A number of at least zero for each row of B. It need not be whole.
    background
        What each mean has beside `B @ x`, such as scatter and random coincidences. It is at least zero.

    Examples
    --------
    >>> misfit = gpuproj.Poisson([[1], [1], [2]], [0, 3, 9])
    >>> print(gpuproj.solve(minimize=misfit, bounds=(0, None)).x.round(1))
    [3.]
    """

    counts: Any
    background: Any
    _function = _Deviance()

    def __init__(self, B: Any, counts: Any, background: Any = 0) -> None:
        super().__init__(B, counts=counts, background=background)
        remedy = "If something was subtracted, pass the raw counts, and give what was subtracted as background"
        self._reject_negative("counts", f"a count cannot be negative. {remedy}")
        self._reject_negative("background", "it is a mean count, so it cannot be negative")
