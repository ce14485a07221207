"""A power mean of the entries of `B @ x`: with a limit a constraint, and without one a term of an objective."""

import math
from typing import Any

from gpuproj.constraints.base import Constraint
from gpuproj.constraints.power_means import MeansAbove, MeansBelow
from gpuproj.geometry.affine import norm_epigraph
from gpuproj.geometry.conic import Conic
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.norms import PositivePartNorm
from gpuproj.geometry.primitives import LinearMap
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Operand
from gpuproj.objectives.base import GradientTerm, StackedTerm, with_data_of
from gpuproj.objectives.norm import PlacedNorm


class PowerMean(OnMatrix, Constraint, StackedTerm):
    """The mean `mean(max(z, 0) ** exponent) ** (1 / exponent)` of `z = B @ x`, which in radiotherapy is the gEUD.

    With a limit it is a constraint, and without one a term for `minimize`. A large exponent weighs the largest
    entries, and a negative one the smallest. An exponent of zero gives the geometric mean.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take.
    exponent
        At least 1 for a term or an upper limit, and at most 1 for a lower limit. Nothing else is convex.
    upper
        The most that the mean may be.
    lower
        The least that it may be. No entry of z may then be negative.
    name
        What the report calls it.

    Examples
    --------
    >>> geometric = gpuproj.PowerMean(np.eye(2), 0, lower=2)
    >>> print(gpuproj.solve(constraints=[geometric], minimize=gpuproj.Linear([4, 1])).x.round(1))
    [1. 4.]
    """

    def __init__(
        self,
        B: Any,
        exponent: float,
        *,
        upper: float | None = None,
        lower: float | None = None,
        name: str = "power mean",
    ) -> None:
        self._take_matrix(B)
        self.exponent, self.name = checks.real_number("exponent", exponent, -math.inf), name
        self.upper = None if upper is None else checks.real_number("upper", upper, closed=True)
        self.lower = None if lower is None else checks.real_number("lower", lower, closed=True)
        if self.exponent < 1 and (upper is not None or lower is None):
            raise ValueError(f"with an exponent of {exponent!r} the mean is concave, so it takes only lower")
        if self.exponent > 1 and lower is not None:
            raise ValueError(f"with an exponent of {exponent!r} the mean is convex, so it takes no lower")
        if self.upper is not None and self.lower is not None and self.lower > self.upper:
            raise ValueError(f"lower exceeds upper: {lower!r} > {upper!r}")

    def require_constraint(self, name: str) -> None:
        if self.upper is None and self.lower is None:
            raise ValueError(f"{name} is a PowerMean with no limit: give it one, or put it in minimize")

    def require_term(self) -> None:
        if self.upper is not None or self.lower is not None:
            raise ValueError("a PowerMean with a limit is a constraint: leave the limit out to minimize it")

    def as_parts(self) -> list[Part]:
        sides = ((MeansBelow, self.upper), (MeansAbove, self.lower)) if self.B.shape[0] else ()
        return [Part(kind, self, self.B, variant=self.exponent) for kind, limit in sides if limit is not None]

    def _part(self, factor: float) -> Part:
        return Part(_Means, self, self.B, factor, self.exponent)

    def _at_most(self, limit: float, name: str) -> list[Part]:
        return with_data_of(PowerMean, self, upper=limit, name=name).as_parts()


class _Means(PlacedNorm):
    """The mean of m entries is the norm of their positive parts, over m^(1 / a)."""

    def __init__(self, group: Group) -> None:
        exponent = group.owners[0].exponent
        factors = group.factors / group.runs.sizes ** (1 / exponent)
        super().__init__(group, None, PositivePartNorm(group.runs, exponent), factors)
        self.has_many_cones = True

    def conic_form(self) -> Conic:
        return norm_epigraph(self.parts, self._norm.order, 0.0, of_positive_parts=True).as_term(self._radii)

    def _towards_ball(self, u: Array) -> Array:
        """Leave it to the scaling that follows. Multipliers near zero would not survive a step along the normal."""
        return u

    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        return super().gain(x, self.xp.maximum(z, 0.0), u, part, error)


class SquaredPowerMean(PowerMean):
    """The square of that term, which is what pyRadPlan minimises by default."""

    def _part(self, factor: float) -> Part:
        return Part(_SquaredMeans, self, self.B, factor, self.exponent)


class _SquaredMeans(GradientTerm):
    """The conjugate of f ‖v‖² is the square of the dual norm, over 4 f."""

    def __init__(self, group: Group) -> None:
        super().__init__(group.backend, group.matrix, group.runs)
        self._norm, self._per_row = (
            PositivePartNorm(self.parts, group.owners[0].exponent),
            group.factors / self.parts.sizes,
        )
        factors = group.factors / self.parts.sizes ** (2 / self._norm.order)
        self._factors: Array = group.backend.place.put(factors, group.dtype)

    def value(self, x: Array, z: Array | None) -> Array:
        assert z is not None
        return self.xp.sum(self._factors * self._norm.of(z) ** 2)

    def slopes_at(self, z: Array) -> Array:
        return self.parts.spread(2 * self._factors * self._norm.of(z)) * self._norm.subgradient(z)

    def tangent(self, x: Array) -> Array:
        return self.slopes_at(self.matrix.product(x))

    def admissible(self, u: Array) -> Array:
        return self.xp.maximum(u, 0.0)

    def support(self, u: Array) -> Array:
        return self._norm.dual().of(u) ** 2 / (4 * self._factors)

    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        return 0 * self.xp.sum(u[:0])

    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        return 0.0

    def slopes(self) -> Operand:
        return 0.0

    def curvatures(self) -> Array:
        """Those for an exponent of 2."""
        return self.matrix.column_squares(self._full(0) + self.parts.each(2 * self._per_row, self.matrix.dtype))

    def flat_along(self) -> list[tuple[LinearMap, Operand, Operand]]:
        return [(self.matrix, -math.inf, 0.0)]

    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        return 0.0, 0.0
