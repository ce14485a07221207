"""A loss that gpuproj does not know, in one file: the pinball loss of quantile regression."""

from gpuproj.geometry.scalar import ScalarFunction
from gpuproj.objectives.loss import SeparableLoss


class _Pinball(ScalarFunction):
    vectors = ("target", "quantile")

    def value(self, xp, z, target, quantile):
        return xp.maximum(quantile * (z - target), (quantile - 1) * (z - target))

    def derivative(self, xp, z, target, quantile):
        return xp.where(z > target, quantile, quantile - 1)

    def prox(self, xp, v, step, target, quantile):
        return v - xp.minimum(xp.maximum(v - target, step * (quantile - 1)), step * quantile)

    def conjugate(self, xp, u, target, quantile):
        return u * target

    def slope_range(self, xp, target, quantile):
        return quantile - 1, quantile


class Pinball(SeparableLoss):
    """Σ max(q d, (q − 1) d), with d = B @ x − target and the quantile q."""

    _function = _Pinball()
