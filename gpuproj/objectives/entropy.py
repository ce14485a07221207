"""The divergence of Kullback and Leibler from a prior."""

import math
from typing import Any

from gpuproj.geometry.affine import Epigraph, Expressions, times
from gpuproj.geometry.conic import ZERO, exponential
from gpuproj.geometry.scalar import ScalarFunction, wright_omega
from gpuproj.geometry.separable import Separable
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, place_of, ratio
from gpuproj.helpers.foreign import tensor_device
from gpuproj.objectives.loss import PlacedLoss, SeparableLoss
from gpuproj.objectives.quadratic import flat


class _Divergence(ScalarFunction):
    vectors = ("prior",)
    is_differentiable = has_epigraph = True

    def value(self, xp: Namespace, z: Array, *data: Array) -> Array:
        """Near its prior z needs `log1p` for its digits, and near zero it needs `log`."""
        (prior,) = data
        excess, part = ratio(xp, z - prior, prior), ratio(xp, z, prior)
        return z * xp.where(excess > -0.5, xp.log1p(excess), xp.log(xp.where(part > 0, part, 1.0))) - (z - prior)

    def derivative(self, xp: Namespace, z: Array, *data: Array) -> Array:
        return xp.log(xp.where(data[0] > 0, ratio(xp, z, data[0]), 1.0))

    def curvature(self, xp: Namespace, z: Array, *data: Array) -> Array:
        return ratio(xp, 1.0, z)

    def prox(self, xp: Namespace, v: Array, step: Array, *data: Array) -> Array:
        return step * wright_omega(xp, v / step + xp.log(data[0] / step))

    def conjugate(self, xp: Namespace, u: Array, *data: Array) -> Array:
        """Kahan's form of exp(u) − 1 keeps the digits of a small u."""
        grown = xp.exp(xp.where(data[0] > 0, u, 0.0))
        is_small, is_one = xp.abs(u) < 1, grown == 1
        small = xp.where(is_one, u, (grown - 1) * u / xp.where(is_one, 1.0, xp.log(grown)))
        return data[0] * xp.where(is_small, small, grown - 1)

    def domain(self, xp: Namespace, *data: Array) -> tuple[Operand, Operand]:
        return 0.0, xp.where(data[0] > 0, math.inf, data[0])

    def epigraph(self, *data: NativeArray) -> Epigraph:
        """w <= −u log u, with u = z / prior"""
        (prior,) = data
        s, is_free = Expressions(prior.size, prior.size), prior > 0
        (w,), part = s.own, times(1 / prior[is_free], s.z[is_free])
        curved = s.within(exponential(is_free.sum()), w[is_free], part, s.constant(1.0)[is_free])
        rows = [curved, s.within(ZERO, s.z[~is_free], w[~is_free])]
        return Epigraph(s, rows, s.constant(prior) - s.z - times(prior, w))

    def centre(self, xp: Namespace, *data: Array) -> Operand:
        return data[0]


class RelativeEntropy(SeparableLoss):
    """The term `Σ z log(z / prior) − z + prior`, with `z = B @ x`. No entry of z may be negative.

    Its least value within linear constraints is what raking, iterative proportional fitting and Sinkhorn's method find.

    Parameters
    ----------
    prior
        A number of at least zero for each entry, or one for all. A zero holds its entry at zero.
    B
        The matrix or operator, in any form that `A` may take. By default z is x itself.

    Examples
    --------
    >>> shift = gpuproj.RelativeEntropy([1, 3])
    >>> print(gpuproj.solve([[1, 1]], 8, lower=8, minimize=shift).x.round(2))
    [2. 6.]
    """

    prior: Any
    _function = _Divergence()

    def __init__(self, prior: Any = 1, B: Any = None) -> None:
        if B is not None:
            super().__init__(B, prior=prior)
        else:
            self.B, self.tensor_device = None, tensor_device(prior)
            self.prior = self.data = flat("prior", prior)
            self.size = int(self.prior.shape[0]) if self.prior.ndim else None
            self._note_labels(prior=prior)
        with (place := place_of(self.prior)).active():
            each = place.xp.reshape(self.prior, (-1,))
            checks.reject("prior", each, each < 0, "column" if B is None else "row", "a prior cannot be negative")

    def _domain_of_x(self) -> tuple[Any, Any] | None:
        with (place := place_of(self.prior)).active():
            return self._function.domain(place.xp, self.prior) if self.B is None else None

    def _part(self, factor: float) -> Part:
        return Part(_OfVariables, self, None, factor, object()) if self.B is None else super()._part(factor)


class _OfVariables(PlacedLoss):
    has_map = False

    def __init__(self, group: Group) -> None:
        super().__init__(group, RelativeEntropy._function)

    def separable(self) -> Separable:
        zeros = self._full(0)
        return Separable(zeros, zeros, float(self.factors), self.xp.log(self.data[0]))
