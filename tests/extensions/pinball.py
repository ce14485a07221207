"""A loss that gpuproj does not know, in one file: the pinball loss of quantile regression."""

from gpuproj.objectives.loss import SeparableLoss


class Pinball(SeparableLoss):
    """Σ max(q d, (q − 1) d), with d = B @ x − target and the quantile q."""

    vectors = ("target", "quantile")

    @staticmethod
    def value(xp, z, target, quantile):
        return xp.maximum(quantile * (z - target), (quantile - 1) * (z - target))

    @staticmethod
    def derivative(xp, z, target, quantile):
        return xp.where(z > target, quantile, quantile - 1)

    @staticmethod
    def prox(xp, v, step, target, quantile):
        return v - xp.minimum(xp.maximum(v - target, step * (quantile - 1)), step * quantile)

    @staticmethod
    def conjugate(xp, u, target, quantile):
        return u * target

    @staticmethod
    def slope_range(xp, target, quantile):
        return quantile - 1, quantile
